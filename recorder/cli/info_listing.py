"""What `recorder info` says of a file that holds several records."""

from pathlib import Path
from typing import Any

from recorder.comtrade import ComtradeError
from recorder.comtrade.cfg.stamps import iso
from recorder.comtrade.container import parts, zipped
from recorder.comtrade.errors import counted
from recorder.comtrade.reader import failures_of, read_parts

#: The JSON object, and the tables that say the same.
Listing = tuple[dict[str, Any], list[list[tuple[str, ...]]]]


def of_pqdif(path: Path) -> Listing:
    from recorder.pqdif.reader import PlannedFile
    from recorder.pqdif.to_records import to_microseconds, zones

    opened = PlannedFile(path)
    observations: list[dict[str, Any]] = []
    for plan in opened.plans:
        each = plan.observation
        start, trigger = (
            None if time_ns is None else iso(to_microseconds(time_ns), zones(each, [])[0])
            for time_ns in (each.start_ns, each.trigger_ns)
        )
        records = [
            {
                "name": group.name,
                "type": group.quantity_type.lower(),
                "channels": [column.name for column in group.columns],
                "samples": len(group.timing.times_ns),
                "duration": int(group.timing.times_ns[-1]) / 1e9,
                "rates": [{"hz": r.hz, "end_sample": r.end_sample} for r in group.timing.rates],
            }
            for group in plan.groups
        ]
        observations.append(
            {
                **{"number": each.number, "name": each.name, "source": each.source.name},
                **{"start": start, "trigger": trigger, "channels": len(each.channels)},
                "types": list(dict.fromkeys(c.quantity_type.lower() for c in each.channels)),
                **{"records": records, "skipped": plan.skipped},
            }
        )
    facts = {
        "format": "PQDIF",
        "version": opened.file.version,
        "observations": observations,
        "warnings": list(opened.file.warnings),
    }
    records_given = counted(sum(len(each["records"]) for each in observations), "record")
    head: list[tuple[str, ...]] = [
        ("Format", f"PQDIF {opened.file.version}"),
        ("Source", ", ".join(dict.fromkeys(each["source"] for each in observations))),
        ("Holds", f"{counted(len(observations), 'observation')}, giving {records_given}"),
    ]
    rows: list[tuple[str, ...]] = [("#", "Start", "Observation", "Channels", "Records")]
    rows += [
        (
            *(str(each["number"]), each["start"] or "-", each["name"], str(each["channels"])),
            "; ".join(_record_text(record) for record in each["records"]) or "skipped",
        )
        for each in observations
    ]
    skipped: list[tuple[str, ...]] = [("Skipped",), *((line,) for line in opened.skipped())]
    return facts, [head, rows, skipped]


def _record_text(record: dict[str, Any]) -> str:
    hz = record["rates"][0]["hz"] if len(record["rates"]) == 1 else 0
    pace = f" at {hz:.7g} Hz" if hz >= 1 else f" every {1 / hz:.7g} s" if hz else ""
    return f"{record['type']} {record['samples']}{pace}"


def of_archive(archive: zipped.Archive) -> Listing:
    records: list[dict[str, Any]] = []
    warnings = []
    for name in archive.records:
        try:
            with failures_of(archive.path / name):
                record = read_parts(parts.in_archive(archive, name))
        except ComtradeError as error:
            warnings.append(str(error))
            continue
        config = record.config
        records.append(
            {
                **{"name": name, "station": config.station, "device": config.device},
                "start": iso(config.start_ns, config.time_code, config.nanosecond_stamps),
                "samples": len(record),
                "channels": len(config.analog) + len(config.status),
            }
        )
    columns = ("name", "start", "station", "channels", "samples")
    rows: list[tuple[str, ...]] = [("Record", *(key.title() for key in columns[1:]))]
    rows += [tuple(str(record[key]) for key in columns) for record in records]
    return {"format": "ZIP", "records": records, "warnings": warnings}, [rows]
