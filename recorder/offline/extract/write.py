"""The second reading of a capture, which streams each file to disk."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path

from recorder.core.block import Block
from recorder.core.errors import RecorderError, UsageError
from recorder.engine.commands import Layout
from recorder.engine.events.segment import RecordSegment
from recorder.engine.ring import Ring
from recorder.offline.extract.streams import CaptureStreams, StreamKey
from recorder.offline.extract.survey import Stretch, Survey
from recorder.sources.sv.source import SvSource
from recorder.storage.files.cff_file import CffFile, span_layout
from recorder.storage.files.names import Site, record_stem
from recorder.timing.scale import installed_time_scale
from recorder.timing.zones import Calendar

log = logging.getLogger(__name__)


def extract(
    capture: Path,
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
    first_reading = CaptureStreams(capture, calendar.scale, frequency_hz, sv_rate_hz)
    with _silence():  # the second reading says the same
        batches = first_reading.batches(lambda share: progress(share / 2))
        survey = Survey(chain.from_iterable(batches))
    _require_streams(capture, first_reading, survey)
    site = Site(capture.stem, "capture", "", calendar)
    plans = [_Plan(members, _frequency(capture, survey, members)) for members in survey.files()]
    paths = _paths(out, site, [plan.layout for plan in plans], force)
    second_reading = CaptureStreams(capture, calendar.scale, frequency_hz, sv_rate_hz)
    try:
        for batch in second_reading.batches(lambda share: progress(0.5 + share / 2)):
            for key, block in batch:
                for plan in plans:
                    plan.offer(key, block)
            for plan, path in zip(plans, paths, strict=True):
                plan.advance(path, site)
        if not all(plan.done for plan in plans):
            raise RecorderError(f"{capture}: changed while it was read. Convert a copy of it.")
    finally:
        for plan in plans:
            plan.discard()
    return paths


class _Plan:
    """One file, whose streams and length the survey has fixed."""

    def __init__(self, members: list[Stretch], frequency_hz: float) -> None:
        self.done = False
        self._members = {member.key: member for member in members}
        self._rings = {member.key: Ring(member.first) for member in members}
        grid = members[0].grid
        offsets = [grid.offset_to(member.grid) or 0 for member in members]
        first = min(m.first.index - by for m, by in zip(members, offsets, strict=True))
        self._rows = max(m.stop - by for m, by in zip(members, offsets, strict=True)) - first
        start_ns = grid.time(first)
        streams = [replace(member.first.stream, frequency_hz=frequency_hz) for member in members]
        firsts = {stream: first + by for stream, by in zip(streams, offsets, strict=True)}
        longest_ns = grid.time(first + self._rows) - start_ns
        self.layout = span_layout("capture", firsts, grid, start_ns, longest_ns)
        self._part = RecordSegment(self.layout, list(self._rings.values()))
        self._file: CffFile | None = None
        self._has_new_data = False

    def offer(self, key: StreamKey, block: Block) -> None:
        if key in self._members and self._members[key].first.index <= block.index:
            self._has_new_data = True
            if self._rings[key].newest.stop <= block.index < self._members[key].stop:
                self._rings[key].append(block)

    def advance(self, path: Path, site: Site) -> None:
        if self.done or not self._has_new_data:
            return
        assert self.layout.grid is not None
        ready = self._rows
        firsts = dict(zip(self._rings, self.layout.first_indices, strict=True))
        for key, ring in self._rings.items():
            member, stop = self._members[key], ring.newest.stop
            if stop < member.stop:
                ready = min(ready, member.resumes.get(stop, stop) - firsts[key])
        self._file = self._file or CffFile(path, site, self.layout)
        for rows in self._part.advance(
            self.layout.grid.time(self.layout.first_indices[0] + ready - 1)
        ):
            self._file.write(rows)
        for key, ring in self._rings.items():
            ring.drop_before(firsts[key] + self._part.rows)
        if self._part.rows == self._rows:
            self._file.finish(self._part.end((), (), None))
            self._file, self.done = None, True

    def discard(self) -> None:
        if self._file:
            self._file.tidy()


@contextmanager
def _silence() -> Iterator[None]:
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def _require_streams(capture: Path, reading: CaptureStreams, survey: Survey) -> None:
    placed = {stretch.key[0] for stretch in survey.stretches}
    absent = [source for source in reading.sources.values() if source.name not in placed]
    unplaced = [source.name for source in absent if isinstance(source, SvSource)]
    if unplaced:
        message = (
            f"{capture}: too little of {', '.join(unplaced[:5])} to show the sample rate. "
            "Give it with --sv-rate, such as --sv-rate 4000."
        )
        if not placed:
            raise UsageError(message)
        log.warning("%s Left out.", message)
    if not placed and absent:
        raise RecorderError(f"{capture}: {reading.context.alarms.standing()[-1]}")
    if not placed:
        frames = reading.network.port("").status()
        raise RecorderError(
            f"{capture}: no stream to convert among its {frames['frames']} packets "
            f"({frames['malformed']} malformed). Capture sampled values or a PMU, in whole frames."
        )


def _frequency(capture: Path, survey: Survey, members: list[Stretch]) -> float:
    if frequency_hz := survey.frequency_hz(members):
        return frequency_hz
    raise UsageError(
        f"{capture}: neither the signal nor the rate of {members[0].key[0]} tells the line "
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
