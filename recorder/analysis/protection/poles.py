"""When the current of each pole ends after a fault, and when it returns.

An open pole rarely reads zero. A CT gives a decaying offset (subsidence), and a line with shunt
reactors rings at a frequency of its own. Neither is a steady sine wave at the system's frequency,
which is what load and charging current are, however small. So a pole counts as open while its
current is next to nothing, or is small and not such a wave, or is small on a dead line.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from recorder.analysis.events import Event, Measurement
from recorder.analysis.waves import HOPS, Wave
from recorder.dsp.arrays import Floats

Mask = NDArray[np.bool_]

#: Shares of the load that are next to nothing: with no other sign of opening, and with a signal.
_NOTHING, _NOTHING_IF_SIGNALLED = 0.04, 0.25
#: A small current is under these shares of the load or of the fault current.
_SMALL_OF_LOAD, _SMALL_OF_FAULT = 0.5, 0.1
#: A wave further than this share from the system's frequency is the line's own ringing.
_RINGING = 0.025
#: A current has returned when it is this many times what the open pole read.
_RETURN = 3.0
_HOLD = 2 * HOPS
_LAST_CYCLES = 6
_SETTLING_CYCLES = 10


@dataclass(frozen=True)
class Pole:
    """One pole's times, in seconds from the first sample. A time that fell in a gap is None.

    `held` is for how long the returned current was seen to flow, until `reopened` if that is set.
    `onto_fault` says that it was of the size of fault current.
    """

    opened: float | None
    has_returned: bool = False
    returned: float | None = None
    held: float = 0.0
    has_reopened: bool = False
    reopened: float | None = None
    onto_fault: bool = False


class _Track:
    """One phase's one-cycle windows through all stretches of the record, less those in gaps."""

    def __init__(self, waves: Sequence[Wave], phase: int, hz: float) -> None:
        self._waves, self._phase, self._hz = waves, phase, hz
        phasors = np.concatenate([wave.phasors[phase] for wave in waves])
        kept = ~np.isnan(phasors)
        phasors = phasors[kept]
        self.ends = np.concatenate([wave.ends for wave in waves])[kept]
        self.rms = np.abs(phasors)
        self.clean = np.concatenate([wave.clean[phase] for wave in waves])[kept]
        turns = np.angle(phasors[HOPS:] * phasors[:-HOPS].conj()) / (2 * np.pi)
        off_hz = np.pad(waves[0].hz * (1 + turns) - hz, (0, len(phasors) - len(turns)))
        # The median of the cycles ahead, since any step turns the phasor for a moment.
        self.ringing = np.abs(np.median(_ahead(off_hz, 5 * HOPS), axis=1)) > _RINGING * hz

    def instant(self, window: int, ending: bool, last: int | None = None) -> float | None:
        """Return when the current ended or began, given the first window that shows it.

        That window may be cycles late, while subsidence dies away. The search goes on to `last`.
        """
        if np.diff(self.ends[max(window - HOPS, 0) : window + 1]).max(initial=0) * self._hz > 0.5:
            return None
        end = float(self.ends[window])
        wave = next(wave for wave in self._waves if wave.ends[-1] >= end)
        rows = wave.rows(end - 3 / self._hz, float(self.ends[last or window]) + 0.5 / self._hz)
        present = ~np.isnan(wave.values[self._phase, rows])
        times, values = wave.times[rows][present], wave.values[self._phase, rows][present]
        lag = max(round(len(times) / (times[-1] - times[0]) / self._hz / 16), 1)
        if ending:
            return float(times[_quiet_from(values, lag)])
        return float(times[::-1][_quiet_from(values[::-1], lag)])


