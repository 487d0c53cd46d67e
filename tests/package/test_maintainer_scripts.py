"""dpkg installs, upgrades and removes the package in a folder, with a stand-in for systemctl.

The package has no libraries here. `tools/gateway` tries the whole one, under a real systemd.
"""

import os
import subprocess

import pytest
from deb import build
from deb.libraries import Target

from tests import needs

UNIT = "etc/systemd/system/recorder.service"
ENABLED = "etc/systemd/system/multi-user.target.wants/recorder.service"
RULE = "etc/udev/rules.d/70-recorder.rules"
RECORD, CONFIG = "var/lib/recorder/events/fault.cff", "etc/recorder/site.yaml"
SYSTEMCTL = f"""#!/bin/sh
cd "$DPKG_ROOT"
case $* in
*ActiveState*) cat state ;;
*ExecStart*) grep -hs ^ExecStart= usr/lib/systemd/system/recorder.service {UNIT} {UNIT}.d/* |
    tail -1 ;;
st*) echo "$1 $(cat usr/lib/recorder/build)" >>calls ;;
esac
"""


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    needs.program("dpkg-deb")
    folder, made = tmp_path_factory.mktemp("packages"), {}
    for stamp, name in enumerate(("old", "new"), 1_800_000_000):
        (folder / name / build.ENVIRONMENT).mkdir(parents=True)
        (folder / name / build.ENVIRONMENT / "build").write_text(name)
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SOURCE_DATE_EPOCH", str(stamp))
            patch.delitem(build.COPIED, "docs")
            made[name] = build.pack(folder / name, Target("arm64", "3.13"), ["web"], folder)
    return made


class System:
    def __init__(self, root, packages):
        self.root, self._packages = root, packages
        self.put({"bin/systemctl": SYSTEMCTL, "state": "inactive", "calls": ""})
        self.put({"var/lib/dpkg/status": "", "run/systemd/system/.": "", "etc/group": ""})

    def put(self, files):
        for name, text in files.items():
            path = self.root / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if name.endswith("/."):
                path.mkdir(exist_ok=True)
            else:
                path.write_text(text)
                path.chmod(0o755)

    def link(self, name, target):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).symlink_to(target)

    def read(self, name):
        return (self.root / name).read_text()

    def dpkg(self, *arguments):
        forced = "--force-script-chrootless,depends,architecture,unsafe-io"
        done = subprocess.run(
            ["dpkg", f"--root={self.root}", "--log=/dev/null", forced, *arguments],
            env={"PATH": f"{self.root}/bin:/usr/sbin:/usr/bin:/sbin:/bin"},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stderr

    def install(self, name, check="exit 0"):
        self.dpkg("--unpack", self._packages[name])
        self.put({"usr/bin/recorder": f"#!/bin/sh\n{check}\n"})
        return self.dpkg("--configure", build.NAME)

    def install_by_hand(self):
        unit, rule = (needs.ROOT / "systemd" / n for n in ("recorder.service", "70-recorder.rules"))
        self.put({UNIT: unit.read_text(), RULE: rule.read_text(), "state": "active"})
        self.put({CONFIG: "mine", RECORD: "fault"})
        self.link(ENABLED, f"/{UNIT}")
        self.link("usr/local/bin/recorder", "/opt/recorder/bin/recorder")


@pytest.fixture
def system(tmp_path, packages):
    needs.root()
    needs.program("systemd-sysusers")
    return System(tmp_path, packages)


def test_installing_makes_the_user_and_the_storage_and_starts_nothing(system):
    assert "recorder discover eth1" in system.install("old")
    [user] = [line.split(":") for line in system.read("etc/passwd").splitlines()]
    storage = (system.root / "var/lib/recorder").stat()
    assert (user[0], int(user[2]), storage.st_mode & 0o777) == ("recorder", storage.st_uid, 0o750)
    assert os.fspath((system.root / "etc/recorder/records").readlink()) == "/var/lib/recorder"
    assert "\nExecStart=/usr/bin/recorder " in system.read(
        "usr/lib/systemd/system/recorder.service"
    )
    assert system.read("calls") == ""


@pytest.mark.parametrize(
    ("state", "then"), [("active", "start new\n"), ("activating", "start new\n"), ("failed", "")]
)
def test_an_upgrade_stops_the_old_code_and_starts_only_what_was_running(system, state, then):
    system.install("old")
    system.put({"state": state, CONFIG: "mine", RECORD: "fault"})
    system.install("new")
    assert system.read("calls") == f"stop old\n{then}"
    assert (system.read(CONFIG), system.read(RECORD)) == ("mine", "fault")


@pytest.mark.parametrize("kept", [RECORD, "etc/recorder/other/fault.cff", CONFIG])
def test_a_purge_stops_and_disables_the_service_and_keeps_what_the_user_has(system, kept):
    system.install("old")
    system.put({"state": "active", kept: "mine", "usr/lib/recorder/__pycache__/made-here.pyc": ""})
    system.link(ENABLED, "/lib/systemd/system/recorder.service")
    assert "recorder: kept" in system.dpkg("--purge", build.NAME)
    assert (system.read(kept), system.read("calls")) == ("mine", "stop old\n")
    left = [*system.root.glob("usr/lib/recorder"), *system.root.glob("run/rec*")]
    assert (left, (system.root / ENABLED).is_symlink()) == ([], False)


def test_the_package_takes_over_an_installation_made_by_hand(system):
    system.install_by_hand()
    assert "takes over" in system.install("new")
    assert system.read("calls") == "stop new\nstart new\n"
    assert not (system.root / UNIT).exists()
    assert not (system.root / RULE).exists()
    assert len(list(system.root.glob("var/backups/recorder/*"))) == 2
    links = [str((system.root / name).readlink()) for name in (ENABLED, "usr/local/bin/recorder")]
    assert links == ["/usr/lib/systemd/system/recorder.service", "/usr/bin/recorder"]


@pytest.mark.parametrize(
    ("files", "check", "reason"),
    [
        ({UNIT: "ExecStart=/opt/recorder/bin/recorder run x"}, "exit 0", "has been edited"),
        ({}, "echo no such type; exit 2", "no such type"),
        ({"opt/recorder/lib/python3.11/site-packages/alsaaudio.so": ""}, "exit 0", "pyalsaaudio"),
    ],
)
def test_an_installation_that_the_package_cannot_replace_runs_on(system, files, check, reason):
    system.install_by_hand()
    system.put(files)
    said = system.install("new", check)
    assert "NOT upgraded" in said
    assert reason in said
    system.dpkg("--purge", build.NAME)
    assert system.read("calls") == ""
    assert (system.root / UNIT).exists()
    assert (system.root / ENABLED).is_symlink()


def test_a_drop_in_that_starts_the_old_program_is_named(system):
    system.install_by_hand()
    system.put({f"{UNIT}.d/mine.conf": "ExecStart=/opt/recorder/bin/recorder run x"})
    assert "a drop-in still starts /opt/recorder" in system.install("new")
