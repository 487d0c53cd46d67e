"""The `overload:` section."""

from typing import Annotated

from pydantic import AfterValidator

from recorder.config.fields import OneOrMore, Section, Text
from recorder.config.sections.storage import Size


def _buffer(size: int) -> int:
    if not 20 * 10**6 <= size <= 2 * 10**9:
        raise ValueError("must be from 20 MB to 2 GB. A stream takes about 1 MB a second")
    return size


class OverloadSettings(Section):
    #: Sources of sampled values, or patterns of them, that are shed after all others, last first.
    keep: OneOrMore[Text] = ()
    #: The size of each interface's packet ring. None has it follow the number of streams.
    buffer: Annotated[Size, AfterValidator(_buffer)] | None = None
