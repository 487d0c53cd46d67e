"""Any span of the archive as one record or one table, across the boundaries of its files."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain
from pathlib import Path

import numpy as np

from recorder.comtrade import Config
from recorder.comtrade.cfg.stamps import offset_minutes
from recorder.comtrade.container.output import Progress, no_progress
from recorder.comtrade.dat.binary import MISSING, row_dtype
from recorder.comtrade.frame_files import write_frame
from recorder.comtrade.frames.model import Frame
from recorder.comtrade.names import ChannelNames
from recorder.core import SECOND
from recorder.core.block import Block, Grid, Stream
from recorder.core.errors import RecorderError, UsageError
from recorder.core.quality import CLOCK_FAULT, TimeQuality
from recorder.engine.events.segment import RecordSegment
from recorder.engine.ring import Ring
from recorder.engine.watermarks import FOREVER
from recorder.storage.catalogue.database import Message
from recorder.storage.catalogue.index import Query
from recorder.storage.catalogue.listing import stored_messages
from recorder.storage.catalogue.stored import open_stored
from recorder.storage.export_batches import Batches
from recorder.storage.files import recovery
from recorder.storage.files.cff_file import CffFile, span_layout
from recorder.storage.files.header import RecordHeader
from recorder.storage.files.log import Logged, logs_in, read_logs
from recorder.storage.files.names import Site, unfinished_path

log = logging.getLogger(__name__)

#: An export may hold this many bytes of missing samples beyond those that the archive has.
MOST_PADDING = 2 * 2**30
_READ_BYTES = 2 * 2**20


@dataclass(frozen=True)
class ArchiveFile:
    """One file of the archive, finished or not."""

    source: str
    path: Path
    offset: int
    config: Config
    start_ns: int
    duration_ns: int
    simulated: bool
    #: The last rows of an unfinished file, which are as yet only in the archive's log.
    logged: bytes = b""

    @property
    def format(self) -> object:
        """What two files must share to be one record. A converter's measured rate wanders."""
        config = self.config
        analog = [replace(channel, min=0, max=0) for channel in config.analog]
        return analog, config.status, config.data_type, f"{config.rates[0].hz:.3g}"


def export(
    root: Path,
    site: Site,
    span_ns: tuple[int, int],
    source: str | None,
    patterns: Sequence[str],
    out: Path,
    progress: Progress = no_progress,
) -> Message:
    """Write the samples from the span's start up to, but not at, its end.

    `out` is a `.cff`, `.csv` or `.parquet`. Return its `start`, `duration` and `missing_samples`.
    """
    pieces = _one_source(archive_files(root, site, span_ns), source)
    first = pieces[0]
    if odd := next((piece for piece in pieces if piece.format != first.format), None):
        raise RecorderError(
            f"the channels or rate of {first.source} change at {site.calendar.iso(odd.start_ns)}. "
            "Export what lies before and after that separately."
        )
    names, split = ChannelNames(first.config.analog, first.config.status), len(first.config.analog)
    chosen = _chosen(names, first.source, patterns)
    analog, status = [n for n in chosen if n < split], [n - split for n in chosen if n >= split]
    stream = Stream(
        first.source,
        tuple(first.config.analog[n] for n in analog),
        tuple(first.config.status[n] for n in status),
        first.config.data_type,
        first.config.frequency_hz,
        about=f"export of {len(pieces)} archive files",
        simulated=any(piece.simulated for piece in pieces),
        keeps_names=True,
    )
    blocks = _blocks(pieces, span_ns, stream, analog, status)
    if (opening := next(blocks, None)) is None:
        raise RecorderError(f"the archive of {first.source} has no sample in that span. Widen it.")
    start_ns = opening.time(0)
    longest_ns = (
        min(span_ns[1], max(p.start_ns + p.duration_ns for p in pieces) + SECOND) - start_ns
    )
    row_bytes = row_dtype(stream.data_type, len(analog), len(status)).itemsize
    absent_s = (longest_ns - sum(piece.duration_ns for piece in pieces)) / SECOND
    if absent_s * first.config.rates[0].hz * row_bytes > MOST_PADDING:
        raise RecorderError(
            f"{absent_s:.0f} s of that span are not in the archive. Export around the outage."
        )

    def all_blocks() -> Iterator[Block]:
        for block in chain([opening], blocks):
            yield block
            progress((block.time(-1) - start_ns) / max(longest_ns, 1))

    if out.suffix.lower() == ".cff":
        return _write_record(out, site, all_blocks(), longest_ns)
    config = _table_config(pieces, stream, site, start_ns, start_ns + longest_ns)
    batches = Batches(all_blocks(), config, site.calendar.scale)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_frame(Frame(config, [names.own[n] for n in chosen], batches), out)
    return {
        "start": site.calendar.iso(start_ns),
        "duration": (batches.last_ns - start_ns) / SECOND,
        "missing_samples": batches.missing_samples,
    }


