"""Judges the host's clock from what ptp4l knows of its master."""

import os
import time
from collections import deque
from pathlib import Path

from recorder.timing import SECOND
from recorder.timing.monitor import NoAnswer, Reading
from recorder.timing.ptp_management import DataSets, Port, read_data_sets
from recorder.timing.scale import TimeScale

#: The read-only sockets, which anyone may use, come first. linuxptp 3 has only the last.
SOCKETS = tuple(Path("/var/run", name) for name in ("ptp/ptp4lro", "ptp4lro", "ptp/ptp4l", "ptp4l"))
NETWORK_DEVICES = Path("/sys/class/net")

_UNCALIBRATED, _SLAVE = 8, 9
_LEAP_61, _LEAP_59, _UTC_OFFSET_VALID, _PTP_TIMESCALE, _TIME_TRACEABLE = 1, 2, 4, 8, 16
#: clockClass: locked to a primary reference, or holding over within specification; or beyond it.
_IN_SPECIFICATION, _DEGRADED = (6, 7), (52, 187)
#: clockAccuracy from 0x20 alternates 25 ns, 100 ns, 250 ns, 1 us and so on, but skips 2.5 s.
_ACCURACY_NS = {0x20 + n: (25, 100)[n % 2] * 10 ** (n // 2) for n in range(16)} | {
    0x30: 10 * SECOND
}
#: An offset is one sample of a noisy quantity, so the worst of a few counts.
_OFFSETS_KEPT = 4
_CARD_READINGS = 9


class PtpMonitor:
    """`device` is the network card's clock, where the interface does not show which it is."""

    name = "linuxptp"

    def __init__(
        self,
        scale: TimeScale,
        socket: Path | None = None,
        domain: int = 0,
        device: Path | None = None,
    ) -> None:
        self._scale, self._socket, self._domain, self._device = scale, socket, domain, device
        self._offsets_ns: deque[int] = deque(maxlen=_OFFSETS_KEPT)
        self._ingress_ns = 0

    def ask(self, unix_ns: int) -> Reading:
        path = self._socket or next(filter(os.path.exists, SOCKETS), SOCKETS[-1])
        return self.judge(read_data_sets(path, self._domain), unix_ns)

    def judge(self, sets: DataSets, unix_ns: int) -> Reading:
        port = next((port for port in sets.ports if port.state in (_UNCALIBRATED, _SLAVE)), None)
        if port is None:
            self._offsets_ns.clear()
            return Reading(None, "ptp4l follows no master")
        listed_s = (self._scale.from_unix(unix_ns) - unix_ns) // SECOND
        if flaw := _flaw(sets, listed_s):
            return Reading(None, f"the grandmaster {flaw}", pulled=True)
        # Until a path delay is known, the offset is a placeholder.
        if not (sets.ingress_ns and sets.path_delay_ns):
            return Reading(None, "ptp4l has not yet measured the offset from its master")
        if sets.ingress_ns != self._ingress_ns or not self._offsets_ns:
            self._offsets_ns.append(abs(sets.offset_ns) + self._unseen_ns(sets, port))
            self._ingress_ns = sets.ingress_ns
        error_ns = max(self._offsets_ns) + _ACCURACY_NS[sets.clock_accuracy]
        if unix_ns < self._scale.expires_s * SECOND:
            error_ns += abs(sets.utc_offset_s - listed_s) * SECOND
        locked = port.state == _SLAVE
        return Reading(
            error_ns,
            f"following a grandmaster of class {sets.clock_class} on {port.interface}",
            locked and sets.clock_class in _IN_SPECIFICATION and bool(sets.flags & _TIME_TRACEABLE),
            leap=1 if sets.flags & _LEAP_61 else -1 if sets.flags & _LEAP_59 else 0,
            measurement=sets.ingress_ns,
            pulled=not locked,
        )

    def _unseen_ns(self, sets: DataSets, port: Port) -> int:
        """Bound the part of the host's error that is not in ptp4l's offset."""
        if port.hardware_stamps:
            # ptp4l steers only the card's clock. Whether the host's follows is for us to measure.
            return card_distance_ns(self._device or _card_of(port), sets.utc_offset_s)
        # Most of this delay is spent in the two kernels, and need not be the same both ways.
        return abs(sets.path_delay_ns)


def _flaw(sets: DataSets, listed_s: int) -> str | None:
    """Say why the grandmaster's time cannot be related to UTC."""
    if sets.clock_class not in _IN_SPECIFICATION + _DEGRADED:
        return f"has class {sets.clock_class}, and so no reference. Connect its antenna"
    if not sets.flags & _PTP_TIMESCALE:
        return "keeps an arbitrary time scale. Set it to PTP time"
    if sets.clock_accuracy not in _ACCURACY_NS:
        return "does not state its accuracy"
    if not sets.flags & _UTC_OFFSET_VALID and sets.utc_offset_s != listed_s:
        return "does not know the offset of UTC"
    return None


def _card_of(port: Port) -> Path:
    for found in NETWORK_DEVICES.joinpath(port.interface, "device", "ptp").glob("ptp*"):
        return Path("/dev", found.name)
    raise NoAnswer(
        f"cannot tell which clock {port.interface} has. Set `clock.ptp_device` to the one that "
        f"`ethtool -T {port.interface}` names"
    )


def card_distance_ns(device: Path, utc_offset_s: int) -> int:
    """Bound the distance of the host's clock from that of a network card, which keeps TAI."""
    try:
        with device.open("rb", buffering=0) as file:
            clock_id = ~file.fileno() << 3 | 3  # the id of a dynamic clock, by clock_getres(2)
            readings = [
                (time.time_ns(), time.clock_gettime_ns(clock_id), time.time_ns())
                for _ in range(_CARD_READINGS)
            ]
    except OSError as error:
        raise NoAnswer(
            f"cannot read the clock {device}: {error.strerror}. The recorder's user needs read "
            "access to the network card's clock"
        ) from None
    ahead_ns = utc_offset_s * SECOND
    return min(
        max(abs(card - ahead_ns - before), abs(card - ahead_ns - after))
        for before, card, after in readings
    )
