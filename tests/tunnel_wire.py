"""Frames wrapped as mirror ports send them, sharing no code with the recorder."""

import struct

from tests.pmu_wire import ip, udp

IPV4, IPV6 = "192.0.2.77", "2001:db8::77"
CHECKSUM, KEY, SEQUENCE = 0x8000, 0x2000, 0x1000


def gre(kind, payload, flags=0):
    return struct.pack(">HH", flags, kind) + b"\0\0\0\7" * flags.bit_count() + payload


def erspan_3(frame, subheader):
    head = struct.pack(">HHIHH", 0x2001, 5, 12345, 0, subheader) + b"\x0c\0\0\0\0\0\0\0" * subheader
    return gre(0x22EB, head + frame, SEQUENCE)


def vxlan(frame, port=4789):
    return udp(bytes.fromhex("08000000 00002a00") + frame, (50000, port))


#: Each gives the IP protocol and the payload for a frame.
TUNNELS = {
    "erspan1": lambda frame: (47, gre(0x88BE, frame)),
    "erspan2": lambda f: (47, gre(0x88BE, bytes.fromhex("1001 0005 00000000") + f, SEQUENCE)),
    "erspan3": lambda frame: (47, erspan_3(frame, False)),
    "erspan3 with a subheader": lambda frame: (47, erspan_3(frame, True)),
    "gre": lambda frame: (47, gre(0x6558, frame)),
    "gre with a key": lambda frame: (47, gre(0x6558, frame, KEY)),
    "gre with all": lambda frame: (47, gre(0x6558, frame, CHECKSUM | KEY | SEQUENCE)),
    "gre with no Ethernet": lambda frame: (47, gre(int.from_bytes(frame[12:14]), frame[14:])),
    "vxlan": lambda frame: (17, vxlan(frame)),
    "vxlan of Linux": lambda frame: (17, vxlan(frame, 8472)),
}


def wrapped(frame, tunnel="erspan2", host=IPV4, options=False):
    protocol, payload = TUNNELS[tunnel](frame)
    if options and host == IPV6:  # the limit of encapsulation that Linux sends
        protocol, payload = 60, bytes([protocol, 0, 4, 1, 4, 1, 1, 0]) + payload
    outer = ip(protocol, payload, host)
    if options and host == IPV4:
        length = (24 + len(payload)).to_bytes(2)
        outer = outer[:14] + b"\x46\0" + length + outer[18:34] + b"\1\1\1\0" + outer[34:]
    return outer


def fragments(frame, host=IPV4, name=1):
    protocol, payload = TUNNELS["erspan2"](frame)
    return [
        ip(protocol, payload[:64], host, 0, True, name),
        ip(protocol, payload[64:], host, 64, False, name),
    ]


def tagged(frame, *tpids):
    return frame[:12] + b"".join(struct.pack(">HH", each, 5) for each in tpids) + frame[12:]


def nested(frame, depth):
    for n in range(depth):
        frame = wrapped(frame, ("erspan2", "vxlan", "gre")[n % 3], (IPV4, IPV6)[n % 2])
    return frame


def every_form(frame):
    forms = [
        wrapped(frame, tunnel, host, options)
        for tunnel in TUNNELS
        for host in (IPV4, IPV6)
        for options in (False, True)
    ]
    forms += [tagged(frame, outer, 0x8100) for outer in (0x8100, 0x88A8, 0x9100, 0x9200, 0x9300)]
    return [
        *forms,
        tagged(wrapped(tagged(frame, 0x9100, 0x8100)), 0x88A8, 0x8100),
        nested(frame, 3),
    ]
