"""Triggers to start from: clear of the levels seen, but within reach of a fault."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from recorder.comtrade.phases import groups, roles
from recorder.offline.discover.findings import FoundStream, Level

_OVER_LOAD, _OVER_RATED_CURRENT = 2, 1.5
#: Of the phases' load, and of what the neutral carries as it is.
_EARTH_OF_LOAD, _OVER_RESIDUAL = 0.3, 3
_SAG, _SWELL = 0.85, 1.15
#: A VT's rating may be given between phases, while what it measures is to earth.
_SAG_OF_RATED = _SAG / 3**0.5
_OFF_FREQUENCY_HZ = 0.5
_SWING_OF_LOAD, _SWING_HZ = 0.1, "0.02 Hz"
_GUESSED_AMPS = 2000


@dataclass(frozen=True)
class Proposal:
    name: str
    channels: list[str]
    keys: dict[str, str]
    #: What the threshold rests on.
    reason: str
    #: True if nothing that was seen supports it.
    guessed: bool = False
    #: The source of phasors that its record keeps, for tens of seconds.
    keeps: str | None = None


def proposals(
    found: FoundStream, source: str, nominal_hz: float | None, phasors: str | None = None
) -> list[Proposal]:
    """Return a stream's triggers. Those that differ only in their channels are one.

    `phasors` names the source that computes its phasors, if it has one.
    """
    merged: dict[object, Proposal] = {}
    for each in _proposals(found, source, nominal_hz, phasors):
        first = merged.setdefault((each.name, each.reason, *each.keys.items()), each)
        if first is not each:
            first.channels.extend(each.channels)
    return list(merged.values())


def _proposals(
    found: FoundStream, source: str, nominal_hz: float | None, phasors: str | None
) -> Iterator[Proposal]:
    if found.type == "goose":
        yield from _edges(found, source)
        return
    load = 0.0
    for phase, levels in _sets(found.levels):
        unit = levels[0].channel.unit
        patterns = [f"{source}.{level.channel.name}" for level in levels]
        if unit == "A" and phase == "N":
            yield from _earth_fault(levels[0], patterns, load)
        elif unit == "A":
            load = max(_size(level) for level in levels)
            yield _overcurrent(levels, patterns)
        elif unit == "V" and phase != "N":
            yield from _voltage(levels, patterns)
        elif unit == "NONE" and levels[0].energised:
            yield from _unknown(levels[0], patterns)
    hertz = (level for level in found.levels if level.energised and level.channel.unit == "Hz")
    if channel := "Frequency" if phasors else next((level.channel.name for level in hertz), None):
        slow = phasors or source
        if nominal_hz and abs((found.frequency_hz or 0) - nominal_hz) < _OFF_FREQUENCY_HZ / 2:
            yield from _frequency(found, slow, channel, nominal_hz)
        yield _swing(found, slow, channel)


def figure(value: float, unit: str, digits: int = 3) -> str:
    """Return a value as an engineer would write it."""
    value = float(f"{value:.{digits}g}")
    if unit == "W" and abs(value) >= 1e6:
        value, unit = value / 1e6, "MW"
    elif unit in ("A", "V", "W") and abs(value) >= 1000:
        value, unit = value / 1000, f"k{unit}"
    return f"{value:.10g}" if unit == "NONE" else f"{value:.10g} {unit}"


def _sets(levels: Sequence[Level]) -> list[tuple[str | None, list[Level]]]:
    """Return the three-phase sets and the channels that stand alone, in the dataset's order."""
    channels = [level.channel for level in levels]
    known = roles(channels)
    sets = [sorted(group.columns) for group in groups(channels, known)]
    grouped = {column for columns in sets for column in columns}
    sets += [
        [n] for n, role in enumerate(known) if n not in grouped and role.phase not in ("-", "0")
    ]
    return [(known[columns[0]].phase, [levels[n] for n in columns]) for columns in sorted(sets)]


def _size(level: Level) -> float:
    """Return the load that was seen, or else the rating."""
    return (level.rms if level.energised else level.rated) or 0.0


def _overcurrent(levels: list[Level], patterns: list[str]) -> Proposal:
    seen = max((level.rms or 0 for level in levels if level.energised), default=0)
    rated = max(level.rated or 0 for level in levels)
    amps, reason = max(
        (_OVER_LOAD * seen, f"twice the {figure(seen, 'A')} seen"),
        (_OVER_RATED_CURRENT * rated, f"1.5 times the rated {figure(rated, 'A')}"),
    )
    keys = {"above": figure(amps or _GUESSED_AMPS, "A", 2)}
    reason = reason if amps else "a current above the highest load"
    return Proposal("overcurrent", patterns, keys, reason, guessed=not amps)


