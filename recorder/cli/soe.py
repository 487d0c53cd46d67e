"""`recorder soe`: the sequence of events."""

import sys
from io import TextIOWrapper
from typing import Annotated

from recorder.cli.operate import TIME_HELP, mounted_storage, typed_span
from recorder.cli.printing import printable
from recorder.cli.run import ConfigPath
from recorder.cli.terminal import AsJson, option, reading, warn
from recorder.core.errors import UsageError


def soe(
    config: ConfigPath,
    start: Annotated[str | None, option("--from TIME", TIME_HELP)] = None,
    end: Annotated[str | None, option("--to TIME", "A row at this time is left out.")] = None,
    channels: Annotated[
        list[str] | None,
        option(
            "--channels GLOBS", "Only these, as CHANNEL or SOURCE.CHANNEL, with commas between."
        ),
    ] = None,
    as_json: AsJson = False,
    as_csv: Annotated[bool, option("--csv", "Print CSV.")] = False,
) -> None:
    """List the sequence of events, oldest first. The recorder need not be running."""
    from recorder.config.place import load_place
    from recorder.soe import table
    from recorder.soe.query import Query, Reader, Stamps, globs, message

    if as_json and as_csv:
        raise UsageError("Give either --json or --csv.")
    place = load_place(config)
    span = typed_span(place, start, end)
    with reading("--from, --to"):
        query = Query(*span, globs(channels or ()))
    root, stamps = mounted_storage(place), Stamps.of(place)
    if not place.soe.enabled:
        warn(["`soe.enabled` is false, so no change is being logged."])
    lines = Reader(root, query, lambda warning: warn([warning])).lines()
    rows, wording = (message(line, stamps) for line in lines), table.Wording(place.soe.states)
    if isinstance(sys.stdout, TextIOWrapper):  # a system call for each row would double the time
        sys.stdout.reconfigure(write_through=False, line_buffering=False)
    if as_csv:
        table.write_csv(sys.stdout, rows, place.station, wording)
    elif as_json:
        sys.stdout.writelines(table.json_lines(rows))
    else:
        sys.stdout.writelines(f"{printable(line)}\n" for line in table.table_lines(rows, wording))
    sys.stdout.flush()
