"""Reads ptp4l's data sets with the management messages of IEEE 1588, over its local socket.

Only GET is ever sent. Our end is an abstract socket, so it needs no writable folder, and it is
reached only by a ptp4l in the same network namespace.
"""

import socket
import struct
from dataclasses import dataclass
from pathlib import Path

from recorder.timing.monitors.base import NoAnswer, NotRunning

_TIMEOUT_S = 1
_MOST_REPLIES = 256
_MANAGEMENT, _VERSION, _CONTROL, _NO_INTERVAL, _GET, _MANAGEMENT_TLV = 0xD, 2, 4, 0x7F, 0, 1
_EVERY_PORT = b"\xff" * 10
#: The common header; the target, boundary hops (none) and action; a TLV with only its id.
_REQUEST = struct.Struct(">BBHB15x10xHBB10s2xBxHHH")
#: The port that replies; the TLV's type and id.
_REPLY = struct.Struct(">20x10s18xH2xH")

_DESCRIPTION, _CURRENT, _PARENT, _PROPERTIES, _PORT = 0x0001, 0x2001, 0x2002, 0x2003, 0x2004
_TIME_STATUS, _PORT_PROPERTIES = 0xC000, 0xC004  # linuxptp's own
_ASKED = (_PORT, _DESCRIPTION, _PORT_PROPERTIES, _CURRENT, _PARENT, _PROPERTIES, _TIME_STATUS)
#: delayMechanism: P2P, and P2P through the common mean link delay service.
_PEER_TO_PEER = (2, 3)

#: The data of each reply, by management id and then by the port that sent it.
_Replies = dict[int, dict[bytes, bytes]]


@dataclass(frozen=True)
class Port:
    """The read-only socket tells neither the kind of stamps (None) nor the interface ("")."""

    state: int
    hardware_stamps: bool | None
    interface: str
    mac_address: bytes = b""
    #: peerMeanPathDelay, if the port measures delay peer to peer.
    peer_delay_ns: int | None = None


@dataclass(frozen=True)
class DataSets:
    """The class, accuracy, UTC offset and flags are what the grandmaster says of itself."""

    ports: tuple[Port, ...]
    offset_ns: int
    #: meanPathDelay, which stays 0 with peer-to-peer delay.
    path_delay_ns: int
    #: When the last Sync came by the clock that stamped it, or 0.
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
            "recorder's user write access, as in docs/service.md"
        ) from None
    except TimeoutError:
        raise NoAnswer(
            f"ptp4l does not answer in domain {domain}. Set `clock.ptp_domain` to its domainNumber"
        ) from None
    except OSError as error:
        raise NoAnswer(f"cannot use {path}: {error.strerror or error}") from None
    except (LookupError, struct.error):
        raise NoAnswer(f"the answer from {path} cannot be read. Is it ptp4l's socket?") from None


def _exchange(path: Path, domain: int) -> _Replies:
    """Return the replies, leaving out refusals. They come in the order of the requests."""
    replies: _Replies = {}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.settimeout(_TIMEOUT_S)
        link.bind("")
        link.connect(str(path))
        for sequence, wanted in enumerate(_ASKED):
            header = (_MANAGEMENT, _VERSION, _REQUEST.size, domain, sequence)
            body = (_EVERY_PORT, _GET, _MANAGEMENT_TLV, 2, wanted)
            link.send(_REQUEST.pack(*header, _CONTROL, _NO_INTERVAL, *body))
        for _ in range(_MOST_REPLIES):
            reply = link.recv(1500)
            port, kind, answered = _REPLY.unpack_from(reply)
            if kind == _MANAGEMENT_TLV:
                replies.setdefault(answered, {})[port] = reply[_REPLY.size :]
            if _ASKED[-1] in replies:
                break
    return replies


def _decode(replies: _Replies) -> DataSets:
    def fields(layout: str, wanted: int) -> tuple[int, ...]:
        return struct.unpack_from(layout, replies[wanted].popitem()[1])

    ports = tuple(_decode_port(replies, identity) for identity in replies[_PORT])
    offset_ns, ingress_ns = fields(">qq", _TIME_STATUS)
    [scaled_delay] = fields(">10xq", _CURRENT)
    clock_class, accuracy = fields(">19xBB", _PARENT)
    utc_offset_s, flags = fields(">hB", _PROPERTIES)
    return DataSets(
        ports, offset_ns, scaled_delay >> 16, ingress_ns, clock_class, accuracy, utc_offset_s, flags
    )


def _decode_port(replies: _Replies, identity: bytes) -> Port:
    state, scaled_delay, mechanism = struct.unpack_from(">10xBxq3xB", replies[_PORT][identity])
    hardware_stamps, interface, mac_address = None, "", b""
    if data := replies.get(_PORT_PROPERTIES, {}).get(identity):
        hardware_stamps = data[11] != 0
        interface = data[13 : 13 + data[12]].decode(errors="replace")
    if data := replies.get(_DESCRIPTION, {}).get(identity):
        at = 3 + data[2]  # after clockType and the name of the physical layer
        mac_address = data[at + 2 : at + 2 + int.from_bytes(data[at : at + 2])]
    peer_delay_ns = scaled_delay >> 16 if mechanism in _PEER_TO_PEER else None
    return Port(state, hardware_stamps, interface, mac_address, peer_delay_ns)
