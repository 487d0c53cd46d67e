"""The instants at which a fault begins and ends, to the sample."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from recorder.analysis.waves import HOPS, Wave
from recorder.dsp.arrays import Floats
from recorder.dsp.phasor import SineFit, fit_sine

# A change is abrupt if it is this many times what changed from cycle to cycle before it.
_ABRUPT = 3.0


def inception(waves: Sequence[Wave], start: float, stop: float, hz: float) -> float | None:
    """Return when the waves stop repeating their last cycle, or None if they only drift.

    They are taken to be undisturbed until `start`. The clearest change decides; another may bring
    the instant forward a little, since a voltage jumps where a current only begins to grow.
    """
    found = [each for wave in waves if (each := _departure(wave, start, stop, hz))]
    if not found:
        return None
    _, clearest = min(found)
    return min(time for _, time in found if time > clearest - 0.2 / hz)


def _departure(wave: Wave, start: float, stop: float, hz: float) -> tuple[float, float] | None:
    """Return the noise as a share of the change, and when the change begins."""
    period = 1 / hz
    rows = wave.rows(max(start - period, wave.times[0] + period), stop)
    near = wave.rows(start - 2.5 * period, stop)
    times = wave.times[rows]
    if not len(times):
        return None
    earlier = [np.interp(times - period, wave.times[near], row[near]) for row in wave.values]
    change = np.fmax.reduce(np.abs(wave.values[:, rows] - earlier), axis=0)
    times, change = times[~np.isnan(change)], change[~np.isnan(change)]
    first = int(np.searchsorted(times, start))
    if first == len(times):
        return None
    largest = float(change[first:].max())
    sure = first + int((change[first:] >= 0.3 * largest).argmax())
    quiet = change[: max(first, int(np.searchsorted(times, times[sure] - 0.4 * period)))]
    usual = float(np.quantile(quiet, 0.9)) if len(quiet) else 0.0
    if times[min(len(quiet), len(times) - 1)] - times[0] < period / 4:
        usual = max(usual, _noise(wave, start))
    if not largest > max(_ABRUPT * usual, wave.floor):
        return None
    sure = first + int((change[first:] >= max(0.3 * largest, 2.5 * usual)).argmax())
    # From where the change is beyond doubt, go back to the last quiet eighth of a cycle.
    moved = np.flatnonzero(change[: sure + 1] > max(1.9 * usual, 0.01 * largest))
    apart = (np.diff(times[moved]) > period / 8) & (np.diff(moved) > 1)
    begins = moved[np.flatnonzero(apart)[-1] + 1] if apart.any() else moved[0]
    return usual / largest, float(times[max(begins - 1, 0)] + times[begins]) / 2


def _noise(wave: Wave, time: float) -> float:
    return 2 * float(np.nan_to_num(wave.rest[:, wave.window(time)]).max())


def settled(wave: Wave, over: NDArray[np.bool_], since: float) -> float | None:
    """Return the end of the first window after `since` from which `over` holds for a cycle."""
    first = wave.window(since)
    padded = np.concatenate([over[first:], np.ones(HOPS, bool)])
    holds = np.lib.stride_tricks.sliding_window_view(padded, HOPS + 1).all(axis=1)
    return float(wave.ends[first + holds.argmax()]) if holds.any() else None


def step(wave: Wave, phase: int, began: float, settled_at: float, hz: float) -> float:
    """Return when one sine wave gave way to another, in the cycle that ends at `settled_at`."""
    period = 1 / hz
    start, stop = max(settled_at - 1.25 * period, began), settled_at - 0.25 * period
    times, values = _present(wave, phase, start, stop)
    before = _model(wave, phase, max(start - period, began), max(start, began + period / 2), hz)
    after = _model(wave, phase, stop, stop + period, hz)
    if before is None or after is None or not len(times):
        return max(settled_at - 0.75 * period, began)
    gain = (values - after.at(times, hz)) ** 2 - (values - before.at(times, hz)) ** 2
    split = int(np.concatenate([[0], np.cumsum(gain)]).argmax())
    return float(times[min(split, len(times) - 1)])


def joining(wave: Wave, phase: int, began: float, seen_at: float, hz: float) -> float:
    """Return when a phase left the sine wave that it had kept since `began`.

    It shows in the window that ends at `seen_at`.
    """
    start = max(seen_at - 1.25 / hz, began + 0.5 / hz)
    before = _model(wave, phase, max(start - 1 / hz, began), start, hz)
    times, values = _present(wave, phase, start, seen_at + 0.25 / hz)
    if before is None or not len(times):
        return start
    off = np.abs(values - before.at(times, hz))
    left = off > min(max(0.03 * off.max(), 5 * float(before.residual) ** 0.5), 0.3 * off.max())
    return float(times[max(int(left.argmax()) - 1, 0)])


def _present(wave: Wave, phase: int, start: float, stop: float) -> tuple[Floats, Floats]:
    rows = wave.rows(start, stop)
    present = ~np.isnan(wave.values[phase, rows])
    return wave.times[rows][present], wave.values[phase, rows][present]


def _model(wave: Wave, phase: int, start: float, stop: float, hz: float) -> SineFit | None:
    times, values = _present(wave, phase, start, stop)
    return fit_sine(values, times, hz) if len(times) >= 3 else None