def _table_config(
    pieces: list[ArchiveFile], stream: Stream, site: Site, start_ns: int, end_ns: int
) -> Config:
    """Return what a table's metadata is made from. Its time quality is the worst of any file."""
    scale, configs = site.calendar.scale, [piece.config for piece in pieces]
    unknown = 3 * any(config.leapsec == 3 for config in configs)
    return replace(
        configs[0],
        analog=stream.analog,
        status=stream.status,
        trigger_ns=scale.to_unix(start_ns),
        time_code="0",
        tmq_code=max(CLOCK_FAULT if c.tmq_code is None else c.tmq_code for c in configs),
        leapsec={1: 1, -1: 2, 0: unknown}[scale.leap_within(start_ns, end_ns - 1)],
    )


def _write_record(out: Path, site: Site, blocks: Iterator[Block], longest_ns: int) -> Message:
    opening = next(blocks)
    firsts, ring = {opening.stream: opening.index}, Ring(opening)
    layout = span_layout("export", firsts, opening.grid, opening.time(0), longest_ns)
    segment, file = RecordSegment(layout, [ring]), CffFile(out, site, layout)
    try:
        for block in chain([opening], blocks):
            if block is not opening:
                ring.append(block)
            for rows in segment.advance(FOREVER):
                file.write(rows)
            ring.drop_before(block.stop)
        return file.finish(segment.end((), (), None))
    finally:
        file.tidy()


def archive_files(root: Path, site: Site, span_ns: tuple[int, int]) -> list[ArchiveFile]:
    scale = site.calendar.scale

    def piece(path: Path, offset: int, config: Config, message: Message) -> ArchiveFile:
        unix_ns = config.start_ns - (offset_minutes(config.time_code) or 0) * 60 * SECOND
        times_ns = scale.from_unix(unix_ns), round(message["duration"] * SECOND)
        return ArchiveFile(
            message["sources"][0], path, offset, config, *times_ns, message["simulated"]
        )

    pieces = {}
    logged: Logged = {}
    try:
        logged = read_logs(logs_in(root))
    except (OSError, ValueError) as error:
        log.warning("the last seconds of the open files are left out: %s", error)
    for path in recovery.unfinished(root, ["archive"]):
        with suppress(OSError, ValueError):  # finished meanwhile, or not yet begun
            file, noted = recovery.open_unfinished(path, scale, logged)
            if file.data.rows and not path.exists():
                header = RecordHeader(noted.site, noted.filing, noted.so_far, file.data)
                found = piece(path, file.head_bytes, header.config(), header.message())
                pieces[path] = replace(found, logged=b"".join(file.part.kept))
    start_s, end_s = (scale.to_unix(time_ns) / SECOND for time_ns in span_ns)
    for message in stored_messages(root, Query(start_s - 1, end_s + 1, "archive")):
        if stored := open_stored(root, message["file"]):
            pieces.pop(stored.path, None)
            pieces[stored.path] = piece(stored.path, stored.data_offset, stored.config, message)
    within = (
        p
        for p in pieces.values()
        if p.start_ns < span_ns[1] and p.start_ns + p.duration_ns + 1000 >= span_ns[0]
    )
    return sorted(within, key=lambda each: each.start_ns)


