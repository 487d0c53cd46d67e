"""What the words of a header mean: a name and a unit, the time, or a count of rows."""

import re

from recorder.comtrade.csv.cells import NANOSECONDS, is_missing
from recorder.comtrade.csv.formulas import FORMULA

_UNIT = re.compile(
    r"[\[(].*[\])]|[numµμkKM]?(?:s|V|A|W|VA|var|Hz)|sec(?:ond)?s?|volts?|amp(?:ere)?s?|watts?|pu"
    r"|deg|[-%°]|sequence",
    re.IGNORECASE,
)
# What oscilloscopes write in the row of units where a column has none.
_NO_UNIT = ("value", "unknown")
_BRACKETED = re.compile(r"(.*?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|（([^（）]*)）)", re.DOTALL)
# "C1 in V", "CH1V" and "Ua/kV". A bare "/A" may be a phase, unless the name has its own.
_UNIT_BEHIND = (
    re.compile(r"(.*?) ?\bin ([numµμkM]?(?:s|V|A|W))"),
    re.compile(r"(CH\d)([VAW])"),
    re.compile(r"(.+?) ?/ ?([mµμkM]?V|[mµμk]A)"),
    re.compile(r"([Ii]_?(?:[abcnABCN]|L[123])) ?/ ?(A)"),
)
# In v(out) or I(R1), as circuit simulators write, the bracket holds a node and not a unit.
_PROBE = re.compile(
    r"(?:([vViI])\((?![km]?[VA]\)|pu\))|I[bcdegsx]\((?=[JMQUXZjmquxz]\w*[\d:]))[^()]+\)"
)
_TIME = re.compile(
    r"(?:t|(?:date|rel(?:ative)?|elapsed)?[ _]?time(?:[ _]?stamp)?|zeit|temps|tiempo|tempo|čas"
    r"|время|时间|時間|domain|x-axis|x_value|tout|seconds?)(?:(?:[ _/,]+(?:in )?)(\w+))?",
    re.IGNORECASE,
)
_COUNTER = re.compile(
    r"n|#|no\.?|nr\.?|index|idx|step|row|points?|seq(?:uence)?"
    r"|sample(?:s|[ _]?(?:number|index|no\.?|#))?",
    re.IGNORECASE,
)
_LONGEST_TITLE = 256


def name_and_unit(title: str, unit: str = "") -> tuple[str, str]:
    """Split a title, given the cell below it in a row of units. A unit of "-" is kept."""
    title = title.strip()[:_LONGEST_TITLE]
    title = title[1:] if title.startswith("'") and FORMULA.match(title) else title
    unit = "" if unit.lower() in _NO_UNIT else unit.strip("[]() ")
    if probe := _PROBE.fullmatch(title):
        return title, unit.strip("-") or ("V" if probe[1] in ("v", "V") else "A")
    for pattern in (_BRACKETED, *_UNIT_BEHIND):
        if match := pattern.fullmatch(title):
            inner = match[match.lastindex or 0].strip()
            return (match[1], inner) if unit in ("", "-", inner) else (title, unit)
    return title, unit


def time_suffix(name: str) -> str | None:
    """Return what follows the word for time in a name, as "ms" in "t_ms"; None for other names."""
    match = _TIME.fullmatch(name)
    return (match[1] or "") if match else None


def is_time(title: str) -> bool:
    """Tell whether a title can be nothing but that of the times."""
    suffix = time_suffix(name_and_unit(title.lstrip("#% "))[0])
    return suffix is not None and (not suffix or suffix.lower() in NANOSECONDS)


def is_counter(name: str) -> bool:
    return bool(_COUNTER.fullmatch(name))


def are_units(cells: list[str]) -> bool:
    filled = [cell.strip() for cell in cells if not is_missing(cell)]
    return 2 * sum(bool(_UNIT.fullmatch(cell[:_LONGEST_TITLE])) for cell in filled) >= len(
        [cell for cell in filled if cell.lower() not in _NO_UNIT]
    )
