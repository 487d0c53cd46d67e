"""The `web:` section."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from recorder.config.fields import ExistingFile, KeyProblem, Secret, Section

PORT = 8061
_LOOPBACK = IPv4Address("127.0.0.1")
_MAKE_ONE = "Make one with `openssl rand -hex 16`."


@dataclass(frozen=True)
class Address:
    host: IPv4Address | IPv6Address = _LOOPBACK
    port: int = PORT

    def __str__(self) -> str:
        return (
            f"[{self.host}]:{self.port}" if self.host.version == 6 else f"{self.host}:{self.port}"
        )


def _address(typed: Any) -> Address:
    """Read ADDRESS:PORT, or either alone. A host name is refused, as its address can change."""
    text = str(typed).strip().lower()
    form = re.fullmatch(r"(?:([^:]+)|\[(.+)\]):(\d{1,5})|(\d{1,5})", text, re.ASCII)
    host, port = text.strip("[]"), PORT
    if form:
        host, port = form[1] or form[2] or "localhost", int(form[3] or form[4])
    try:
        if isinstance(typed, str) and 0 < port <= 65535:
            return Address(ip_address("127.0.0.1" if host == "localhost" else host), port)
    except ValueError:
        pass
    raise ValueError(
        f'"{text[:64]}" is not an IP address and a port. Write 127.0.0.1:{PORT} for this computer '
        f"alone, or 0.0.0.0:{PORT} for every interface"
    )


class WebSettings(Section):
    listen: Annotated[Address, PlainValidator(_address)] = Address()
    token: Secret | None = None
    cert_file: ExistingFile | None = None
    key_file: ExistingFile | None = None

    @model_validator(mode="after")
    def _check_access(self) -> Self:
        if self.token is None and not self.listen.host.is_loopback:
            message = f"other computers can reach {self.listen}, so it needs a `token`"
            raise KeyProblem("listen", f"{message}. {_MAKE_ONE}")
        if self.token is not None and not re.fullmatch(r"[!-~]{16,512}", self.bearer or ""):
            message = "must have 16 to 512 ASCII characters, and no spaces"
            raise KeyProblem("token", f"{message}. {_MAKE_ONE}")
        if self.key_file and not self.cert_file:
            raise KeyProblem("key_file", "needs `cert_file` too.")
        return self

    @property
    def bearer(self) -> str | None:
        """The token, without the white space that an editor may have left around it."""
        return None if self.token is None else self.token.get_secret_value().strip()

    @property
    def url(self) -> str:
        return f"{'https' if self.cert_file else 'http'}://{self.listen}/"
