"""Where a source is on the network."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address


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
