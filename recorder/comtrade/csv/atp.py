"""The table of time steps in a listing of ATP (a .lis file), or cut out of one.

Its header starts with "Step" and "Time". Each variable has an upper and perhaps a lower node, one
above the other. Header and rows wrap after ten variables, and messages stand between the rows.
The sentences above the header say how many variables are voltages, and how many are currents.
"""

import re

from recorder.comtrade.csv.cells import decimal_mark, is_number
from recorder.comtrade.csv.table import MAX_COLUMNS, Shape
from recorder.comtrade.errors import ComtradeError, Log, listed, quoted

_HEADER = re.compile(r" *(?:Step {4,}Time|STEP {4,}TIME) {3,}(?=[^\s(\[])")
_NAME = re.compile(r"\S+(?: \S+)*")
_PHASE = re.compile(r"[ABC](?=-|$)")
_NAMES_INDENT = " " * 18
_CLASS = re.compile(r"(?:first|next|final) *(\d{1,6}) +output variables (.*)", re.IGNORECASE)
_POWERS = re.compile(r"branch power.*?\( *(\d{1,6}) +variables", re.IGNORECASE)
_END = re.compile(r"\||extrema of output|variable max|max(?:ima|imum)s? and min", re.IGNORECASE)
_STARTS_WITH_NUMBER = re.compile(r"\s*[-+]?[.,]?\d")


def unwrapped(text: str, lines: list[str], log: Log) -> tuple[list[str], Shape] | None:
    """Return the lines with each time step on one, and their shape; None for any other text."""
    if "Step    " not in text and "STEP    " not in text:
        return None
    headers = [n for n, line in enumerate(lines) if _HEADER.match(line) and "\t" not in line]
    if not headers or re.search(r"[(\[]", "".join(lines[headers[0] : headers[0] + 2])[:400]):
        return None
    if len(headers) > 1:
        cause = "a second table starts here; save each data case in a file of its own"
        raise ComtradeError(cause, line=headers[1] + 1)
    nodes, end = _nodes(lines, headers[0])
    if len(nodes) > MAX_COLUMNS:
        raise ComtradeError(f"{len(nodes):,} columns are too many: the limit is {MAX_COLUMNS:,}")
    steps = _steps(lines, end, len(nodes) + 2)
    if not steps:
        raise ComtradeError("no time step is printed below this header", line=headers[0] + 1)
    first_line, sample = next(iter(steps)), list(steps.values())[:100]
    if len(sample) > 1 and (stride := int(sample[1][0]) - int(sample[0][0])) > 1:
        log.warn(None, f"the listing has only one time step in {stride}; IOUT = 1 prints them all")
    names = ["-".join(pair).removesuffix("-").removesuffix("-TERRA") for pair in nodes]
    units = _units(lines[max(0, headers[0] - 12) : headers[0]], nodes, log)
    decimal = decimal_mark(((first_line, cell) for row in sample for cell in row), " ")
    table = ["\t".join(steps.get(line, ())) for line in range(1, max(steps) + 1)]
    titles = ["Step", "Time", *names]
    units = ["", "s", *units]
    return table, Shape("\t", decimal, first_line, titles, units, sample, phases=_phases(titles))


def _phases(names: list[str]) -> dict[int, str]:
    """Return the phase of each variable that has two more, with other letters ending its nodes."""
    known = set(names)
    return {
        column: phase
        for column, name in enumerate(names)
        if len(letters := set(_PHASE.findall(name))) == 1
        and all(_PHASE.sub(other, name) in known for other in "ABC")
        for phase in letters
    }


def _nodes(lines: list[str], header: int) -> tuple[list[tuple[str, str]], int]:
    """Return the upper and the lower node of each variable, and the position after the header."""
    nodes: list[tuple[str, str]] = []
    upper: list[int] = []
    for n in range(header, len(lines)):
        line = _HEADER.sub(lambda match: " " * len(match[0]), lines[n])
        names = {match.start(): match[0] for match in _NAME.finditer(line)}
        if names and n > header and (not line.startswith(_NAMES_INDENT) or '"' in line):
            return nodes, n
        if upper and names:
            for start, name in names.items():
                column = min(range(-len(upper), 0), key=lambda k: abs(upper[k] - start))
                nodes[column] = (nodes[column][0], name)
            upper = []
        else:
            upper = list(names)[:100]
            nodes += [(name, "") for name in names.values()]
    return nodes, len(lines)


def _steps(lines: list[str], start: int, width: int) -> dict[int, list[str]]:
    """Return the cells of each time step by the number of its first line."""
    steps: dict[int, list[str]] = {}
    row: list[str] = []
    last: list[str] = []
    for line, text in enumerate(lines[start:], start + 1):
        cells = text.split()
        if not row and not _STARTS_WITH_NUMBER.match(text):
            if _END.search(text[:400]):
                break
            if len(cells) < 3 or not all(map(is_number, cells[1:])):
                continue
        if not row:
            if not (cells[0].isascii() and cells[0].isdigit() and len(cells[0]) < 16):
                raise ComtradeError(f"{quoted(cells[0])} is not the number of a step", line=line)
            steps[line] = row
        elif len(text) - len(text.lstrip()) < 12 and cells:
            break
        row += cells
        if len(row) > width:
            break
        if len(row) == width:
            # The last step is printed twice if it also falls on the interval of printing.
            if row == last:
                steps.popitem()
            last, row = row, []
    if row:
        cause = f"this step has {len(row) - 2} value(s), but the header names {width - 2}"
        raise ComtradeError(cause, line=max(steps))
    return steps


def _units(above: list[str], nodes: list[tuple[str, str]], log: Log) -> list[str]:
    units: list[str] = []
    for match in filter(None, (_CLASS.search(line[:400]) for line in above)):
        words = match[2].lower()
        unit = "V" if "voltage" in words else "A" if "current" in words else ""
        units += [unit] * int(match[1])
    if len(units) != len(nodes):
        return [""] * len(nodes)
    # A branch's power is listed among the voltages and its energy among the currents.
    powers = sum(int(found[1]) for line in above if (found := _POWERS.search(line[:400])))
    if not powers:
        return units
    volts, amps = (
        {node for node, unit in zip(nodes, units, strict=True) if unit == wanted and node[1]}
        for wanted in "VA"
    )
    both = volts & amps
    other = {"V": "W", "A": "J"} if len(both) == powers else {}
    if not other:
        both = both or volts | amps
        names = listed(["-".join(pair) for pair in sorted(both)])
        log.warn(None, f"the listing does not say which of {names} are powers and energies")
    return [
        other.get(unit, "") if node in both else unit
        for node, unit in zip(nodes, units, strict=True)
    ]
