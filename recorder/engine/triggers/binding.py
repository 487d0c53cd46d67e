"""Matches a trigger to the channels of a stream, or says why it matches none."""

from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from fnmatch import fnmatchcase

from recorder.comtrade.model import AnalogChannel, StatusChannel
from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Stream
from recorder.engine.measures.measure import Measure, Settings
from recorder.engine.measures.sets import Columns, circuits, three_phase_sets
from recorder.engine.measures.table import MEASURES, VALUE
from recorder.engine.triggers.phasor_names import (
    component,
    frequency_column,
    phasor_circuits,
    short_names,
)
from recorder.engine.triggers.thresholds import NotApplicable, in_primary
from recorder.engine.triggers.trigger import Binding, Trigger, whole_binding

_SLOW_WINDOW_NS = 200 * MILLISECOND
_WANTED = {
    "set": "three-phase set. Name phases A, B and C of one source, such as bay1.V[ABC]",
    "circuit": "circuit. Name three voltages and three currents of one source, or one of each",
}


def bind(trigger: Trigger, stream: Stream) -> list[Binding]:
    """Return the stream's channels that the trigger names and that its threshold can apply to."""
    tried = (_try(trigger, stream, each) for each in _subjects(trigger, stream))
    return [binding for binding in tried if isinstance(binding, Binding)]


def window_ns(trigger: Trigger, measure: Measure, stream: Stream) -> int:
    """Return the window of a rate of change."""
    default_ns = round(SECOND / stream.frequency_hz) if stream.waveform else _SLOW_WINDOW_NS
    return trigger.window_ns or measure.window_ns or default_ns


def sources_of(pattern: str, sources: Sequence[str]) -> list[str]:
    """Return the sources whose channels a pattern could name."""
    return [source for source in sources if fnmatchcase(source, pattern.partition(".")[0])]


def why_unbound(trigger: Trigger, pattern: str, streams: Sequence[Stream]) -> str | None:
    """Explain why a pattern binds to no channel of these streams, or return None if it does."""
    is_named, reasons = False, []
    for stream in streams:
        columns = set(_named(trigger, pattern, stream))
        is_named |= bool(columns)
        for each in filter(columns.intersection, _subjects(trigger, stream) if columns else ()):
            if isinstance(tried := _try(trigger, stream, each), Binding):
                return None
            reasons.append(tried)
    if not is_named:
        return _no_match(pattern, streams, trigger.condition == "edge")
    return reasons[0] if reasons else f'"{pattern}" is part of no {_WANTED[_entry(trigger).takes]}.'


def phasors_named(pattern: str, stream: Stream) -> list[int]:
    """Return the angle channel of each phasor that a pattern names."""
    return [c for c in _matching(pattern, stream, status=False) if component(stream, c) == "a"]


def why_no_reference(pattern: str, stream: Stream) -> str | None:
    """Explain why a pattern does not match exactly one phasor, or return None if it does."""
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
    prefix = "" if stream.derived else f"{stream.source}."
    return [prefix + each.name for each in _channels(stream, status)]


def _matching(pattern: str, stream: Stream, status: bool) -> list[int]:
    if not sources_of(pattern, [stream.owner]):
        return []
    names = list(enumerate(_names(stream, status)))
    if stream.derived:  # only by name, so that `bay1.V*` never takes in a derived `bay1.V2`
        own = f"{stream.owner}.{pattern.partition('.')[2]}"
        return [column for column, name in names if name == own]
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
    meant = {_phasor_part(trigger, stream, column) for column in columns}
    return sorted(column for column in meant if column is not None)


def _phasor_part(trigger: Trigger, stream: Stream, column: int) -> int | None:
    """A phasor's name stands for its magnitude, unless the trigger asks for something else."""
    part = component(stream, column)
    if part in ("r", "i"):
        return None
    if not part:
        return column
    magnitude = column - (part == "a")
    wanted = _entry(trigger).of_phasor if trigger.measure else "any"
    if wanted == "frequency":
        return frequency_column(stream, column)
    limit = trigger.threshold
    in_degrees = limit.unit and (limit.to("deg") is not None or limit.to("deg/s") is not None)
    return magnitude + bool(wanted == "angle" or (in_degrees and wanted != "magnitude"))


def _entry(trigger: Trigger) -> Measure:
    return MEASURES[trigger.measure or "rms"]


