"""Runs a command with arm64 programs made executable, without changing the host.

The command gets a user and a mount namespace of its own, with the host's user ids. From Linux 6.7,
binfmt_misc mounted there is private to them. Before that, the host's own entry is relied on, which
Debian's qemu-user-static registers.
"""

import ctypes
import os
import subprocess
import sys
from pathlib import Path

_CLONE_NEWNS, _CLONE_NEWUSER = 0x20000, 0x10000000
_BINFMT = Path("/proc/sys/fs/binfmt_misc")


def main(command: list[str]) -> None:
    if not (_BINFMT / "qemu-aarch64").exists():
        _enter_namespaces()
        subprocess.run(["mount", "--make-rprivate", "/"], check=True)
        subprocess.run(["mount", "-t", "binfmt_misc", "none", _BINFMT], check=True)
        rule = Path("/usr/lib/binfmt.d/qemu-aarch64.conf").read_text()
        (_BINFMT / "register").write_text(rule.strip())
    os.execvp(command[0], command)


def _enter_namespaces() -> None:
    """Only a process that stays outside may write the map of ids, so a child does."""
    wait, entered = os.pipe()
    if not (child := os.fork()):
        os.close(entered)
        if os.read(wait, 1):
            for name in ("uid_map", "gid_map"):
                Path(f"/proc/{os.getppid()}/{name}").write_text("0 0 65536")
        os._exit(0)
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWUSER | _CLONE_NEWNS):
        sys.exit(f"cannot make a user namespace: {os.strerror(ctypes.get_errno())}")
    os.write(entered, b".")
    os.waitpid(child, 0)


if __name__ == "__main__":
    main(sys.argv[1:])
