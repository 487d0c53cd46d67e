"""Installs this checkout's package on an emulated arm64 gateway, tries it, and prints a table."""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from deb.build import ROOT

from guest.machine import Failure
from guest.site import Site, write_feeder
from guest.trials import TRIALS

#: A program of each Debian package that the host needs.
_PROGRAMS = {
    "qemu-system-aarch64": "qemu-system-arm",
    "qemu-aarch64-static": "qemu-user-static",
    "mmdebstrap": "mmdebstrap",
    "arch-test": "arch-test",
    "depmod": "kmod",
    "cpio": "cpio",
    "mke2fs": "e2fsprogs",
    "make": "make",
    "git": "git",
    "aarch64-linux-gnu-gcc": "gcc-aarch64-linux-gnu libc6-dev-arm64-cross",
}


def _steps(name: str) -> str:
    return (TRIALS[name].__doc__ or "").splitlines()[0].removesuffix(".")


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tools/gateway",
        description=__doc__,
        epilog="trials:\n" + "\n".join(f"  {name:9} {_steps(name)}" for name in TRIALS),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help="default: all")
    parser.add_argument(
        "--cache",
        type=Path,
        default=ROOT / "build/gateway",
        metavar="FOLDER",
        help="where the guest and the logs are kept (default: build/gateway)",
    )
    options = parser.parse_args()
    if unknown := set(options.trials) - set(TRIALS):
        parser.error(f"no such trial: {', '.join(sorted(unknown))}")
    return options


def _check_host() -> None:
    if os.geteuid():
        sys.exit("Building the guest needs root. Run this with sudo.")
    if missing := [package for name, package in _PROGRAMS.items() if not shutil.which(name)]:
        sys.exit(f"First run: sudo apt install --no-install-recommends {' '.join(missing)}")


def _supply(site: Site, names: Iterable[str]) -> None:
    """Put the packages and the signals in the shared folder."""
    package: list[str | Path] = [ROOT / "tools/package", "--output"]
    subprocess.run([*package, site.share / "first"], check=True, stdout=sys.stderr)
    if {"upgrade", "alsa"} & set(names):
        add = ["--add", str(next((site.images / "alsa").glob("*.whl")))]
        subprocess.run([*package, site.share / "second", *add], check=True, stdout=sys.stderr)
    write_feeder(site.share / "slow.cfg", 1000, 1)
    write_feeder(site.share / "steady.cfg", 4000, 1)
    write_feeder(site.share / "fault.cfg", 4000, 8, fault_at_s=5)


def run_trials(site: Site, names: Iterable[str]) -> bool:
    """Print a row for each trial as it ends, and return whether all passed."""
    print("| Trial | Steps | Result | Seen |\n|---|---|---|---|")
    passed = True
    for name in names:
        began = time.monotonic()
        try:
            result, seen = "passed", TRIALS[name](site)
        except (Failure, LookupError, ValueError) as failure:  # or an answer of another shape
            result, seen, passed = "FAILED", " ".join(str(failure).split()), False
            with suppress(Failure):
                site.attempt("journalctl -n 60 --no-pager")  # for the transcript
        print(f"{name} took {time.monotonic() - began:.0f} s", file=sys.stderr)
        print(f"| `{name}` | {_steps(name)} | {result} | {seen} |", flush=True)
        if name == "install" and not passed:
            break
    return passed


def main() -> None:
    options = _options()
    _check_host()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that QEMU ends too
    chosen = set(options.trials or TRIALS)
    chosen |= {"install"} if chosen != {"released"} else set()
    images = options.cache.resolve()
    shutil.rmtree(work := images / "last-run", ignore_errors=True)
    site = Site(images, work)
    try:
        subprocess.run([Path(__file__).with_name("image.sh"), images], check=True)
        _supply(site, chosen)
        if "install" in chosen:
            site.boot_afresh()
        passed = run_trials(site, [name for name in TRIALS if name in chosen])
    except (subprocess.CalledProcessError, Failure) as error:
        sys.exit(f"{error}\nThe logs are in {work}.")
    finally:
        site.cut_power()
    if not passed:
        sys.exit(f"Every command and its output is in {work}/transcript.log.")


if __name__ == "__main__":
    main()