def _subjects(trigger: Trigger, stream: Stream) -> list[Columns]:
    """Return each channel, set or circuit that the trigger names."""
    named = list(dict.fromkeys(c for p in trigger.channels for c in _named(trigger, p, stream)))
    if not stream.waveform and _entry(trigger).takes == "circuit" and _has_phasors(stream, named):
        return phasor_circuits(stream, sorted(named))
    if not named or not stream.waveform or _entry(trigger).takes == "channel":
        return [(column,) for column in sorted(named)]
    return (three_phase_sets if _entry(trigger).takes == "set" else circuits)(stream, named)


def _has_phasors(stream: Stream, columns: Sequence[int]) -> bool:
    return any(component(stream, column) for column in columns)


def _try(trigger: Trigger, stream: Stream, inputs: Columns) -> Binding | str:
    """Return the binding, or why there can be none."""
    channels = _channels(stream, trigger.condition == "edge")
    shown = inputs[len(inputs) // 2 :] if _entry(trigger).takes == "circuit" else inputs
    name = "+".join([channels[column].name for column in dict.fromkeys(shown)])
    name = name if stream.derived else f"{stream.source}.{name}"
    if trigger.condition == "edge":
        return whole_binding(name, inputs)
    try:
        return _bind_analog(trigger, stream, inputs, name)
    except NotApplicable as why:
        return f'"{name}" {why}'


def _measure(trigger: Trigger, stream: Stream, inputs: Columns) -> Measure:
    """Return the trigger's measure, with its settings for these channels."""
    measure, first, last = _entry(trigger), stream.analog[inputs[0]], stream.analog[inputs[-1]]
    if measure.of_phasor == "angle" and component(stream, inputs[0]) != "a":
        raise NotApplicable("is not a phasor, so it has no angle. Name a phasor of a PMU.")
    if measure.reach:
        if stream.waveform or stream.of_waveform or stream.events:
            raise NotApplicable(
                f"is no channel of a PMU, so it has no {measure.name}. For a waveform, add a "
                "source of `type: phasors`, and name a channel of that."
            )
        return measure
    if not stream.waveform and not (measure.takes == "circuit" and len(inputs) > 1):
        # The channel is a measure already: a magnitude is its own RMS, and a frequency its own.
        if measure.of_phasor and measure.unit in (None, first.unit):
            return VALUE
        raise NotApplicable(f"is not a waveform, so it has no {measure.name}. Remove `measure`.")
    if trigger.threshold.unit[:1] == "%" and not trigger.terms.nominal:
        measure = measure.relative or measure
    least = least_magnitude(trigger, stream, inputs[-1]) if "least_magnitude" in measure.keys else 0
    settings = Settings(
        trigger.order,
        least and least * trigger.terms.factor([last], last.is_primary),
        (in_primary(first), in_primary(last)) if measure.takes == "circuit" else (1.0, 1.0),
    )
    return measure if settings == measure.settings else replace(measure, settings=settings)


def _bind_analog(trigger: Trigger, stream: Stream, inputs: Columns, name: str) -> Binding:
    measure, terms = _measure(trigger, stream, inputs), trigger.terms
    first, last = stream.analog[inputs[0]], stream.analog[inputs[-1]]
    is_angle = component(stream, inputs[0]) == "a"
    unit = (measure.unit or first.unit) + ("/s" if trigger.condition == "rate_above" else "")
    threshold = terms.level(trigger.threshold, unit, stream.frequency_hz)
    origin = stream.frequency_hz if unit == "Hz" and not measure.reach else 0.0
    if trigger.hysteresis.unit == "%":
        # 2 % of 49.5 Hz would put the dropout above 50 Hz, and the trigger would never rearm.
        hysteresis = abs(threshold - origin) * float(trigger.hysteresis.value) / 100
    else:
        hysteresis = terms.level(trigger.hysteresis, unit, stream.frequency_hz)
    factor = 1.0
    if measure.exponents:
        factor = terms.factor([first, last], True, measure.exponents)
    elif measure.unit is None and not is_angle and first.unit not in ("Hz", "Hz/s"):
        factor = terms.factor([first], first.is_primary)
    if "band" in measure.keys:
        settings = Settings(band=trigger.band_hz, threshold=threshold * factor, is_angle=is_angle)
        measure, is_angle = replace(measure, settings=settings), False
    return Binding(
        inputs, name, measure, unit, threshold * factor, hysteresis * factor, is_angle, origin
    )
