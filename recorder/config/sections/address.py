"""The address at which a server listens."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

_LOOPBACK = IPv4Address("127.0.0.1")


@dataclass(frozen=True)
class Address:
    host: IPv4Address | IPv6Address = _LOOPBACK
    port: int = 0

    def __str__(self) -> str:
        return (
            f"[{self.host}]:{self.port}" if self.host.version == 6 else f"{self.host}:{self.port}"
        )


def address_reader(usual_port: int) -> Callable[[Any], Address]:
    return lambda typed: _address(typed, usual_port)


def _address(typed: Any, usual_port: int) -> Address:
    """Read ADDRESS:PORT, or either alone. A host name is refused, as its address can change."""
    text = str(typed).strip().lower()
    form = re.fullmatch(r"(?:([^:]+)|\[(.+)\]):(\d{1,5})|(\d{1,5})", text, re.ASCII)
    host, port = text.strip("[]"), usual_port
    if form:
        host, port = form[1] or form[2] or "localhost", int(form[3] or form[4])
    try:
        if isinstance(typed, str) and 0 < port <= 65535:
            return Address(ip_address("127.0.0.1" if host == "localhost" else host), port)
    except ValueError:
        pass
    raise ValueError(
        f'"{text[:64]}" is not an IP address and a port. Write 127.0.0.1:{usual_port} for this '
        f"computer alone, or 0.0.0.0:{usual_port} for every interface"
    )
