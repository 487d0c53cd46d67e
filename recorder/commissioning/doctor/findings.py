"""What the doctor says of one thing."""

from dataclasses import dataclass
from typing import Any, Literal

Facts = dict[str, Any]
#: `unknown` is for what could not be checked.
Result = Literal["ok", "warning", "problem", "unknown"]


@dataclass(frozen=True)
class Finding:
    """`check` is the kind of check, and `subject` the source, interface or host that it is of."""

    check: str
    subject: str
    result: Result
    message: str
    remedy: str | None = None


def take_alarms(alarms: dict[str, str], *keys: str) -> list[str]:
    """Remove and return the alarms with these keys, or with keys below them."""
    found = [each for each in alarms if f"{each}.".startswith(tuple(f"{key}." for key in keys))]
    return [alarms.pop(each) for each in found]


def sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else f"{text}."
