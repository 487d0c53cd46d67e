"""One record from file to file, with the changes asked for on the way."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from recorder.comtrade.cfg_layout import generation
from recorder.comtrade.csv_read import read_csv
from recorder.comtrade.csv_write import write_csv
from recorder.comtrade.cycles import opening_waves
from recorder.comtrade.inf import without_stale
from recorder.comtrade.model import DataType
from recorder.comtrade.output import Progress, unwatched
from recorder.comtrade.parts import find
from recorder.comtrade.prefault import add_prefault
from recorder.comtrade.reader import failures_of, read
from recorder.comtrade.recode import recode
from recorder.comtrade.record import Record
from recorder.comtrade.repack import repack
from recorder.comtrade.resample import resample
from recorder.comtrade.validator import validate
from recorder.comtrade.writer import COUNT_LIMITS, conform, write_conformed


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


def convert(
    source: Path,
    target: Path,
    changes: Changes,
    stage: Callable[[str], Progress] = lambda name: unwatched,
) -> tuple[list[Path], list[str]]:
    """Return the files written, and the warnings. `stage` is told as each step starts."""
    from_csv, to_csv = (path.suffix.lower() == ".csv" for path in (source, target))
    with failures_of(source):
        reading = stage("Reading")
        record = read_csv(source, reading) if from_csv else read(source)
        if changes == Changes() and not from_csv and not to_csv:
            files, notes = repack(find(source), target, stage("Copying"))
            if any(finding.severity == "error" for finding in validate(target)):
                notes.append(
                    "copied byte for byte, so the output breaks the standard where the input "
                    "does; add --revision 2013 to have it rewritten"
                )
            return files, list(dict.fromkeys([*record.warnings, *notes]))
        if from_csv and changes.frequency_hz is None and not to_csv:
            record = _with_measured_frequency(record)
        record = _relabelled(record, changes)
        if changes.prefault_s:
            record = add_prefault(record, changes.prefault_s)
        if changes.rate_hz:
            record = resample(record, changes.rate_hz, stage("Resampling"))
        if to_csv:
            return write_csv(record, target, stage("Writing")), list(record.warnings)
        record = recode(record, *_format(record, changes, target))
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