def _earth_fault(level: Level, patterns: list[str], load: float) -> Iterator[Proposal]:
    if load:
        amps, reason = max(
            (_EARTH_OF_LOAD * load, f"30 % of the phases' {figure(load, 'A')}"),
            (_OVER_RESIDUAL * (level.rms or 0), f"3 times the {figure(level.rms or 0, 'A')} seen"),
        )
        yield Proposal("earth_fault", patterns, {"above": figure(amps, "A", 2)}, reason)


def _voltage(levels: list[Level], patterns: list[str]) -> Iterator[Proposal]:
    highest = max(level.rms or 0 for level in levels)
    live = {
        pattern: level.rms
        for pattern, level in zip(patterns, levels, strict=True)
        if level.energised and level.rms and level.rms > highest / 2
    }
    if live:
        for name, key, share, volts in (
            ("undervoltage", "below", _SAG, min(live.values())),
            ("overvoltage", "above", _SWELL, max(live.values())),
        ):
            keys = {key: figure(share * volts, "V")}
            yield Proposal(
                name, list(live), keys, f"{share * 100:.0f} % of the {figure(volts, 'V')} seen"
            )
    elif rated := min(level.rated or 0 for level in levels):
        keys = {"below": figure(_SAG_OF_RATED * rated, "V", 2)}
        yield Proposal("undervoltage", patterns, keys, f"half the rated {figure(rated, 'V')}")


def _unknown(level: Level, patterns: list[str]) -> Iterator[Proposal]:
    """Nothing tells a current from a voltage here, so the channel is watched both ways."""
    seen = float(f"{level.rms or 0:.2g}")
    for name, key, share, words in (("high", "above", 2, "twice"), ("low", "below", 0.5, "half")):
        keys, reason = {key: figure(share * seen, "NONE")}, f"{words} the {seen:.10g} counts seen"
        yield Proposal(name, list(patterns), keys, reason)


def _frequency(
    found: FoundStream, source: str, channel: str, nominal_hz: float
) -> Iterator[Proposal]:
    # A fault turns the angle, which reads as a change of frequency for the length of a window.
    for name, key, sign in (("underfrequency", "below", -1), ("overfrequency", "above", 1)):
        keys = {key: figure(nominal_hz + sign * _OFF_FREQUENCY_HZ, "Hz"), "for": "200 ms"}
        reason = f"{figure(found.frequency_hz or 0, 'Hz')} seen"
        yield Proposal(name, [f"{source}.{channel}"], keys, reason, keeps=source)


def _swing(found: FoundStream, source: str, frequency: str) -> Proposal:
    """Watch the power of a stream with one loaded three-phase circuit, and else its frequency."""
    sets = [levels for _, levels in _sets(found.levels) if len(levels) == 3]
    volts, amps = ([each for each in sets if each[0].channel.unit == unit] for unit in "VA")
    channel, above, reason = frequency, _SWING_HZ, "a swing of the frequency, from 0.1 to 2 Hz"
    if found.type == "sv" and len(volts) == len(amps) == 1:
        pairs = list(zip(volts[0], amps[0], strict=True))
        if all(v.energised and i.energised for v, i in pairs):
            load = sum(_size(v) * _size(i) for v, i in pairs)
            channel, above = "P", figure(_SWING_OF_LOAD * load, "W", 2)
            reason = f"10 % of the {figure(load, 'W').replace('W', 'VA')} seen, from 0.1 to 2 Hz"
    keys = {"measure": "oscillation", "above": above}
    return Proposal("swing", [f"{source}.{channel}"], keys, reason, keeps=source)


def _edges(found: FoundStream, source: str) -> Iterator[Proposal]:
    patterns, reason = [f"{source}.*"], "any signal that picks up, or switch that moves"
    if found.chattering:
        patterns = [f"{source}.{name}" for name in found.status if name not in found.chattering]
        reason += f", but for the restless {', '.join(found.chattering[:8])}"
    if patterns and (found.status or any(point.kind is None for point in found.points)):
        yield Proposal("event", patterns, {"edge": "rising"}, reason)
