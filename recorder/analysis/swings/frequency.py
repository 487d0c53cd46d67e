"""A frequency event: how far the frequency goes, and how fast.

A fault or a step of the angle makes a PMU's frequency leap for a few frames. A running median over
half a second takes that out and leaves a ramp as it is. The rate is (f(t + T/2) - f(t - T/2)) / T
with T = 500 ms, since a rate from one frame to the next is mostly noise. The steepest is that
on the way to the nadir or the peak, not that of the recovery.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from recorder.analysis.swings.result import FrequencyEvent
from recorder.dsp.arrays import Floats, sliding_sum

_WINDOW_S, _LEAST_CHANGE_HZ, _OVER_NOISE = 0.5, 0.05, 4
#: A PMU without a voltage reports 0 Hz, or anything.
_PLAUSIBLE = 0.25
_FAR_OFF_HZ = 0.2


def in_hertz(values: Floats, nominal_hz: float) -> Floats:
    """Return a frequency, or a deviation from the nominal one, as a frequency that can be true."""
    known = values[~np.isnan(values)]
    if len(known) and np.abs(known).max() < _PLAUSIBLE * nominal_hz:
        values = values + nominal_hz
    middle = nominal_hz or 55
    return np.where(np.abs(values / middle - 1) < _PLAUSIBLE, values, np.nan)


def excursion(hertz: Floats, rate_hz: float) -> float:
    """Return roughly how far a frequency moves, or 0 if that is no more than its noise."""
    known, size = hertz[~np.isnan(hertz)], max(int(_WINDOW_S * rate_hz), 1)
    if len(known) < max(2 * size, 4):
        return 0.0
    blocks = np.sort(known[: len(known) // size * size].reshape(-1, size))[:, size // 2]
    moved = float(np.ptp(blocks))
    return moved if moved > _OVER_NOISE * np.median(np.abs(np.diff(known))) else 0.0


def frequency_event(
    channel: str, hertz: Floats, rate_hz: float, nominal_hz: float, swing_hz: float | None
) -> FrequencyEvent | None:
    """Describe evenly spaced values, unless they only swing about a steady frequency."""
    places, half = np.flatnonzero(~np.isnan(hertz)), max(round(_WINDOW_S * rate_hz / 2), 1)
    # The ends are not padded, since a leap there would outvote the rest.
    if len(places) < 4 * half + 2:
        return None
    medians = np.sort(sliding_window_view(hertz[places], 2 * half + 1))[:, half]
    times = places[half:-half] / rate_hz
    before, slow = float(np.median(medians[: 2 * half])), medians
    if swing_hz:
        period = min(round(rate_hz / swing_hz), len(medians))
        slow = sliding_sum(medians, period) / period
        if np.ptp(slow) < np.ptp(medians) / 3:
            return None
    if np.abs(slow - slow[0]).max() < _LEAST_CHANGE_HZ:
        return None
    origin = nominal_hz if nominal_hz and abs(before - nominal_hz) > _FAR_OFF_HZ else before
    falls = origin - medians.min() > medians.max() - origin
    sign = -1 if falls else 1
    at = int((sign * medians).argmax())
    # A median cuts the tip off a sharp turn, and stops short of the record's end.
    near = hertz[places[at : at + 2 * half + 1]]
    steps = np.abs(np.diff(near))
    noise = np.median(np.abs(np.diff(near, 2)))
    extreme, time = float(medians[at]), float(times[at])
    if 3 * noise < np.median(steps) and steps.max() < 3 * np.median(steps):
        tip = int((sign * near).argmax())
        extreme, time = float(near[tip]), float(places[at + tip] / rate_hz)
    rates = (medians[2 * half :] - medians[: -2 * half]) / (times[2 * half :] - times[: -2 * half])
    steepest = int((sign * rates[: max(at, 1)]).argmax())
    return FrequencyEvent(
        channel,
        before,
        extreme if falls else None,
        None if falls else extreme,
        time,
        float(rates[steepest]),
        float(times[steepest + half]),
    )
