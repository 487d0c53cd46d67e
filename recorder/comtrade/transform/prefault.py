"""Synthetic pre-fault cycles ahead of a short record, so that a relay under test can settle."""

import math
from dataclasses import replace

import numpy as np

from recorder.comtrade.dat.timebase import rate_times
from recorder.comtrade.errors import ComtradeError, listed
from recorder.comtrade.inf import without_stale
from recorder.comtrade.limits import check_values
from recorder.comtrade.model import Config, Rate, StatusChannel
from recorder.comtrade.record import Record
from recorder.dsp.arrays import Floats
from recorder.dsp.phasor import fit_sine
from recorder.dsp.resample import bridged, interpolate
from recorder.dsp.rms import window_rms

MARKER = "SYNTHETIC"

# The true period is sought this far from the nominal one.
_SEARCH = 0.06
# Two cycles are alike if they differ by less than this share of their RMS value.
_ALIKE = 0.1
# Shares of a channel's variance that lie at the line frequency. The cleanest set the period.
_WAVEFORM_SHARE = 0.5
_CLEAN_SHARE = 0.98
_NEARLY_AS_CLEAN = 0.01


def add_prefault(record: Record, seconds: float) -> Record:
    """Return the record with at least `seconds` of copies of its first cycle ahead of it.

    The copies have the measured period, which need not be a whole number of samples, so the phase
    runs on without a step. The recorded samples and the trigger keep their times.
    """
    config = record.config
    if not config.frequency_hz:
        raise ComtradeError("the record has no line frequency; give it with --frequency")
    nominal = 1 / config.frequency_hz
    head = int(np.searchsorted(record.times_ns, 3 * nominal * 1e9)) + 3
    times = record.times_ns[:head] / 1e9
    if len(times) < 2 or times[-1] < nominal * (1 + _SEARCH):
        raise ComtradeError("the record is too short: it must start with a whole pre-fault cycle")
    steps = np.diff(times)
    hz = config.rates[0].hz or 1 / max(float(np.median(steps)), 1e-9)
    if hz < 4 * config.frequency_hz or not steps.all():
        raise ComtradeError(f"at {hz:g} Hz the record's first cycles hold no waveform to copy")
    values = bridged(times, record.raw[:head], record.missing[:head])
    period, notes = _period(times, values, config)

    cycles = math.ceil(min(seconds, 1e12) / period - 1e-6)
    count = math.ceil(cycles * period * hz - 1e-6)
    check_values(2 * (count + len(record)), len(config.analog) + len(config.status))
    wanted = np.arange(-count, 0) / hz % period
    wanted[period - wanted < 1e-9] = 0
    copies = interpolate(times, values, wanted)
    absent = record.missing[:head][times <= period].mean(axis=0) > 0.5
    raw = np.vstack([np.rint(copies) if record.raw.dtype.kind != "f" else copies, record.raw])
    if record.raw.dtype == np.float32:
        raw = raw.astype(np.float32)

    added = rate_times((Rate(hz, count + 1),))
    lead_ns = int(added[-1])
    rates = tuple(Rate(rate.hz, rate.end_sample + count) for rate in config.rates)
    channels, status = config.status, np.vstack([record.status[[0] * count], record.status])
    if not channels or channels[-1].name != MARKER:
        channels, status = (*channels, StatusChannel(MARKER)), np.pad(status, ((0, 0), (0, 1)))
    status[:count, -1] = True
    # The start keeps the resolution that it had, which moves no sample by more than 0.5 us.
    shift_ns = lead_ns if config.nanosecond_stamps else round(lead_ns, -3)
    stamps = record.stamps_ns
    if stamps is not None:
        stamps = np.concatenate([added[:-1].round(-3), stamps + round(lead_ns, -3)])
    return Record(
        config=replace(config, status=channels, rates=rates, start_ns=config.start_ns - shift_ns),
        raw=raw,
        missing=np.vstack([np.tile(absent, (count, 1)), record.missing]),
        status=status,
        times_ns=np.concatenate([added[:-1], record.times_ns + lead_ns]),
        stamps_ns=stamps,
        inf=without_stale(record.inf, samples_moved=True),
        hdr=f"{record.hdr}The first {count} samples ({lead_ns / 1e9:.6f} s) are synthetic, not "
        f"recorded: copies of the first recorded cycle, at {1 / period:.3f} Hz. The status channel "
        f"{MARKER} is 1 for them.\n",
        warnings=(*record.warnings, *notes),
    )


def _period(times: Floats, values: Floats, config: Config) -> tuple[float, list[str]]:
    """Return the shift that best lays the second cycle on the first, and what is doubtful."""
    nominal = 1 / config.frequency_hz
    first, second = times < nominal, (times >= nominal) & (times < 2 * nominal)
    fit = fit_sine(values[first].T, times[first], config.frequency_hz)
    size, share = np.maximum(np.abs(fit.phasor), 1e-30), fit.explained
    if not (share > _WAVEFORM_SHARE).any():
        return nominal, ["no channel starts with a line-frequency waveform; copied all the same"]
    # Half a cycle is enough to compare, and leaves more room before the fault.
    rows = np.flatnonzero((times < nominal / 2) & (times + nominal * (1 + _SEARCH) <= times[-1]))
    rows = rows[:: len(rows) // 200 + 1]

    def differences(period: float) -> Floats:
        change = interpolate(times, values, times[rows] + period) - values[rows]
        return window_rms(change.T) / size

    def mismatch(period: float) -> float:
        return float(np.median(differences(period)[share >= share.max() - _NEARLY_AS_CLEAN]))

    best, width = nominal, nominal * _SEARCH
    for _ in range(9):
        best, width = min(best + np.linspace(-width, width, 9), key=mismatch), width / 4
    if abs(best / nominal - 1) <= _SEARCH and mismatch(best) < _ALIKE:
        # Where the nominal period does as well, the copies can be exact.
        period = nominal if mismatch(nominal) <= 1.2 * mismatch(best) + 1e-6 else float(best)
        clean = fit_sine(values[second].T, times[second], 1 / period).explained > _CLEAN_SHARE
        moving = [
            config.analog[n].name for n in np.flatnonzero(clean & (differences(period) > 0.2))
        ]
        return period, [f"the copied cycle of {listed(moving)} is unlike the next"] * bool(moving)
    for hz in (50, 60):
        if abs(hz * nominal - 1) > _SEARCH and mismatch(1 / hz) < _ALIKE:
            cause = f"the line frequency is {config.frequency_hz:g} Hz, but the waveforms have {hz}"
            raise ComtradeError(f"{cause}; add --frequency {hz}")
    if config.trigger_ns - config.start_ns >= nominal * 1e9:
        return nominal, ["the first two cycles differ, so the copies have the nominal frequency"]
    raise ComtradeError(
        "the record starts with neither two steady cycles nor a whole one before the trigger, so "
        "there is no pre-fault cycle to copy"
    )
