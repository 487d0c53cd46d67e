"""Reads ptp4l's data sets with the management messages of IEEE 1588, over its local socket.

Only GET is ever sent. Our end is an abstract socket, so it needs no writable folder, and it is
reached only by a ptp4l in the same network namespace.
"""

import socket
import struct
from dataclasses import dataclass
from pathlib import Path

from recorder.timing.monitor import NoAnswer, NotRunning

_TIMEOUT_S = 1
_MOST_REPLIES = 256
_MANAGEMENT, _VERSION, _CONTROL, _NO_INTERVAL, _GET, _MANAGEMENT_TLV = 0xD, 2, 4, 0x7F, 0, 1
_EVERY_PORT = b"\xff" * 10
#: The common header; the target, boundary hops (none) and action; a TLV with only its id.
_REQUEST = struct.Struct(">BBHB15x10xHBB10s2xBxHHH")
_REPLY = struct.Struct(">48xH2xH")

_CURRENT, _PARENT, _PROPERTIES = 0x2001, 0x2002, 0x2003
_TIME_STATUS, _PORT_PROPERTIES = 0xC000, 0xC004  # linuxptp's own
_ASKED = (_PORT_PROPERTIES, _CURRENT, _PARENT, _PROPERTIES, _TIME_STATUS)


@dataclass(frozen=True)
class Port:
    state: int
    hardware_stamps: bool
    interface: str


@dataclass(frozen=True)
class DataSets:
    """The class, accuracy, UTC offset and flags are what the grandmaster says of itself."""

    ports: tuple[Port, ...]
    offset_ns: int
    path_delay_ns: int
    #: When the last Sync came, or 0.
    ingress_ns: int
    clock_class: int
    clock_accuracy: int
    utc_offset_s: int
    flags: int


def read_data_sets(path: Path, domain: int) -> DataSets:
    try:
        return _decode(_exchange(path, domain))
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        raise NotRunning(f"no ptp4l at {path}. Start it, or set `clock.ptp_socket`") from None
    except PermissionError:
        raise NoAnswer(
            f"not permitted to use {path}. Use the read-only socket of linuxptp 4, or give the "
            "recorder's user write access"
        ) from None
    except TimeoutError:
        raise NoAnswer(
            f"ptp4l does not answer in domain {domain}. Set `clock.ptp_domain` to its domainNumber"
        ) from None
    except OSError as error:
        raise NoAnswer(f"cannot use {path}: {error.strerror or error}") from None
    except (LookupError, struct.error):
        raise NoAnswer(f"the answer from {path} cannot be read. Is it ptp4l's socket?") from None


def _exchange(path: Path, domain: int) -> dict[int, list[bytes]]:
    """Return the replies by management id. They come in order, from each port for the first."""
    replies: dict[int, list[bytes]] = {}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.settimeout(_TIMEOUT_S)
        link.bind("")
        link.connect(str(path))
        for sequence, wanted in enumerate(_ASKED):
            header = (
                _MANAGEMENT,
                _VERSION,
                _REQUEST.size,
                domain,
                sequence,
                _CONTROL,
                _NO_INTERVAL,
            )
            link.send(_REQUEST.pack(*header, _EVERY_PORT, _GET, _MANAGEMENT_TLV, 2, wanted))
        for _ in range(_MOST_REPLIES):
            reply = link.recv(1500)
            kind, answered = _REPLY.unpack_from(reply)
            if kind == _MANAGEMENT_TLV:
                replies.setdefault(answered, []).append(reply[_REPLY.size :])
            if _ASKED[-1] in replies:
                break
    return replies


def _decode(replies: dict[int, list[bytes]]) -> DataSets:
    ports = tuple(
        Port(data[10], data[11] != 0, data[13 : 13 + data[12]].decode(errors="replace"))
        for data in replies[_PORT_PROPERTIES]
    )
    offset_ns, ingress_ns = struct.unpack_from(">qq", replies[_TIME_STATUS][0])
    [scaled_delay] = struct.unpack_from(">10xq", replies[_CURRENT][0])
    clock_class, accuracy = struct.unpack_from(">19xBB", replies[_PARENT][0])
    utc_offset_s, flags = struct.unpack_from(">hB", replies[_PROPERTIES][0])
    return DataSets(
        ports, offset_ns, scaled_delay >> 16, ingress_ns, clock_class, accuracy, utc_offset_s, flags
    )
