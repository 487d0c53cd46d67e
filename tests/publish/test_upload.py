"""Uploads to a folder, to OpenSSH's server and to moto's S3, all on loopback."""

import os
import pwd
import subprocess
import sys
from pathlib import Path

import pytest

from tests import needs, rig, site, wire
from tests.services import free_port, wait_for

PACKETS = wire.Unit().send(wire.three_phase(1.5, faults=[(1.2, 1.3, 2000)]))


def contents(root):
    return {str(p.relative_to(root)): p.read_bytes() for p in root.glob("*/*/*") if p.is_file()}


def test_folder_gets_the_chosen_kinds(tmp_path):
    site.record(tmp_path, PACKETS, archive={}, upload={"url": "far away", "kinds": "event"})
    stored = contents(tmp_path / "records")
    assert len(stored) == 2
    assert contents(tmp_path / "far away") == {n: c for n, c in stored.items() if "events" in n}


class Sshd:
    def __init__(self, folder, start):
        self.folder, self.port, self._start = folder, free_port(), start
        self._program = needs.program("sshd")
        if os.geteuid() == 0:
            Path("/run/sshd").mkdir(exist_ok=True)
        for name in ("host", "other", "client"):
            keygen = [
                needs.program("ssh-keygen"),
                "-q",
                "-t",
                "ed25519",
                "-N",
                "",
                "-f",
                folder / name,
            ]
            subprocess.run(keygen, check=True)
            (folder / f"{name}.known").write_text(
                f"[127.0.0.1]:{self.port} {(folder / f'{name}.pub').read_text()}"
            )
        (folder / "sshd.conf").write_text(
            f"ListenAddress 127.0.0.1:{self.port}\nHostKey {folder}/host\nPidFile none\nUsePAM no\n"
            f"AuthorizedKeysFile {folder}/client.pub\nStrictModes no\n"
            "Subsystem sftp internal-sftp\n"
            "ForceCommand internal-sftp\nPasswordAuthentication no\n"
        )

    def start(self):
        self.process = self._start(self._program, "-D", "-e", "-f", self.folder / "sshd.conf")
        self.process.expect("Server listening")

    def upload(self, known="host"):
        user = pwd.getpwuid(os.geteuid()).pw_name
        url = f"sftp://{user}@127.0.0.1:{self.port}{self.folder}/remote"
        return {"url": url, "key_file": "client", "known_hosts": f"{known}.known"}


def test_sftp_is_taken_up_after_an_outage_and_a_restart(tmp_path, start):
    sshd = Sshd(tmp_path, start)
    config = rig.configure(tmp_path, upload=sshd.upload())
    daemon = rig.launch(start, config)
    daemon.expect("It will be tried again")
    daemon.popen.kill()
    daemon.wait()
    daemon = rig.launch(start, config)
    daemon.expect("It will be tried again")
    sshd.start()
    wait_for(lambda: rig.status(config)["delivery"]["uploaded"] >= 2)
    assert daemon.stop() == 0
    assert contents(tmp_path / "remote") == contents(tmp_path / "records")


def test_sftp_server_with_another_host_key_gets_nothing(tmp_path, start, caplog):
    sshd = Sshd(tmp_path, start)
    sshd.start()
    assert site.record(tmp_path, PACKETS, upload=sshd.upload("other")).records
    assert "Host key is not trusted" in caplog.text
    assert not (tmp_path / "remote").exists()


@pytest.mark.parametrize("trusted", [True, False])
def test_s3_over_tls_with_secrets_that_stay_secret(tmp_path, start, trusted):
    import botocore.session

    request = "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test -keyout key.pem -out ca.pem"
    openssl = [needs.program("openssl"), *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(openssl, cwd=tmp_path, check=True, capture_output=True)
    port = free_port()
    server = start(
        sys.executable,
        "-m",
        "moto.server",
        "-H",
        "127.0.0.1",
        "-p",
        port,
        "-c",
        "ca.pem",
        "-k",
        "key.pem",
        cwd=tmp_path,
    )
    server.expect("Running on", seconds=60)
    endpoint, ca = f"https://127.0.0.1:{port}", str(tmp_path / "ca.pem")
    keys = {"aws_access_key_id": "a", "aws_secret_access_key": "b"}
    s3 = botocore.session.Session().create_client(
        "s3", "us-east-1", verify=ca, endpoint_url=endpoint, **keys
    )
    s3.create_bucket(Bucket="faults")
    (tmp_path / "secret").write_text("hunter2\n")
    upload = {
        "url": "s3://faults/north",
        "endpoint": endpoint,
        "access_key": {"env": "KEY"},
        "secret_key": {"file": "secret"},
    }
    config = rig.configure(tmp_path, upload=upload | ({"ca_file": "ca.pem"} if trusted else {}))
    daemon = rig.launch(
        start, config, env=os.environ | {"KEY": "hunter3", "AWS_EC2_METADATA_DISABLED": "true"}
    )
    daemon.expect("INFO uploaded" if trusted else "SSL validation failed", seconds=60)
    shown = site.command("status", config, "--json").stdout
    assert daemon.stop() == 0

    names = [each["Key"] for each in s3.list_objects_v2(Bucket="faults").get("Contents", [])]
    there = {
        n.removeprefix("north/"): s3.get_object(Bucket="faults", Key=n)["Body"].read()
        for n in names
    }
    stored = contents(tmp_path / "records")
    assert there == (stored if trusted else {})
    assert "delivery" in shown
    assert "hunter" not in shown + str(daemon.lines) + str(stored)
