"""The checks of an INF (test plan, 5.2)."""

import re
from dataclasses import replace

from recorder.comtrade.cfg.layout import Layout, Row
from recorder.comtrade.cfg.read import real
from recorder.comtrade.conformity.fields import FIELDS, LINES, Field, real_field, whole_field
from recorder.comtrade.conformity.rules import Report
from recorder.comtrade.errors import listed, quoted
from recorder.comtrade.inf import Entry, Section, heading_name, is_heading
from recorder.comtrade.text import split_lines

_MAX_BYTES = 65536
_HEADING = re.compile(r"\[[^\W\d_][^\s\[\]]* [^\s\[\]]([^\[\]]*[^\s\[\]])?\] *")
_PUBLIC = re.compile(r"Public (\w+?)(?:_#(\d{1,9}))?")
_NOTE = re.compile(r"Sample_number_Text_?#?(\d*)", re.IGNORECASE)
_EVENT_KINDS = "Fault, Unknown, Misoperation, Close, Trip, Reclose, Power Swing, Simulation"
_DISTANCE_UNITS = "Miles, kilometers, percent of line, percent of setting, Ohms"

_TEXT = Field("", "", _MAX_BYTES)
_REAL = real_field("", "")
_POSITIVE = whole_field("", "", 1, 9999999999)

# The entries of each public section in order, with their form or the CFG field that they repeat.
_RECORD_ENTRIES = {
    "Source": _TEXT,
    "Record_Information": _TEXT,
    "Location": _TEXT,
    **dict.fromkeys(("max_current", "min_current", "max_voltage", "min_voltage"), _REAL),
}
_EVENT_ENTRIES = {
    "Channel_number": _POSITIVE,
    **dict.fromkeys(("max_value", "min_value"), _REAL),
    **dict.fromkeys(("max_sample_number", "min_sample_number"), _POSITIVE),
}
_CHANNEL_ENTRIES = {"Channel_ID": "ch_id", "Phase_ID": "ph", "Monitored_Component": "ccbm"}
_ANALOG_ENTRIES = _CHANNEL_ENTRIES | {
    "Channel_Units": "uu",
    "Channel_Multiplier": "a",
    "Channel_Offset": "b",
    "Channel_Skew": "skew",
    "Range_Minimum_Limit_Value": "min",
    "Range_Maximum_Limit_Value": "max",
    "Channel_Ratio_Primary": "primary",
    "Channel_Ratio_Secondary": "secondary",
    "Data_Primary_Secondary": "PS",
}
_STATUS_ENTRIES = _CHANNEL_ENTRIES | {"Normal_State": "y"}

#: An entry that a section must have: its name, its form, and what the CFG says for it.
Due = tuple[str, Field, str | None]


def check_inf(text: str, first_line: int, layout: Layout, revision: int, report: Report) -> None:
    if (size := len(text.rstrip().encode())) > _MAX_BYTES:
        report.add("inf-size", first_line, f"{size} bytes are more than the 64K allowed")
    sections = _check_syntax(split_lines(text), first_line, report)
    numbers: dict[str, dict[int, int]] = {}
    declared_events = Entry(first_line, "", "0")
    for section in sections:
        if not section.name.startswith("Public "):
            continue
        public = _PUBLIC.fullmatch(section.name)
        kind, n = (public[1], int(public[2] or 0)) if public else ("", 0)
        due = _due_entries(kind, n, layout, max(revision, 1999))
        if due is None:
            message = f"the standard defines no section {quoted(section.name)}"
            report.add("inf-public-unknown", section.line, message)
            continue
        numbers.setdefault(kind, {})[n] = section.line
        _check_public(section, due, report)
        for entry in section.entries:
            _check_special(entry, report)
            if entry.name.lower() == "eventnotecount":
                declared_events = entry
    _check_numbering(numbers, declared_events, layout, report)


