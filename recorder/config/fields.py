"""Building blocks of the settings models.

The loader hands every scalar over as the text that was typed, so `No` and `0401` stay what they
are; each field's type then says how to read it.
"""

import os
import re
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    SecretStr,
    ValidationInfo,
    model_validator,
)

from recorder.comtrade.text import decode
from recorder.core import SECOND
from recorder.core.units import Quantity, parse_duration_ns, parse_quantity

T = TypeVar("T")


class KeyProblem(ValueError):
    """A mistake that a section's validator finds, with the key to report it at."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def did_you_mean(typed: str, known: Iterable[str]) -> str:
    """Return a question that offers the nearest known word in any letter case, or nothing."""
    by_case = {each.lower(): each for each in known}
    close = get_close_matches(typed.lower(), by_case, n=1)
    return f'Did you mean "{by_case[close[0]]}"?' if close else ""


class Section(BaseModel):
    """A mapping of settings. Keys may be in any letter case; an unknown one is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, typed: Any) -> Any:
        if not isinstance(typed, dict):
            return {} if typed is None else typed
        known = [field.alias or name for name, field in cls.model_fields.items()]
        given: dict[str, Any] = {}
        for key, value in typed.items():
            if key.lower() not in known:
                remedy = did_you_mean(key, known) or f"Known here: {', '.join(known)}."
                raise KeyProblem(key, f"unknown key. {remedy}")
            if key.lower() in given:
                raise KeyProblem(key, "this key is given twice. Remove one.")
            given[key.lower()] = value
        return given


def _text(typed: Any) -> str:
    if typed is None or (isinstance(typed, str) and not typed.strip()):
        raise ValueError("has no value. Give one, or remove the key")
    if not isinstance(typed, str):
        raise ValueError("must be a single value, not a list or a section")
    return typed


def _whole_number(typed: Any) -> int:
    text = _text(typed).strip()
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", text):
        return int(text, 16)
    if re.fullmatch(r"\d{1,18}(\.0*)?", text):
        return int(text.partition(".")[0])
    raise ValueError(f'"{text[:64]}" is not a whole number. Write one such as 4000 or 0x4000')


def _hertz(typed: Any) -> float:
    hertz = parse_quantity(_text(typed)).to("Hz")
    if hertz is None:
        raise ValueError(f'"{typed}" is not a frequency. Give it in Hz')
    return hertz


def relative_to_config(typed: Any, info: ValidationInfo) -> Path:
    if "\0" in _text(typed):
        raise ValueError("a path cannot hold a NUL character")
    folder: Path = (info.context or {}).get("folder", Path())
    try:
        return folder / Path(typed).expanduser()
    except RuntimeError:
        raise ValueError(f'there is no home folder for "{typed}". Write the path in full') from None


def _secret(typed: Any, info: ValidationInfo) -> SecretStr:
    """Read a secret that is typed in, or `{file: PATH}`, or `{env: NAME}`."""
    if not isinstance(typed, dict):
        return SecretStr(_text(typed))
    match [(key.lower(), value) for key, value in typed.items()]:
        case [("env", name)]:
            if not os.environ.get(_text(name)):
                raise ValueError(f"the environment variable {name} is not set")
            return SecretStr(os.environ[name])
        case [("file", name)]:
            path = relative_to_config(name, info)
            try:
                with path.open("rb") as file:
                    return SecretStr(_text(decode(file.read(2**16)).text.rstrip("\r\n")))
            except OSError as error:
                raise ValueError(f"cannot read {path}: {error.strerror}") from None
    raise ValueError("give the secret itself, or {file: PATH}, or {env: NAME}")


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return path


def _not_empty(items: tuple[T, ...]) -> tuple[T, ...]:
    if not items:
        raise ValueError("the list is empty. Give at least one entry")
    return items


Text = Annotated[str, BeforeValidator(_text)]
#: One of a few fixed words, in any letter case.
Word = Annotated[T, BeforeValidator(lambda typed: _text(typed).lower())]
WholeNumber = Annotated[int, BeforeValidator(_whole_number)]
Hertz = Annotated[float, BeforeValidator(_hertz)]
Nanoseconds = Annotated[int, BeforeValidator(lambda typed: parse_duration_ns(_text(typed)))]
Measured = Annotated[Quantity, PlainValidator(lambda typed: parse_quantity(_text(typed)))]
RelativePath = Annotated[Path, BeforeValidator(relative_to_config)]
ExistingFile = Annotated[RelativePath, AfterValidator(_existing)]
Secret = Annotated[SecretStr, PlainValidator(_secret)]
OneOrMore = Annotated[
    tuple[T, ...],
    BeforeValidator(lambda typed: typed if isinstance(typed, list) else [typed]),
    AfterValidator(_not_empty),
]

#: Entries by name. A bare key has none.
Named = Annotated[dict[str, T], BeforeValidator(lambda typed: typed or {})]

#: The limits of what is held in memory, and of a record's length.
LONGEST_HELD_NS = 600 * SECOND
LONGEST_RECORD_NS = 86400 * SECOND


def _limited(limit_ns: int) -> Any:
    def check(length_ns: int) -> int:
        if length_ns > limit_ns:
            raise ValueError(f"is too long. The most is {limit_ns // SECOND} s")
        return length_ns

    return AfterValidator(check)


Held = Annotated[Nanoseconds, _limited(LONGEST_HELD_NS)]
Long = Annotated[Nanoseconds, _limited(LONGEST_RECORD_NS)]
