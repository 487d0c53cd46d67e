"""One CFF, streamed to disk. It gets its name only when it is whole, and never changes after.

The data is written once, behind room for the head. The head then takes that room, padded with the
blank lines that the standard allows between sections. Any step that fails may be tried again.
"""

import hashlib
import os
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.cfg.write import format_cfg
from recorder.comtrade.container.cff import END_OF_FILE, format_head
from recorder.comtrade.errors import counted
from recorder.comtrade.model import Config
from recorder.core import SECOND
from recorder.core.block import Grid, Stream
from recorder.core.durable import sync
from recorder.core.quality import CLOCK_FAULT, TimeQuality
from recorder.engine.commands import End, Layout, Note, Rows
from recorder.storage.files import journal
from recorder.storage.files.header import Findings, RecordHeader
from recorder.storage.files.names import Filing, Site, journal_path, unfinished_path
from recorder.storage.files.part import PartFile, read_at, write_at
from recorder.storage.files.rows import RowAssembler

_SPARE_BYTES = {"event": 7000, "archive": 2000}
_SPARE_BYTES_PER_STREAM = 500
DIGEST_STEP_BYTES = 2**18
#: An event's last samples stay in memory up to this size, and the archive's until they are flushed.
_KEPT_BYTES = 4 * 2**20
_KEPT_PIECES = {"event": 1000, "archive": 8}
#: A file that has lost more than this is not filled up with missing samples, but given up.
_MOST_PADDING = 64 * 2**20


