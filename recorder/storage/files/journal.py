"""What must be known to finish a file whose writer has died: lines of JSON beside the data.

The first line describes the file. A later one is added whenever its causes, notes or time quality
change. Each is written twice, and ends with a tab and its CRC-32, so damage to one loses nothing.
If a power cut tore both, the line before them holds. Version 1 had neither copies nor checksums.
"""

import json
import zlib
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from fractions import Fraction
from functools import lru_cache
from typing import Any

from recorder.comtrade.model import AnalogChannel, DataType, StatusChannel
from recorder.core.block import Grid, Stream
from recorder.core.quality import CLOCK_FAULT, TimeQuality
from recorder.engine.commands import Cause, End, Layout, Note
from recorder.storage.files.names import Filing, Site
from recorder.timing.scale import TimeScale
from recorder.timing.zones import Calendar

VERSION = 2


@dataclass(frozen=True)
class Journal:
    site: Site
    filing: Filing
    head_bytes: int
    so_far: End


def opening_line(site: Site, filing: Filing, layout: Layout, head_bytes: int) -> str:
    grid, start_ns = layout.grid, layout.start_ns
    return _checked(
        {
            "version": VERSION,
            "head_bytes": head_bytes,
            "file": filing.name,
            "fault_number": filing.fault_number,
            "site": [site.station, site.device, site.company],
            "eof_marker": site.eof_marker,
            "local_stamps": site.calendar.local_stamps,
            "local_minutes": site.calendar.local_offset(start_ns) // timedelta(minutes=1),
            "id": layout.event_id,
            "kind": layout.kind,
            "start_tai_ns": start_ns,
            "start_unix_ns": site.calendar.scale.to_unix(start_ns),
            "trigger_ns": layout.trigger_ns - start_ns,
            "longest_ns": layout.longest_ns,
            "rate_hz": str(grid.rate_hz) if grid else None,
            "triggers": layout.triggers,
            "streams": [_stream(stream) for stream in layout.streams],
        },
        float,
    )


def _stream(stream: Stream) -> dict[str, Any]:
    channels = {key: [vars(c) for c in getattr(stream, key)] for key in ("analog", "status")}
    keys = ("source", "data_type", "frequency_hz", "about", "simulated", "derived", "keeps_names")
    played = {"input_file": stream.input_file} if stream.input_file else {}
    return {key: getattr(stream, key) for key in keys} | played | channels


def progress_line(so_far: End) -> str:
    causes, notes, start_ns = so_far.causes, so_far.notes, so_far.layout.start_ns
    return _progress_line(so_far.trigger_row, so_far.quality, causes, notes, start_ns)


@lru_cache(maxsize=4)  # an event's files of phasors have the same, and there may be hundreds
def _progress_line(
    row: int,
    quality: TimeQuality,
    causes: tuple[Cause, ...],
    notes: tuple[Note, ...],
    start_ns: int,
) -> str:
    return _checked(
        {
            "trigger_row": row,
            "quality": [quality.code, quality.basis, quality.leapsec],
            "causes": [vars(c) | {"time_ns": c.time_ns - start_ns} for c in causes],
            "notes": [[note.row, note.text] for note in notes],
        },
        int,
    )


def _checked(entry: dict[str, Any], number: type) -> str:
    text = json.dumps(entry, default=number)
    return f"\n{text}\t{zlib.crc32(text.encode()):08x}\n" * 2


def _intact_lines(text: str) -> list[str]:
    if text.startswith('{"version": 1,'):
        return text.split("\n")
    pairs = (line.partition("\t") for line in text.split("\n"))
    return [line for line, _, crc in pairs if crc == f"{zlib.crc32(line.encode()):08x}"]


def parse(text: str, scale: TimeScale) -> Journal:
    """Raise ValueError if not even the first line is whole, or it is of a later version."""
    first, *later = _intact_lines(text) or ["{}"]
    try:
        journal = _opening(json.loads(first), scale)
    except (KeyError, TypeError, ArithmeticError) as error:
        raise ValueError("its journal is damaged") from error
    for line in reversed(later):
        try:
            return replace(journal, so_far=_progress(json.loads(line), journal.so_far.layout))
        except (ValueError, KeyError, TypeError):
            continue
    return journal


def _opening(line: dict[str, Any], scale: TimeScale) -> Journal:
    if line["version"] > VERSION:
        raise ValueError("a later release began it")
    start_ns = line["start_tai_ns"]
    if scale.to_unix(start_ns) != line["start_unix_ns"]:  # the writer knew of another leap second
        start_ns = scale.from_unix(line["start_unix_ns"])
    streams = tuple(
        Stream(
            **stream
            | {
                "analog": tuple(AnalogChannel(**channel) for channel in stream["analog"]),
                "status": tuple(StatusChannel(**channel) for channel in stream["status"]),
                "data_type": DataType(stream["data_type"]),
            }
        )
        for stream in line["streams"]
    )
    layout = Layout(
        line["id"],
        line["kind"],
        streams,
        (0,) * len(streams),
        Grid(Fraction(line["rate_hz"]), start_ns) if line["rate_hz"] else None,
        start_ns,
        start_ns + line["trigger_ns"],
        line["longest_ns"],
        tuple(line["triggers"]),
    )
    zone = timezone(timedelta(minutes=line["local_minutes"]))
    station, device, company = line["site"]
    site = Site(
        station, device, company, Calendar(scale, zone, line["local_stamps"]), line["eof_marker"]
    )
    unknown = End(layout, 0, 0, TimeQuality(CLOCK_FAULT, "it had not been noted yet"))
    return Journal(site, Filing(line["file"], line["fault_number"]), line["head_bytes"], unknown)


def _progress(line: dict[str, Any], layout: Layout) -> End:
    causes = (Cause(**cause) for cause in line["causes"])
    return End(
        layout,
        0,
        line["trigger_row"],
        TimeQuality(*line["quality"]),
        tuple(replace(cause, time_ns=cause.time_ns + layout.start_ns) for cause in causes),
        tuple(Note(*note) for note in line["notes"]),
    )
