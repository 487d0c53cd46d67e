"""Judges the host's clock from what ptp4l knows of its master."""

import os
from collections import deque
from pathlib import Path

from recorder.core import SECOND
from recorder.timing.monitors import card
from recorder.timing.monitors.base import NoAnswer, Reading
from recorder.timing.monitors.ptp_management import DataSets, Port, read_data_sets
from recorder.timing.scale import TimeScale

#: The read-only sockets, which anyone may use, come first. linuxptp 3 has only the last.
SOCKETS = tuple(Path("/var/run", name) for name in ("ptp/ptp4lro", "ptp4lro", "ptp/ptp4l", "ptp4l"))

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
#: More than the age of a Sync that is new, and well under the 37 s between TAI and UTC.
_SYNC_AGE_NS = 18 * SECOND


class PtpMonitor:
    """`device` (the card's clock) and `hardware_stamps` are for where they cannot be found out."""

    name = "linuxptp"

    def __init__(
        self,
        scale: TimeScale,
        socket: Path | None = None,
        domain: int = 0,
        device: Path | None = None,
        hardware_stamps: bool | None = None,
    ) -> None:
        self._hardware_stamps = hardware_stamps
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
        delay_ns = sets.path_delay_ns if port.peer_delay_ns is None else port.peer_delay_ns
        # Until a path delay is known, the offset is a placeholder.
        if not (sets.ingress_ns and delay_ns):
            return Reading(None, "ptp4l has not yet measured the offset from its master")
        if sets.ingress_ns != self._ingress_ns or not self._offsets_ns:
            unseen_ns = self._unseen_ns(sets, port, delay_ns, unix_ns)
            self._offsets_ns.append(abs(sets.offset_ns) + unseen_ns)
            self._ingress_ns = sets.ingress_ns
        error_ns = max(self._offsets_ns) + _ACCURACY_NS[sets.clock_accuracy]
        if unix_ns < self._scale.expires_s * SECOND:
            error_ns += abs(sets.utc_offset_s - listed_s) * SECOND
        locked = port.state == _SLAVE
        return Reading(
            error_ns,
            f"following a grandmaster of class {sets.clock_class} on {_name(port)}",
            locked and sets.clock_class in _IN_SPECIFICATION and bool(sets.flags & _TIME_TRACEABLE),
            leap=1 if sets.flags & _LEAP_61 else -1 if sets.flags & _LEAP_59 else 0,
            measurement=sets.ingress_ns,
            pulled=not locked,
        )

    def _unseen_ns(self, sets: DataSets, port: Port, delay_ns: int, unix_ns: int) -> int:
        """Bound the part of the host's error that is not in ptp4l's offset."""
        hardware = self._hardware_stamps if port.hardware_stamps is None else port.hardware_stamps
        device = self._device or next(filter(None, map(card.clock_of, _interfaces(port))), None)
        if hardware is None:
            hardware = _stamped_by_card(device, sets.ingress_ns, unix_ns)
        if not hardware:
            # Most of this delay is spent in the two kernels, and need not be the same both ways.
            return abs(delay_ns)
        if device is None:
            raise NoAnswer(
                f"cannot tell which clock {_name(port)} has. Set `clock.ptp_device` to the one "
                "that `ethtool -T` names"
            )
        # ptp4l steers only the card's clock, to TAI. Whether the host's follows is measured here.
        return max(abs(lead_ns - sets.utc_offset_s * SECOND) for lead_ns in card.lead_ns(device))


def _interfaces(port: Port) -> list[str]:
    return [port.interface] if port.interface else card.interfaces_with(port.mac_address)


def _name(port: Port) -> str:
    return next(iter(_interfaces(port)), "ptp4l's interface")


def _stamped_by_card(device: Path | None, ingress_ns: int, unix_ns: int) -> bool:
    """Tell the kind of stamps from that of the last Sync: a card keeps TAI, and the host UTC."""
    if not _could_have_stamped(unix_ns, ingress_ns):
        return True
    # An idle card near UTC looks the same as a card in use whose TAI was copied to the host.
    if device and _could_have_stamped(unix_ns + card.lead_ns(device)[0], ingress_ns):
        raise NoAnswer(
            f"the host's clock and {device} read alike, and ptp4l does not tell which it steers. "
            "Set `clock.ptp_stamps` to software or hardware"
        )
    return False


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


def _could_have_stamped(now_ns: int, ingress_ns: int) -> bool:
    """Say whether the last Sync may have been stamped by a clock that now reads `now_ns`."""
    return abs(now_ns - ingress_ns) < _SYNC_AGE_NS