def _quiet_from(values: Floats, lag: int) -> int:
    """Return the sample from which a signal is quiet, by Akaike's criterion for two variances.

    It minimises k log var(d[:k]) + (n - k) log var(d[k:]), where d[i] = x[i + lag] - x[i]. The
    difference takes out a decaying offset.
    """
    steps = values[lag:] - values[:-lag]

    def spread(part: Floats) -> Floats:
        counts = np.arange(1, len(part) + 1)
        variances = np.cumsum(part**2) / counts - (np.cumsum(part) / counts) ** 2
        return np.asarray(counts * np.log(variances + 1e-4 * steps.var() + 1e-300))

    costs = spread(steps)[:-1] + spread(steps[::-1])[-2::-1]
    edge = min(2 * lag, (len(costs) - 1) // 2)
    return 1 + edge + int(costs[edge : len(costs) - edge].argmin())


def follow_poles(
    event: Event,
    currents: Sequence[Wave],
    voltages: Sequence[Wave],
    signalled: Sequence[int],
) -> dict[int, Pole]:
    """Return the times of each pole whose current ends, by phase from 0.

    `currents` and `voltages` are the event's sets in each stretch of the record. `signalled` are
    the phases that a trip or a breaker's contact gives reason to think were opened.
    """
    if event.currents is None:
        return {}
    poles = {}
    for phase in range(3):
        track = _Track(currents, phase, event.hz)
        dead = np.zeros(len(track.ends), bool)
        if event.voltages and event.supplied and voltages:
            dead = _dead(_Track(voltages, phase, event.hz), event.voltages.before.rms.max(), track)
        if pole := _follow(event, event.currents, phase, track, dead, phase in signalled):
            poles[phase] = pole
    return poles


def _dead(voltage: _Track, normal: float, current: _Track) -> Mask:
    """Mark the current's windows in which the voltage is not that of a live system."""
    dead = (voltage.rms < 0.6 * normal) | voltage.ringing
    return np.asarray(np.interp(current.ends, voltage.ends, dead) > 0.5)


def _follow(
    event: Event, measured: Measurement, phase: int, track: _Track, dead: Mask, signalled: bool
) -> Pole | None:
    load, fault = float(measured.before.rms[phase]), float(measured.during.rms.max())
    noise = max(measured.wave.floor, 4 * float(measured.before.error[phase]), 1e-4 * fault)
    loaded = load > 2 * noise
    if not loaded and measured.during.rms[phase] < max(5 * noise, 0.05 * fault):
        return None  # it never carried a current whose end could be seen
    rms, steady = track.rms, track.clean & ~track.ringing
    nothing = rms < max((_NOTHING_IF_SIGNALLED if signalled else _NOTHING) * load, noise)
    ours = _SMALL_OF_FAULT * float(measured.during.rms[phase])
    # A small load that goes on is uneven too, until its offset has died away.
    settles = _ahead(_holds(steady & ~dead & ~nothing), _SETTLING_CYCLES * HOPS).any(axis=1)
    off = nothing | ((rms < _SMALL_OF_LOAD * load) & ((~steady & ~settles) | dead))
    off |= (rms < ours) & dead & ~steady
    if not (loaded or signalled):
        off &= dead  # with no load, a fault cleared elsewhere leaves no current either
    start = int(np.searchsorted(track.ends, event.inception + 1 / event.hz))
    if (opens := _first(_holds(off), start, len(off) - HOPS // 2)) is None:
        return None
    # Once the far end has opened, a pole can carry a small, uneven current for some cycles more.
    silent = _first(_holds(nothing), opens, opens + _LAST_CYCLES * HOPS)
    opened = track.instant(opens, ending=True, last=silent)
    opens = silent or opens

    # What the open pole read, in the two cycles that ended a cycle and a quarter earlier.
    read = np.concatenate([rms[: _HOLD + HOPS], _ahead(rms, _HOLD).max(axis=1)])[: len(rms)]
    read[: opens + _HOLD + HOPS] = rms[opens : opens + HOPS].max()
    large = rms > max(2.5 * load, 0.4 * fault)
    risen = rms > np.maximum(_RETURN * read, max(2 * noise, 0.02 * load))
    flows = _holds(steady & ~dead) | _holds(rms > _SMALL_OF_LOAD * max(load, ours), HOPS)
    soon = _ahead(flows | large, 3 * HOPS).any(axis=1)
    if (returns := _first(risen & soon, opens + HOPS)) is None:
        return Pole(opened)

    level = float(np.median(rms[returns + HOPS // 2 :][:_HOLD])) if returns + HOPS < len(rms) else 0
    gone = (rms < max(_RETURN * read[returns], noise)) | (off & dead)
    reopens = _first(_holds(gone & (rms < 0.25 * level)), returns + HOPS, len(off) - HOPS // 2)
    return Pole(
        opened,
        True,
        track.instant(returns, ending=False),
        float(track.ends[reopens or -1] - track.ends[returns]),
        reopens is not None,
        None if reopens is None else track.instant(reopens, ending=True),
        int(large[returns:][: 5 * HOPS].sum()) > HOPS,
    )


def _ahead(values: Floats | Mask, count: int) -> NDArray[np.float64]:
    """Return a row for each value with it and those that follow; the last is repeated."""
    return sliding_window_view(np.pad(values, (0, count - 1), "edge"), count)


def _holds(mask: Mask, count: int = _HOLD) -> Mask:
    return np.asarray(_ahead(mask, count).all(axis=1))


def _first(mask: Mask, start: int, stop: int | None = None) -> int | None:
    found = np.flatnonzero(mask[start:stop])
    return start + int(found[0]) if len(found) else None
