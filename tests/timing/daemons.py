"""Real time daemons that cannot touch the machine's clock: each starts without CAP_SYS_TIME."""

import os
import pwd
import tempfile
from pathlib import Path

import pytest

from tests import needs

_CAP_SYS_TIME = 25


@pytest.fixture
def folder():
    """A private folder whose name is short enough for a socket."""
    with tempfile.TemporaryDirectory(prefix="time-", dir="/tmp") as name:
        yield Path(name)


def powerless():
    """Return the prefix of a command that may not set the clock, even as root."""
    dropped = ["--bounding-set=-sys_time"] if os.geteuid() == 0 else []
    return [needs.program("setpriv"), *dropped, "--inh-caps=-sys_time", "--no-new-privs"]


def may_set_the_clock(process):
    status = Path(f"/proc/{process.popen.pid}/status").read_text()
    return bool(int(status.split("CapPrm:")[1].split()[0], 16) >> _CAP_SYS_TIME & 1)


def chronyd(start, folder, name, *lines):
    """Start a chronyd that answers on the socket NAME in the folder."""
    config = folder / f"{name}.conf"
    own = [f"pidfile {folder / name}.pid", f"bindcmdaddress {folder / name}", "port 0", "cmdport 0"]
    config.write_text("\n".join([*own, *lines, ""]))
    user = pwd.getpwuid(os.geteuid()).pw_name
    options = ["-4", "-x", "-U", "-d", "-u", user, "-f", config]
    process = start(*powerless(), needs.program("chronyd"), *options)
    process.expect("Disabled control of system clock")
    assert not may_set_the_clock(process)
    return process


def ntp_server(start, folder, port):
    serving = [f"port {port}", "bindaddress 127.0.0.1", "allow 127.0.0.1"]
    return chronyd(start, folder, "server", "local stratum 8", *serving)


def ptp4l(start, namespace, socket, interface, *options):
    """Start a ptp4l that runs free, with software stamps and eight messages a second."""
    quick = [
        f"--log{kind}Interval=-3" for kind in ("Sync", "Announce", "MinDelayReq", "MinPdelayReq")
    ]
    fixed = ["-S", "-2", "-m", "-q", "--free_running=1", "--announceReceiptTimeout=8", *quick]
    own = ["-i", interface, f"--uds_address={socket}", *options]
    # linuxptp 4 has a second socket, which would otherwise be made in the machine's own folder.
    program = needs.program("ptp4l")
    own += [f"--uds_ro_address={socket}ro"] * (b"uds_ro_address" in Path(program).read_bytes())
    process = start(*namespace, *powerless(), program, *fixed, *own)
    process.expect("to LISTENING")
    assert not may_set_the_clock(process)
    return process