class CffFile:
    """`begin`, `write` any number of times, `seal`, and then `rename_to_final` after a flush."""

    def __init__(
        self,
        path: Path,
        site: Site,
        layout: Layout,
        filing: Filing | None = None,
        head_bytes: int = 0,
    ) -> None:
        """Only a file that has a `filing` in the storage folder keeps a journal."""
        self.path = path
        self.layout = layout
        self.data = RowAssembler(layout)
        #: The files and folders that have changed since they were last flushed.
        self.unsynced: set[Path] = set()
        #: An INF section with the data of the lines that the record shows.
        self.line_data = ""
        self._site, self._filing = site, filing
        self._unfinished = self._sealed = unfinished_path(path)
        self._journal, self._journal_bytes = journal_path(path), 0
        if not head_bytes:
            blank = RecordHeader(
                site, filing, End(layout, 0, 0, TimeQuality(CLOCK_FAULT, "")), self.data
            )
            head_bytes = len(self._head(blank, 0)) + _SPARE_BYTES[layout.kind]
            head_bytes += _SPARE_BYTES_PER_STREAM * len(layout.streams)
        self.head_bytes = head_bytes
        self.part = PartFile(self._unfinished, head_bytes)
        #: How far disk space has been set aside for it.
        self.reserved = 0
        rows = int(layout.longest_ns * layout.grid.rate_hz / SECOND) + 1 if layout.grid else 0
        #: Its size if it runs its full length, as far as that can be known.
        self.final_size = head_bytes + rows * self.data.dtype.itemsize
        self._begun = False
        self._noted: object = None
        self._message: dict[str, Any] | None = None
        self._digest, self._digested = hashlib.sha256(), 0
        self._losses: tuple[Note, ...] = ()

    @property
    def taken(self) -> int:
        return max(self.part.size, self.reserved)

    def begin(self) -> None:
        if self._filing:
            line = journal.opening_line(self._site, self._filing, self.layout, self.head_bytes)
            write_at(self._journal, 0, line.encode(), os.O_CREAT | os.O_TRUNC)
            self._journal_bytes = len(line)  # which is ASCII
            self.unsynced |= {self._journal, *self.path.parents[:3]}
        else:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        # Written, not skipped, so that a disk that fills up meanwhile still has room for the head.
        write_at(self._unfinished, 0, bytes(self.head_bytes), os.O_CREAT)
        self._begun = True

    def write(self, command: Rows) -> None:
        """Write rows to the file itself, for the next flush."""
        self.note(command.so_far)
        self.write_out()  # what an attempt that failed has left
        for rows in self.data.assemble(command):
            self.part.append(rows.view("u1").data)
            self.write_out()
            self.part.forget(self.part.size - _KEPT_BYTES, _KEPT_PIECES[self.layout.kind])

    def note(self, so_far: End) -> None:
        """Bring the journal up to date. This must come before the rows that it tells of."""
        if not self._begun:
            self.begin()
        state = (so_far.quality.code, so_far.trigger_row, len(so_far.causes), len(so_far.notes))
        if self._filing and state != self._noted:
            line = journal.progress_line(so_far).encode()
            write_at(self._journal, self._journal_bytes, line)
            self._noted, self._journal_bytes = state, self._journal_bytes + len(line)
            self.unsynced.add(self._journal)

    def write_out(self) -> None:
        if self.part.written < self.part.size:
            self.part.write_out(self.part.size)
            self.unsynced.add(self._unfinished)

    def flushed(self) -> None:
        if self.layout.kind == "archive" and self._unfinished in self.unsynced:
            self.forget_written()
        self.unsynced.clear()

    def forget_written(self) -> None:
        """Keep in memory only the last written row, whose number vouches for those before it."""
        self.part.forget(self.part.written - self.data.dtype.itemsize)

    def restore(self, on_disk: Iterable[NDArray[np.void]]) -> int:
        """Take what the disk may have lost for unwritten. Return how many rows are lost for good.

        `on_disk` yields the rows that the file still has. It must be sealed again afterwards.
        Raise ValueError if too much is gone.
        """
        self._noted = self._message = None
        self._digest, self._digested = hashlib.sha256(), 0
        self._sealed, self.reserved = self._unfinished, 0
        self.begin()
        part, width, data = self.part, self.data.dtype.itemsize, RowAssembler(self.layout)
        first_kept = (part.kept_from - self.head_bytes) // width
        for rows in on_disk:
            if data.rows == first_kept:
                break
            data.recount(rows[: first_kept - data.rows])
        sound, lost = self.head_bytes + data.rows * width, first_kept - data.rows
        if lost * width > _MOST_PADDING:
            raise ValueError("the disk no longer has its file")
        if lost:
            self._losses += (Note(data.rows, f"the disk lost {counted(lost, 'sample')}"),)
            kept = [np.frombuffer(piece, data.dtype) for piece in part.kept]
            pieces = data.rejoin(first_kept, kept, self.data)
            part.resume(sound, [rows.view("u1").data for rows in pieces])
            self.data = data
        part.written = sound
        return lost

    def read(self, start: int, stop: int) -> NDArray[np.void]:
        """Return rows that are in the file, or as many of them as are there."""
        width = self.data.dtype.itemsize
        data = read_at(self._unfinished, self.head_bytes + start * width, (stop - start) * width)
        return np.frombuffer(data, self.data.dtype, len(data) // width)

    def config(self, end: End) -> Config:
        return RecordHeader(self._site, self._filing, end, self.data).config()

    def seal(self, end: End, findings: Findings | None = None) -> dict[str, Any]:
        """Make the file whole under its unfinished name, and return its `record` message."""
        while (message := self.seal_step(end, findings)) is None:
            pass
        return message

    def seal_step(self, end: End, findings: Findings | None = None) -> dict[str, Any] | None:
        """Do a part of `seal` that is short however long the file is. None means not done yet."""
        if self._message is None:
            self._message = self._write_head(end, findings)
        piece = read_at(self._sealed, self._digested, DIGEST_STEP_BYTES)
        self._digest.update(piece)
        self._digested += len(piece)
        if len(piece) == DIGEST_STEP_BYTES:
            return None
        return self._message | {"bytes": self._digested, "sha256": self._digest.hexdigest()}

    def _write_head(self, end: End, findings: Findings | None) -> dict[str, Any]:
        if self.data.rows < end.rows and self.layout.grid and not end.cut_short:
            end = replace(end, cut_short="the disk could not take the rest")
        end = replace(end, notes=(*end.notes, *self._losses))
        header = RecordHeader(self._site, self._filing, end, self.data, findings, self.line_data)
        head = self._head(header, self.head_bytes)
        self.write_out()
        os.truncate(self._unfinished, self.part.size)  # which also frees what was set aside
        self.reserved, self.final_size = 0, self.part.size
        if self._site.eof_marker:
            write_at(self._unfinished, self.part.size, END_OF_FILE)
        if len(head) > self.head_bytes:
            self._copy_behind(head)
        else:
            write_at(self._unfinished, 0, head)
        self.unsynced.add(self._sealed)
        return header.message()

    def rename_to_final(self) -> None:
        """Give the file its name. Its folder must be flushed before anyone is told."""
        if self._sealed.exists():
            self._sealed.replace(self.path)
        self.path.stat()

    def finish(self, end: End) -> dict[str, Any]:
        """Do all that remains, for a writer that has only this file."""
        message = self.seal(end)
        sync(self.unsynced)
        self.rename_to_final()
        sync([self.path.parent])
        self.tidy()
        return message

    def tidy(self) -> None:
        """Remove all but the finished file."""
        remove_leftovers(self.path)

    def _head(self, header: RecordHeader, size: int) -> bytes:
        texts = (format_cfg(header.config()), header.inf(), header.hdr())
        cfg, inf, hdr = (text.encode(errors="replace") for text in texts)
        return format_head(cfg, inf, hdr, self.data.rows * self.data.dtype.itemsize, size)

    def _copy_behind(self, head: bytes) -> None:
        """Write the data again, for the rare record whose head outgrows its room."""
        self._sealed = unfinished_path(self._unfinished)
        with self._unfinished.open("rb") as old, self._sealed.open("wb") as new:
            old.seek(self.head_bytes)
            new.write(head)
            shutil.copyfileobj(old, new)


def span_layout(
    name: str, firsts: dict[Stream, int], grid: Grid | None, start_ns: int, longest_ns: int
) -> Layout:
    """Return the layout of a file that no trigger began, from each stream's first index."""
    streams, indices = tuple(firsts), tuple(firsts.values())
    return Layout(name, "archive", streams, indices, grid, start_ns, start_ns, longest_ns)


def remove_leftovers(path: Path) -> None:
    unfinished = unfinished_path(path)
    for leftover in (unfinished_path(unfinished), unfinished, journal_path(path)):
        leftover.unlink(missing_ok=True)
