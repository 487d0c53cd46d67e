"""What every text section must keep to: its encoding and its line ends (C37.111-2013, 4)."""

import re

from recorder.comtrade.conformity.rules import Report
from recorder.comtrade.container.parts import Part
from recorder.comtrade.text import CONTROL_CODES, decode, split_lines, unicode_form


def check_encoding(part: Part, report: Report) -> None:
    """Report a byte-order mark, or UTF-16, at the start of a part."""
    encoding, mark = unicode_form(part.read(0, 512)) or ("utf-8", 0)
    if encoding != "utf-8":
        report.add("text-encoding", part.first_line, f"the text is {encoding}, not ASCII or UTF-8")
    elif mark:
        message = "the text starts with a byte-order mark, which some readers take for data"
        report.add("text-byte-order-mark", part.first_line, message)


def checked_text(part: Part, revision: int, report: Report, marker_rule: str) -> str:
    """Return the text of a CFG, INF or HDR without an end marker, which breaks `marker_rule`."""
    check_encoding(part, report)
    decoded = decode(part.text_bytes())
    text = decoded.text.rstrip("\x1a")
    lines = list(enumerate(split_lines(text), part.first_line))
    if text != decoded.text:
        report.add(marker_rule, part.first_line + len(lines), "the text ends with the byte 0x1A")
    foreign = next((number for number, line in lines if not line.isascii()), None)
    if decoded.guessed:
        message = f"the text is not ASCII or UTF-8; it looks like {decoded.encoding}"
        report.add("text-encoding", foreign, message)
    elif foreign and revision < 2013:
        report.add("text-not-ascii", foreign, "UTF-8 was first allowed in 2013")
    for number, line in lines:
        if control := CONTROL_CODES.search(line):
            rule = marker_rule if control[0] == "\x1a" else "text-control-character"
            report.add(rule, number, f"the line holds the control code 0x{ord(control[0]):02X}")
    return text


def check_line_ends(text: str, first_line: int, report: Report) -> None:
    """Report, once, the lines that do not end with CR/LF."""
    ends = re.findall(r"\r{0,3}\n|\r|(?<=[^\r\n])\Z", text)
    odd = [number for number, end in enumerate(ends, first_line) if end != "\r\n"]
    if odd:
        report_line_ends(odd[0], len(odd), report)


def report_line_ends(first: int, count: int, report: Report) -> None:
    others = f", nor do {count - 1} later ones" if count > 1 else ""
    report.add("line-end", first, f"the line does not end with CR/LF{others}")
