"""Suspicions that the waveforms raise about the CFG (test plan, 4.2).

They rest on the first tenth of a second, which usually comes before the fault, and over which
50 Hz and 60 Hz are orthogonal.
"""

import re

import numpy as np

from recorder.comtrade.cfg_layout import Layout
from recorder.comtrade.conformity.rules import Report
from recorder.comtrade.cycles import fit_sine
from recorder.comtrade.errors import quoted
from recorder.comtrade.model import AnalogChannel
from recorder.comtrade.record import Record

_WINDOW_NS = 100_000_000
_CLEAN = 0.9
_BASE_UNITS = {"V": ("V", 1), "KV": ("V", 1000), "A": ("A", 1), "KA": ("A", 1000)}

# No secondary circuit carries these for long, and no VT of such a ratio measures so little.
_MOST_SECONDARY = {"V": 1000, "A": 500}
_USUAL_SECONDARY_V = (40, 260)
_LEAST_VT_RATIO = 20


def check_signals(record: Record, layout: Layout, report: Report) -> None:
    config = record.config
    samples = int(np.searchsorted(record.times_ns, _WINDOW_NS))
    seconds = record.times_ns[:samples] / 1e9
    # It takes two cycles, and four samples in each, to tell the two frequencies apart.
    if not config.analog or seconds[-1] < 0.04 or samples < 240 * seconds[-1]:
        return
    step = max(1, samples // 2000)
    counts = np.where(record.missing[:samples:step], 0, record.raw[:samples:step]).astype(float)
    counts = np.clip(counts, -1e100, 1e100)
    fits = {hz: fit_sine(seconds[::step], counts, hz) for hz in (50.0, 60.0)}
    clean = {hz: share > _CLEAN for hz, (_, share) in fits.items()}
    actual = max(clean, key=lambda hz: int(clean[hz].sum()))
    other = 110 - actual
    if (
        config.frequency_hz == other
        and layout.frequency
        and clean[actual].sum() > 2 * clean[other].sum()
    ):
        message = f"the line frequency is {other:g} Hz, but the waveforms are at {actual:g} Hz"
        report.add("signal-frequency", layout.frequency.line, message)
    for n in np.flatnonzero(clean[actual]).tolist():
        channel = config.analog[n]
        peak = abs(channel.a) * float(fits[actual][0][n])
        for rule, suspicion in (
            ("signal-primary-secondary", _wrong_side(channel, peak / 2**0.5)),
            ("signal-rms-scale", _scaled_as_rms(channel, peak)),
        ):
            if suspicion:
                report.add(rule, layout.analog[n].line, f"{quoted(channel.name)} {suspicion}")


def _wrong_side(channel: AnalogChannel, rms: float) -> str | None:
    unit, factor = _BASE_UNITS.get(channel.unit.upper(), ("", 0))
    ratio, level = channel.primary / channel.secondary, rms * factor
    if not channel.is_primary and unit and ratio > 1 and level > _MOST_SECONDARY[unit]:
        return f"is marked secondary, but {level:.4g} {unit} RMS looks like a primary value"
    low, high = _USUAL_SECONDARY_V
    is_neutral = re.search(r"(?i)[UV]_?[NE0O]\b", channel.name) or channel.phase.upper() == "N"
    if channel.is_primary and unit == "V" and ratio >= _LEAST_VT_RATIO and low < level < high:
        return None if is_neutral else f"is marked primary, but {level:.4g} V RMS looks secondary"
    return None


def _scaled_as_rms(channel: AnalogChannel, peak: float) -> str | None:
    if "RMS" in channel.unit.upper():
        return "has an RMS unit, but holds a waveform; its scale may be off by √2"
    unit, _ = _BASE_UNITS.get(channel.unit.upper(), ("", 0))
    rated = channel.primary if channel.is_primary else channel.secondary
    # A ratio of n:1 says nothing of the rated voltage.
    if unit == "V" and channel.secondary != 1:
        for rms in (rated, rated / 3**0.5):
            if abs(peak / rms - 1) < 0.03:
                return f"peaks at its rated RMS value, {rms:.4g} {channel.unit}; a may lack √2"
    return None
