"""Locating a fault from the records of both ends, with the line's data given or found in them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from recorder.analysis.circuits import Choice
from recorder.analysis.lines import Line
from recorder.analysis.location.one_end import NoDistance
from recorder.analysis.stored_lines import stored_lines
from recorder.analysis.two_ends.locate import Answer, from_one_end, locate_between
from recorder.analysis.two_ends.terminal import read_terminal, reduce_record
from recorder.comtrade.record import Record
from recorder.core.errors import UsageError

#: The currents and the voltages that the user named for one end.
Channels = tuple[Choice | None, Choice | None]


def locate_records(
    a: Record,
    b: Record,
    line: Line | None = None,
    channels: tuple[Channels, Channels] = ((None, None), (None, None)),
) -> Answer:
    """Locate the first fault of two records. Raises UsageError if nothing describes the line."""
    stored = [[] if line else stored_lines(record) for record in (a, b)]
    known = [line] if line else stored[0] or stored[1]
    if not known:
        raise UsageError("neither record holds a line's data. Give --length, --z1 and --z0.")
    found, lacking = {}, []
    for end, record, own, named in zip("AB", (a, b), stored, channels, strict=True):
        lines = own or known[:1]
        if not own or any(named):
            lines = [replace(each, currents=None, voltages=None) for each in lines]
        if any(named) and len(lines) > 1:
            raise UsageError(f"{end} holds several lines. Give --length, --z1 and --z0 as well.")
        try:
            found[end] = _faulted(record, lines, named)
        except NoDistance as why:
            lacking.append(f"record {end} cannot be used: {why}")
    if not found:
        return Answer("unclear", "; ".join(lacking))
    ends = list(found) if stored[0] or not stored[1] else list(found)[::-1]
    line, phasors = found[ends[0]]
    if lacking:
        return from_one_end(line, ends[0], phasors, lacking[0])
    answer = locate_between(line, found["A"][1], found["B"][1])
    if all(stored) and abs(found["B"][0].z1 / line.z1 - 1) > 0.02:
        note = "the records give the line different impedances; A's is used"
        return replace(answer, notes=(*answer.notes, note))
    return answer


def _faulted(record: Record, lines: Sequence[Line], named: Channels) -> tuple[Line, dict[str, Any]]:
    """Return the line to which the fault adds most current, and its phasors."""
    found, failures = [], []
    for line in lines:
        try:
            phasors = reduce_record(record, line, currents=named[0], voltages=named[1])
        except NoDistance as why:
            failures.append(why)
            continue
        found.append((read_terminal(phasors).stage.added_amps, line, phasors))
    if not found:
        raise failures[0]
    return max(found, key=lambda each: each[0])[1:]
