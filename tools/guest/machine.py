"""Boots the guest under QEMU, and runs scripts in it through a shared folder."""

import itertools
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


class Failure(Exception):
    """The guest did not do what a trial expects."""


def expect(condition: object, complaint: str) -> None:
    if not condition:
        raise Failure(complaint)


def wait_for(probe: Callable[[], T | None], what: str, seconds: float = 120, pause: float = 2) -> T:
    """Return the first true value that `probe` gives."""
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        expect(time.monotonic() < deadline, f"waited {seconds:g} s for {what}")
        time.sleep(pause)
    return found


class Machine:
    """One processor, 1 GiB and no network. Its disk is a copy, and `share` is its /share."""

    def __init__(self, images: Path, work: Path) -> None:
        self.images, self._work = images, work
        self.share = work / "share"
        self.share.mkdir(parents=True, exist_ok=True)
        self._qemu: subprocess.Popen[bytes] | None = None
        self._numbers = itertools.count(time.time_ns())

    def boot_afresh(self) -> None:
        self.cut_power()
        disk = [self.images / "disk/disk.img", self._work / "disk.img"]
        subprocess.run(["cp", "--reflink=auto", "--sparse=always", *disk], check=True)
        self.boot()

    def boot(self) -> None:
        options = {
            "-M": "virt",
            "-cpu": "cortex-a72",
            "-m": "1G",
            "-nic": "none",
            "-display": "none",
            "-serial": f"file:{self._work}/console.log",
            "-kernel": f"{self.images}/debian/vmlinuz",
            "-initrd": f"{self.images}/disk/initrd",
            "-append": "console=ttyAMA0 root=/dev/vda ro panic=-1",
            "-drive": f"file={self._work}/disk.img,format=raw,if=none,id=disk",
            "-fsdev": f"local,id=share,path={self.share},security_model=none",
        }
        devices = ["blk-device,drive=disk", "9p-device,fsdev=share,mount_tag=share", "rng-device"]
        command = ["qemu-system-aarch64", "-no-reboot", *itertools.chain(*options.items())]
        command += [word for device in devices for word in ("-device", f"virtio-{device}")]
        self._qemu = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        self.run("systemctl is-system-running --wait || true", seconds=600)

    def cut_power(self) -> None:
        """This loses the guest's page cache, but no write that the guest had issued."""
        if self._qemu:
            self._qemu.kill()
            self._qemu.wait()
            self._qemu = None

    def attempt(self, script: str, seconds: int = 300) -> tuple[int, str]:
        """Run a bash script as root, up to its first error. Return its status and its output."""
        job = self.share / f"job-{next(self._numbers)}"
        files = text, output, status = [job.with_suffix(s) for s in (".sh", ".out", ".status")]
        text.write_text(script)
        job.write_text(f"{job.name}\n{seconds}\n")
        job.rename(self.share / "job")

        def ended() -> str | None:
            expect(not self._qemu or self._qemu.poll() is None, "QEMU has ended")
            return status.read_text() if status.exists() else None

        code = int(wait_for(ended, "the guest", seconds + 60, pause=0.1))
        said = output.read_text(errors="replace").strip()
        with (self._work / "transcript.log").open("a") as log:
            print(f"[{time.strftime('%T')}] $ {script.strip()}\n{said}\n[status {code}]", file=log)
        for file in files:
            file.unlink()
        return code, said

    def run(self, script: str, seconds: int = 300) -> str:
        code, said = self.attempt(script, seconds)
        expect(not code, f"`{script.strip()[:200]}` ended with status {code}: {said[-600:]}")
        return said
