"""The second reading of a capture, which streams each file to disk."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path

from recorder.comtrade.container.output import file_stem
from recorder.comtrade.model import DataType
from recorder.core.block import Block, Grid
from recorder.core.errors import RecorderError, UsageError
from recorder.engine.commands import End, Layout
from recorder.engine.events.numbers import NumbersFile
from recorder.engine.events.segment import RecordSegment
from recorder.engine.events.states import OWN_GRID
from recorder.engine.ring import Ring
from recorder.offline.extract import omissions
from recorder.offline.extract.goose import History, Playback, joined_spans
from recorder.offline.extract.streams import CaptureStreams, StreamKey
from recorder.offline.extract.survey import Stretch, Survey
from recorder.sources.bus.capture_set import CapturePaths
from recorder.storage.files.cff_file import CffFile, span_layout
from recorder.storage.files.names import Site, free_path, record_stem
from recorder.timing.scale import installed_time_scale
from recorder.timing.zones import Calendar

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 2**16


def extract(
    capture: CapturePaths,
    out: Path,
    *,
    frequency_hz: float | None = None,
    sv_rate_hz: int | None = None,
    force: bool = False,
    progress: Callable[[float], None] = lambda _: None,
) -> list[Path]:
    """Write `out`, or a folder of that name where the capture gives several records."""
    if frequency_hz is not None and not 10 <= frequency_hz <= 1000:
        raise UsageError("--frequency: give the nominal line frequency, from 10 to 1000 Hz.")
    if sv_rate_hz is not None and not 50 <= sv_rate_hz <= 1_000_000:
        raise UsageError("--sv-rate: give samples a second, from 50 to 1000000.")
    calendar = Calendar(installed_time_scale())
    for path in [capture] if isinstance(capture, Path) else capture:
        if path.is_fifo() or path.is_char_device():
            raise UsageError(f"{path}: a capture is read twice, so save it to a file first.")
    with _silence():  # the second reading says the same
        first_reading = CaptureStreams(capture, calendar.scale, frequency_hz, sv_rate_hz)
        batches = first_reading.batches(lambda share: progress(share / 2))
        survey = Survey(chain.from_iterable(batches))
    omissions.check_streams(first_reading, survey)
    files = first_reading.network.file
    site = Site(capture_stem(files.paths[0]), "capture", "", calendar)
    plans = _plans(files.name, survey, frequency_hz)
    paths = _paths(out, site, [plan.layout for plan in plans], force)
    second_reading = CaptureStreams(capture, calendar.scale, frequency_hz, sv_rate_hz)
    try:
        for batch in second_reading.batches(lambda share: progress(0.5 + share / 2)):
            for key, block in batch:
                for plan in plans:
                    plan.offer(key, block)
            for plan, path in zip(plans, paths, strict=True):
                plan.advance(path, site, force)
        if not all(plan.done for plan in plans):
            raise RecorderError(f"{files.name}: changed while it was read. Convert a copy of it.")
    finally:
        for plan in plans:
            plan.discard()
    return paths + [file.path for plan in plans for file in plan.numbers.values()]


def capture_stem(path: Path) -> str:
    """Return a file's name without what says that it is a capture: bus for bus.pcap3.gz."""
    match = re.match(r"(?i)(.+)\.p?cap(ng)?[\d._-]*(\.\w+)?$", path.name)
    return match[1] if match else path.stem


