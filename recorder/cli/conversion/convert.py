"""`recorder convert`."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from recorder.cli import formats
from recorder.cli.conversion import table_options
from recorder.cli.terminal import Force, argument, duration_s, option, progress_bars, warn
from recorder.core.errors import RecorderError, UsageError
from recorder.core.units import parse_quantity

if TYPE_CHECKING:
    from recorder.cli.conversion.outputs import Outcome
    from recorder.comtrade.transform.conversion import Changes, Stage


def convert(
    sources: Annotated[
        list[Path],
        argument("IN...", "A .cff, .cfg, table, .ctz, .pqd or folder, or a capture's files."),
    ],
    target: Annotated[
        Path, argument("OUT", "A .cff, .cfg, .csv, .parquet, .ctz, .pqd, .xml (SCL) or folder.")
    ],
    form: Annotated[
        str | None, option("--format F", "What a folder OUT gets: cff, cfg, csv, parquet, ...")
    ] = None,
    absolute: Annotated[
        bool, option("--absolute", "Give a CSV times in UTC and primary values.")
    ] = False,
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
    """Convert records, a capture or a folder of them; the extensions choose the formats."""
    from recorder.comtrade.frame_files import require_writer

    source, is_capture = sources[0], formats.are_one_capture(sources)
    changes = _changes(data_type, revision, rate, prefault, frequency, start, time_code)
    table = table_options.parse(source, time_column, time_unit, interval, decimal, date_order)
    is_batch = source.is_dir()
    kind = _kind(target, form, is_batch)
    changes = replace(changes, table=table, absolute=absolute)
    _check_usage(kind, changes, bool(mapping) + bool(draft))
    if sv_rate is not None and (sv_rate <= 0 or not (is_batch or is_capture)):
        raise UsageError("--sv-rate is the rate, above 0, of a capture. To resample, use --rate")
    require_writer(kind)
    request = _Request(changes, kind, sv_rate, mapping, draft, force)
    if is_batch:
        _convert_folder(request, source, target)
        return
    with progress_bars() as stage:
        outcome = request.run(source, target, stage, sources[1:])
    _report(outcome)


@dataclass(frozen=True)
class _Request:
    """What is asked for each input. `kind` is the outputs' extension, or empty for the usual."""

    changes: "Changes"
    kind: str
    sv_rate: int | None
    mapping: Path | None
    draft: Path | None
    force: bool

    def run(
        self, source: Path, target: Path, stage: "Stage | None" = None, more: Sequence[Path] = ()
    ) -> "Outcome":
        """`more` are the other files of a capture."""
        from recorder.cli.conversion import inputs as convert_inputs
        from recorder.cli.conversion.outputs import Conversion, Outcome, check_target, is_folder
        from recorder.comtrade.transform.conversion import Changes, no_stages

        changes, force, stage = self.changes, self.force, stage or no_stages
        opening = convert_inputs.from_file(source, changes, stage)
        if formats.are_one_capture(files := [source, *more]):
            extracted = partial(self._extract, files, stage)
            changes = replace(changes, frequency_hz=None)
            if not is_folder(target):
                check_target(set(files), self.draft or target, force)
            if changes == Changes() and self.kind in ("", ".cff"):
                return Outcome(extracted(target))
            opening = convert_inputs.from_capture(files, extracted)
        with opening as found:
            job = Conversion(found, changes, force, stage)
            if self.draft:
                job.draft(self.draft)
            else:
                job.write(target, self.kind, self.mapping)
        return Outcome(job.files, list(job.warnings()), found.skipped, job.failures)

    def _extract(self, capture: list[Path], stage: "Stage", out: Path) -> list[Path]:
        from recorder.offline.extract import extract

        return extract(
            capture,
            out,
            frequency_hz=self.changes.frequency_hz,
            sv_rate_hz=self.sv_rate,
            force=self.force,
            progress=stage("Extracting"),
        )


def _convert_folder(request: _Request, source: Path, target: Path) -> None:
    from recorder.cli.conversion.folder import convert_folder

    if request.draft or request.changes.start_ns is not None:
        raise UsageError("--start and --draft-map are for one record. Name its file as IN")
    suffix = request.kind or (".cfg" if request.changes.revision == 1999 else None)
    convert_folder(source, target, suffix, request.run)


def _kind(target: Path, form: str | None, is_batch: bool) -> str:
    """Return the extension that OUT or --format asks for. It is empty for a bare folder."""
    own = "" if target.is_dir() else target.suffix.lower()
    asked = f".{form.lower().removeprefix('.')}" if form is not None else ""
    if asked and asked not in formats.OUTPUTS:
        raise UsageError(f'--format: "{form}" is not cff, cfg, csv, parquet, ctz, pqd or xml')
    if is_batch:
        if own in formats.OUTPUTS:
            raise UsageError(
                f"{target}: IN is a folder, so OUT is one too. Name it without the extension, "
                f"and add --format {own[1:]}"
            )
        return asked
    if own and own not in formats.OUTPUTS:
        raise UsageError(
            f"{target}: the extension chooses the format. "
            "Use .cff, .cfg, .csv, .parquet, .ctz, .pqd or .xml, or none for a folder"
        )
    if own and asked and own != asked:
        raise UsageError(f"--format: {target} asks for another. Leave it out, or name a folder")
    return own or asked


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


def _check_usage(kind: str, changes: "Changes", mapped: int) -> None:
    """`mapped` counts which of --map and --draft-map are given."""
    if changes.revision == 1999 and kind == ".cff":
        raise UsageError("--revision: 1999 has no single-file form. Name a .cfg to write")
    if changes.absolute and kind not in formats.TABLES:
        raise UsageError("--absolute is for an OUT that ends in .csv, or for --format csv")
    if kind in formats.TABLES and (changes.data_type or changes.revision):
        raise UsageError("a CSV or Parquet file has no --type or --revision. Leave them out")
    if kind == ".csv" and not changes.absolute and (changes.time_code or changes.start_ns):
        raise UsageError("a CSV has no --start or --time-code. Leave them out, or add --absolute")
    if kind in formats.PQDIF and (changes.data_type or changes.revision):
        raise UsageError("PQDIF has no --type or --revision. Leave them out")
    if mapped and kind not in formats.PQDIF:
        raise UsageError("--map and --draft-map are for an OUT that ends in .pqd")
    if mapped > 1:
        raise UsageError("--draft-map writes the file that --map reads. Use one of them")


def _report(outcome: "Outcome") -> None:
    warn(outcome.warnings)
    for line in outcome.skipped:
        print(f"skipped: {line}", file=sys.stderr)
    for file in outcome.files:
        print(file)
    if outcome.failures:
        raise RecorderError("\n".join(outcome.failures))
