"""Choosing the signals of a phasor record to look at, and saying what they show."""

from collections.abc import Iterator, Sequence
from typing import get_args

import numpy as np

from recorder.analysis.report import Summary
from recorder.analysis.swings.frequency import excursion, frequency_event, in_hertz
from recorder.analysis.swings.result import FrequencyEvent, Oscillation, OtherMode
from recorder.analysis.swings.signals import (
    Kind,
    Signal,
    Signals,
    channels_named,
    station_of,
    stations_named,
)
from recorder.comtrade.phases import PHASES, Role
from recorder.comtrade.record import Record
from recorder.dsp.arrays import Floats
from recorder.dsp.swing_search import Mode, SwingSearch

_LOWEST_HZ = 0.03
#: The most signals of one kind that are searched, and of those the most that are fitted.
_MOST_SEARCHED = 64
_MOST_FITTED: dict[Kind, int] = {"power": 3, "frequency": 2}
#: A record this short that none of its channels triggered is most likely the sibling of a fault.
#: The search for a swing would cost several times the fault's summary, so it gets none.
_SHORT_S = 5
_MOST_SAMPLES, _MOST_KEPT_VALUES = 1_000_000, 4_000_000
#: Less is the ripple that PMUs have off the nominal frequency: in the plain unit, or of the level.
_LEAST_SWING: dict[Kind, float] = {"frequency": 0.002, "angle": 0.05}
_LEAST_SHARE = 0.001
_TRUSTED_CYCLES, _TRUSTED_DAMPING = 3, 0.01
_SAG, _SURGE = 0.9, 1.5


class _Grid:
    """A record's frames at even steps, with NaN for those that it leaves out."""

    def __init__(self, signals: Signals) -> None:
        self.signals, times = signals, signals.record.times_ns / 1e9
        steps = np.diff(times)
        steps = steps[steps > 0] if (steps > 0).any() else np.ones(1)
        # Stamps are rounded or jitter, so the step is the mean of those that skip no frame.
        self.rate_hz = float(1 / steps[steps < 1.5 * np.median(steps)].mean())
        slots = np.rint(times * self.rate_hz)
        self._rows = np.flatnonzero((slots >= 0) & (slots < _MOST_SAMPLES))
        self._slots = slots[self._rows].astype(int)
        self.is_cut = len(self._rows) < len(times)
        self._length = self._slots.max(initial=0) + 1
        self._kept: dict[Signal, Floats] = {}

    def values(self, signal: Signal) -> Floats:
        """Return a signal's values, which are shared and so cannot be changed."""
        if signal in self._kept:
            return self._kept[signal]
        values = self.signals.values(signal)
        if signal.kind == "frequency" and signal.factor == 1:
            known = in_hertz(values, self.signals.record.config.frequency_hz)
            values = np.where(np.isnan(known), np.nan, values)
        even = np.full(self._length, np.nan)
        even[self._slots] = values[self._rows]
        even.flags.writeable = False
        if len(self._kept) * self._length < _MOST_KEPT_VALUES:
            self._kept[signal] = even
        return even


def describe_phasors(
    record: Record, known: Sequence[Role], triggered: Sequence[str]
) -> Summary | None:
    """Return what a slow record shows, or None if it shows nothing and has no power or frequency.

    `triggered` are the channels that started it, which are looked at first.
    """
    signals = Signals(record, known)
    grid, notes = _Grid(signals), list[str]()
    named, ours = channels_named(triggered), stations_named(triggered)
    ranked = sorted(
        signals.all, key=lambda s: (s.name not in named, station_of(s.name) not in ours)
    )
    kinds = {kind: [each for each in ranked if each.kind == kind] for kind in get_args(Kind)}
    if any(len(each) > _MOST_SEARCHED for each in kinds.values()):
        notes.append(f"only {_MOST_SEARCHED} channels of each kind were searched")
    kinds = {kind: each[:_MOST_SEARCHED] for kind, each in kinds.items()}
    seconds = record.times_ns[-1] / 1e9
    is_sibling = bool(triggered) and not any(each.name in named for each in ranked)
    skipped = is_sibling and seconds < _SHORT_S
    swing = None if skipped else _oscillation(grid, kinds, named)
    event = _frequency_event(grid, kinds["frequency"], named, swing)
    phases = [
        s
        for s in kinds["voltage"] + kinds["current"]
        if known[s.columns[0]].phase in (*PHASES, "+", None)
    ]
    doubt = _like_a_fault(grid, phases)
    if not (swing or event or doubt or kinds["power"] or kinds["frequency"]):
        return None
    if signals.record.missing.all():
        return Summary("unclear", reason="every value is missing, or marked invalid by its PMU")
    notes += _remarks(swing, event, seconds)
    if (invalid := (signals.record.missing & ~record.missing).any(axis=1).sum()) > 0:
        notes.append(f"values that STAT marks invalid are left out, in {invalid} of the frames")
    if grid.is_cut:
        notes.append(f"only the first {_MOST_SAMPLES / grid.rate_hz:.0f} s were searched")
    found = [text for text in (event and event.brief(), swing and swing.brief(), doubt) if text]
    nothing = f"{seconds:.3g} s of phasors show no swing or frequency event"
    if skipped:
        nothing = f"{seconds:.3g} s of phasors show no frequency event"
        notes.append("no swing was looked for in so short a record of another channel's trigger")
    return Summary(
        "unclear" if doubt else "none",
        reason="; ".join(found) or nothing,
        oscillation=swing,
        frequency_event=event,
        notes=tuple(notes),
    )


