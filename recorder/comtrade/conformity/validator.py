"""`validate`: every departure of a record from the standard, in one run."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from recorder.comtrade.cfg.layout import Layout, declared_counts
from recorder.comtrade.cfg.read import data_type_named, parse_cfg
from recorder.comtrade.conformity.check_cff import check_frame, checked_data
from recorder.comtrade.conformity.check_cfg import check_cfg, judged_revision
from recorder.comtrade.conformity.check_dat import check_rows, check_samples
from recorder.comtrade.conformity.check_inf import check_inf
from recorder.comtrade.conformity.check_signal import check_signals
from recorder.comtrade.conformity.check_text import check_line_ends, checked_text
from recorder.comtrade.conformity.rules import Finding, Report
from recorder.comtrade.container import zipped
from recorder.comtrade.container.parts import Parts, find, in_archive
from recorder.comtrade.dat.timebase import time_rows
from recorder.comtrade.errors import ComtradeError, Log
from recorder.comtrade.reader import failures_of
from recorder.comtrade.record import Record

_TIMING_RULES = ("cfg-nrates", "cfg-rate", "cfg-endsamp", "cfg-timemult", "cfg-time")


def validate(path: str | os.PathLike[str]) -> list[Finding]:
    """Check the record that a file belongs to, or each record of a ZIP file.

    They conform if no finding is an error.
    """
    path = Path(path)
    # A ZIP file that cannot be opened is reported below, like any other file.
    with suppress(ComtradeError, OSError):
        if zipped.locate(path) == (path, None):
            with zipped.opened(path) as archive:
                return [
                    finding
                    for name in archive.records
                    for finding in _validate(path / name, partial(in_archive, archive, name))
                ]
    return _validate(path, partial(find, path))


def _validate(path: Path, find_parts: Callable[[], Parts]) -> list[Finding]:
    kind = path.suffix[1:].upper()
    whole = Report(kind if kind in ("CFF", "INF", "HDR", "DAT") else "CFG", path)
    reports: dict[str, Report] = {}
    try:
        with failures_of(path):
            parts = find_parts()
            whole = Report("CFF" if parts.frame else "CFG", parts.sections["CFG"].path)
            reports = {name: Report(name, part.path) for name, part in parts.sections.items()}
            _check(parts, whole, reports)
    except ComtradeError as error:
        elsewhere = f"{error.file.name}: " if error.file and error.file != whole.file else ""
        whole.add("file-unreadable", None if elsewhere else error.line, elsewhere + error.cause)
    return [finding for report in (whole, *reports.values()) for finding in report.findings()]


def _check(parts: Parts, whole: Report, reports: dict[str, Report]) -> None:
    cfg = parts.sections["CFG"]
    due = ".cff" if parts.frame else ".cfg"
    if cfg.path.suffix.lower() != due:
        whole.add("file-extension", None, f"a file with this content must be named {due}")
    layout = parts.layout()
    revision = judged_revision(layout)
    if parts.frame:
        check_frame(parts.frame, parts.sections, revision, whole)
    for name, part in parts.sections.items():
        if name == "DAT":
            continue
        marker_rule = "inf-end-of-file" if name == "INF" else "text-end-marker"
        text = checked_text(part, revision, reports[name], marker_rule)
        if name != "HDR":
            check_line_ends(text, part.first_line, reports[name])
        if name == "INF":
            check_inf(text, part.first_line, layout, revision, reports[name])
    check_cfg(layout, reports["CFG"])
    if "DAT" in parts.sections:
        _check_data(parts, layout, whole, reports)
    elif not parts.frame:
        whole.add("file-missing", None, f"there is no {cfg.path.stem}.dat beside the CFG")


def _check_data(parts: Parts, layout: Layout, whole: Report, reports: dict[str, Report]) -> None:
    """Check the data as far as the CFG, with all its faults, still describes it."""
    dat, log = parts.sections["DAT"], Log(whole.file, keep_going=True)
    listed = (len(layout.analog), len(layout.status))
    if data_type_named(layout.file_type) is None or not any(listed):
        return
    config = replace(parse_cfg(layout, log), revision=judged_revision(layout))
    if parts.frame:
        dat = checked_data(parts.frame, dat, config.data_type, whole)
    report = reports["DAT"]
    if declared_counts(layout.counts) != listed:
        # Either number may be the wrong one. Rows that fit the listed channels settle it.
        trial = Report("DAT", dat.path)
        check_rows(dat, config, trial, bool(parts.frame))
        if trial.has("dat-field-count", "dat-row-size"):
            return
    table = check_rows(dat, config, report, bool(parts.frame))
    if table is None:
        return
    timed = bool(layout.rates) and not reports["CFG"].has(*_TIMING_RULES)
    check_samples(table, config, report, timed)
    if timed and len(table):
        timing = time_rows(table, config, log)
        config = replace(config, rates=timing.rates)
        record = Record(config, table.raw, table.missing, table.status, timing.times_ns)
        check_signals(record, layout, reports["CFG"])
