"""Base classes and channel settings, from which each source type builds its section."""

import re
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, field_validator

from recorder.comtrade.model import AnalogChannel
from recorder.config.fields import Section, Text, Word
from recorder.core.block import Stream
from recorder.core.units import parse_quantity


class SourceSettings(Section):
    """The keys that every entry of `sources:` has."""

    type: Word[str]

    def describe(self, name: str, frequency_hz: float) -> Stream | None:
        """Return the channels that the source will have, if that is known before it is heard."""
        return None


class ComputedSettings(SourceSettings):
    """The keys of every source that is computed from another."""

    of: Text

    def describe_from(self, name: str, of: SourceSettings, given: Stream | None) -> Stream | None:
        """Return the channels that it will have, given those of its input if they are known.

        Raise `RecorderError` to say why that input will not do.
        """
        return None


def parse_ratio(typed: Any) -> tuple[float, float]:
    sides = re.split(r"[/:]", typed) if isinstance(typed, str) else []
    if len(sides) == 2:
        primary, secondary = map(parse_quantity, sides)
        unit = secondary.unit or primary.unit
        ratio = (primary.to(unit) or 0, secondary.to(unit) or 0)
        if min(ratio) > 0:
            return ratio
    raise ValueError("write primary/secondary, both above 0, such as 1200/5 or 110 kV/100 V")


class ChannelSettings(Section):
    """One analog channel. A count `x` stands for `scale * x + offset`."""

    name: Text
    unit: Text = "NONE"
    scale: float | None = None
    offset: float = 0.0
    phase: Annotated[Text, Field(max_length=2)] = ""
    ratio: Annotated[tuple[float, float], PlainValidator(parse_ratio)] = (1.0, 1.0)
    values: Word[Literal["primary", "secondary"]] = "primary"

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float | None) -> float | None:
        if scale == 0:
            raise ValueError("a scale of 0 would erase the channel. Give the size of one count")
        return scale

    def channel(self, circuit: str, default_scale: float = 1.0) -> AnalogChannel:
        return AnalogChannel(
            self.name,
            self.unit,
            a=self.scale or default_scale,
            b=self.offset,
            phase=self.phase,
            circuit=circuit,
            primary=self.ratio[0],
            secondary=self.ratio[1],
            is_primary=self.values == "primary",
        )


def distinct_names(channels: tuple[ChannelSettings, ...]) -> tuple[ChannelSettings, ...]:
    seen = set()
    for channel in channels:
        if channel.name in seen:
            raise ValueError(f'two channels are named "{channel.name}". Rename one')
        seen.add(channel.name)
    return channels
