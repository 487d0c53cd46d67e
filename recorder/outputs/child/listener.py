"""Opens the port of a server."""

import errno
import socket

from recorder.config.sections.address import Address
from recorder.core.errors import RecorderError

BACKLOG = 512
_REASONS = {
    errno.EADDRINUSE: "another program is listening there",
    errno.EADDRNOTAVAIL: "this computer does not have that address",
    errno.EACCES: "ports below 1024 take root or CAP_NET_BIND_SERVICE, which the systemd unit has",
}


def listen(address: Address, service: str, remedy: str) -> socket.socket:
    family = socket.AF_INET6 if address.host.version == 6 else socket.AF_INET
    try:
        return socket.create_server(
            (str(address.host), address.port), family=family, backlog=BACKLOG
        )
    except OSError as error:
        reason = _REASONS.get(error.errno or 0, error.strerror)
        raise RecorderError(f"{address}: cannot serve {service}: {reason}. {remedy}") from None
