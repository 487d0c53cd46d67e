"""The IP tunnels in which mirror ports send what they see: ERSPAN, GRE and VXLAN.

| Tunnel     | Known by                              | Before the inner frame              |
|------------|---------------------------------------|-------------------------------------|
| GRE        | IP protocol 47, version 0 (RFC 2890)  | 4 bytes, and 4 for each of C, K, S  |
| ERSPAN I   | GRE type 0x88BE with no sequence      | nothing more                        |
| ERSPAN II  | GRE type 0x88BE with a sequence       | 8 bytes more                        |
| ERSPAN III | GRE type 0x22EB                       | 12 bytes more, or 20 with the O bit |
| VXLAN      | its UDP port, and the I flag (RFC 7348) | UDP's 8 bytes, and 8              |

Any other GRE type is the EtherType of what follows. `socket_filter` does the same in the kernel.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.packed import Bytes, Ints, read_at

#: The most tunnels that may lie one inside another.
MOST_TUNNELS = 3

GRE, UDP = 47, 17
#: IPv6's hop-by-hop, routing and destination headers. Linux puts one before GRE.
IPV6_OPTIONS, MOST_IPV6_OPTIONS = (0, 43, 60), 2
IPV6_FRAGMENT, IPV4_FRAGMENT_BITS = 44, 0x3FFF

#: The type of a whole Ethernet frame.
BRIDGED = 0x6558
ERSPAN_2, ERSPAN_3 = 0x88BE, 0x22EB
GRE_CHECKSUM, GRE_KEY, GRE_SEQUENCE = 0x8000, 0x2000, 0x1000
GRE_ROUTING_OR_VERSION = 0x4007
#: In bytes 10 and 11 of ERSPAN III: the frame type, which is 0 for Ethernet, and the O bit.
ERSPAN_3_FRAME_TYPE, ERSPAN_3_SUBHEADER = 0x7C00, 0x0001
#: The assigned port, and Linux's older one.
VXLAN_PORTS = (4789, 8472)
#: The top bit is that of group policy. A PMU's first byte, 0xAA, does not pass for these flags.
VXLAN_FLAGS, VXLAN_FLAGS_MASK = 0x08, 0x7F


class Contents(NamedTuple):
    """What some of the packets carry. `kind` is an EtherType, or BRIDGED."""

    packets: Ints
    kind: Ints
    start: Ints
    end: Ints


def look_inside(buffer: Bytes, start: Ints, end: Ints, is_ipv6: NDArray[np.bool_]) -> Contents:
    """Find the tunnels among IP packets. A fragment is left alone."""

    def read(places: Ints, dtype: str) -> Ints:
        return read_at(buffer, places, dtype).astype(np.int64)

    first, protocol = read(start, "u1"), read(start + np.where(is_ipv6, 6, 9), "u1")
    at = start + np.where(is_ipv6, 40, (first & 15) * 4)
    for _ in range(MOST_IPV6_OPTIONS if np.count_nonzero(is_ipv6) else 0):
        option = is_ipv6 & np.isin(protocol, IPV6_OPTIONS)
        protocol = np.where(option, read(at, "u1"), protocol)
        at = at + option * (8 + 8 * read(at + 1, "u1"))
    kind = read(at + 2, ">u2")  # or UDP's destination port
    is_vxlan = (protocol == UDP) & ((kind == VXLAN_PORTS[0]) | (kind == VXLAN_PORTS[1]))
    packets = (is_vxlan | (protocol == GRE)).nonzero()[0]
    if len(packets) == 0:
        return Contents(packets, packets, packets, packets)
    start, end, is_ipv6, first, at, kind, is_vxlan = (
        each[packets] for each in (start, end, is_ipv6, first, at, kind, is_vxlan)
    )
    whole_ipv4 = (first >= 0x45) & (first <= 0x4F)
    whole_ipv4 &= read(start + 6, ">u2") & IPV4_FRAGMENT_BITS == 0
    # A sender that leaves segmentation to its network card captures a length of 0.
    length = read(start + np.where(is_ipv6, 4, 2), ">u2")
    end = np.where(length > 0, np.minimum(start + length + 40 * is_ipv6, end), end)

    flags = read(at, ">u2")
    after = at + 4 + sum(4 * (flags & bit != 0) for bit in (GRE_CHECKSUM, GRE_KEY, GRE_SEQUENCE))
    is_2, is_3, last = kind == ERSPAN_2, kind == ERSPAN_3, read(after + 10, ">u2")
    after += 8 * (is_2 & (flags & GRE_SEQUENCE != 0))
    after += is_3 * (12 + 8 * (last & ERSPAN_3_SUBHEADER))
    sound_gre = (flags & GRE_ROUTING_OR_VERSION == 0) & ~(is_3 & (last & ERSPAN_3_FRAME_TYPE != 0))
    sound_vxlan = read(at + 8, "u1") & VXLAN_FLAGS_MASK == VXLAN_FLAGS

    after = np.where(is_vxlan, at + 16, after)
    kind = np.where(is_vxlan | is_2 | is_3, BRIDGED, kind)
    sound = np.where(is_ipv6, first >> 4 == 6, whole_ipv4) & (after <= end)
    sound &= np.where(is_vxlan, sound_vxlan, sound_gre)
    return Contents(packets[sound], kind[sound], after[sound], end[sound])
