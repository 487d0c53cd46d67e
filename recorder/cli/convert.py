"""`recorder convert`."""

import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from recorder.cli import formats, table_options
from recorder.cli.terminal import Force, argument, duration_s, option, progress_bars, warn
from recorder.core.errors import RecorderError, UsageError
from recorder.core.units import parse_quantity

if TYPE_CHECKING:
    from recorder.cli.convert_outputs import Conversion
    from recorder.comtrade.transform.conversion import Changes, Stage


def convert(
    source: Annotated[
        Path, argument("IN", "A .cff, .cfg, table, .ctz, .pqd, .pcap, .pcapng or .cap.")
    ],
    target: Annotated[
        Path, argument("OUT", "A .cff, .cfg, .csv, .ctz, .pqd, .xml (SCL) or folder.")
    ],
    data_type: Annotated[
        str | None, option("--type T", "ascii, binary, binary32 or float32.")
    ] = None,
    revision: Annotated[int | None, option("--revision YEAR", "1999 or 2013.")] = None,
    rate: Annotated[str | None, option("--rate HZ", "Resample to this rate.")] = None,
    prefault: Annotated[
        str | None, option("--prefault TIME", "Add this much synthetic pre-fault, such as 1s.")
    ] = None,
    frequency: Annotated[
        str | None, option("--frequency HZ", "The line frequency, where IN lacks the right one.")
    ] = None,
    sv_rate: Annotated[
        int | None, option("--sv-rate HZ", "The sample rate, where a capture does not tell.")
    ] = None,
    start: Annotated[
        str | None, option("--start TIME", "The first sample's time: 2026-03-01T12:00:00+01:00.")
    ] = None,
    time_code: Annotated[
        str | None, option("--time-code CODE", "The zone that IN's times are in: 0, -5, +5h30.")
    ] = None,
    mapping: Annotated[
        Path | None, option("--map FILE", "What each channel is, for a .pqd.")
    ] = None,
    draft: Annotated[
        Path | None, option("--draft-map FILE", "Write a draft for --map, in place of OUT.")
    ] = None,
    time_column: table_options.TimeColumn = None,
    time_unit: table_options.TimeUnit = None,
    interval: table_options.Interval = None,
    decimal: table_options.Decimal = None,
    date_order: table_options.DateOrder = None,
    force: Force = False,
) -> None:
    """Convert records or a capture; the extensions choose the formats."""
    from recorder.cli import convert_inputs
    from recorder.cli.convert_outputs import Conversion, check_target, is_folder
    from recorder.comtrade.transform.conversion import Changes

    is_capture = source.suffix.lower() in formats.CAPTURES
    changes = _changes(data_type, revision, rate, prefault, frequency, start, time_code)
    table = table_options.parse(source, time_column, time_unit, interval, decimal, date_order)
    changes = replace(changes, table=table)
    _check_usage(target, changes, sv_rate, is_capture, bool(mapping) + bool(draft))
    with progress_bars() as stage:
        opening = convert_inputs.from_file(source, changes, stage)
        if is_capture:
            extracted = partial(_from_capture, source, changes, sv_rate, force, stage)
            changes = replace(changes, frequency_hz=None)
            if not is_folder(target):
                check_target({source}, draft or target, force)
            if changes == Changes() and (is_folder(target) or target.suffix.lower() == ".cff"):
                print(*extracted(target), sep="\n")
                return
            opening = convert_inputs.from_capture(source, extracted)
        with opening as found:
            job = Conversion(found, changes, force, stage)
            if draft:
                job.draft(draft)
            else:
                job.write(target, mapping)
    _report(job)


def _changes(
    data_type: str | None,
    revision: int | None,
    rate: str | None,
    prefault: str | None,
    frequency: str | None,
    start: str | None,
    time_code: str | None,
) -> "Changes":
    from recorder.comtrade import DataType
    from recorder.comtrade.cfg import stamps
    from recorder.comtrade.transform.conversion import Changes

    kind = DataType.__members__.get((data_type or "").upper())
    if data_type is not None and kind is None:
        raise UsageError(f'--type: "{data_type}" is not ascii, binary, binary32 or float32')
    if revision not in (None, 1999, 2013):
        raise UsageError(f"--revision: {revision} cannot be written. Use 1999 or 2013")
    if revision == 1999 and kind in (DataType.BINARY32, DataType.FLOAT32):
        raise UsageError(f"--type: revision 1999 has no {kind}. Use ascii or binary")
    prefault_s = duration_s("--prefault", prefault)
    first = None if start is None else stamps.parse_iso(start)
    if start is not None and first is None:
        raise UsageError(f'--start: cannot read "{start}". Write it like 2026-03-01T12:00:00+01:00')
    if time_code is not None and stamps.offset_minutes(time_code) is None:
        raise UsageError(
            f'--time-code: "{time_code}" is not an offset from UTC like 0, -5 or +5h30'
        )
    start_ns, start_zone = first or (None, None)
    if time_code and start_zone:
        raise UsageError("--time-code: --start already gives the offset from UTC. Use one of them")
    rate_hz, frequency_hz = _hertz("--rate", rate), _hertz("--frequency", frequency)
    zone = time_code or start_zone
    return Changes(kind, revision, rate_hz, prefault_s, frequency_hz, start_ns, zone)


def _hertz(flag: str, text: str | None) -> float | None:
    if text is None:
        return None
    with suppress(ValueError):
        if (hz := parse_quantity(text).to("Hz") or 0) > 0:
            return hz
    raise UsageError(f'{flag}: "{text}" is not a frequency above 0, like 4800 or 4.8kHz')


def _check_usage(
    target: Path, changes: "Changes", sv_rate: int | None, is_capture: bool, mapped: int
) -> None:
    """`mapped` counts which of --map and --draft-map are given."""
    kind = "" if target.is_dir() else target.suffix.lower()
    if kind and kind not in (*formats.SINGLE, *formats.PQDIF, *formats.ZIPS):
        raise UsageError(
            f"{target}: the extension chooses the format. "
            "Use .cff, .cfg, .csv, .ctz, .pqd or .xml, or none for a folder"
        )
    if changes.revision == 1999 and kind == ".cff":
        raise UsageError("--revision: 1999 has no single-file form. Name a .cfg to write")
    if kind == ".csv" and (
        changes.data_type or changes.revision or changes.time_code or changes.start_ns
    ):
        raise UsageError("a CSV has no --type, --revision, --start or --time-code. Leave them out")
    if kind in formats.PQDIF and (changes.data_type or changes.revision):
        raise UsageError("PQDIF has no --type or --revision. Leave them out")
    if mapped and kind not in formats.PQDIF:
        raise UsageError("--map and --draft-map are for an OUT that ends in .pqd")
    if mapped > 1:
        raise UsageError("--draft-map writes the file that --map reads. Use one of them")
    if sv_rate is not None and (not is_capture or sv_rate <= 0):
        raise UsageError("--sv-rate is the rate, above 0, of a capture. To resample, use --rate")


def _from_capture(
    capture: Path, changes: "Changes", sv_rate: int | None, force: bool, stage: "Stage", out: Path
) -> list[Path]:
    from recorder.offline.extract import extract

    return extract(
        capture,
        out,
        frequency_hz=changes.frequency_hz,
        sv_rate_hz=sv_rate,
        force=force,
        progress=stage("Extracting"),
    )


def _report(job: "Conversion") -> None:
    warn(job.warnings())
    for line in job.source.skipped:
        print(f"skipped: {line}", file=sys.stderr)
    for file in job.files:
        print(file)
    if job.failures:
        raise RecorderError("\n".join(job.failures))
