"""A record's counts in another data type, with `a` and `b` chosen as in Annex E."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.cfg.stamps import SECOND
from recorder.comtrade.dat.binary import COUNT_DTYPE
from recorder.comtrade.errors import ComtradeError, quoted
from recorder.comtrade.model import DataType, clock_fields
from recorder.comtrade.record import Record
from recorder.comtrade.writer import COUNT_LIMITS

# ASCII could hold more, but readers of it commonly keep their counts in 32 bits.
_MOST_COUNTS = 2**31 - 1


def recode(record: Record, data_type: DataType, revision: int) -> Record:
    """Return the record in a type of revision 1999 or 2013, with a warning if precision is lost."""
    if data_type not in COUNT_LIMITS[revision]:
        raise ComtradeError(f"revision {revision} has only ASCII and BINARY data, not {data_type}")
    config, limit = record.config, COUNT_LIMITS[revision][data_type]
    is_real = data_type is DataType.FLOAT32
    limit = limit if is_real else min(limit, _MOST_COUNTS)
    raw = np.zeros(record.raw.shape, COUNT_DTYPE.get(data_type, np.int32))
    channels, losses = [], []
    for n, channel in enumerate(config.analog):
        present = ~record.missing[:, n]
        counts = record.raw[present, n].astype(np.float64)
        step, zero = _real_scale(counts) if is_real else _whole_scale(counts, limit)
        stored = (counts - zero) / step
        stored = stored.astype(np.float32) if is_real else np.clip(np.rint(stored), -limit, limit)
        raw[present, n] = stored
        peak = np.abs(counts).max(initial=0)
        error = np.abs(stored.astype(np.float64) * step + zero - counts).max(initial=0)
        if channel.a and error > 1e-14 * peak:
            losses.append((error / peak, error * abs(channel.a), n))
        if (step, zero) != (1, 0):
            a, b = channel.a * step, channel.b + channel.a * zero
            channel = replace(channel, a=a, b=b, min=-limit, max=limit)
        channels.append(channel)

    notes = []
    if losses:
        share, error, n = max(losses)
        notes.append(
            f"{data_type} loses precision in {len(losses)} of {len(channels)} analog channels; "
            f"most in {quoted(channels[n].name)}, by up to {error:.2g} {channels[n].unit} "
            f"({100 * share:.2g} % of its peak)"
        )
    hdr = record.hdr
    if revision < 2013:
        lost = _without_a_field(record)
        notes += [f"revision 1999 has no field for {lost}; the HDR keeps them"] * bool(lost)
        hdr += f"Before conversion to revision 1999: {lost}.\n" * bool(lost)
    return replace(
        record,
        config=replace(config, analog=tuple(channels), data_type=data_type, revision=revision),
        raw=raw,
        hdr=hdr,
        warnings=(*record.warnings, *notes),
    )


def _real_scale(counts: NDArray[np.float64]) -> tuple[float, float]:
    peak = float(np.abs(counts).max(initial=0))
    return (1.0 if peak < 3.4e38 else peak / 1e38), 0.0


def _whole_scale(counts: NDArray[np.float64], limit: float) -> tuple[float, float]:
    """Return the size of one new count, and the old count that the new zero stands for.

    Counts stay as they are if they fit, and are only shifted if their span does. Failing that,
    their span is spread over the whole range of the type.
    """
    if not len(counts):
        return 1.0, 0.0
    low, high = float(counts.min()), float(counts.max())
    half_span, middle = high / 2 - low / 2, high / 2 + low / 2
    # Values from text often have a fixed number of decimals, and then fit exactly.
    for decimals in range(10):
        unit = 10**decimals
        if half_span * unit > limit - 1 and max(-low, high) * unit > limit:
            break
        if all(_has_decimals(some, unit) for some in (counts[:64], counts)):
            return 1 / unit, 0.0 if max(-low, high) * unit <= limit else round(middle, decimals)
    return half_span / limit or 1.0, middle


def _has_decimals(values: NDArray[np.float64], unit: int) -> bool:
    with np.errstate(over="ignore"):
        return bool((np.rint(values * unit) / unit == values).all())


def _without_a_field(record: Record) -> str:
    config = record.config
    facts = clock_fields(config)
    for name, time_ns in (("start", config.start_ns), ("trigger", config.trigger_ns)):
        facts[f"{name} nanoseconds"] = f"{time_ns % SECOND:09d}" if time_ns % 1000 else None
    return ", ".join(f"{name} {value}" for name, value in facts.items() if value is not None)
