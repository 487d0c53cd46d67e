"""Takes a configuration's secrets out of text that may be shown to others."""

import re
from base64 import b64encode
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from pydantic import BaseModel, SecretStr

_HIDDEN = "***"
_LOGIN_IN_URL = re.compile(r"(?<=://)[^\s/]*@")
_QUERY_IN_URL = re.compile(r"""(://[^\s?#]*[?#])[^\s"']*[^\s"':.,)]""")


def without_secrets(text: str, section: BaseModel) -> str:
    """Hide each secret of a section, also as a library may spell it, and what URLs may carry."""
    spellings = {
        spelling
        for secret in filter(None, _secrets(section))
        for encoded in [secret.encode(errors="replace")]
        for spelling in (
            secret,
            quote(encoded, safe=""),
            repr(secret)[1:-1],
            repr(encoded)[2:-1],
            b64encode(encoded).decode(),
        )
    }
    for spelling in sorted(spellings, key=len, reverse=True):
        text = text.replace(spelling, _HIDDEN)
    return _QUERY_IN_URL.sub(rf"\1{_HIDDEN}", _LOGIN_IN_URL.sub(f"{_HIDDEN}@", text))


def _secrets(value: object) -> Iterator[str]:
    if isinstance(value, SecretStr):
        secret = value.get_secret_value()
        yield from (secret, secret.strip())
        with suppress(ValueError):
            if (url := urlsplit(secret)).netloc:
                yield from (url.password or "", unquote(url.password or ""))
                yield from (each for _, each in parse_qsl(url.query))
    elif isinstance(value, BaseModel | dict):
        for each in dict(value).values():
            yield from _secrets(each)
