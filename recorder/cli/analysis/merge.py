"""`recorder merge`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from recorder.cli.analysis.locate import read_record
from recorder.cli.terminal import Force, argument, warn
from recorder.core.errors import UsageError


class Align(StrEnum):
    TIME = "time"
    FAULT = "fault"


def merge(
    files: Annotated[
        list[Path], argument("A B... OUT", "Two or more records, then a .cff or .cfg.")
    ],
    align: Annotated[
        Align, typer.Option(help="Go by the records' clocks, or make their faults begin together.")
    ] = Align.TIME,
    force: Force = False,
) -> None:
    """Put several records on one time axis, as one record."""
    from recorder.analysis.merge import merge_records
    from recorder.cli.conversion.outputs import check_target
    from recorder.comtrade.reader import failures_of
    from recorder.comtrade.writer import conform, write_conformed

    *sources, target = files
    if len(sources) < 2 or target.suffix.lower() not in (".cff", ".cfg"):
        raise UsageError("give two or more records, and then a .cff or .cfg to write.")
    records = [(source.name, read_record(source)) for source in sources]
    siblings = {each for source in sources for each in (source, source.with_suffix(".cfg"))}
    check_target(siblings, target, force)
    with failures_of(target):
        merged = conform(merge_records(records, by_fault=align is Align.FAULT), target)
        written = write_conformed(merged, target)
    warn(merged.warnings)
    print(*written, sep="\n")
