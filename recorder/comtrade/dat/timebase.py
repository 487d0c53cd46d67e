"""When each sample was taken: from the rates, or from the time stamps (C37.111-2013, 7.4.7)."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.table import Table, row_blocks
from recorder.comtrade.errors import ComtradeError, Log
from recorder.comtrade.model import Config, Rate

#: About 146 years. Sums and differences of such times still fit 64 bits.
MAX_SPAN_NS = 2**62
_WRAP = 2**32


@dataclass(frozen=True)
class Timing:
    """Rates that end with the last row, the times, and the stamps where they say otherwise."""

    rates: tuple[Rate, ...]
    times_ns: NDArray[np.int64]
    stamps_ns: NDArray[np.int64] | None = None


def rate_times(rates: tuple[Rate, ...]) -> NDArray[np.int64]:
    """Return the time of each sample. A step has the rate of the sample that it ends on."""
    times = np.zeros(rates[-1].end_sample, np.int64)
    done, elapsed = 1, 0.0
    for rate in rates:
        steps = max(0, rate.end_sample - done)
        if elapsed + steps * 1e9 / rate.hz > MAX_SPAN_NS:
            raise ComtradeError(f"at {rate.hz:g} Hz the record would last over a century")
        for rows in row_blocks(steps, 2):
            block = np.arange(rows.start + 1.0, rows.stop + 1.0)
            block *= 1e9 / rate.hz
            block += elapsed + 0.5
            times[done + rows.start : done + rows.stop] = block
        done, elapsed = done + steps, elapsed + steps * 1e9 / rate.hz
    return times


def stamp_unit_ns(config: Config) -> float:
    return config.timemult * (1 if config.nanosecond_stamps else 1000)


def elapsed_stamps(table: Table, config: Config) -> NDArray[np.float64]:
    """Return the stamps in nanoseconds from the first row, carried past the end of 32 bits."""
    stamps: NDArray[np.float64] = table.stamps - table.stamps[0]
    falls = np.flatnonzero(stamps[1:] < stamps[:-1])
    wraps = falls[stamps[falls] - stamps[falls + 1] > _WRAP / 2]
    if len(wraps):
        stamps += _WRAP * np.searchsorted(wraps, np.arange(len(stamps))).astype(np.int64)
    with np.errstate(over="ignore", invalid="ignore"):
        stamps *= stamp_unit_ns(config)
    return stamps


def first_disagreement(table: Table, config: Config, times_ns: NDArray[np.int64]) -> int | None:
    """Return the first row whose stamp is further from its time than rounding explains."""
    unit = stamp_unit_ns(config)
    # A rate is often written to six digits, and a stamp may be cut off instead of rounded.
    slack = 1.5 * max(unit, 1000) + 1e-5 * float(times_ns[-1])
    for rows in row_blocks(len(table), 2):
        with np.errstate(over="ignore", invalid="ignore"):
            error = (table.stamps[rows] - table.stamps[0]) * unit - times_ns[rows]
        if (np.abs(error, out=error) > slack).any():
            off = np.abs(elapsed_stamps(table, config) - times_ns) > slack
            return int(np.argmax(off)) if off.any() else None
    return None


def fitted_rates(rates: tuple[Rate, ...], rows: int, log: Log) -> tuple[Rate, ...]:
    """Return the rates with ends that match the rows which are really there."""
    ends = [rate.end_sample for rate in rates]
    if ends[-1] != rows and len(ends) > 1 and sum(ends) == rows:
        log.warn(None, "the CFG gives each rate's number of samples, not its last one; added up")
        ends = list(accumulate(ends))
    elif any(a > b for a, b in pairwise(ends)):
        log.fail(None, "the endsamp values of the CFG fall, so the rate of a sample is unknown")
        ends = list(accumulate(ends, max))
    elif ends[-1] != rows:
        log.warn(None, f"the CFG declares {ends[-1]} samples, but there are {rows}; read those")
    ends = [min(end, rows) for end in ends[:-1]] + [rows]
    spans = zip(rates, pairwise([0, *ends]), strict=True)
    return tuple(Rate(rate.hz, end) for rate, (start, end) in spans if end > start)


def time_rows(table: Table, config: Config, log: Log) -> Timing:
    """Time the rows of a DAT. The rates win over the stamps, as 7.4.7 advises."""
    numbers = table.numbers
    jumps = np.flatnonzero(np.diff(numbers) != 1)
    if len(jumps) and config.rates[0].hz:
        row = int(jumps[0]) + 1
        jump = f"sample {numbers[row]} follows sample {numbers[row - 1]}"
        if _has_lost_rows(table, config):
            log.warn(table.line(row), f"{jump}; rows are lost, and times follow the numbers")
            times = rate_times(config.rates)[numbers - 1]
            return Timing((Rate(0, len(table)),), times - times[0])
        log.warn(table.line(row), f"{jump}; rows are taken as consecutive all the same")

    rates = fitted_rates(config.rates, len(table), log)
    if rates[0].hz == 0:
        return Timing(rates, _stamp_times(table, config, log))
    times = rate_times(rates)
    if np.isnan(table.stamps[0]) or (len(table) > 1 and not table.stamps.any()):
        log.warn(table.line(0), "the time stamps are blank or zero; times follow the sample rate")
    elif (odd := first_disagreement(table, config, times)) is not None:
        stamps = elapsed_stamps(table, config)
        log.warn(
            table.line(odd),
            f"from sample {odd + 1} the time stamps disagree with the sample rate (they span "
            f"{stamps[-1] / 1e9:.7g} s, the rate {times[-1] / 1e9:.7g} s); times follow the rate",
        )
        if (np.abs(stamps) < MAX_SPAN_NS).all():
            return Timing(rates, times, np.rint(stamps).astype(np.int64))
    return Timing(rates, times)


def _has_lost_rows(table: Table, config: Config) -> bool:
    """Tell whether the numbers rise to the declared last sample, leaving some out."""
    numbers, ends = table.numbers, [rate.end_sample for rate in config.rates]
    plausible = numbers[0] >= 1 and int(numbers[-1]) == ends[-1] < 100 * len(table)
    return bool(plausible and ends == sorted(ends) and (numbers[1:] > numbers[:-1]).all())


def _stamp_times(table: Table, config: Config, log: Log) -> NDArray[np.int64]:
    stamps = elapsed_stamps(table, config)
    steps = np.diff(stamps, prepend=0)
    for bad, cause in (
        (np.isnan(stamps), "has no time stamp"),
        (steps < 0, "is stamped before the one ahead of it"),
        (stamps > MAX_SPAN_NS, "is stamped over a century after the first"),
    ):
        if bad.any():
            row = int(np.argmax(bad))
            log.fail(table.line(row), f"sample {row + 1} {cause}, and the CFG gives no sample rate")
            return np.zeros(len(table), np.int64)
    if len(table) > 1 and stamps[-1] == 0:
        log.fail(table.line(0), "all time stamps are the same, and the CFG gives no sample rate")
    elif not steps[1:].all():
        row = int(np.argmin(steps[1:])) + 1
        log.warn(table.line(row), f"sample {row + 1} has the same time stamp as the one before")
    if table.stamps[0]:
        log.warn(table.line(0), "the first time stamp is not 0; times count from it")
    return np.rint(stamps).astype(np.int64)
