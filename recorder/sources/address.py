"""Where a source is on the network."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any
from urllib.parse import urlsplit

_USUAL_PORTS = {"tcp": 4712, "udp": 4713}
_HOST_NAME = re.compile(r"(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?", re.ASCII)


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    @property
    def ip(self) -> IPv4Address | IPv6Address | None:
        """The host, unless it is a name."""
        try:
            return ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_multicast(self) -> bool:
        return self.ip is not None and self.ip.is_multicast

    def overlaps(self, other: "Address") -> bool:
        """Say whether listening on one of the two may keep a socket from the other."""
        if (self.scheme, self.port) != (other.scheme, other.port):
            return False
        return self.ip == other.ip or any(not ip or ip.is_unspecified for ip in (self.ip, other.ip))

    @property
    def is_one_host(self) -> bool:
        return self.ip is None or not (self.ip.is_multicast or self.ip.is_unspecified)


def parse_address(typed: Any) -> Address:
    """Read a URL of C37.118, whose usual port may be left out."""
    example = "Write it like tcp://192.0.2.10:4712 or udp://192.0.2.10:4713"
    try:
        parts = urlsplit(str(typed).strip())
        port = _USUAL_PORTS[parts.scheme] if parts.port is None else parts.port
    except (ValueError, KeyError):
        port = 0
    if not port or parts.scheme not in _USUAL_PORTS or parts.path.strip("/") or "@" in parts.netloc:
        raise ValueError(f'cannot read "{str(typed)[:64]}". {example}')
    address = Address(parts.scheme, parts.hostname or "0.0.0.0", port)
    if address.ip is None and not _HOST_NAME.fullmatch(address.host):
        raise ValueError(f'"{address.host[:64]}" is not a host. {example}')
    if address.is_multicast and address.scheme == "tcp":
        raise ValueError("a multicast group needs udp://")
    return address
