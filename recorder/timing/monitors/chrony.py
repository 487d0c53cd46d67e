"""Asks chronyd about the host's clock, through chronyc's `tracking` and `sources` reports."""

import os
import re
import subprocess
from decimal import ROUND_UP, Decimal
from pathlib import Path

from recorder.core import MILLISECOND, SECOND
from recorder.timing.monitors.base import NoAnswer, NotRunning, Reading

#: chronyd makes this folder as it starts, and anyone may see that it is there.
RUN_FOLDER = Path("/run/chrony")

_TIMEOUT_S = 2
_LEAPS = {"Normal": 0, "Insert second": 1, "Delete second": -1, "Not synchronised": None}
#: Reference ids that stand for no source: 127.127.1.x is `local`, and MANU a time typed in.
_OWN_REFERENCE = re.compile("7F7F01..|4D414E55")
#: The source is lost when there has been no update for so long, and for so many update intervals.
_LEAST_TIMEOUT_NS, _INTERVALS_MISSED = 130 * SECOND, 4
#: chronyd discards answers that were delayed, at times several in a row, so a source that still
#: answers has this many polls.
_POLLS_DISCARDED = 16
_LAST_FOUR_POLLS = 0b1111  # of the reachability register
#: A larger offset is slewed away fast, and a chronyd that is killed leaves the clock at that pace.
_SETTLED_NS = 10 * MILLISECOND


class ChronyMonitor:
    """Without a socket or a port, chronyc tries its usual socket and then its port on loopback.

    With `only_if_seen`, it is not even started on a host that shows no sign of chronyd.
    """

    name = "chrony"

    def __init__(
        self, socket: Path | None = None, port: int | None = None, only_if_seen: bool = False
    ) -> None:
        self._socket = socket
        self._where = ["-h", str(socket)] if socket else []
        self._where += ["-h", "127.0.0.1", "-p", str(port)] if port else []
        self._only_if_seen = only_if_seen and not self._where

    def ask(self, unix_ns: int) -> Reading:
        if self._only_if_seen and not RUN_FOLDER.exists():
            raise NotRunning("chronyd is not running")
        command = ["chronyc", "-n", "-c", *self._where, "-m", "tracking", "sources"]
        # Twice, since the signal that stops the recorder's service also ends a chronyc under way.
        if (report := _run(command) or _run(command)) is None:
            if self._socket and _forbidden(self._socket):
                raise NoAnswer(
                    f"not permitted to use {self._socket}: chronyc must write to it and to its "
                    'folder. Remove `clock.chrony_socket`, or follow "chrony\'s socket" in '
                    "docs/service.md"
                )
            raise NotRunning(
                f"chronyd cannot be reached. Start it, and see that `{' '.join(command)}` works "
                "for the recorder's user"
            )
        return parse_tracking(report, unix_ns)


def _forbidden(socket: Path) -> bool:
    """chronyc makes a socket of its own beside chronyd's, for the answer."""
    paths = (socket.parent, socket)
    return any(os.access(path, os.F_OK) and not os.access(path, os.W_OK) for path in paths)


def _run(command: list[str]) -> str | None:
    """Return chronyc's report, or None if it failed to give one."""
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT_S
        )
    except OSError as error:
        raise NotRunning(f"cannot run chronyc: {error.strerror}. Install chrony") from None
    except subprocess.TimeoutExpired:
        raise NoAnswer("chronyd does not answer. Restart it") from None
    # `sources` alone fails if a source is removed while they are listed.
    if done.returncode and b"," not in done.stdout:
        return None
    return done.stdout.decode(errors="replace")


def parse_tracking(report: str, unix_ns: int) -> Reading:
    """Judge a line of `tracking` and any lines of `sources` after it.

    The bound is |offset| + root dispersion + root delay / 2, as in the manual of chronyc.
    """
    line, *sources = report.strip().split("\n")
    fields = line.strip().split(",")
    try:
        leap = _LEAPS[fields[13]]
        measured_ns, offset_ns, delay_ns, dispersion_ns, interval_ns = (
            int((abs(Decimal(fields[n])) * SECOND).to_integral(ROUND_UP))
            for n in (3, 4, 10, 11, 12)
        )
        poll_ns = _poll_interval_ns(sources)
    except (LookupError, ArithmeticError, ValueError):
        raise NoAnswer("chronyc's report cannot be read. Use `clock: kernel`") from None
    # In both of these states the delay and dispersion are placeholders.
    if _OWN_REFERENCE.fullmatch(fields[0]):
        return Reading(None, "chronyd follows only its local reference. Give it a source")
    if leap is None:
        return Reading(None, "chronyd is not synchronised. See `chronyc sources`")
    # The last update interval alone misleads: after `iburst` it is 2 s, however far the next poll.
    timeout_ns = max(_LEAST_TIMEOUT_NS, _INTERVALS_MISSED * interval_ns, _POLLS_DISCARDED * poll_ns)
    return Reading(
        offset_ns + dispersion_ns + -(-delay_ns // 2),
        f"following {fields[1] or fields[0]}",
        traceable=True,
        leap=leap,
        measurement=fields[3],
        overdue_ns=max(unix_ns - measured_ns - timeout_ns, 0),
        pulled=offset_ns > _SETTLED_NS,
    )


def _poll_interval_ns(sources: list[str]) -> int:
    """Return how often the selected source is polled, or 0 if it has stopped answering."""
    for fields in (line.split(",") for line in sources):
        if fields[1:2] == ["*"] and int(fields[5], 8) & _LAST_FOUR_POLLS:
            return int(SECOND * 2.0 ** int(fields[4]))
    return 0
