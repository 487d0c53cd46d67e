"""`recorder analyze`."""

import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from recorder.cli.terminal import AsJson, warn
from recorder.core.errors import RecorderError, UsageError

if TYPE_CHECKING:
    from recorder.analysis.lines import Line
    from recorder.analysis.report import Summary
    from recorder.comtrade import Record

File = Annotated[Path, typer.Argument(metavar="FILE", help="A .cff, or a .cfg or its .dat.")]
Currents = Annotated[
    str | None, typer.Option(metavar="1,2,3", help="The currents of phases A, B and C.")
]
Voltages = Annotated[
    str | None, typer.Option(metavar="5,6,7", help="The voltages of phases A, B and C.")
]
Length = Annotated[
    str | None, typer.Option("--length", metavar="LENGTH", help="The line's length: 40km, 25mi.")
]
Z1 = Annotated[
    str | None,
    typer.Option(
        metavar="OHMS",
        help="The line's positive-sequence impedance, primary: 4.8+16j, 16.7@73, 0.12+0.4j/km.",
    ),
]
Z0 = Annotated[str | None, typer.Option(metavar="OHMS", help="Its zero-sequence impedance.")]
Radial = Annotated[bool, typer.Option("--radial", help="Only load lies beyond the line's far end.")]


def analyze(
    file: File,
    currents: Currents = None,
    voltages: Voltages = None,
    length: Length = None,
    z1: Z1 = None,
    z0: Z0 = None,
    radial: Radial = False,
    as_json: AsJson = False,
) -> None:
    """Summarise the fault in a COMTRADE record: which phases, how much current, for how long."""
    from recorder.analysis.summary import NO_PHASES

    _, summary = summarized(file, currents, voltages, lines_from(length, z1, z0, radial))
    if summary.reason == NO_PHASES:
        print(
            "hint: name the phases by number, as --currents 1,2,3 --voltages 5,6,7", file=sys.stderr
        )
    if as_json:
        print(json.dumps(summary.as_json(), indent=2))
        return
    encoding = sys.stdout.encoding or "utf-8"
    text = summary.text(len(summary.status_changes))
    print(text.encode(encoding, "replace").decode(encoding))


def summarized(
    file: Path, currents: str | None, voltages: str | None, lines: list["Line"]
) -> tuple["Record", "Summary"]:
    """Read a record and summarise it, with the options as they were typed."""
    from recorder import comtrade
    from recorder.analysis.summary import summarize

    amps, volts = channels_from(currents), channels_from(voltages)
    try:
        record = comtrade.read(file)
    except comtrade.ComtradeError as error:
        raise RecorderError(str(error)) from None
    summary = summarize(record, currents=amps, voltages=volts, lines=lines)
    warn(record.warnings)
    return record, summary


def channels_from(typed: str | None) -> list[str | int] | None:
    """Read channel numbers, which count from 1, as positions, which count from 0; or names."""
    if typed is None:
        return None
    parts = re.split(r"[,;\s]+" if re.fullmatch(r"[\d,;\s]*", typed) else ",", typed.strip())
    names = [part.strip() for part in parts if part.strip()]
    return [int(name) - 1 if name.isdecimal() and len(name) < 10 else name for name in names]


def lines_from(length: str | None, z1: str | None, z0: str | None, radial: bool) -> list["Line"]:
    from recorder.analysis.lines import Line, parse_impedance, parse_length

    if (length, z1, z0) == (None, None, None) and not radial:
        return []
    if length is None or z1 is None or z0 is None:
        raise UsageError("a distance needs all of --length, --z1 and --z0.")
    option = "--length"
    try:
        size = parse_length(length)
        option = "--z1"
        positive = parse_impedance(z1, *size)
        option = "--z0"
        return [Line("the line", *size, positive, parse_impedance(z0, *size), radial=radial)]
    except ValueError as error:
        raise UsageError(f"{option}: {error}.") from None
