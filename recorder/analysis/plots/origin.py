"""A summary's times as plots show them: the spans of its faults, and counted from the trigger."""

import re

from recorder.analysis.report import Summary
from recorder.comtrade.record import Record

# A summary writes an instant after one of these words, and a duration after none of them.
_INSTANT = re.compile(r"\b(at|from|to|about) (\d+\.(\d+)) s\b")


def trigger_s(record: Record) -> float:
    return (record.config.trigger_ns - record.config.start_ns) / 1e9


def origin_of(record: Record) -> tuple[float, str]:
    """Return the time that counts as 0, and its name: the trigger, if the record holds it."""
    trigger = trigger_s(record)
    inside = 0 <= trigger <= record.times_ns[-1] / 1e9
    return (trigger, "trigger") if inside else (0.0, "first sample")


def counted_from(origin_s: float, text: str, summary: Summary) -> str:
    """Return text of a summary with each instant counted from another origin, and as exact."""

    def moved(match: re.Match[str]) -> str:
        decimals, began = len(match[3]), summary.inception or 0
        # Rounded twice, the inception could differ in its last digit from the same time elsewhere.
        seconds = (began if f"{began:.{decimals}f}" == match[2] else float(match[2])) - origin_s
        if decimals < 3:
            return f"{match[1]} {seconds:+z.{decimals}f} s"
        return f"{match[1]} {1000 * seconds:+z.{decimals - 3}f} ms"

    return _INSTANT.sub(moved, text)


def fault_spans(summary: Summary, duration: float) -> list[tuple[float, float]]:
    """Return the start and end of each fault. One that is not cleared lasts to `duration`."""
    if summary.inception is None:
        return []
    first = summary.inception, summary.duration or summary.duration_at_least
    faults = [first, *((each.inception, each.duration) for each in summary.later_faults)]
    return [(start, min(start + (lasting or duration), duration)) for start, lasting in faults]