def _one_source(pieces: list[ArchiveFile], source: str | None) -> list[ArchiveFile]:
    sources = sorted({piece.source for piece in pieces})
    listed = ", ".join(sources[:16])
    if not pieces:
        raise RecorderError(
            "the archive has nothing in that span. `recorder list` shows what it has."
        )
    if source is None and len(sources) > 1:
        raise UsageError(
            f"several sources are archived in that span. Choose with --source: {listed}."
        )
    if source is not None and source not in sources:
        raise RecorderError(
            f'the archive has nothing of "{source}" in that span, only of: {listed}.'
        )
    return [piece for piece in pieces if source in (None, piece.source)]


def _chosen(names: ChannelNames, source: str, patterns: Sequence[str]) -> list[int]:
    """Return the channels that the patterns name, with or without `SOURCE.`."""
    prefix, everything = f"{source}.", range(len(names.own))
    columns = set() if patterns else set(everything)
    for pattern in patterns:
        bare = pattern.removeprefix(prefix)
        found = names.matching(prefix + bare, everything) or names.matching(bare, everything)
        if not found:
            there = ", ".join(name.removeprefix(prefix) for name in names.own[:16])
            raise UsageError(f'--channels: no channel matches "{bare}". There are: {there}.')
        columns.update(found)
    return sorted(columns)


def _blocks(
    pieces: list[ArchiveFile],
    span_ns: tuple[int, int],
    stream: Stream,
    analog: list[int],
    status: list[int],
) -> Iterator[Block]:
    """Yield the samples in the span, numbered so that each file follows on from the one before."""
    before: Grid | None = None
    stop, last_ns = 0, -FOREVER
    for piece in pieces:
        config, start_ns, grid, first = piece.config, piece.start_ns, None, stop
        if rate_hz := Fraction(config.rates[0].hz).limit_denominator(10**6):
            if before:  # the nearest sample, since a stamp is rounded to the microsecond
                first = before.index_at(start_ns - (before.time(1) - before.time(0)) // 2)
            grid = Grid(rate_hz, start_ns, first)
            if before and before.rate_hz == rate_hz and abs(before.time(first) - start_ns) <= 1000:
                grid = before
            if first < stop:
                log.warning(
                    "%s overlaps the file before it, whose samples are kept", piece.path.name
                )
        skip = max(grid.index_at(span_ns[0] - 1000), stop, first) - first if grid else 0
        code = CLOCK_FAULT if config.tmq_code is None else config.tmq_code
        quality = TimeQuality(code, "as the archive's files state", 3 if config.leapsec == 3 else 0)
        unit_ns = round(1000 * config.timemult)
        for start, rows in rows_of(piece, skip):
            raw = rows["analog"][:, analog]
            bits = np.unpackbits(rows["status"], axis=1, bitorder="little")[:, status].view(bool)
            timing = grid or start_ns + rows["stamp"].astype(np.int64) * unit_ns
            missing = raw == MISSING[config.data_type]
            block = Block(stream, first + start, timing, raw, bits, quality, missing)
            slack_ns = 1000 if grid else 0
            lowest_ns = span_ns[0] - slack_ns if grid else max(span_ns[0], last_ns + 1)
            wanted = block.cut(block.index_at(lowest_ns), block.index_at(span_ns[1] - slack_ns))
            if len(wanted):
                yield wanted
                stop, last_ns, before = wanted.stop, wanted.time(-1), grid
            if wanted.stop < block.stop and block.time(-1) >= span_ns[1]:
                break


def rows_of(piece: ArchiveFile, skip: int) -> Iterator[tuple[int, np.ndarray]]:
    config = piece.config
    dtype = row_dtype(config.data_type, len(config.analog), len(config.status))
    logged = np.frombuffer(piece.logged, dtype)
    total = config.rates[-1].end_sample - len(logged)
    step = max(_READ_BYTES // dtype.itemsize, 1)
    with (piece.path if piece.path.exists() else unfinished_path(piece.path)).open("rb") as file:
        file.seek(piece.offset + skip * dtype.itemsize)
        for start in range(skip, total, step):
            yield start, np.frombuffer(file.read(min(step, total - start) * dtype.itemsize), dtype)
    if (start := max(skip, total)) < total + len(logged):
        yield start, logged[start - total :]
