"""Three-phase waveforms, each with a coarse track of its fundamental, to find events in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.analysis.circuits import Phases
from recorder.comtrade.record import Record
from recorder.dsp.arrays import Floats, Phasors, nominal_kernel, sliding_sum
from recorder.dsp.circuit import line_to_line
from recorder.dsp.frequency import turns_between
from recorder.dsp.phasor import fit_windows

#: One-cycle windows start this many times in a cycle.
HOPS = 4
#: A current has risen, and a voltage has sagged, from these shares of what it was.
RISE, SAG = 1.25, 0.1
_POINTS = 16
_SHORTEST_CYCLES = 2.5
_FLOOR_COUNTS = 3
_LARGEST = 1e15
_OFF_FREQUENCY = 0.02


@dataclass(frozen=True, eq=False)
class Wave:
    """One set's samples, a row for each phase, at `times` in seconds.

    `phasors` (RMS), `means` and `rest`, the RMS of all else, are those of the cycles that end at
    `ends`. They are NaN across a gap. A signal below `floor` is the converter's noise.
    With `two_cts`, phase B is not measured but taken as -(A + C), so there is no residual.
    """

    phases: Phases
    times: Floats
    values: Floats
    hz: float
    ends: Floats
    phasors: Phasors
    means: Floats
    rest: Floats
    floor: float
    two_cts: bool = False

    @cached_property
    def rms(self) -> Floats:
        return np.abs(self.phasors)

    @cached_property
    def levels(self) -> Floats:
        """The three phases and the three pairs, all of the same size while they are balanced."""
        return np.vstack([self.rms, np.abs(line_to_line(self.phasors)) / 3**0.5])

    @cached_property
    def residual(self) -> Floats:
        """The size of A + B + C: 3I0 or 3U0."""
        return np.asarray(np.abs(self.phasors.sum(axis=0)))

    @cached_property
    def clean(self) -> NDArray[np.bool_]:
        """Where a phase is mostly a sine wave."""
        return self.rms > np.maximum(2 * self.rest + 0.1 * np.abs(self.means), self.floor)

    @cached_property
    def healthy(self) -> NDArray[np.bool_]:
        """Where the set is a balanced three-phase system. Hum on a dead circuit is not one."""
        balanced = self.levels.min(axis=0) > 0.7 * self.levels.max(axis=0)
        return np.asarray(balanced & self.clean.all(axis=0))

    @cached_property
    def periodic(self) -> NDArray[np.bool_]:
        """Where a phase is a sine wave or repeats itself, as the narrow pulses of inrush do."""
        repeats = (
            np.abs(self.phasors[:, HOPS:] - self.phasors[:, :-HOPS]) < 0.3 * self.rms[:, HOPS:]
        )
        repeats &= self.rms[:, HOPS:] > np.maximum(0.4 * self.rest[:, HOPS:], self.floor)
        periodic, run = self.clean.copy(), 2 * HOPS
        if repeats.shape[1] >= run:
            periodic[:, : -HOPS - run + 1] |= sliding_sum(repeats, run) == run
        return periodic

    @cached_property
    def live(self) -> bool:
        if (self.clean[:, 2:] & self.clean[:, :-2]).any():
            return True
        return self.phases.quantity == "I" and bool(self.periodic.any())

    def window(self, time: float) -> int:
        """Return the last window that ends by this time, or else the first."""
        return max(int(np.searchsorted(self.ends, time, "right")) - 1, 0)

    def rows(self, start: float, stop: float) -> slice:
        return slice(*np.searchsorted(self.times, (start, stop)))

    def frequency(self, windows: slice = slice(None), lag: int = HOPS) -> float | None:
        """Return the frequency, from how far the clean phasors turn in `lag` windows."""
        phasors, clean = self.phasors[:, windows], self.clean[:, windows]
        both = clean[:, lag:] & clean[:, :-lag]
        if not both.any():
            return None
        turns = turns_between(phasors[:, :-lag][both], phasors[:, lag:][both])
        return self.hz * (1 + float(np.median(turns)) * HOPS / lag)


def system_frequency(waves: Sequence[Wave]) -> float | None:
    """Return the power system's frequency, as near as is needed to lay out the windows.

    A line with shunt reactors rings for seconds after it is opened, some 5 to 25 % below that
    frequency, and can fill most of a record. So a set that keeps to the expected frequency for
    two cycles settles it. Failing that, the earliest cycles count, which precede any trip.
    """
    earliest = []
    for wave in waves:
        clean = np.asarray(wave.clean.all(axis=0))
        both = clean[HOPS:] & clean[:-HOPS]
        turns = turns_between(wave.phasors[:, :-HOPS], wave.phasors[:, HOPS:])
        near = both & (np.abs(turns) < _OFF_FREQUENCY).all(axis=0)
        if len(near) > HOPS and (sliding_sum(near, HOPS + 1) > HOPS).any():
            return wave.hz
        first = int(wave.clean.any(axis=0).argmax())
        if hz := wave.frequency(slice(first, first + 6 * HOPS)):
            earliest.append((first // HOPS, -int(wave.clean.sum()), hz))
    return min(earliest)[2] if earliest else None


def runs_of(mask: NDArray[np.bool_]) -> list[slice]:
    """Return the runs of windows in which something holds."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def stretches(record: Record, hz: float) -> list[slice]:
    """Return the runs of samples that come quickly enough to be waveforms.

    Four samples a cycle will do, but not between faster runs: recorders fill those with RMS values.
    """
    steps = np.diff(record.times_ns) * (hz / 1e9)
    if not (steps > 0).any():
        return []
    usual = float(np.median(steps[steps > 0]))
    slow = (steps < 0) | (steps > (0.31 if usual > 0.125 else max(0.19, 2.1 * usual)))
    cuts = np.concatenate([[0], np.flatnonzero(slow) + 1, [len(record)]])
    cycles = (record.times_ns[cuts[1:] - 1] - record.times_ns[cuts[:-1]]) * (hz / 1e9)
    return [slice(cuts[n], cuts[n + 1]) for n in np.flatnonzero(cycles >= _SHORTEST_CYCLES)]


