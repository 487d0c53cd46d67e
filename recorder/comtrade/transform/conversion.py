"""One record from file to file, with the changes asked for on the way."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from recorder.comtrade.cfg.layout import generation
from recorder.comtrade.conformity.validator import validate
from recorder.comtrade.container.output import Progress, no_progress
from recorder.comtrade.container.parts import Parts, find
from recorder.comtrade.csv.options import NO_OPTIONS, TableOptions
from recorder.comtrade.csv.read import read_csv
from recorder.comtrade.csv.recognise import table_files
from recorder.comtrade.csv.write import write_csv
from recorder.comtrade.cycles import opening_waves
from recorder.comtrade.frame_files import write_frame
from recorder.comtrade.frames.model import frame_of, time_warnings
from recorder.comtrade.inf import without_stale
from recorder.comtrade.model import DataType
from recorder.comtrade.reader import failures_of, read_parts
from recorder.comtrade.record import Record
from recorder.comtrade.scl.write import write_scl
from recorder.comtrade.transform.prefault import add_prefault
from recorder.comtrade.transform.recode import recode
from recorder.comtrade.transform.repack import repack
from recorder.comtrade.transform.resample import resample
from recorder.comtrade.writer import COUNT_LIMITS, check_writable, conform, write_conformed

#: Starts a named step, and returns what to tell the share of it that is done.
Stage = Callable[[str], Progress]


@dataclass(frozen=True)
class Changes:
    """None leaves a thing as it is. `start_ns` moves the trigger along."""

    data_type: DataType | None = None
    revision: int | None = None
    rate_hz: float | None = None
    prefault_s: float | None = None
    frequency_hz: float | None = None
    start_ns: int | None = None
    time_code: str | None = None
    #: How to read a table. It changes nothing in a record of another format.
    table: TableOptions = field(default=NO_OPTIONS, compare=False)
    #: A CSV gets times in UTC and primary values, as Parquet always does.
    absolute: bool = False


@dataclass(frozen=True)
class Loaded:
    """A record, with its `parts` if it was COMTRADE already and so can be copied as it is."""

    record: Record
    parts: Parts | None = None
    from_csv: bool = False


def no_stages(name: str) -> Progress:
    """The `Stage` of a job that nobody watches."""
    return no_progress


def convert(
    source: Path, target: Path, changes: Changes, stage: Stage = no_stages
) -> tuple[list[Path], list[str]]:
    """Return the files written, and the warnings. `stage` is told as each step starts."""
    with failures_of(source):
        return store(load(source, stage, changes.table), target, changes, stage)


def load(source: Path, stage: Stage = no_stages, table: TableOptions = NO_OPTIONS) -> Loaded:
    with failures_of(source):
        reading = stage("Reading")
        if table_files(source):
            return Loaded(read_csv(source, reading, table), from_csv=True)
        return load_parts(find(source))


def load_parts(parts: Parts) -> Loaded:
    return Loaded(read_parts(parts), parts)


def changed(loaded: Loaded, changes: Changes, stage: Stage = no_stages) -> Record:
    """Return the record with all the changes that do not depend on the format to write."""
    record = loaded.record
    if loaded.from_csv and changes.frequency_hz is None:
        record = _with_measured_frequency(record)
    record = _relabelled(record, changes)
    if changes.prefault_s:
        record = add_prefault(record, changes.prefault_s)
    if changes.rate_hz:
        record = resample(record, changes.rate_hz, stage("Resampling"))
    return record


def store(
    loaded: Loaded, target: Path, changes: Changes, stage: Stage = no_stages
) -> tuple[list[Path], list[str]]:
    """Write a `.cff`, `.cfg`, `.csv`, `.parquet` or `.xml`. Return the files and the warnings."""
    kind = target.suffix.lower()
    if kind in (".csv", ".parquet") or changes.absolute:
        record = changed(replace(loaded, from_csv=False), changes, stage)
        if kind == ".csv" and not changes.absolute:
            return write_csv(record, target, stage("Writing")), list(record.warnings)
        arrays = record.times_ns, record.raw, record.missing, record.status
        files = write_frame(frame_of(record.config, *arrays, stage("Writing")), target)
        return files, [*record.warnings, *time_warnings(record.config, "--time-code")]
    if changes == Changes() and loaded.parts:
        if kind == ".xml":
            return write_scl(loaded.record, target), list(loaded.record.warnings)
        files, notes = repack(loaded.parts, target, stage("Copying"))
        if any(finding.severity == "error" for finding in validate(target)):
            notes.append(
                "copied byte for byte, so the output breaks the standard where the input "
                "does; add --revision 2013 to have it rewritten"
            )
        return files, list(dict.fromkeys([*loaded.record.warnings, *notes]))
    record = changed(loaded, changes, stage)
    record = recode(record, *_format(record, changes, target))
    if kind == ".xml":
        check_writable(record)
        return write_scl(record, target), list(record.warnings)
    record = conform(replace(record, inf=without_stale(record.inf, False)), target)
    return write_conformed(record, target, stage("Writing")), list(record.warnings)


def _with_measured_frequency(record: Record) -> Record:
    hz, _ = opening_waves(record) or (0.0, {})
    note = f"taken as {hz:g} Hz from the waveforms" if hz else "unknown; give it with --frequency"
    warnings = (*record.warnings, f"the line frequency is {note}")
    return replace(record, config=replace(record.config, frequency_hz=hz), warnings=warnings)


def _relabelled(record: Record, changes: Changes) -> Record:
    config = record.config
    shift_ns = 0 if changes.start_ns is None else changes.start_ns - config.start_ns
    config = replace(
        config,
        frequency_hz=changes.frequency_hz or config.frequency_hz,
        start_ns=config.start_ns + shift_ns,
        trigger_ns=config.trigger_ns + shift_ns,
        time_code=changes.time_code or config.time_code,
        tmq_code=None if shift_ns else config.tmq_code,
    )
    return replace(record, config=config)


def _format(record: Record, changes: Changes, target: Path) -> tuple[DataType, int]:
    """Return the type and revision asked for, or else the nearest to the record's own."""
    data_type, revision = changes.data_type or record.config.data_type, changes.revision
    if revision is None:
        old = generation(record.config.revision) < 2013 and target.suffix.lower() == ".cfg"
        revision = (
            1999 if old and data_type in COUNT_LIMITS[1999] and not changes.time_code else 2013
        )
    if changes.data_type is None and data_type not in COUNT_LIMITS[revision]:
        data_type = DataType.BINARY
    return data_type, revision
