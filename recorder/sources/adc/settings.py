"""The keys that every converter's section has, whichever driver reads it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from recorder.comtrade.model import AnalogChannel, DataType, StatusChannel
from recorder.config.fields import Hertz, KeyProblem, OneOrMore, Text
from recorder.config.sources import ChannelSettings, SourceSettings, distinct_names
from recorder.core import SECOND
from recorder.core.block import Stream
from recorder.core.errors import UsageError
from recorder.core.units import parse_duration_ns, parse_quantity

SLOWEST_HZ, FASTEST_HZ = 50, 1_000_000
MOST_CHANNELS = 128

Rate = Annotated[Hertz, Field(ge=SLOWEST_HZ, le=FASTEST_HZ)]


def _short_time(typed: Any) -> int:
    text = str(typed or "").strip().replace("\N{MINUS SIGN}", "-")
    length_ns = parse_duration_ns(text.removeprefix("-"))
    if length_ns >= SECOND:
        raise ValueError(f'"{text}" is a second or more. Give the unit, as in 12.5 us')
    return -length_ns if text.startswith("-") else length_ns


def _share(typed: Any) -> float:
    quantity = parse_quantity(str(typed or ""))
    share = float(quantity.value) * {"%": 1e-2, "ppm": 1e-6}.get(quantity.unit.lower(), 0)
    if not 0 < share <= 0.25:
        raise ValueError("write a share above 0 and up to 25 %, such as 10 % or 200 ppm")
    return share


def _two_counts(typed: Any) -> tuple[float, float]:
    if isinstance(typed, list) and len(typed) == 2:
        low, high = (parse_quantity(str(each)) for each in typed)
        if not low.unit and not high.unit and low.value < high.value:
            return float(low.value), float(high.value)
    raise ValueError("write the lowest and the highest count, such as [-2048, 2047]")


ShortTime = Annotated[int, PlainValidator(_short_time)]


class AdcChannelSettings(ChannelSettings):
    """`scale` is the size of a count; `gain` multiplies the size that the device itself states."""

    input: Text | None = None
    gain: float | None = None
    skew: ShortTime | None = None
    clip: Annotated[tuple[float, float], PlainValidator(_two_counts)] | None = None

    @model_validator(mode="after")
    def _one_calibration(self) -> Self:
        if self.gain == 0:
            raise KeyProblem("gain", "a gain of 0 would erase the channel. Correct it.")
        if self.gain and self.scale:
            raise KeyProblem("gain", "cannot go with `scale`. Remove one.")
        return self

    @property
    def states_unit(self) -> bool:
        return "unit" in self.model_fields_set


def _consistent(channels: tuple[AdcChannelSettings, ...]) -> tuple[AdcChannelSettings, ...]:
    distinct_names(channels)
    if len(channels) > MOST_CHANNELS:
        raise ValueError(f"there are over {MOST_CHANNELS} channels. Split them between sources")
    if len({channel.input is None for channel in channels}) > 1:
        raise ValueError("only some channels have an `input`. Give one to each, or to none")
    return channels


Channels = Annotated[OneOrMore[AdcChannelSettings], AfterValidator(_consistent)]


class DriverSettings(SourceSettings):
    """Subclass it to add the keys of one type of source."""

    #: The unit of a channel that states none, where that is known without the device.
    _unit: ClassVar[str | None] = None

    rate: Rate | None = None
    channels: Channels | None = None
    delay: ShortTime | None = None
    tolerance: Annotated[float, PlainValidator(_share)] = 0.001
    simulated: bool = False

    def describe(self, name: str, frequency_hz: float) -> Stream | None:
        if not self.channels or not (self._unit or all(c.states_unit for c in self.channels)):
            return None
        analog = [
            replace(c.channel(name), unit=c.unit if c.states_unit else self._unit or c.unit)
            for c in self.channels
        ]
        return Stream(name, tuple(analog), clip_flags(analog), DataType.BINARY32, frequency_hz)


def clip_flags(analog: Sequence[AnalogChannel]) -> tuple[StatusChannel, ...]:
    return tuple(StatusChannel(f"{c.name} clipped", c.phase, c.circuit) for c in analog)


def choose_inputs(settings: DriverSettings, names: Sequence[str]) -> list[int]:
    """Return, for each channel, its place among the inputs that a device has."""
    there = f"The device has: {', '.join(names[:MOST_CHANNELS])}."
    channels = settings.channels or ()
    wanted = [channel.input for channel in channels if channel.input is not None]
    if not wanted:
        if len(channels) > len(names):
            raise UsageError(f"there are more `channels` than inputs. {there}")
        return list(range(len(channels or names)))
    for name in wanted:
        if name not in names:
            raise UsageError(f'there is no input "{name}". {there}')
    return [names.index(name) for name in wanted]
