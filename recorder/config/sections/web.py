"""The `web:` section."""

import re
from typing import Annotated, Self

from pydantic import PlainValidator, model_validator

from recorder.config.fields import ExistingFile, KeyProblem, Secret, Section
from recorder.config.sections.address import Address, address_reader

PORT = 8061
_MAKE_ONE = "Make one with `openssl rand -hex 16`."


class WebSettings(Section):
    listen: Annotated[Address, PlainValidator(address_reader(PORT))] = Address(port=PORT)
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
