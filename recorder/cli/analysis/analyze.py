"""`recorder analyze`."""

import json
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from recorder.cli.printing import print_json_list, printable
from recorder.cli.terminal import AsJson, argument, option, warn
from recorder.core.errors import RecorderError, UsageError

if TYPE_CHECKING:
    from recorder.analysis.report import Summary
    from recorder.analysis.two_ends.records import Channels
    from recorder.cli.analysis.options import AnalysisOptions

File = Annotated[Path, argument("FILE", "A .cff, or a .cfg or its .dat.")]
Currents = Annotated[str | None, option("--currents 1,2,3", "The currents of phases A, B and C.")]
Voltages = Annotated[str | None, option("--voltages 5,6,7", "The voltages of phases A, B and C.")]
Length = Annotated[str | None, option("--length LENGTH", "The line's length: 40km, 25mi.")]
Z1 = Annotated[
    str | None,
    option(
        "--z1 OHMS",
        "The line's positive-sequence impedance, primary: 4.8+16j, 16.7@73, 0.12+0.4j/km.",
    ),
]
Z0 = Annotated[str | None, option("--z0 OHMS", "Its zero-sequence impedance.")]
Radial = Annotated[bool, option("--radial", "Only load lies beyond the line's far end.")]


def analyze(
    files: Annotated[
        list[Path], argument("FILE_OR_FOLDER...", "Records, or folders to search for them.")
    ],
    currents: Currents = None,
    voltages: Voltages = None,
    length: Length = None,
    z1: Z1 = None,
    z0: Z0 = None,
    radial: Radial = False,
    as_json: AsJson = False,
    as_csv: Annotated[bool, option("--csv", "Print a row of CSV for each.")] = False,
) -> None:
    """Summarise the fault in a COMTRADE record, or give a row for each of many records."""
    from recorder.cli.analysis.options import AnalysisOptions
    from recorder.cli.batch import find_records

    if as_json and as_csv:
        raise UsageError("--json cannot go with --csv. Leave one out.")
    options = AnalysisOptions(length, z1, z0, radial, phases_from(currents, voltages))
    records = find_records(files)
    if not records:
        raise RecorderError(f"{files[0]}: it holds no .cff, .cfg or zipped record.")
    if len(files) == len(records) == 1 and not (as_csv or files[0].is_dir()):
        record, summary = options.read(files[0])
        warn(record.warnings)
        _print_one(summary, as_json)
    else:
        _print_many(partial(_as_json, options), records, as_json, as_csv)


def _print_one(summary: "Summary", as_json: bool) -> None:
    from recorder.analysis.summary import NO_PHASES

    if summary.reason == NO_PHASES:
        print(
            "hint: name the phases by number, as --currents 1,2,3 --voltages 5,6,7", file=sys.stderr
        )
    if as_json:
        print(json.dumps(summary.as_json(), indent=2))
    else:
        print(summary.text(len(summary.status_changes)))


def _print_many(
    job: Callable[[Path], dict[str, Any]], records: list[Path], as_json: bool, as_csv: bool
) -> None:
    from recorder.cli.analysis.rows import print_csv, print_table
    from recorder.cli.batch import Failure, run_each

    failures: list[str] = []

    def entries() -> Iterator[dict[str, Any]]:
        for record, result in run_each(job, records, "Analysing"):
            if isinstance(result, Failure):
                failures.append(printable(f"{record}: {result.reason}"))
                result = {"error": result.reason}
            yield {"file": str(record), **result}

    show = print_json_list if as_json else print_csv if as_csv else print_table
    # While there is a progress bar, it takes what is printed to standard error.
    show(list(entries()) if sys.stderr.isatty() else entries())
    if failures:
        count = f"{len(failures)} of {len(records)} records could not be analysed."
        raise RecorderError("\n".join([*failures, count]))


def _as_json(options: "AnalysisOptions", file: Path) -> dict[str, Any]:
    record, summary = options.read(file)
    return summary.as_json() | {"warnings": list(record.warnings)}


def phases_from(currents: str | None, voltages: str | None) -> "Channels":
    return channels_from(currents), channels_from(voltages)


def channels_from(typed: str | None) -> list[str | int] | None:
    """Read channel numbers, which count from 1, as positions, which count from 0; or names."""
    if typed is None:
        return None
    parts = re.split(r"[,;\s]+" if re.fullmatch(r"[\d,;\s]*", typed) else ",", typed.strip())
    names = [part.strip() for part in parts if part.strip()]
    return [int(name) - 1 if name.isdecimal() and len(name) < 10 else name for name in names]
