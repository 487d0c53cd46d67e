"""`recorder status`, `trigger`, `list` and `export`: a recorder's state, and what it has stored."""

import json
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from recorder.cli.fault_columns import FaultFilter, distance_text, stored_circuits, type_text
from recorder.cli.printing import print_json_list, printable
from recorder.cli.run import ConfigPath
from recorder.cli.terminal import AsJson, argument, option, progress_bars, reading
from recorder.core.errors import RecorderError, UsageError

if TYPE_CHECKING:
    from recorder.config.place import Place

TIME_HELP = "ISO 8601, such as 2026-03-01T12:00:00Z; without an offset, as the files are stamped."


class Kind(StrEnum):
    event = "event"
    archive = "archive"


def _place(config: Path) -> "Place":
    from recorder.config.place import load_place

    return load_place(config)


def _ask(config: Path, request: str) -> dict[str, Any]:
    from recorder.control import ask, socket_path

    storage = _place(config).storage
    return ask(socket_path(storage.path, storage.socket), request)


def typed_span(
    place: "Place", start: str | None, end: str | None
) -> tuple[datetime | None, datetime | None]:
    """Read --from and --to."""
    with reading("--from"):
        since = None if start is None else place.typed_time(start)
    with reading("--to"):
        return since, None if end is None else place.typed_time(end)


def mounted_storage(place: "Place") -> Path:
    """Return the storage folder, unless its disk is away and it would pass for empty."""
    from recorder.core.mounts import Mount

    if not (mount := Mount(place.storage.path)).present():
        raise RecorderError(f"{place.storage.path}: nothing is mounted at {mount.point}. Mount it.")
    return place.storage.path


def status(config: ConfigPath, as_json: AsJson = False) -> None:
    """Show the state of the running recorder."""
    state = _ask(config, "status")
    if as_json:
        print(json.dumps(state, indent=2))
        return

    def pairs(values: dict[str, Any]) -> str:
        shown = ((key, f"({pairs(v)})" if isinstance(v, dict) else v) for key, v in values.items())
        return ", ".join(f"{key} {value}" for key, value in shown if value not in (None, ""))

    lines = [f"{state['device']} at {state['station']}, recorder {state['version']}"]
    for section, word in (("sources", "source"), ("interfaces", "interface")):
        lines += [f"{word} {name}: {pairs(values)}" for name, values in state[section].items()]
    for name, trigger in state["triggers"].items():
        states = (("true from the start", "true_from_start"), ("blind", "blind"))
        found = [
            f"{words} on {', '.join(trigger[key])}" for words, key in states if trigger.get(key)
        ]
        lines.append(f"trigger {name}: {'; '.join(found) or 'set'}")
    sections = (key for key in ("clock", "storage", "soe", "delivery", "log") if key in state)
    lines += [f"{key}: {pairs(state[key]) or 'none'}" for key in sections]
    lines += [f"ALARM {alarm}" for alarm in state["alarms"]] or ["No alarms."]
    print("\n".join(map(printable, lines)))


def trigger(config: ConfigPath) -> None:
    """Have the running recorder make a record now."""
    event = _ask(config, "trigger")
    print(f"Triggered at {event['time']}, event {event['id']}")


def list_records(
    config: ConfigPath,
    start: Annotated[str | None, option("--from TIME", TIME_HELP)] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME")] = None,
    trigger: Annotated[
        str | None, option("--trigger NAME", "Only what this trigger fired in.")
    ] = None,
    kind: Annotated[Kind | None, typer.Option(help="Only events, or only the archive.")] = None,
    types: Annotated[
        str | None, option("--type TYPES", "Such as A-G,B-G; or fault, unclear, swing.")
    ] = None,
    circuit: Annotated[
        str | None, option("--circuit NAME", "Only this line or source. May be a glob.")
    ] = None,
    min_distance: Annotated[
        str | None, option("--min-distance LENGTH", "Only faults at least this far: 10km.")
    ] = None,
    max_distance: Annotated[
        str | None, option("--max-distance LENGTH", "Only faults at most this far.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the stored records, oldest first. The recorder need not be running."""
    from recorder.storage.catalogue.index import Query
    from recorder.storage.catalogue.listing import stored_messages

    wanted = FaultFilter.typed(types, circuit, min_distance, max_distance)
    place = _place(config)
    span = typed_span(place, start or None, end or None)
    start_s, end_s = (each.timestamp() if each else None for each in span)
    if mounted_storage(place).exists():
        next(place.storage.path.iterdir(), None)  # an unreadable folder must not pass for empty
    query = Query(start_s, end_s, kind, trigger)
    found = filter(wanted.matches, stored_messages(place.storage.path, query))
    if as_json:
        print_json_list(found)
        return
    columns = "{:>5}  {:32}  {:>9}  {:24}  {:7}  {:12}  {:>9}  {}"
    print(
        columns.format(
            "No.", "Trigger time", "Seconds", "Cause", "Type", "Circuit", "Distance", "File"
        )
    )
    for m in found:
        causes = ", ".join(dict.fromkeys(cause["trigger"] for cause in m["causes"])) or m["kind"]
        summary, names = m.get("summary") or {}, stored_circuits(m)
        event = (m["fault_number"] or "", m["trigger"], f"{m['duration']:.3f}", causes)
        fault = (type_text(summary), names[0] if names else "", distance_text(summary))
        print(printable(columns.format(*event, *fault, m["file"])))


def export(
    config: ConfigPath,
    out: Annotated[Path, argument("OUT", "The .cff, .parquet or .csv to write.")],
    start: Annotated[str, option("--from TIME", TIME_HELP)],
    end: Annotated[str, option("--to TIME", "A sample at this time is left out.")],
    source: Annotated[
        str | None, option("--source NAME", "Needed if several are archived.")
    ] = None,
    channels: Annotated[
        list[str] | None,
        option("--channels NAMES", "Only these: names or globs, with commas between."),
    ] = None,
    force: Annotated[bool, option("--force", "Overwrite OUT.")] = False,
) -> None:
    """Cut one record or one table out of the archive."""
    from recorder.comtrade.frame_files import files_of, require_writer
    from recorder.storage.export import export as cut
    from recorder.storage.files.names import FOLDERS, Site
    from recorder.timing.scale import installed_time_scale
    from recorder.timing.zones import unix_ns

    place, scale = _place(config), installed_time_scale()
    start_ns, end_ns = (scale.from_unix(unix_ns(t)) for t in typed_span(place, start, end) if t)
    if end_ns <= start_ns:
        raise UsageError("--to must be later than --from.")
    if out.suffix.lower() not in (".cff", ".parquet", ".csv"):
        raise UsageError(
            f"{out}: an export is a .cff, a .parquet or a .csv. "
            "`recorder convert` makes other forms of a .cff."
        )
    require_writer(out.suffix)
    root = mounted_storage(place)
    if any(out.resolve().is_relative_to((root / name).resolve()) for name in FOLDERS.values()):
        raise UsageError(f"{out}: that folder is the recorder's own. Write the export elsewhere.")
    if not force and (existing := [file for file in files_of(out) if file.exists()]):
        raise RecorderError(f"{existing[0]}: exists already. Give --force to overwrite it.")
    names = (place.station, place.device, place.company)
    site = Site(*names, place.calendar(scale), place.storage.eof_marker)
    patterns = [name.strip() for names in channels or () for name in names.split(",")]
    with progress_bars() as stage:
        made = cut(root, site, (start_ns, end_ns), source, patterns, out, stage("Exporting"))
    print(
        f"{out}: {made['duration']:g} s from {made['start']}, "
        f"{made['missing_samples']} samples missing"
    )
