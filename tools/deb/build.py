"""Builds the recorder's Debian package from wheels, and prints the name of the file.

It needs no compiler and no root, and runs nothing of the target's architecture.
"""

import argparse
import gzip
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Sequence
from email.utils import formatdate
from pathlib import Path

from deb import libraries
from deb.libraries import GLIBC_MINOR, MACHINES, Target
from recorder import __version__

NAME = "comtrade-recorder"
HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
ENVIRONMENT = "usr/lib/recorder"
EXTRAS = ("compression", "mms", "resample", "upload", "web")
SYSTEMS = {"3.11": "Debian 12", "3.12": "Ubuntu 24.04", "3.13": "Debian 13"}
#: Where each file or folder of the project goes.
COPIED = {
    "systemd/70-recorder.rules": "usr/lib/udev/rules.d/70-recorder.rules",
    "systemd/recorder.sysusers": "usr/lib/sysusers.d/recorder.conf",
    "systemd/recorder-daqhats.tmpfiles": "usr/share/recorder/recorder-daqhats.tmpfiles",
    "config": "usr/share/recorder/config",
    "prometheus": "usr/share/recorder/prometheus",
    "README.md": f"usr/share/doc/{NAME}/README.md",
    "docs": f"usr/share/doc/{NAME}/docs",
    "tools/deb/completion.bash": "usr/share/bash-completion/completions/recorder",
    "tools/deb/lintian-overrides": f"usr/share/lintian/overrides/{NAME}",
}
SCRIPTS = ("postinst", "prerm", "postrm")
#: Other libraries require these, and the recorder does not use them. They get no byte code.
_NEVER_IMPORTED = "site-packages/(cffi|markdown_it|numpy/testing|pycparser|pygments)/"


def site_packages(environment: Path, target: Target) -> Path:
    return environment / f"lib/python{target.python}/site-packages"


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")


def make_environment(tree: Path, folder: str, command: str, target: Target) -> None:
    """Make `folder` a virtual environment, so that child processes find the libraries too."""
    _write(tree / folder / "pyvenv.cfg", "home = /usr/bin\ninclude-system-site-packages = false\n")
    python = tree / folder / "bin/python"
    python.parent.mkdir()
    python.symlink_to(os.path.relpath(f"/usr/bin/python{target.python}", f"/{folder}/bin"))
    start = 'from recorder.cli import main\n\nif __name__ == "__main__":\n    main()\n'
    _write(tree / command, f"#!/{folder}/bin/python -P\n{start}")
    (tree / command).chmod(0o755)


def _lay_out(tree: Path, target: Target) -> None:
    """Add all but the libraries: the command, the unit and what goes with them."""
    for source, place in COPIED.items():
        (tree / place).parent.mkdir(parents=True, exist_ok=True)
        copy = shutil.copytree if (ROOT / source).is_dir() else shutil.copyfile
        copy(ROOT / source, tree / place)
    unit = (ROOT / "systemd/recorder.service").read_text()
    unit = unit.replace("/opt/recorder/bin/recorder", "/usr/bin/recorder")
    _write(tree / "usr/lib/systemd/system/recorder.service", unit)
    make_environment(tree, ENVIRONMENT, "usr/bin/recorder", target)
    for name in SCRIPTS:
        script = (HERE / name).read_text().replace("@NEVER_IMPORTED@", _NEVER_IMPORTED)
        _write(tree / "DEBIAN" / name, script)


def _set_modes_and_times(tree: Path, stamp: int) -> None:
    programs = {tree / "usr/bin/recorder", *(tree / "DEBIAN" / name for name in SCRIPTS)}
    for path in (tree, *tree.rglob("*")):
        if not path.is_symlink():
            path.chmod(0o755 if path.is_dir() or path in programs else 0o644)
            os.utime(path, (stamp, stamp))


def byte_compile(tree: Path, target: Target) -> None:
    """Only the target's version of Python can do it. Without that here, `postinst` does."""
    python = f"python{target.python}"
    if shutil.which(python) and not subprocess.run([python, "-V"], capture_output=True).returncode:
        options = ["-q", "-s", str(tree), "-p", "/", "--invalidation-mode", "timestamp"]
        options += ["-x", _NEVER_IMPORTED]
        subprocess.run([python, "-m", "compileall", *options, tree], stdout=sys.stderr)