def read_waves(record: Record, sets: Sequence[Phases], hz: float) -> list[list[Wave]]:
    """Return the waves of all sets, for each stretch of the record."""
    runs = stretches(record, hz)
    times = record.times_ns / 1e9
    waves: list[list[Wave]] = [[] for _ in runs]
    for phases in sets if runs else ():
        values = np.array([record.primary(column) for column in phases.columns])
        values *= np.array(phases.factors)[:, None]
        values[np.abs(values) > _LARGEST] = np.nan
        floor = _FLOOR_COUNTS * _count(record, phases)
        for run, found in zip(runs, waves, strict=True):
            wave = _wave(phases, times[run], values[:, run], hz, floor)
            found.append(_with_phase_b(wave) if _has_two_cts(wave) else wave)
    return waves


def _has_two_cts(wave: Wave) -> bool:
    """Whether phase B has no channel, or one that stays dead beside an even load on A and C.

    A fault of C and A to earth looks the same, so the load must come first or last long.
    """
    if wave.phases.quantity != "I" or len(wave.values) < 3:
        return len(wave.values) == 2
    if (wave.clean[1] & (wave.rms[1] > 0.02 * wave.rms[0])).any():
        return False
    load = np.array([wave.rms[0], wave.rms[2], wave.residual])
    is_even = wave.clean[::2].all(axis=0) & (load.min(axis=0) > 0.75 * load.max(axis=0))
    return bool(is_even[: 3 * HOPS].all() or is_even.sum() > 25 * HOPS)


def _with_phase_b(wave: Wave) -> Wave:
    a, c = wave.values[0], wave.values[-1]
    whole = _wave(wave.phases, wave.times, np.array([a, -a - c, c]), wave.hz, wave.floor)
    return replace(whole, two_cts=True)


def _count(record: Record, phases: Phases) -> float:
    """Return the size of one count; 0 where the values are not counts."""
    if record.raw.dtype.kind == "f":
        return 0.0
    return max(
        abs(each.a * factor * (1 if each.is_primary else each.primary / each.secondary))
        for each, factor in zip(phases.channels, phases.factors, strict=True)
    )


def _wave(phases: Phases, times: Floats, values: Floats, hz: float, floor: float) -> Wave:
    hops = int((times[-1] - times[0]) * hz * HOPS)
    edges = times[0] + np.arange(hops * _POINTS // HOPS + 1) / (hz * _POINTS)
    points = np.array([_points(times, row, edges, hz) for row in values])

    def cycle_sums(terms: NDArray[Any]) -> NDArray[Any]:
        parts = terms.reshape(-1, hops, _POINTS // HOPS) @ np.ones(_POINTS // HOPS)
        return np.asarray(sum(parts[:, n : hops - HOPS + 1 + n] for n in range(HOPS)))

    kernel = np.resize(nominal_kernel(_POINTS, _POINTS), points.shape[1])
    fit = fit_windows(points, kernel, cycle_sums)
    gaps, ends = 0 * cycle_sums(points), edges[_POINTS :: _POINTS // HOPS]  # NaN across a gap
    phasors, means, rest = fit.phasor + gaps, fit.offset + gaps, np.sqrt(fit.residual) + gaps
    return Wave(phases, times, values, hz, ends, phasors, means, rest, floor)


def _points(times: Floats, values: Floats, edges: Floats, hz: float) -> Floats:
    """Return a value for each interval between edges, bridging gaps of a sixth of a cycle."""
    middles = (edges[1:] + edges[:-1]) / 2
    lost = np.zeros(len(middles), bool)
    if (absent := np.isnan(values)).any():
        longest = max(1 / 6 / hz, 1.5 * (times[-1] - times[0]) / len(times))
        times, values = times[~absent], values[~absent]
        if len(times) < 2:
            return np.full(len(middles), np.nan)
        spans = np.diff(times, prepend=times[0] - 1, append=times[-1] + 1)
        lost = spans[np.searchsorted(times, middles)] > longest
    if len(times) < 2 * len(edges):
        points = np.interp(middles, times, values)
    else:
        # Means, so that nothing of a higher frequency folds onto the fundamental.
        area = np.zeros(len(times))
        np.cumsum((values[1:] + values[:-1]) * np.diff(times), out=area[1:])
        points = np.diff(np.interp(edges, times, area)) * (hz * _POINTS / 2)
    points[lost] = np.nan
    return np.asarray(points)
