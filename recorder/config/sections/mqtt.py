"""The `mqtt:` section."""

import re
from typing import Annotated, Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, model_validator

from recorder.config.fields import ExistingFile, Held, KeyProblem, Secret, Section, Text
from recorder.core import SECOND

# Levels and wildcards, and the characters for which a broker may drop the connection.
_NOT_IN_A_LEVEL = re.compile("[/+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


def topic_level(name: str) -> str:
    return _NOT_IN_A_LEVEL.sub("_", name)


class MqttSettings(Section):
    url: Secret
    username: Text | None = None
    password: Secret | None = None
    client_id: Annotated[Text, Field(max_length=128)] | None = None
    ca_file: ExistingFile | None = None
    cert_file: ExistingFile | None = None
    key_file: ExistingFile | None = None
    commands: bool = False
    group: Annotated[Text, Field(max_length=64)] | None = None
    max_delay: Held = 5 * SECOND

    @model_validator(mode="after")
    def _usable(self) -> Self:
        try:
            url = urlsplit(self.url.get_secret_value())
            usable = url.scheme in ("mqtt", "mqtts") and url.hostname and url.port != 0
            self.host.encode("idna")
        except ValueError:
            usable = False
        if not usable:
            raise KeyProblem("url", "write it as mqtt://HOST:1883, or mqtts://HOST:8883 for TLS.")
        for key in ("ca_file", "cert_file", "key_file"):
            path = getattr(self, key)
            if path is not None and not self.tls:
                raise KeyProblem(key, "has no effect without TLS. Start the url with mqtts://.")
        if self.key_file and not self.cert_file:
            raise KeyProblem("key_file", "needs `cert_file` too.")
        if self.login[1] and not self.login[0]:
            raise KeyProblem("password", "needs `username` too.")
        return self

    @property
    def tls(self) -> bool:
        return urlsplit(self.url.get_secret_value()).scheme == "mqtts"

    @property
    def host(self) -> str:
        return urlsplit(self.url.get_secret_value()).hostname or ""

    @property
    def port(self) -> int:
        return urlsplit(self.url.get_secret_value()).port or (8883 if self.tls else 1883)

    @property
    def login(self) -> tuple[str | None, str | None]:
        url = urlsplit(self.url.get_secret_value())
        password = (
            self.password.get_secret_value() if self.password else unquote(url.password or "")
        )
        return self.username or unquote(url.username or "") or None, password or None