def _check_syntax(lines: list[str], first_line: int, report: Report) -> list[Section]:
    sections: dict[str, Section] = {}
    section, orphaned, spaced = None, False, False
    for number, line in enumerate(lines, first_line):
        text = line.strip()
        if text and line[0].isspace():
            report.add("inf-leading-space", number, "the line starts with a space")
        if text.startswith(";"):
            orphaned = orphaned or bool(_HEADING.fullmatch(text[1:].strip()))
            continue
        if is_heading(text):
            if section and not spaced:
                report.add("inf-heading-spacing", number, "no blank line comes before the heading")
            section, orphaned = _check_heading(text, number, sections, report), False
        elif text and (entry := _check_entry(line.lstrip(), number, report)):
            if orphaned:
                message = "the heading of this entry is commented out, and the entry is not"
                report.add("inf-commented-heading", number, message)
            elif section is None:
                report.add("inf-outside-section", number, "an entry comes before any heading")
            else:
                section.entries.append(entry)
        spaced = not text
    if not sections and not report.has("inf-outside-section") and any(map(str.strip, lines)):
        report.add("inf-outside-section", first_line, "there is not one section")
    return list(sections.values())


def _check_heading(text: str, number: int, sections: dict[str, Section], report: Report) -> Section:
    section = Section(number, heading_name(text))
    if not _HEADING.fullmatch(text) or "Public" in section.name.split()[1:]:
        message = f"{quoted(text)} must be like [Public Name] or [Company Name], alone on its line"
        report.add("inf-heading", number, message)
    if (first := sections.setdefault(section.name.lower(), section)) is not section:
        report.add("inf-section-repeated", number, f"line {first.line} has the same heading")
    return section


def _check_entry(line: str, number: int, report: Report) -> Entry | None:
    name, equals, value = line.partition("=")
    if not equals or not re.fullmatch(r"\S{3,32}", name):
        message = f"{quoted(line)} must start with one word of 3 to 32 characters, then ="
        report.add("inf-entry", number, message)
    if value[:1].isspace() and real(value.partition(",")[0].strip()) is not None:
        report.add("inf-value-space", number, "a space comes between = and a number")
    return Entry(number, name.strip(), value.strip()) if equals else None


def _due_entries(kind: str, n: int, layout: Layout, revision: int) -> list[Due] | None:
    fields = FIELDS[revision]
    if (kind, bool(n)) == ("File_Description", False):
        return _description(layout, fields)
    if (kind, bool(n)) in (("Record_Information", False), ("Event_Information", True)):
        own = _EVENT_ENTRIES if n else _RECORD_ENTRIES
        return [(name, field, None) for name, field in own.items()]
    if kind not in ("Analog_Channel", "Status_Channel") or not n:
        return None
    role, entries = ("analog", _ANALOG_ENTRIES) if kind[0] == "A" else ("status", _STATUS_ENTRIES)
    rows: list[Row] = getattr(layout, role)
    labels, row = LINES[revision][role].split(","), rows[n - 1].fields if n <= len(rows) else ()
    in_cfg = dict(zip(labels, row, strict=True)) if len(row) == len(labels) else {}
    return [(name, fields[label], in_cfg.get(label)) for name, label in entries.items()]


def _description(layout: Layout, fields: dict[str, Field]) -> list[Due]:
    def at(row: Row | None, index: int = 0) -> str | None:
        return row[index] if row else None

    count = whole_field("", "", 0, 999999)
    stamp = Field(
        "", "", 29, f"(?:{fields['date'].pattern}), ?(?:{fields['time'].pattern})", "a CFG's stamp"
    )
    return [
        ("Station_Name", fields["station_name"], at(layout.identity)),
        ("Recording_Device_ID", fields["rec_dev_id"], at(layout.identity, 1)),
        ("Revision_Year", fields["rev_year"], at(layout.identity, 2)),
        ("Total_Channel_Count", fields["TT"], at(layout.counts)),
        ("Analog_Channel_Count", count, str(len(layout.analog))),
        ("Status_Channel_Count", count, str(len(layout.status))),
        ("Line_Frequency", fields["lf"], at(layout.frequency)),
        ("Sample_Rate_Count", fields["nrates"], at(layout.nrates)),
        *(
            (f"{name}_#{n}", fields[label], row[index])
            for n, row in enumerate(layout.rates, 1)
            for index, (name, label) in enumerate(
                (("Sample_Rate", "samp"), ("End_Sample_Rate", "endsamp"))
            )
        ),
        ("File_Start_Time", stamp, layout.start.text if layout.start else None),
        ("Trigger_Time", stamp, layout.trigger.text if layout.trigger else None),
        ("File_Type", fields["ft"], at(layout.file_type)),
        ("Time_Multiplier", fields["timemult"], at(layout.timemult)),
    ]


