"""Uploads to a folder, to OpenSSH's server and to moto's S3, all on loopback."""

import os
import pwd
import random
import signal
import subprocess
import sys
import threading
from base64 import b64encode
from contextlib import closing
from hashlib import md5
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

import pytest

from recorder.config.sections.upload import UploadSettings
from recorder.core import mounts
from recorder.outputs.upload.folder import FolderTarget
from recorder.outputs.upload.s3 import PART_BYTES, S3Target
from recorder.storage.catalogue.index import Catalogue
from tests import needs, rig, site, wire
from tests.services import free_port, wait_for

PACKETS = wire.Unit().send(wire.three_phase(1.5, faults=[(1.2, 1.3, 2000)]))


@pytest.fixture(autouse=True)
def no_search_for_credentials(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")


def contents(root):
    return {str(p.relative_to(root)): p.read_bytes() for p in root.glob("*/*/*") if p.is_file()}


def test_folder_gets_the_chosen_kinds(tmp_path):
    site.record(tmp_path, PACKETS, archive={}, upload={"url": "far away", "kinds": "event"})
    stored = contents(tmp_path / "records")
    assert len(stored) == 2
    assert contents(tmp_path / "far away") == {n: c for n, c in stored.items() if "events" in n}


class Sshd:
    def __init__(self, folder, start, denied=None):
        sftp = f"internal-sftp -P {denied}" if denied else "internal-sftp"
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
            f"ForceCommand {sftp}\nPasswordAuthentication no\n"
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

    if trusted:
        (tmp_path / "long").write_bytes(data := random.Random(1).randbytes(PART_BYTES + 5))
        plain = {"access_key": "a", "secret_key": "b", "ca_file": ca}
        settings = UploadSettings.model_validate(upload | plain, context={"folder": tmp_path})
        with closing(S3Target(settings)) as target:
            target.put(tmp_path / "long", "long")
        assert s3.get_object(Bucket="faults", Key="north/long")["Body"].read() == data


def test_s3_store_without_the_newer_checksums_gets_the_file_and_its_md5(tmp_path):
    there = {}

    class OldStore(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_PUT(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            plain = not any("checksum" in name.lower() for name in self.headers)
            if (
                good := plain
                and self.headers["Content-MD5"] == b64encode(md5(body).digest()).decode()
            ):
                there[unquote(self.path).removeprefix("/faults/")] = body
            self.send_response(200 if good else 400)
            self.send_header("Content-Length", "0")
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), OldStore) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        upload = {"url": "s3://faults", "endpoint": f"http://127.0.0.1:{server.server_port}"}
        site.record(tmp_path, PACKETS, upload=upload | {"access_key": "a", "secret_key": "b"})
        server.shutdown()
    assert there
    assert there == contents(tmp_path / "records")


@pytest.mark.parametrize(
    ("denied", "more"),
    [
        ("posix-rename", {}),
        ("posix-rename,fsync,limits,stat,lstat,fstat,setstat,fsetstat,read,opendir", {}),
        ("posix-rename,rename,remove", {"rename": False}),
    ],
)
def test_sftp_server_that_allows_little_gets_whole_files(tmp_path, start, denied, more):
    sshd = Sshd(tmp_path, start, denied)
    sshd.start()
    assert site.record(tmp_path, PACKETS, station="A #1?", upload=sshd.upload() | more).records
    assert contents(tmp_path / "remote") == contents(tmp_path / "records")


def test_sftp_without_posix_rename_replaces_the_copy_of_an_earlier_try(tmp_path, start):
    sshd = Sshd(tmp_path, start, "posix-rename")
    sshd.start()
    [record] = site.record(tmp_path, PACKETS).records
    earlier = tmp_path / "remote" / record.message["file"]
    earlier.parent.mkdir(parents=True)
    earlier.write_text("earlier")
    site.record(tmp_path, PACKETS[:400], upload=sshd.upload())
    assert contents(tmp_path / "remote") == contents(tmp_path / "records")


def test_sftp_server_that_renames_nothing_is_an_alarm_with_the_remedy(tmp_path, start, caplog):
    sshd = Sshd(tmp_path, start, "posix-rename,rename")
    sshd.start()
    site.record(tmp_path, PACKETS, upload=sshd.upload())
    assert "`rename: false`" in caplog.text
    assert contents(tmp_path / "remote") == {}


@pytest.mark.parametrize("over_sftp", [False, True])
def test_a_file_that_cannot_pass_holds_up_no_other_and_follows_later(tmp_path, start, over_sftp):
    [record] = site.record(tmp_path, PACKETS).records
    obstacle = tmp_path / "remote" / f"{record.message['file']}.part"
    obstacle.mkdir(parents=True)
    upload = {"url": "remote"}
    if over_sftp:
        sshd = Sshd(tmp_path, start)
        sshd.start()
        upload = sshd.upload()
    config = rig.configure(tmp_path, speed=3, upload=upload)
    daemon = rig.launch(start, config)
    daemon.expect("INFO uploaded", 2)
    assert any(record.message["file"] in alarm for alarm in rig.status(config)["alarms"])
    obstacle.rmdir()
    daemon.expect(f"uploaded {record.message['file']}", seconds=60)
    wait_for(lambda: not any("upload" in alarm for alarm in rig.status(config)["alarms"]))
    assert daemon.stop() == 0
    assert contents(tmp_path / "remote") == contents(tmp_path / "records")


def test_nothing_is_copied_to_the_mount_point_of_a_share_that_has_gone(tmp_path, start):
    config = rig.configure(tmp_path, speed=3, upload={"url": "share/records"})
    with rig.mounted(tmp_path / "share", "-t", "tmpfs", "tmpfs"):
        daemon = rig.launch(start, config)
        daemon.expect("INFO uploaded")
        daemon.popen.send_signal(signal.SIGSTOP)
    daemon.popen.send_signal(signal.SIGCONT)
    daemon.expect("is no longer mounted")
    assert contents(tmp_path / "share" / "records") == {}


def test_copies_wait_for_a_share_that_fstab_names(tmp_path, monkeypatch):
    (share := tmp_path / "share").mkdir()
    (fstab := tmp_path / "fstab").write_text(f"server:/records {share} nfs nofail 0 0\n")
    monkeypatch.setattr(mounts, "_FSTAB", fstab)
    target = FolderTarget(UploadSettings(url=(share / "records").as_uri()))
    with pytest.raises(ConnectionError, match=r"nothing is mounted at .*share"):
        target.put(fstab, "copy")
    assert list(share.iterdir()) == []
    with rig.mounted(share, "-t", "tmpfs", "tmpfs"):
        target.put(fstab, "copy")
        assert (share / "records/copy").read_text() == fstab.read_text()


def test_folder_may_be_given_from_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    settings = UploadSettings.model_validate({"url": "~/copies"}, context={"folder": tmp_path})
    assert settings.url == (tmp_path / "home/copies").as_uri()


def test_upload_that_dies_is_an_alarm_and_starts_again(tmp_path, monkeypatch):
    real, faults = Catalogue.to_upload, [KeyError("unforeseen")]

    def faulty(*arguments):
        if faults:
            raise faults.pop()
        return real(*arguments)

    monkeypatch.setattr(Catalogue, "to_upload", faulty)
    outcome = site.run(rig.configure(tmp_path, upload={"url": "remote"}), duration_ns=2 * 10**9)
    assert any("upload failed" in alarm for alarm in outcome.status["alarms"])
    assert outcome.records
    assert contents(tmp_path / "remote") == contents(tmp_path / "records")
