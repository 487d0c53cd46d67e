"""`recorder soe`: the sequence of events."""

import sys
from datetime import datetime, tzinfo
from typing import Annotated

import typer

from recorder.cli.printing import printable
from recorder.cli.run import ConfigPath
from recorder.cli.terminal import AsJson, warn
from recorder.core.errors import RecorderError, UsageError

_TIME = "ISO 8601, such as 2026-03-01T12:00:00Z; without an offset, as the files are stamped."


def _moment(option: str, text: str | None, zone: tzinfo | None) -> datetime | None:
    from recorder.timing.zones import typed_time

    try:
        return None if text is None else typed_time(text, zone)
    except ValueError as error:
        raise UsageError(f"{option}: {error}") from None


def soe(
    config: ConfigPath,
    start: Annotated[str | None, typer.Option("--from", metavar="TIME", help=_TIME)] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="A row at this time is left out.")
    ] = None,
    channels: Annotated[
        list[str] | None,
        typer.Option(
            metavar="GLOBS", help="Only these, as CHANNEL or SOURCE.CHANNEL, with commas between."
        ),
    ] = None,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
) -> None:
    """List the sequence of events, oldest first. The recorder need not be running."""
    from recorder.config.load import load_place
    from recorder.core.mounts import Mount
    from recorder.soe import table
    from recorder.soe.query import Query, Reader, Stamps, globs, message

    if as_json and as_csv:
        raise UsageError("Give either --json or --csv.")
    place = load_place(config)
    root, stamps = place.storage.path, Stamps.of(place)
    span = _moment("--from", start, stamps.typed_zone), _moment("--to", end, stamps.typed_zone)
    try:
        query = Query(*span, globs(channels or ()))
    except ValueError as error:
        raise UsageError(f"--from, --to: {error}.") from None
    if not (mount := Mount(root)).present():
        raise RecorderError(f"{root}: nothing is mounted at {mount.point}. Mount it.")
    if not place.soe.enabled:
        warn(["`soe.enabled` is false, so no change is being logged."])
    lines = Reader(root, query, lambda warning: warn([warning])).lines()
    rows, wording = (message(line, stamps) for line in lines), table.Wording(place.soe.states)
    if as_csv:
        table.write_csv(sys.stdout, rows, place.station, wording)
    elif as_json:
        sys.stdout.writelines(table.json_lines(rows))
    else:
        sys.stdout.writelines(f"{printable(line)}\n" for line in table.table_lines(rows, wording))
