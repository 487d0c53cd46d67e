"""The real process as the service's user, in a folder where root has been at work too."""

import os
import subprocess

import pytest

from recorder.cli.secrets import parse_environment
from tests import needs, rig, site
from tests.owned import folder_with_storage_of
from tests.services import wait_for

USER = 997


def as_user():
    """Return a command's prefix. Python itself may be installed where only root can read it."""
    rights = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    ids = [f"--reuid={USER}", f"--regid={USER}", "--clear-groups"]
    return [needs.program("setpriv"), *ids, *rights]


@pytest.fixture
def folder():
    yield from folder_with_storage_of(USER)


def events(daemon):
    return [message for message in rig.announced(daemon) if message["kind"] == "event"]


def test_root_that_is_killed_leaves_nothing_but_the_users_files(folder, start):
    config = rig.configure(folder, speed=4, archive={"every": "1 d"})
    (folder / "loop.cff").chmod(0o600)  # root must keep its own rights
    daemon = rig.launch(start, config)
    rig.announced(daemon, 6)  # over a second, so that the archive's file has samples to recover
    daemon.popen.kill()
    daemon.wait()
    assert site.command("list", config).returncode == 0
    left = {path: path.lstat() for path in (folder / "records").rglob("*")}
    assert any(path.match("archive/*/*.part") for path in left)
    assert {(each.st_uid, each.st_gid) for each in left.values()} == {(USER, USER)}

    daemon = rig.launch(start, config, *as_user())
    daemon.expect("was cut short")
    wait_for(lambda: any(not m["cut_short"] for m in events(daemon)))
    assert daemon.stop() == 0


def test_archive_folder_of_roots_holds_up_no_event_and_loses_nothing(folder, start):
    (archive := folder / "records" / "archive").mkdir()
    config = rig.configure(folder, speed=4, archive={"every": "1 d"})
    daemon = rig.launch(start, config, *as_user())
    daemon.expect(f"{archive}: cannot write: Permission denied")
    rig.announced(daemon, 3)
    [alarm] = [each for each in rig.status(config)["alarms"] if str(folder) in each]
    assert alarm.startswith(f"{archive}: ")
    assert rig.status(config)["storage"]["writable"]
    os.chown(archive, USER, USER)
    daemon.expect("writing again")
    assert daemon.stop() == 0
    [kept] = archive.rglob("*.cff")
    assert rig.counts_on(kept)
    assert len(site.Opened(kept).counts) > 2 * rig.PERIOD
    assert len(events(daemon)) == len(daemon.expect("INFO trigger {"))


def test_check_takes_a_secret_from_secrets_env_or_says_that_it_cannot(folder):
    config = rig.configure(folder, mqtt={"url": {"env": "BROKER"}})
    result = site.command("check", config)
    assert result.returncode == 2
    assert "could not see the secret BROKER: it is not in" in result.stderr
    (secrets := folder / "secrets.env").write_text("# the broker\nBROKER='mqtt://127.0.0.1'\n")
    result = site.command("check", config)
    assert (result.returncode, result.stderr) == (0, "")

    os.chown(secrets, USER, USER)
    secrets.chmod(0o600)
    unprivileged = [needs.program("setpriv"), "--bounding-set=-dac_override,-dac_read_search"]
    command = [*unprivileged, *site.RECORDER, "check", config]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    assert "could not see the secret BROKER: it may be in" in result.stderr


def test_secrets_are_quoted_as_systemd_reads_them():
    text = '#A=0\n; B=0\nC = a b#c  \nD=\'x\\y\nE=1\'\nF="a\\"b\\n$"\nG=a\\\nb\\\\\nH=\n'
    expected = {"C": "a b#c", "D": "x\\y\nE=1", "F": 'a"b\\n$', "G": "ab\\", "H": ""}
    assert parse_environment(text) == expected
