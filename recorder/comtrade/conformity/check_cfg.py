"""The checks of a CFG (test plan, 4 and 5.1)."""

import re
from itertools import pairwise

from recorder.comtrade.cfg import stamps
from recorder.comtrade.cfg.layout import Layout, Row, declared_counts, generation
from recorder.comtrade.cfg.read import data_type_named, day_comes_first, real
from recorder.comtrade.conformity.fields import FIELDS, LINES
from recorder.comtrade.conformity.rules import Report
from recorder.comtrade.errors import quoted
from recorder.comtrade.model import DataType

_UNIT = (
    r"(?:[pnuµμmckMGT]?(?:V|A|W|VA|var|VAr|VAR|Wh|varh|VAh|Ah|Hz|s|Ω|ohm|Ohm|S|F|H|J|N|Nm|Pa|bar"
    r"|m|g|K|T|Wb|rad|C)|pu|p\.u\.|%|°|°C|°F|deg|min|h|rpm|r|dB|NONE)"
)
_KNOWN_UNIT = re.compile(rf"{_UNIT}(?:[/·. ]{_UNIT})*(?: ?(?i:RMS|Peak))?")
_NAMED_PHASE = re.compile(r"(?:^|[^A-Za-z])[IUV]_?([ABCabc])$")


def judged_revision(layout: Layout) -> int:
    """Return the revision whose rules apply: the declared one, or else that of the layout."""
    year = layout.identity[layout.identity.used - 1] if layout.identity else ""
    if layout.identity and layout.identity.used > 2 and re.fullmatch(r"(19|20)[0-9]{2}", year):
        return generation(int(year))
    if layout.zone:
        return 2013
    return 1999 if layout.timemult or any(row.used > 10 for row in layout.analog) else 1991


def check_cfg(layout: Layout, report: Report) -> None:
    revision = judged_revision(layout)
    sound = _check_lines(layout, revision, report)
    _check_identity(layout, revision, report)
    _check_counts(layout, report)
    _check_channels(layout, sound, report)
    _check_rates(layout, sound, report)
    _check_stamps(layout, revision, report)
    if layout.frequency and real(layout.frequency[0] or "0") == 0:
        report.add("cfg-frequency-unset", layout.frequency.line, "the line frequency is not given")
    data_type = data_type_named(layout.file_type)
    if layout.file_type and revision < 2013 and data_type in (DataType.BINARY32, DataType.FLOAT32):
        message = f"{data_type} was first allowed in 2013, and this file is of {revision}"
        report.add("cfg-file-type-revision", layout.file_type.line, message)


def _check_lines(layout: Layout, revision: int, report: Report) -> set[int]:
    """Check each line and field by itself. Return the lines whose fields are in their places."""
    sound, padded, previous = set(), [], layout.last_line
    for role, names in LINES[2013].items():
        found = getattr(layout, role)
        rows: list[Row] = found if isinstance(found, list) else [found] if found else []
        if role not in LINES[revision]:
            for row in rows:
                report.add("cfg-line-extra", row.line, f"revision {revision} has no {names} line")
            continue
        if not rows and role not in ("analog", "status"):
            message = f"the {role.replace('_', ' ')} line ({LINES[revision][role]}) is missing"
            report.add("cfg-line-missing", previous, message)
        for row in rows:
            previous = row.line
            if _check_fields(row, role, revision, report):
                sound.add(row.line)
            if any(text != text.rstrip() for text in row.written):
                padded.append(row.line)
    for row in layout.blank:
        report.add("cfg-line-extra", row.line, "a blank line inside the CFG")
    for row in layout.extra:
        report.add("cfg-line-extra", row.line, "a line after the end of the CFG")
    if padded:
        message = f"spaces follow a field on {len(padded)} line(s); only leading ones are allowed"
        report.add("cfg-padding", padded[0], message)
    return sound


def _check_fields(row: Row, role: str, revision: int, report: Report) -> bool:
    labels = LINES[revision][role].split(",")
    written = [text.replace("\x1a", "") for text in row.written]
    if role in ("start", "trigger") and stamps.is_unset(row.text):
        report.add("cfg-time-unset", row.line, f"the {role} time is not given")
        return False
    if role == "identity" and len(written) in (2, 3):
        # The year may be absent, empty or given in any revision.
        labels = LINES[2013][role].split(",")[: len(written)]
    if len(written) != len(labels):
        message = f"{len(written)} field(s), where {len(labels)} are due: {','.join(labels)}"
        report.add("cfg-field-count", row.line, message)
        return False
    for label, text in zip(labels, written, strict=True):
        field = FIELDS[revision][label]
        if fault := field.fault(text):
            report.add(field.rule, row.line, fault, "7.4.5" if role == "status" else "")
    return True


def _check_identity(layout: Layout, revision: int, report: Report) -> None:
    if (row := layout.identity) is None:
        return
    for text, what in ((row[0], "station"), (row[1], "recording device")):
        if not text:
            report.add("cfg-unnamed", row.line, f"the {what} has no name")
    if row[2] == "2001":
        message = "2001 is the IEC edition of 1999; the standard lists only 1991, 1999 and 2013"
        report.add("cfg-revision-iec", row.line, message)
    elif row.used < 3 and revision != 1991:
        message = f"no revision year means 1991, but the layout is that of {revision}"
        report.add("cfg-revision-missing", row.line, message)