def _oscillation(
    grid: _Grid, kinds: dict[Kind, list[Signal]], named: set[str]
) -> Oscillation | None:
    """Return the largest swing of the first kind of signal that has one."""
    groups = [
        [each for each in signals if (each.name in named) == wanted]
        for wanted in (True, False)
        for signals in kinds.values()
    ]
    for group in filter(None, groups):
        searches = [(each, _search(grid, each)) for each in group]
        sizes = [each.factor * search.promise for each, search in searches]
        # Of phases that swing alike, the first is taken.
        order = np.argsort(
            -np.round(10 * np.array(sizes) / (max(sizes, default=0) or 1)), kind="stable"
        )
        most = _MOST_FITTED.get(group[0].kind, 1)
        for signal, search in (searches[n] for n in order[:most]):
            if modes := search.modes():
                return _described(signal, modes, grid.rate_hz)
    return None


def _search(grid: _Grid, signal: Signal) -> SwingSearch:
    values, record = grid.values(signal), grid.signals.record
    least = _LEAST_SHARE * float(np.abs(values[~np.isnan(values)]).sum() / len(values))
    if signal.kind in _LEAST_SWING:
        least = _LEAST_SWING[signal.kind] / (57.3 if signal.unit == "rad" else signal.factor)
    if signal.unit.lower() == "hz/s":
        least = 0.05
    if len(signal.columns) == 1 and record.raw.dtype.kind == "i":
        least = max(least, abs(record.config.analog[signal.columns[0]].a))
    return SwingSearch(values, _LOWEST_HZ / grid.rate_hz, least)


def _described(signal: Signal, modes: list[Mode], rate_hz: float) -> Oscillation:
    first, *others = modes
    places = np.linspace(0, len(first.middle) - 1, 16)
    level = np.interp(places, np.arange(len(first.middle)), first.middle)
    return Oscillation(
        first.frequency * rate_hz,
        first.damping,
        first.amplitude,
        signal.name,
        signal.unit,
        first.start / rate_hz,
        first.end / rate_hz,
        2 * first.spread,
        tuple(float(f"{each:.7g}") for each in level),
        tuple(
            OtherMode(each.frequency * rate_hz, each.damping, each.amplitude)
            for each in others[:3]
            if each.amplitude > first.amplitude / 10
        ),
    )


def _frequency_event(
    grid: _Grid, signals: list[Signal], named: set[str], swing: Oscillation | None
) -> FrequencyEvent | None:
    """Return the event in the frequency that triggered, or else in the one that moves most."""
    nominal_hz = grid.signals.record.config.frequency_hz
    moved = []
    for signal in signals:
        hertz = in_hertz(grid.values(signal) * signal.factor, nominal_hz)
        if size := excursion(hertz, grid.rate_hz):
            moved.append((signal.name in named, round(size, 2), signal.name, hertz))
    if not moved:
        return None
    *_, name, hertz = max(moved, key=lambda each: each[:2])
    return frequency_event(
        name, hertz, grid.rate_hz, nominal_hz, swing.frequency if swing else None
    )


def _like_a_fault(grid: _Grid, magnitudes: list[Signal]) -> str | None:
    """Describe a voltage that falls abruptly, or a current that leaps and is back in a second."""
    lag, second = max(round(0.06 * grid.rate_hz), 1), max(round(grid.rate_hz), 2)
    for signal in magnitudes:
        values = grid.values(signal)
        # A wild frame is no fault, where frames are close enough for a fault to fill two.
        pair = np.maximum if signal.kind == "voltage" else np.minimum
        held = pair(values[:-1], values[1:]) if lag > 1 else values
        known = values[~np.isnan(values)]
        if len(known) < 2 * lag + 2 or known.min() < 0:
            continue
        before, now = values[: len(held) - lag], held[lag:]
        usual = np.median(known)
        if np.median(np.abs(np.diff(known))) > 0.03 * usual:  # the noise of a dead input
            continue
        if signal.kind == "voltage":
            hits = np.flatnonzero((now < _SAG * before) & (before > usual / 2))
        else:
            hits = np.flatnonzero(now > _SURGE * np.maximum(before, usual))
        if hits.size:
            after, was = values[hits[0] + lag :][:second], before[hits[0]]
            start = f"at {(hits[0] + lag) / grid.rate_hz:.2f} s {signal.name}"
            if signal.kind == "voltage":
                return f"{start} falls to {100 * np.nanmin(after) / was:.0f} %, perhaps in a fault"
            if after[-1] < np.nanmax(after) / _SURGE:
                size = f"{np.nanmax(after):.4g} {signal.unit}"
                return f"{start} leaps to {size} and falls back, perhaps in a fault"
    return None


def _remarks(
    swing: Oscillation | None, event: FrequencyEvent | None, seconds: float
) -> Iterator[str]:
    if swing and (cycles := (swing.end - swing.start) * swing.frequency) < _TRUSTED_CYCLES:
        yield f"only {cycles:.1f} cycles of the swing are seen, too short to trust the damping"
    elif swing and swing.damping_uncertainty > _TRUSTED_DAMPING:
        yield "the swing is too short, noisy or uneven to trust the damping to one point"
    if event and event.time > seconds - 0.5:
        yield "the record ends before the frequency turns, so it may have gone further"
