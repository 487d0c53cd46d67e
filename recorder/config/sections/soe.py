"""The `soe:` section."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from recorder.config.fields import Nanoseconds, Section, Text, WholeNumber
from recorder.config.sections.storage import Size
from recorder.core import SECOND


def _two_words(typed: Any) -> Any:
    if not isinstance(typed, list) or len(typed) != 2:
        raise ValueError("needs the words for 0 and for 1, such as [Open, Close]")
    return typed


class SoeSettings(Section):
    enabled: bool = True
    keep: Annotated[Nanoseconds, Field(gt=0)] = 400 * 86400 * SECOND
    #: None is a twentieth of the disk, but at most 1 GB.
    max_size: Annotated[Size, Field(gt=0)] | None = None
    #: How many changes of one channel in a row are each logged.
    chatter: Annotated[WholeNumber, Field(gt=0, le=1_000_000)] = 60
    #: For each glob of status channels, what the table and the CSV call 0 and 1.
    states: dict[str, Annotated[tuple[Text, ...], BeforeValidator(_two_words)]] = {}  # noqa: RUF012
