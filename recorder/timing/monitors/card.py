"""Finds and reads the clock of a network card (its PTP hardware clock). Nothing is ever set."""

import ctypes
import fcntl
import socket
import struct
import time
from pathlib import Path

from recorder.timing.monitors.base import NoAnswer

_SIOCGIFHWADDR, _SIOCETHTOOL, _ETHTOOL_GET_TS_INFO = 0x8927, 0x8946, 0x41
_IFREQ_BYTES, _MAC_ADDRESS = 40, slice(18, 24)
_READINGS = 9


def interfaces_with(mac_address: bytes) -> list[str]:
    """Return the interfaces that have an address. A VLAN, bond or bridge shares its card's."""
    names = [name for _, name in socket.if_nameindex()]
    return [name for name in names if _ioctl(_SIOCGIFHWADDR, name)[_MAC_ADDRESS] == mac_address]


def clock_of(interface: str) -> Path | None:
    """Return the clock that `ethtool -T` names for an interface, if it has one."""
    # struct ethtool_ts_info: cmd, so_timestamping, phc_index and eight more words
    info = (ctypes.c_int32 * 11)(_ETHTOOL_GET_TS_INFO, 0, -1)
    _ioctl(_SIOCETHTOOL, interface, ctypes.addressof(info))
    return Path(f"/dev/ptp{info[2]}") if info[2] >= 0 else None


def _ioctl(request: int, interface: str, pointer: int = 0) -> bytes:
    """Return the `struct ifreq` that the kernel answers with, or nothing if it refuses."""
    asked = struct.pack("16sP", interface.encode(errors="replace"), pointer)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as any_socket:
        try:
            return fcntl.ioctl(any_socket, request, asked.ljust(_IFREQ_BYTES, b"\0"))
        except OSError:
            return b""


def lead_ns(device: Path) -> tuple[int, int]:
    """Return the least and the most by which a card's clock may be ahead of the host's."""
    try:
        with device.open("rb", buffering=0) as file:
            clock_id = ~file.fileno() << 3 | 3  # the id of a dynamic clock, by clock_getres(2)
            readings = [
                (time.time_ns(), time.clock_gettime_ns(clock_id), time.time_ns())
                for _ in range(_READINGS)
            ]
    except OSError as error:
        raise NoAnswer(
            f"cannot read the clock {device}: {error.strerror}. The recorder's user needs read "
            "access to the network card's clock"
        ) from None
    before, card, after = min(readings, key=lambda each: abs(each[2] - each[0]))
    return card - after, card - before