def _describe(tree: Path, target: Target, version: str, holds: Sequence[str], stamp: int) -> None:
    """Write the copyright, the change log and the control files."""
    maintainer = "{} <{}>".format(
        os.environ.get("DEBFULLNAME", "Local build"), os.environ.get("DEBEMAIL", "root@localhost")
    )
    site, documents = site_packages(tree / ENVIRONMENT, target), tree / "usr/share/doc" / NAME
    fields = {
        "name": NAME,
        "version": version,
        "arch": target.arch,
        "python": target.python,
        "system": SYSTEMS.get(target.python, "a system"),
        "glibc": f"2.{GLIBC_MINOR}",
        "maintainer": maintainer,
        "holds": ", ".join(holds),
        "site": f"/{site.relative_to(tree)}",
        "libraries": "\n".join(f"  {line}" for line in libraries.licences(site)),
    }
    _write(documents / "copyright", (HERE / "copyright").read_text().format(**fields))
    log = f"{NAME} ({version}) unstable; urgency=medium\n\n  * Built by tools/package.\n\n"
    log += f" -- {maintainer}  {formatdate(stamp).replace('-0000', '+0000')}\n"
    (documents / "changelog.gz").write_bytes(gzip.compress(log.encode(), mtime=0))

    paths = sorted((tree / "usr").rglob("*"))
    files = [path for path in paths if path.is_file() and not path.is_symlink()]
    # Debian Policy 5.6.20: each file rounded up to a KiB, and one for anything else.
    size_kib = sum(-(-path.stat().st_size // 1024) for path in files) + len(paths) - len(files)
    _write(tree / "DEBIAN/control", (HERE / "control").read_text().format(size=size_kib, **fields))
    sums = (
        f"{hashlib.md5(path.read_bytes()).hexdigest()}  {path.relative_to(tree)}\n"
        for path in files
    )
    _write(tree / "DEBIAN/md5sums", "".join(sums))
    _say(f"For {fields['system']} with Python {target.python}, on {target.arch}.")
    more = "" if any(site.glob("*/__pycache__")) else ", before its byte code is made"
    _say(f"It holds {fields['holds']}. It takes {size_kib * 1024 / 1e6:.0f} MB installed{more}.")


def pack(tree: Path, target: Target, holds: Sequence[str], output: Path) -> Path:
    """Make the package from a tree that has the libraries in it, and return its file."""
    stamp = int(os.environ.get("SOURCE_DATE_EPOCH", time.time()))
    # With the time in its version, each build is an upgrade of those before it.
    built = time.strftime("%Y%m%d.%H%M%S", time.gmtime(stamp))
    version = f"{__version__}+{built}+py{target.python}"
    _lay_out(tree, target)
    _set_modes_and_times(tree, stamp)  # first, since byte code holds the time of its source
    byte_compile(tree, target)
    _describe(tree, target, version, holds, stamp)
    _set_modes_and_times(tree, stamp)
    output.mkdir(parents=True, exist_ok=True)
    file = output / f"{NAME}_{version}_{target.arch}.deb"
    # A gateway records nothing while it unpacks an upgrade, and gzip unpacks faster than xz.
    command = ["dpkg-deb", "--root-owner-group", "-Zgzip", "-z6", "--build", str(tree), str(file)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return file


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _options() -> argparse.Namespace:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    parser = argparse.ArgumentParser(prog="tools/package", description=__doc__)
    parser.add_argument("--arch", choices=MACHINES, default="arm64", help="default: arm64")
    parser.add_argument(
        "--python",
        choices=SYSTEMS,
        default="3.11",
        help="what `python3 -V` says on the gateway (default: 3.11): "
        + ", ".join(f"{python} on {system}" for python, system in SYSTEMS.items()),
    )
    parser.add_argument(
        "--extra",
        action="append",
        default=[],
        choices=sorted(set(project["optional-dependencies"]) - {"test", "alsa", "daqhats"}),
        help=f"an extra to hold, besides {', '.join(EXTRAS)}",
    )
    parser.add_argument(
        "--add",
        action="append",
        default=[],
        metavar="WHEEL",
        help="a plug-in or library to hold: a wheel, or the folder or name of a pure Python one",
    )
    parser.add_argument("--output", type=Path, default=ROOT / "dist", metavar="FOLDER")
    return parser.parse_args()


def main() -> None:
    options = _options()
    if not shutil.which("dpkg-deb"):
        sys.exit("dpkg-deb is not installed. Build the package on Debian or Ubuntu.")
    target, extras = Target(options.arch, options.python), sorted({*EXTRAS, *options.extra})
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        site = site_packages(work / "tree" / ENVIRONMENT, target)
        try:
            own, *added = (
                libraries.as_wheel(source, work / str(number))
                for number, source in enumerate([str(ROOT), *options.add])
            )
            libraries.install({own: extras} | dict.fromkeys(added, ()), target, site)
        except subprocess.CalledProcessError:
            sys.exit(
                f"pip failed, as it says above. Every library needs a wheel for {target.arch} "
                f"and Python {target.python}."
            )
        libraries.prune(site)
        holds = [*extras, *(wheel.name.split("-")[0] for wheel in added)]
        print(pack(work / "tree", target, holds, options.output))


if __name__ == "__main__":
    main()
