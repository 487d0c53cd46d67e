"""Suspicions that the waveforms raise about the CFG (test plan, 4.2)."""

import re

from recorder.comtrade.cfg.layout import Layout
from recorder.comtrade.conformity.rules import Report
from recorder.comtrade.cycles import opening_waves
from recorder.comtrade.errors import quoted
from recorder.comtrade.model import AnalogChannel
from recorder.comtrade.record import Record

_BASE_UNITS = {"V": ("V", 1), "KV": ("V", 1000), "A": ("A", 1), "KA": ("A", 1000)}

# No secondary circuit carries these for long, and no VT of such a ratio measures so little.
_MOST_SECONDARY = {"V": 1000, "A": 500}
_USUAL_SECONDARY_V = (40, 260)
_LEAST_VT_RATIO = 20


def check_signals(record: Record, layout: Layout, report: Report) -> None:
    config = record.config
    hz, peaks = opening_waves(record) or (0.0, {})
    if {hz, config.frequency_hz} == {50, 60} and layout.frequency:
        message = f"the line frequency is {config.frequency_hz:g} Hz, but the waveforms have {hz:g}"
        report.add("signal-frequency", layout.frequency.line, message)
    for n, counts in peaks.items():
        channel = config.analog[n]
        peak = abs(channel.a) * counts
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
