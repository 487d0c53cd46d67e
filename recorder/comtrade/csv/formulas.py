"""Keeps a name from running as a formula in a spreadsheet."""

import re

from recorder.comtrade.cfg.write import one_line

#: A spreadsheet runs a cell that starts like this as a formula. An apostrophe keeps it text.
FORMULA = re.compile(r"'*[=+\-@＝＋－＠]")


def text_cell(text: str) -> str:
    """Return text that a spreadsheet takes for one cell, and not for a formula."""
    # Where lists are separated by semicolons, a spreadsheet starts a new cell at each one.
    return not_a_formula(one_line(text).replace(";", " "))


def not_a_formula(cell: str) -> str:
    return "'" * bool(FORMULA.match(cell.lstrip())) + cell
