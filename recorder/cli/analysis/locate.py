"""`recorder locate`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from recorder.cli.analysis.analyze import Z0, Z1, Length, phases_from
from recorder.cli.terminal import AsJson, argument, option, reading, warn
from recorder.core.errors import UsageError

if TYPE_CHECKING:
    from recorder.comtrade import Record

_Currents = Annotated[
    str | None, typer.Option(metavar="1,2,3", help="That end's currents of phases A, B and C.")
]
_Voltages = Annotated[str | None, typer.Option(metavar="5,6,7", help="That end's voltages.")]


def locate(
    a: Annotated[Path, argument("A", "The record of the end to measure from.")],
    b: Annotated[Path, argument("B", "The record of the other end.")],
    length: Length = None,
    z1: Z1 = None,
    z0: Z0 = None,
    b1: Annotated[
        str | None,
        option(
            "--b1 SIEMENS",
            "Its susceptance: 990uS, 3.3uS/km. Default: as the records show before the fault.",
        ),
    ] = None,
    series_capacitors: Annotated[
        bool, option("--series-capacitors", "The line has series capacitors.")
    ] = False,
    currents_a: _Currents = None,
    voltages_a: _Voltages = None,
    currents_b: _Currents = None,
    voltages_b: _Voltages = None,
    as_json: AsJson = False,
) -> None:
    """Locate a fault from the records of both ends of a line. They need no common clock."""
    from recorder.analysis.lines import parse_susceptance
    from recorder.analysis.two_ends.records import locate_records
    from recorder.cli.analysis.options import AnalysisOptions

    line = next(iter(AnalysisOptions(length, z1, z0).alone()), None)
    if line:
        with reading("--b1"):
            siemens = parse_susceptance(b1, line.length, line.unit) if b1 else 0.0
        line = replace(line, b1=siemens, series_capacitors=series_capacitors)
    elif b1 or series_capacitors:
        raise UsageError("--b1 and --series-capacitors need --length, --z1 and --z0.")
    named = phases_from(currents_a, voltages_a), phases_from(currents_b, voltages_b)
    answer = locate_records(read_record(a), read_record(b), line, named)
    print(json.dumps(answer.as_json(), indent=2) if as_json else answer.text())


def read_record(file: Path) -> "Record":
    from recorder import comtrade

    record = comtrade.read(file)
    warn(record.warnings)
    return replace(record, warnings=())
