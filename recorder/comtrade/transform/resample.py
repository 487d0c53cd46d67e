"""A record at another sample rate, free of aliases (C37.111-2013, Annexes B and D).

The filter has linear phase and its delay is taken out, so nothing moves in time.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.container.output import Progress, no_progress
from recorder.comtrade.dat.timebase import rate_times
from recorder.comtrade.errors import ComtradeError, listed
from recorder.comtrade.inf import without_stale
from recorder.comtrade.limits import check_values
from recorder.comtrade.model import Rate
from recorder.comtrade.record import Record
from recorder.dsp.arrays import Floats
from recorder.dsp.resample import bridged, change_rate, interpolate

_CHANNELS_AT_ONCE = 16
# A step this many times longer than both its neighbours is a hole in the record, not a rate.
_HOLE = 4
_MOST_EDGES_LISTED = 1000


def resample(record: Record, rate_hz: float, progress: Progress = no_progress) -> Record:
    """Return the record at one steady rate, from the same first instant.

    The counts come back as reals under the same `a` and `b`; `recode` fits them to a data type.
    """
    config = record.config
    if not 0 < rate_hz < math.inf:
        raise ComtradeError("the sample rate must be above 0 Hz")
    if all(rate.hz == rate_hz for rate in config.rates):
        return replace(record, config=replace(config, rates=(Rate(rate_hz, len(record)),)))
    span = (int(record.times_ns[-1]) + 1) * rate_hz / 1e9
    check_values(2 * span, len(config.analog) + len(config.status))
    if span < 1 or not record.times_ns[-1]:
        raise ComtradeError(f"the record is too short for two samples at {rate_hz:g} Hz")
    rates = (Rate(rate_hz, int(span) + 1),)
    times_ns = rate_times(rates)

    raw = np.empty((len(times_ns), len(config.analog)))
    for start in range(0, raw.shape[1], _CHANNELS_AT_ONCE):
        columns = slice(start, start + _CHANNELS_AT_ONCE)
        try:
            raw[:, columns] = _resample_counts(record, columns, rate_hz, len(raw))
        except ImportError:
            remedy = 'install it with: pip install "comtrade-recorder[resample]"'
            raise ComtradeError(f"resampling needs soxr; {remedy}") from None
        progress(min(1, columns.stop / raw.shape[1]))
    status, edges, crowded = status_at(record, times_ns)

    notes = []
    if crowded:
        notes.append(f"{listed(crowded)} changed too often for {rate_hz:g} Hz; some edges are lost")
    if 0.45 * rate_hz < config.frequency_hz and config.analog:
        notes.append(f"at {rate_hz:g} Hz the filter removes the line frequency itself")
    if slow := [r.hz for r in config.rates if 0 < r.hz <= 2 * config.frequency_hz < rate_hz]:
        notes.append(f"samples at {slow[0]:g} Hz hold no waveform, and resampling adds none")
    hdr = f"Resampled to {rate_hz:.10g} Hz through an anti-aliasing filter.\n"
    if edges:
        hdr += "Status edges before resampling, in seconds from the first recorded sample:\n"
    return Record(
        config=replace(config, rates=rates),
        raw=raw,
        missing=missing_at(record, times_ns),
        status=status,
        times_ns=times_ns,
        inf=without_stale(record.inf, samples_moved=True),
        hdr=record.hdr + hdr + "".join(edges),
        warnings=(*record.warnings, *notes),
    )


def _resample_counts(record: Record, columns: slice, rate_hz: float, count: int) -> Floats:
    seconds = record.times_ns / 1e9
    values = bridged(seconds, record.raw[:, columns], record.missing[:, columns])
    rates = {rate.hz for rate in record.config.rates}
    if len(rates) == 1 and 0 not in rates:
        return change_rate(values, rates.pop(), rate_hz, count)
    # Uneven samples first go onto an even grid that is fine enough to lose none of them.
    distinct = np.diff(record.times_ns, append=record.times_ns[-1] + 1) > 0
    seconds, values = seconds[distinct], values[distinct]
    affordable = max(8 * len(seconds), 1_000_000) // count
    factor = max(1, min(math.ceil(1 / (np.diff(seconds).min() * rate_hz) - 0.01), affordable))
    grid_hz = factor * rate_hz
    grid = np.arange(max((count - 1) * factor, int(seconds[-1] * grid_hz)) + 1) / grid_hz
    even = interpolate(seconds, values, grid)
    return even[:count] if factor == 1 else change_rate(even, grid_hz, rate_hz, count)


def missing_at(record: Record, times_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Mark each new sample that stands on, beside or in place of one that was not recorded."""
    old = record.times_ns
    half = int(times_ns[1] - times_ns[0]) // 2
    left = np.clip(np.searchsorted(old, times_ns + 1, "right") - 1, 0, len(old) - 1)
    right = np.minimum(np.searchsorted(old, times_ns - 1), len(old) - 1)
    first = np.minimum(left, np.searchsorted(old, times_ns - half))
    last = np.maximum(right, np.searchsorted(old, times_ns + half, "right") - 1)
    missing = np.zeros((len(times_ns), record.missing.shape[1]), bool)
    for n in np.flatnonzero(record.missing.any(axis=0)):
        total = np.concatenate([[0], np.cumsum(record.missing[:, n])])
        missing[:, n] = total[last + 1] > total[first]
    steps = np.diff(old)
    if len(steps) > 2 and not record.config.rates[0].hz:
        around = np.pad(steps, 1)
        holes = steps / _HOLE > np.maximum(np.maximum(around[:-2], around[2:]), half)
        missing[np.append(holes, False)[left] & (right > left)] = True
    return missing


def status_at(
    record: Record, times_ns: NDArray[np.int64]
) -> tuple[NDArray[np.bool_], list[str], list[str]]:
    """Put each edge on the first new sample at or after it, and keep pulses shorter than a step.

    Also returns the exact edges as lines of text, and the channels that lost some.
    """
    status = record.status[np.searchsorted(record.times_ns, times_ns + 1, "right") - 1]
    edges, crowded = [], []
    for n, channel in enumerate(record.config.status):
        old, new = record.status[:, n], status[:, n]
        rows = np.flatnonzero(old[1:] != old[:-1]) + 1
        slots = np.minimum(np.searchsorted(times_ns, record.times_ns[rows] - 1), len(new) - 1)
        for slot in np.unique(slots[slots > 0]).tolist():
            if new[slot] == new[slot - 1]:
                new[slot] = not new[slot]
        if np.count_nonzero(new[1:] != new[:-1]) < len(rows):
            crowded.append(channel.name)
        edges += [
            (int(record.times_ns[row]), channel.name, int(old[row]))
            for row in rows[:_MOST_EDGES_LISTED]
        ]
    lines = [f"{time / 1e9:.9f} {name} to {state}\n" for time, name, state in sorted(edges)]
    if len(lines) > _MOST_EDGES_LISTED:
        lines[_MOST_EDGES_LISTED:] = ["Later edges are not listed.\n"]
    return status, lines, crowded
