"""What a trigger asks for, and which channels of a stream that comes to."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Literal

from recorder.comtrade.model import AnalogChannel, StatusChannel
from recorder.engine.block import Stream
from recorder.engine.measures import MEASURES, VALUE, Measure
from recorder.engine.phasors import component, frequency_column, short_names
from recorder.timing import MILLISECOND, SECOND
from recorder.units import Quantity

Condition = Literal["above", "below", "rate_above", "edge"]
Direction = Literal["rising", "falling", "both"]

#: The one measure that only a phasor has.
ANGLE = "angle"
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
    #: The phasor from whose angle that of each channel is measured.
    reference: str | None = None
    #: A phasor no larger than this has no angle to compare.
    least_magnitude: Quantity = NO_THRESHOLD


@dataclass(frozen=True)
class Binding:
    """A trigger on one channel. `threshold` and `hysteresis` are in `unit`."""

    column: int
    channel: str
    measure: Measure
    unit: str
    threshold: float
    hysteresis: float
    is_angle: bool = False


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
        name, measure = _names(stream, status=False)[column], _measure(trigger, stream, column)
        if measure is None and trigger.measure == ANGLE:
            return f'"{name}" is not a phasor, so it has no angle. Name a phasor of a PMU.'
        if measure is None:
            return f'"{name}" is not a waveform, so it has no {trigger.measure}. Remove `measure`.'
        unit = _unit(trigger, stream, column, measure)
        wrong = trigger.threshold if trigger.threshold.to(unit) is None else trigger.hysteresis
        return f'"{name}" is measured in {unit} here, so {wrong} cannot apply. Give it in {unit}.'
    return _no_match(pattern, streams, trigger.condition == "edge")


def phasors_named(pattern: str, stream: Stream) -> list[int]:
    """Return the angle channel of each phasor that a pattern names."""
    return [c for c in _matching(pattern, stream, status=False) if component(stream, c) == "a"]


def why_no_reference(pattern: str, stream: Stream) -> str | None:
    """Explain why a pattern does not come to exactly one phasor, or return None if it does."""
    found = [_names(stream, status=False)[column] for column in phasors_named(pattern, stream)]
    if len(found) > 1:
        return f'"{pattern}" matches {_listed(found)}. Name one of them.'
    if not found and _matching(pattern, stream, status=False):
        return f'"{pattern}" is not a phasor, so it has no angle. Name a phasor of a PMU.'
    return None if found else _no_match(pattern, [stream], status=False)


def least_magnitude(trigger: Trigger, stream: Stream, column: int) -> float:
    """Return the size above which a phasor has an angle. A limit in volts leaves currents alone."""
    return trigger.least_magnitude.to(stream.analog[column].unit) or 0.0


def _no_match(pattern: str, streams: Sequence[Stream], status: bool) -> str:
    names = list(dict.fromkeys(name for stream in streams for name in _names(stream, status)))
    by_case = {name.lower(): name for name in reversed(names)}
    close = get_close_matches(pattern.lower(), by_case, n=1, cutoff=0.7)
    problem = f'no {"status channel" if status else "channel"} matches "{pattern}".'
    if close:
        return f'{problem} Did you mean "{by_case[close[0]]}"?'
    return f"{problem} Write SOURCE.CHANNEL; there are: {_listed(names) or 'none'}."


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:16]) + (", ..." if len(names) > 16 else "")


def _channels(stream: Stream, status: bool) -> Sequence[AnalogChannel | StatusChannel]:
    return stream.status if status else stream.analog


def _names(stream: Stream, status: bool) -> list[str]:
    return [f"{stream.source}.{each.name}" for each in _channels(stream, status)]


def _matching(pattern: str, stream: Stream, status: bool) -> list[int]:
    if not sources_of(pattern, [stream.source]):
        return []
    names = list(enumerate(_names(stream, status)))
    if not stream.waveform:
        names += [
            (column, f"{stream.source}.{short}")
            for column, channel in enumerate(_channels(stream, status))
            for short in short_names(channel.name, channel.phase)
        ]
    exact = {column for column, name in names if name == pattern}
    found = {column for column, name in names if fnmatchcase(name, pattern)}
    return sorted(
        exact or (c for c in found if not status or stream.status[c].name not in stream.flags)
    )


def _named(trigger: Trigger, pattern: str, stream: Stream) -> list[int]:
    columns = _matching(pattern, stream, trigger.condition == "edge")
    if stream.waveform or trigger.condition == "edge":
        return columns
    meant = {_part_meant(trigger, stream, column) for column in columns}
    return sorted(column for column in meant if column is not None)


def _part_meant(trigger: Trigger, stream: Stream, column: int) -> int | None:
    """A phasor's name stands for its magnitude, unless the trigger asks for something else."""
    part = component(stream, column)
    if part in ("r", "i"):
        return None
    if not part:
        return column
    magnitude = column - (part == "a")
    if trigger.measure == "frequency":
        return frequency_column(stream, column)
    limit = trigger.threshold
    in_degrees = limit.unit and (limit.to("deg") is not None or limit.to("deg/s") is not None)
    wants_angle = trigger.measure == ANGLE or (in_degrees and trigger.measure != "rms")
    return magnitude + bool(wants_angle)


def _measure(trigger: Trigger, stream: Stream, column: int) -> Measure | None:
    if trigger.measure == ANGLE:
        return VALUE if component(stream, column) == "a" else None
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
    if hysteresis is None:
        return None
    is_angle = component(stream, column) == "a"
    return Binding(column, name, measure, unit, threshold, hysteresis, is_angle)