class _Plan:
    """One file, whose streams and length the survey has fixed. `span` is of indices on `grid`."""

    def __init__(
        self,
        members: list[Stretch],
        histories: list[History],
        grid: Grid,
        span: range,
        frequency_hz: float,
    ) -> None:
        self.done = False
        self._members = {member.key: member for member in members}
        self._rings = {member.key: Ring(member.first) for member in members}
        self._grid, self._span = grid, span
        kind = members[0].first.stream.data_type if members else DataType.FLOAT32
        start_ns = grid.time(span.start)
        self._goose = [Playback(each, grid, kind, start_ns, frequency_hz) for each in histories]
        states = [each.states for each in self._goose]
        self._firsts = {m.key: span.start + (grid.offset_to(m.grid) or 0) for m in members}
        streams = [replace(member.first.stream, frequency_hz=frequency_hz) for member in members]
        firsts = dict(zip(streams, self._firsts.values(), strict=True))
        firsts |= {each.stream: span.start for each in states}
        longest_ns = grid.time(span.stop) - start_ns
        self.layout = span_layout("capture", firsts, grid, start_ns, longest_ns)
        self._part = RecordSegment(self.layout, [*self._rings.values(), *states])
        self._file: CffFile | None = None
        #: The files beside this one, for GOOSE numbers that do not fit it.
        self.numbers: dict[NumbersFile, CffFile] = {}
        self._has_begun = not members

    def offer(self, key: StreamKey, block: Block) -> None:
        if key in self._members and self._members[key].first.index <= block.index:
            self._has_begun = True
            if self._rings[key].newest.stop <= block.index < self._members[key].stop:
                self._rings[key].append(block)

    def advance(self, path: Path, site: Site, force: bool) -> None:
        if self.done or not self._has_begun:
            return
        ready = len(self._span)
        for key, ring in self._rings.items():
            member, stop = self._members[key], ring.newest.stop
            if stop < member.stop:
                ready = min(ready, member.resumes.get(stop, stop) - self._firsts[key])
        self._file = self._file or CffFile(path, site, self.layout)
        for stop in [*range(self._part.rows + _ROWS_AT_ONCE, ready, _ROWS_AT_ONCE), ready]:
            until_ns = self._grid.time(self._span.start + stop - 1)
            for each in self._goose:
                each.load(self._grid.time(self._span.start + self._part.rows - 1), until_ns)
            for rows in self._part.advance(until_ns):
                self._file.write(rows)
                self._write_numbers(rows.so_far, path, site, force)
        for key, ring in self._rings.items():
            ring.drop_before(self._firsts[key] + self._part.rows)
        if self._part.rows == len(self._span):
            self._file.finish(end := self._part.end((), (), None))
            for numbers, file in self.numbers.items():
                file.finish(numbers.end(end))
            self._file, self.done = None, True

    def _write_numbers(self, so_far: End, path: Path, site: Site, force: bool) -> None:
        for numbers in self._part.new_numbers_files():
            stem = file_stem(f"{path.stem},{numbers.layout.streams[0].source}")
            beside = path.with_stem(stem)
            if not force or beside in (path, *(file.path for file in self.numbers.values())):
                beside = free_path(path.parent, stem)
            log.warning(
                "a GOOSE number does not fit the waveforms' counts, so it gets a second file"
            )
            self.numbers[numbers] = CffFile(beside, site, numbers.layout)
        for numbers, file in self.numbers.items():
            for rows in numbers.advance(so_far):
                file.write(rows)

    def discard(self) -> None:
        for file in filter(None, [self._file, *self.numbers.values()]):
            file.tidy()


@contextmanager
def _silence() -> Iterator[None]:
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def _plans(name: str, survey: Survey, given_hz: float | None) -> list[_Plan]:
    """Give GOOSE to the waveforms of its time, or else to the PMUs, or else files of its own."""
    histories = list(survey.histories.values())
    files = [(members, members[0].grid, _span(members)) for members in survey.files()]
    if not files:
        spans = (map(OWN_GRID.index_at, (a, b + 1)) for a, b in joined_spans(histories))
        files = [([], OWN_GRID, span) for ends in spans if (span := range(*ends))]
    spans_ns = [(grid.time(span.start - 1), grid.time(span[-1])) for _, grid, span in files]
    beside: list[list[History]] = [[] for _ in files]
    for history in histories:
        chosen = [n for n, span_ns in enumerate(spans_ns) if history.overlaps(*span_ns)]
        waves = [n for n in chosen if any(m.first.stream.waveform for m in files[n][0])]
        if waves and not history.changes_outside([spans_ns[n] for n in waves]):
            chosen = waves
        for n in chosen:
            beside[n].append(history)
        omissions.check_goose(history, [spans_ns[n] for n in chosen])
    return [
        _Plan(
            members,
            own,
            grid,
            span,
            _frequency(name, survey, members) if members else given_hz or 0,
        )
        for (members, grid, span), own in zip(files, beside, strict=True)
    ]


def _span(members: list[Stretch]) -> range:
    """Return the indices, on the grid of the first, that some stretches cover."""
    offsets = [members[0].grid.offset_to(member.grid) or 0 for member in members]
    pairs = list(zip(members, offsets, strict=True))
    return range(min(m.first.index - by for m, by in pairs), max(m.stop - by for m, by in pairs))


def _frequency(name: str, survey: Survey, members: list[Stretch]) -> float:
    if frequency_hz := survey.frequency_hz(members):
        return frequency_hz
    raise UsageError(
        f"{name}: neither the signal nor the rate of {members[0].key[0]} tells the line "
        "frequency. Give it with --frequency 50 or --frequency 60."
    )


def _paths(out: Path, site: Site, layouts: list[Layout], force: bool) -> list[Path]:
    is_file = out.suffix.lower() == ".cff" and not out.is_dir()
    if is_file and len(layouts) == 1:
        paths = [out]
    else:
        folder = out.with_suffix("") if is_file else out
        stems = [record_stem(site, layout) for layout in layouts]
        repeats = [stems[:n].count(stem) for n, stem in enumerate(stems)]
        paths = [
            folder / f"{s}{f',{r + 1}' if r else ''}.cff"
            for s, r in zip(stems, repeats, strict=True)
        ]
        if is_file:
            log.info("the capture gives %d records, which go to the folder %s", len(paths), folder)
    if taken := [path for path in paths if path.exists() and not force]:
        raise RecorderError(f"{taken[0]}: exists already. Give --force to overwrite it.")
    return paths