def _check_public(section: Section, due: list[Due], report: Report) -> None:
    wanted = {name.lower(): (field, in_cfg) for name, field, in_cfg in due}
    given = dict.fromkeys(e.name.lower() for e in section.entries if e.name.lower() in wanted)
    if absent := [name for name, _, _ in due if name.lower() not in given]:
        report.add("inf-public-entries", section.line, f"the section lacks {listed(absent)}")
    elif list(given) != list(wanted):
        report.add("inf-public-entries", section.line, "the entries are not in the defined order")
    for entry in section.entries:
        # An empty value is allowed everywhere: it stands for no text, or for zero (9.9).
        if entry.value and entry.name.lower() in wanted:
            field, in_cfg = wanted[entry.name.lower()]
            if _check_value(entry, entry.value, field, report) and not _agrees(entry.value, in_cfg):
                message = (
                    f"{entry.name} is {quoted(entry.value)}; the CFG has {quoted(in_cfg or '')}"
                )
                report.add("inf-differs-from-cfg", entry.line, message)


def _check_value(entry: Entry, text: str, field: Field, report: Report) -> bool:
    if fault := replace(field, label=entry.name).fault(text):
        report.add("inf-public-value", entry.line, fault)
    return fault is None


def _agrees(value: str, in_cfg: str | None) -> bool:
    if in_cfg is None or value.replace(", ", ",").lower() == in_cfg.lower():
        return True
    return real(value) is not None and real(value) == real(in_cfg)


def _check_special(entry: Entry, report: Report) -> None:
    """Check the public entries that hold several items, or that a section need not have."""
    name, items = entry.name.lower(), [item.strip() for item in entry.value.split(",")]
    word, allowed = "", ""
    if not entry.value:
        return
    if name == "record_information":
        word, allowed = items[0], _EVENT_KINDS
    elif name == "location":
        _check_value(entry, items[0], _REAL, report)
        word, allowed = "".join(items[1:2]), _DISTANCE_UNITS
    elif name == "eventnotecount":
        _check_value(entry, entry.value, whole_field("", "", 0, 999999), report)
    elif note := _NOTE.fullmatch(entry.name):
        _check_value(entry, items[0], _POSITIVE, report)
        if not re.fullmatch(r"0?[1-9]|[1-9][0-9]", note[1]) or len(items) < 2:
            message = "a note is numbered 1 to 99, and holds a sample number, a comma and text"
            report.add("inf-public-value", entry.line, message, "9.11.3")
    if word and word.lower() not in allowed.lower().split(", "):
        report.add("inf-public-vocabulary", entry.line, f"{quoted(word)} is not one of {allowed}")


def _check_numbering(
    numbers: dict[str, dict[int, int]], events: Entry, layout: Layout, report: Report
) -> None:
    found, count = sorted(numbers.get("Event_Information", {})), real(events.value or "0")
    if count is not None and (count != len(found) or found != list(range(1, len(found) + 1))):
        message = f"EventNoteCount is {count:g}, but the event sections are {found[:20] or 'none'}"
        report.add("inf-event-count", events.line, message)
    for kind, rows, clause in (
        ("Analog_Channel", layout.analog, "9.13.2"),
        ("Status_Channel", layout.status, "9.14.2"),
    ):
        lines = numbers.get(kind, {})
        if lines and sorted(lines) != list(range(1, len(rows) + 1)):
            message = f"there must be one {kind} section for each of channels 1 to {len(rows)}"
            report.add("inf-channel-sections", min(lines.values()), message, clause)
