"""The checks of a CFF's frame (test plan, 6)."""

import re
from dataclasses import replace

from recorder.comtrade.conformity.check_text import check_encoding, report_line_ends
from recorder.comtrade.conformity.rules import Report
from recorder.comtrade.container import cff
from recorder.comtrade.container.parts import Frame, Part
from recorder.comtrade.errors import quoted
from recorder.comtrade.model import DataType

_SEPARATOR = re.compile(rb"--- file type: (?:CFG|INF|HDR|DAT ASCII|DAT BINARY: ?\d+) ---")


def check_frame(frame: Frame, sections: dict[str, Part], revision: int, report: Report) -> None:
    check_encoding(frame.stored, report)
    separators = frame.separators
    for separator in separators:
        if not _SEPARATOR.fullmatch(text := separator.text.rstrip(b"\r\n")):
            kind = "DAT ASCII" if separator.data_type in (None, "ASCII") else "DAT BINARY: <bytes>"
            due = f"--- file type: {kind if separator.section == 'DAT' else separator.section} ---"
            message = f'{quoted(text.decode(errors="replace"))} must read "{due}"'
            report.add("cff-separator", separator.line, message)
    if odd := [s.line for s in separators if not re.search(rb"[^\r]\r\n\Z", s.text)]:
        report_line_ends(odd[0], len(odd), report)
    if separators[0].start:
        report.add("cff-sections", 1, "the first line must be the separator of CFG")
    names = [separator.section for separator in separators]
    if tuple(names) != cff.SECTIONS:
        pairs = zip(separators, cff.SECTIONS, strict=False)
        line = next((s.line for s, due in pairs if s.section != due), separators[-1].line)
        message = f"the sections are {', '.join(names[:8])}; they must be CFG, INF, HDR, DAT"
        report.add("cff-sections", line, message)
    for name in ("INF", "HDR"):
        if name in sections and not sections[name].size:
            message = f"an absent {name} must be shown by a blank line"
            report.add("cff-empty-section", sections[name].first_line - 1, message)
    if frame.file.read(frame.file.size - 1) != cff.END_OF_FILE or (
        frame.trailer and not frame.trailer.size and names[-1] == "DAT"
    ):
        report.add("cff-end-of-file", None, "the file must end with the byte 0x1A, after the data")
    if revision < 2013:
        message = f"the CFG is of {revision}, and readers of that revision know no CFF"
        report.add("cff-revision", sections["CFG"].first_line, message)


def checked_data(frame: Frame, dat: Part, data_type: DataType, report: Report) -> Part:
    """Check the separator of DAT against the data, and return the data whatever it says."""
    separator = next(s for s in frame.separators if s.section == "DAT")
    is_text = data_type is DataType.ASCII
    if separator.data_type and (separator.data_type == "ASCII") != is_text:
        message = f"the separator says {separator.data_type}, but the CFG says {data_type}"
        report.add("cff-data-type", separator.line, message)
    trailer = frame.trailer
    if trailer and trailer.size <= 3 and not trailer.read().strip(cff.END_OF_FILE + b"\r\n"):
        return dat
    dat = replace(dat, size=dat.size + (trailer.size if trailer else 0))
    if not is_text and dat.read(max(0, dat.size - 1)) == cff.END_OF_FILE:
        dat = replace(dat, size=dat.size - 1)
    if separator.byte_count is not None:
        message = f"the separator counts {separator.byte_count} bytes, but there are {dat.size}"
        report.add("cff-byte-count", separator.line, message)
    return dat