def _check_counts(layout: Layout, report: Report) -> None:
    declared = declared_counts(layout.counts)
    if layout.counts is None or declared is None:
        return
    line, total = layout.counts.line, real(layout.counts[0])
    if total is not None and total != sum(declared):
        message = (
            f"TT is {layout.counts[0]}, but {declared[0]}A and {declared[1]}D make {sum(declared)}"
        )
        report.add("cfg-channel-total", line, message)
    listed = (("analog", layout.analog), ("status", layout.status))
    for count, (kind, rows) in zip(declared, listed, strict=True):
        if count != len(rows):
            message = f"{count} {kind} channels are declared, but {len(rows)} are listed"
            report.add("cfg-channel-count", line, message)


def _check_channels(layout: Layout, sound: set[int], report: Report) -> None:
    first_use: dict[str, int] = {}
    for rows, clause in ((layout.analog, "7.4.4"), (layout.status, "7.4.5")):
        shift = 0.0
        for position, row in enumerate(rows, 1):
            # One skipped index is one finding, though it moves all that follow.
            if (index := real(row[0])) is not None and index - position not in (0, shift):
                message = f"channel {position} has the index {quoted(row[0])}"
                report.add("cfg-channel-index", row.line, message, clause)
                shift = index - position
            paired = position > 1 and rows is layout.analog and _one_phasor(rows[position - 2], row)
            if row[1] and first_use.setdefault(row[1], row.line) != row.line and not paired:
                message = f"{quoted(row[1])} also names the channel on line {first_use[row[1]]}"
                report.add("cfg-channel-name-repeated", row.line, message)
    for row in layout.analog:
        if row.line in sound:
            _check_analog(row, report)


def _one_phasor(first: Row, second: Row) -> bool:
    """Annex H has the two parts of a phasor share their name."""
    return first[1] == second[1] and first[2][-1:] + second[2][-1:] in ("ma", "ri")


def _check_analog(row: Row, report: Report) -> None:
    name, phase, unit = row[1], row[2].upper(), row[4]
    if 0 < len(unit) <= 32 and not unit[0].isdigit() and not _KNOWN_UNIT.fullmatch(unit):
        message = f"{quoted(unit)} is not a standard symbol such as V, kA or Hz, nor NONE"
        report.add("cfg-unit-unknown", row.line, message)
    named = _NAMED_PHASE.search(name)
    if named and phase in ("A", "B", "C") and named[1].upper() != phase:
        report.add("cfg-phase-label", row.line, f"{quoted(name)} is marked as phase {phase}")
    if real(row[5]) == 0:
        report.add("cfg-multiplier-zero", row.line, "a is 0, so every sample has the same value")
    low, high = real(row[8]), real(row[9])
    if low is not None and high is not None and low > high:
        report.add("cfg-range", row.line, f"min {row[8]} is above max {row[9]}")


def _check_rates(layout: Layout, sound: set[int], report: Report) -> None:
    rows = [row for row in layout.rates if row.line in sound]
    for before, row in pairwise(rows):
        if (real(row[1]) or 1e99) <= (real(before[1]) or 0):
            message = f"endsamp {row[1]} does not exceed {before[1]}; it is a sample's number"
            report.add("cfg-endsamp", row.line, message)
    if layout.nrates is None or (nrates := real(layout.nrates[0])) is None:
        return
    if layout.rates and max(nrates, 1) != len(layout.rates):
        message = f"nrates is {layout.nrates[0]}, but {len(layout.rates)} rate line(s) follow"
        report.add("cfg-nrates", layout.nrates.line, message)
    for row in rows:
        if (hz := real(row[0])) is not None and (hz == 0) != (nrates == 0):
            report.add("cfg-rate", row.line, "samp must be 0 if nrates is 0, and only then")


def _check_stamps(layout: Layout, revision: int, report: Report) -> None:
    dated = []
    for row in (layout.start, layout.trigger):
        if row is None or stamps.is_unset(row.text):
            continue
        # The date is judged by itself, so that a bad time does not hide a bad date.
        day = stamps.parse_stamp(f"{row[0]},00:00")
        if day and day.to_ns(True) is None and day.to_ns(False) is None:
            report.add("cfg-date", row.line, f"there is no date {quoted(row[0])}")
        elif day:
            dated.append((row, stamps.parse_stamp(row.text), day))
    usual = revision != 1991
    day_first = day_comes_first([stamp or day for _, stamp, day in dated], revision)
    for row, _, day in dated:
        if day.to_ns(usual) is None or (day_first != usual and day.first != day.second):
            order = "day/month" if usual else "month/day"
            message = f"{quoted(row[0])} has day and month reversed: {revision} writes {order}"
            report.add("cfg-date-order", row.line, message)
    times = [
        time for _, stamp, _ in dated if stamp and (time := stamp.to_ns(day_first)) is not None
    ]
    # An added leap second repeats second 59, so a later trigger can bear an earlier stamp.
    repeated = stamps.SECOND if layout.quality and layout.quality[1] == "1" else 0
    if len(times) == 2 and times[1] < times[0] - repeated:
        message = f"the trigger is {(times[0] - times[1]) / 1e9:.9g} s before the first sample"
        report.add("cfg-trigger-before-start", dated[1][0].line, message)
