"""The TIME series of a channel as the rates and sample times of a record."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.timebase import rate_times
from recorder.comtrade.model import Rate
from recorder.pqdif.elements import STAMP, stamp_ns
from recorder.pqdif.model import Series

#: A century: the longest time from an observation's start that is believed.
_MOST_SECONDS = 2e9
_REAL4_ERROR = 2.0**-23


class NoTimesError(Exception):
    """The series does not tell when the samples were taken."""


@dataclass(frozen=True, eq=False)
class Timing:
    """The sample times of a series.

    `rows` selects the values that have a time, in time order. `exact_ns` has the times as stored,
    before they are fitted to the rates.
    """

    first_ns: int
    rates: tuple[Rate, ...]
    times_ns: NDArray[np.int64]
    exact_ns: NDArray[np.int64]
    rows: slice | NDArray[np.intp]
    notes: tuple[str, ...]


def expanded(series: Series, count: int) -> NDArray[Any]:
    """Return the first stored values of a series, with increments added up.

    Each step belongs to the point that it ends on, as with the rates of a CFG.
    """
    if not series.runs:
        return series.stored.array[:count]
    pieces, last, done = [np.zeros(1)], 0.0, 1
    ends = accumulate(length for length, _ in series.runs)
    for end, (_, step) in zip(ends, series.runs, strict=True):
        if (steps := min(end, count) - done) > 0:
            pieces.append(last + step * np.arange(1, steps + 1, dtype=np.int64))
            last, done = pieces[-1][-1], done + steps
    return np.concatenate(pieces)


def timing(series: Series, count: int, start_ns: int, frequency_hz: float | None) -> Timing:
    """Return the times of `count` values."""
    notes = []
    if count > len(series):
        notes.append(f"{count - len(series)} values have no time, and are left out")
        count = len(series)
    unit_s = _unit_s(series, frequency_hz, notes)
    seconds = _seconds(series, count, start_ns) * unit_s
    rows: slice | NDArray[np.intp] = slice(count)
    usable = np.abs(seconds) < _MOST_SECONDS
    if not usable.any():
        raise NoTimesError("none of its times is valid")
    if not usable.all() or (np.diff(seconds) < 0).any():
        notes.append(
            "samples were out of order, and are sorted by time"
            if usable.all()
            else f"{(~usable).sum()} values have no valid time, and are left out"
        )
        rows = np.flatnonzero(usable)
        rows = rows[np.argsort(seconds[rows], kind="stable")]
        seconds = seconds[rows]
    elapsed = seconds - seconds[0]
    if len(seconds) > 1 and elapsed[-1] < 1e-9:
        raise NoTimesError("all its samples have the same time")

    is_short = series.stored.array.dtype == np.float32 or _is_real4(series.scale)
    error = _REAL4_ERROR if is_short else 1e-14
    if len(series.runs) > 1:
        notes.append("the rate changes; the step into each run is taken to have the new rate")
    if series.runs and isinstance(rows, slice):
        rates = _stated_rates(series, count, unit_s, error)
    else:
        rates = _steady_rate(elapsed, 4 * error * float(np.abs(seconds).max()))
    exact_ns = np.rint(elapsed * 1e9).astype(np.int64)
    if rates:
        times_ns = rate_times(rates)
    else:
        # Below a microsecond, the times of a slow series are the noise of their storage.
        is_slow = elapsed[-1] >= 1e-3 * (len(elapsed) - 1)
        rates = (Rate(0, len(elapsed)),)
        times_ns = (exact_ns + 500) // 1000 * 1000 if is_slow else exact_ns
    first_ns = start_ns + round(float(seconds[0]) * 1e9)
    return Timing(first_ns, rates, times_ns, exact_ns, rows, tuple(notes))


def _is_real4(factor: float) -> bool:
    return factor % 1 != 0 and float(np.float32(factor)) == factor


def _unit_s(series: Series, frequency_hz: float | None, notes: list[str]) -> float:
    unit = series.meaning.unit
    is_stamp = series.stored.physical_type == STAMP
    if not is_stamp and series.stored.array.dtype.kind not in "iuf":
        raise NoTimesError("its times are not numbers")
    if is_stamp or unit == "s":
        return 1.0
    if unit == "cycles" and frequency_hz:
        return 1 / frequency_hz
    if unit == "cycles":
        raise NoTimesError("its times are in cycles of an unknown frequency; give --frequency")
    if unit != "NONE":
        raise NoTimesError(f"its times are plain numbers with the unit {unit}")
    notes.append("the times have no unit; taken as seconds")
    return 1.0


def _seconds(series: Series, count: int, start_ns: int) -> NDArray[np.float64]:
    stored = expanded(series, count)
    if series.stored.physical_type == STAMP:
        stamps = (stamp_ns(day, second) for day, second in stored.tolist())
        return np.array([math.nan if ns is None else (ns - start_ns) / 1e9 for ns in stamps])
    return stored.astype(np.float64) * series.scale + series.offset


def _stated_rates(series: Series, count: int, unit_s: float, error: float) -> tuple[Rate, ...]:
    rates: list[Rate] = []
    ends = accumulate(length for length, _ in series.runs)
    for end, (_, step) in zip(ends, series.runs, strict=True):
        step_s = step * series.scale * unit_s
        if not 1e-9 <= step_s < _MOST_SECONDS:
            return ()
        hz = _simplest_rate(step_s, lambda tried, s=step_s: abs(tried - s) <= error * s)  # type: ignore[misc]
        if rates and rates[-1].hz == hz:
            rates.pop()
        rates.append(Rate(hz, min(end, count)))
        if end >= count:
            break
    return tuple(rates)


def _steady_rate(elapsed: NDArray[np.float64], rounding_s: float) -> tuple[Rate, ...]:
    """Return one rate if it gives every time as closely as the times were stored."""
    steps = len(elapsed) - 1
    if steps < 1:
        return ()
    step_s = float(elapsed[-1]) / steps
    scatter_s = float(np.abs(elapsed - step_s * np.arange(steps + 1)).max())
    # Meters also round their times to microseconds.
    if step_s < 1e-9 or scatter_s > min(max(rounding_s, 1e-6), step_s / 4):
        return ()
    slack_s = max(rounding_s, 2 * scatter_s, 1e-9)
    hz = _simplest_rate(step_s, lambda tried: abs(tried - step_s) * steps <= slack_s)
    return (Rate(hz, len(elapsed)),)


def _simplest_rate(step_s: float, fits: Callable[[float], bool]) -> float:
    """Return the rate whose value or period has the fewest digits: 15360 Hz, not 15359.9992."""
    for digits in range(1, 16):
        for hz in (float(f"{1 / step_s:.{digits}g}"), 1 / float(f"{step_s:.{digits}g}")):
            if fits(1 / hz):
                return hz
    return 1 / step_s
