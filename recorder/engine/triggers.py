"""What a trigger asks for, and which channels of a stream that comes to."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Literal

from recorder.engine.block import Stream
from recorder.engine.measures import MEASURES, VALUE, Measure
from recorder.timing import MILLISECOND, SECOND
from recorder.units import Quantity

Condition = Literal["above", "below", "rate_above", "edge"]
Direction = Literal["rising", "falling", "both"]

NO_THRESHOLD = Quantity(Decimal(0))
DEFAULT_HYSTERESIS = Quantity(Decimal(2), "%")
_SLOW_WINDOW_NS = 200 * MILLISECOND


@dataclass(frozen=True)
class Trigger:
    """One entry of `triggers:`. `measure` None is the stream's default."""

    name: str
    channels: tuple[str, ...]
    condition: Condition
    threshold: Quantity = NO_THRESHOLD
    measure: str | None = None
    direction: Direction = "both"
    hold_ns: int = 0
    hysteresis: Quantity = DEFAULT_HYSTERESIS
    window_ns: int | None = None
    sustain: bool = False


@dataclass(frozen=True)
class Binding:
    """A trigger on one channel. `threshold` and `hysteresis` are in `unit`."""

    column: int
    channel: str
    measure: Measure
    unit: str
    threshold: float
    hysteresis: float


def bind(trigger: Trigger, stream: Stream) -> list[Binding]:
    """Return the stream's channels that the trigger names and that its threshold can apply to."""
    columns = sorted({c for pattern in trigger.channels for c in _named(trigger, pattern, stream)})
    return [binding for c in columns if (binding := _bind_channel(trigger, stream, c))]


def window_ns(trigger: Trigger, measure: Measure, stream: Stream) -> int:
    """Return the window of a rate of change."""
    default_ns = round(SECOND / stream.frequency_hz) if stream.waveform else _SLOW_WINDOW_NS
    return trigger.window_ns or measure.window_ns or default_ns


def sources_of(pattern: str, sources: Sequence[str]) -> list[str]:
    """Return the sources whose channels a pattern could name."""
    return [source for source in sources if fnmatchcase(source, pattern.partition(".")[0])]


def why_unbound(trigger: Trigger, pattern: str, streams: Sequence[Stream]) -> str | None:
    """Explain why a pattern comes to no channel of these streams, or return None if it does."""
    named = [(stream, c) for stream in streams for c in _named(trigger, pattern, stream)]
    if any(_bind_channel(trigger, stream, column) for stream, column in named):
        return None
    if named:
        stream, column = named[0]
        name, measure = _names(trigger, stream)[column], _measure(trigger, stream, column)
        if measure is None:
            return f'"{name}" is not a waveform, so it has no {trigger.measure}. Remove `measure`.'
        unit = _unit(trigger, stream, column, measure)
        wrong = trigger.threshold if trigger.threshold.to(unit) is None else trigger.hysteresis
        return f'"{name}" is measured in {unit} here, so {wrong} cannot apply. Give it in {unit}.'
    names = [name for stream in streams for name in _names(trigger, stream)]
    by_case = {name.lower(): name for name in reversed(names)}
    close = get_close_matches(pattern.lower(), by_case, n=1, cutoff=0.7)
    kind = "status channel" if trigger.condition == "edge" else "channel"
    if close:
        return f'no {kind} matches "{pattern}". Did you mean "{by_case[close[0]]}"?'
    listed = ", ".join(names[:16]) + (", ..." if len(names) > 16 else "")
    return f'no {kind} matches "{pattern}". Write SOURCE.CHANNEL; there are: {listed or "none"}.'


def _names(trigger: Trigger, stream: Stream) -> list[str]:
    channels = stream.status if trigger.condition == "edge" else stream.analog
    return [f"{stream.source}.{channel.name}" for channel in channels]


def _named(trigger: Trigger, pattern: str, stream: Stream) -> list[int]:
    if not sources_of(pattern, [stream.source]):
        return []
    names = list(enumerate(_names(trigger, stream)))
    exact = [column for column, name in names if name == pattern]
    return exact or [column for column, name in names if fnmatchcase(name, pattern)]


def _measure(trigger: Trigger, stream: Stream, column: int) -> Measure | None:
    measure = MEASURES[trigger.measure or "rms"]
    if stream.waveform:
        return measure
    # The channel is a measure already: a magnitude is its own RMS, and a frequency its own.
    return VALUE if measure.unit in (None, stream.analog[column].unit) else None


def _unit(trigger: Trigger, stream: Stream, column: int, measure: Measure) -> str:
    unit = measure.unit or stream.analog[column].unit
    return f"{unit}/s" if trigger.condition == "rate_above" else unit


def _bind_channel(trigger: Trigger, stream: Stream, column: int) -> Binding | None:
    channels = stream.status if trigger.condition == "edge" else stream.analog
    name = f"{stream.source}.{channels[column].name}"
    if trigger.condition == "edge":
        return Binding(column, name, VALUE, "", 0.5, 0.0)
    measure = _measure(trigger, stream, column)
    if measure is None:
        return None
    unit = _unit(trigger, stream, column, measure)
    threshold = trigger.threshold.to(unit)
    if threshold is None:
        return None
    if trigger.hysteresis.unit == "%":
        # 2 % of 49.5 Hz would put the dropout above 50 Hz, and the trigger would never rearm.
        base = threshold - stream.frequency_hz if unit == "Hz" else threshold
        hysteresis: float | None = abs(base) * float(trigger.hysteresis.value) / 100
    else:
        hysteresis = trigger.hysteresis.to(unit)
    return (
        None if hysteresis is None else Binding(column, name, measure, unit, threshold, hysteresis)
    )
