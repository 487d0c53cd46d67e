"""One CFF, streamed to disk. It gets its name only when it is whole, and never changes after.

The data is written once, behind a provisional head with room to spare. The final head then takes
that room, padded with the blank lines that the standard allows between sections.
"""

import hashlib
import os
import shutil
from pathlib import Path
from typing import Any

from recorder.comtrade.cff import END_OF_FILE, format_head
from recorder.comtrade.cfg_write import format_cfg
from recorder.engine.orders import End, Layout, Rows
from recorder.storage.account import Account
from recorder.storage.names import Site, unfinished_path
from recorder.storage.rows import RowAssembler
from recorder.timing.quality import CLOCK_FAULT, TimeQuality

_SPARE_BYTES = 6000
_SPARE_BYTES_PER_STREAM = 500


class CffFile:
    def __init__(self, path: Path, site: Site, layout: Layout) -> None:
        self.path = path
        self._site = site
        self._data = RowAssembler(layout)
        unknown = TimeQuality(CLOCK_FAULT, "the file was never finished")
        provisional = Account(
            site, End(layout, 0, 0, unknown, cut_short="never finished"), self._data
        )
        spare = _SPARE_BYTES + _SPARE_BYTES_PER_STREAM * len(layout.streams)
        head = self._head(provisional, len(self._head(provisional, 0)) + spare)
        self._head_bytes = len(head)
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = unfinished_path(path).open("w+b")
        self._file.write(head)

    def write(self, order: Rows) -> None:
        for rows in self._data.assemble(order):
            self._file.write(rows.view("u1").data)

    def finish(self, end: End) -> dict[str, Any]:
        """Make the file whole, durable and visible, and return its `record` message."""
        account = Account(self._site, end, self._data)
        head = self._head(account, self._head_bytes)
        if self._site.eof_marker:
            self._file.write(END_OF_FILE)
        if len(head) > self._head_bytes:
            self._make_room(len(head))
        self._file.seek(0)
        self._file.write(head)
        self._file.flush()
        os.fsync(self._file.fileno())
        self._file.seek(0)
        digest = hashlib.file_digest(self._file, "sha256").hexdigest()
        size = self._file.seek(0, os.SEEK_END)
        self._file.close()
        unfinished_path(self.path).replace(self.path)
        _sync_folder(self.path.parent)
        return account.message() | {"bytes": size, "sha256": digest}

    def abandon(self) -> None:
        """Close the file, and leave what was written under its unfinished name."""
        try:
            self._file.close()
        except OSError:
            return  # the last of it could not be flushed, which is why it is abandoned

    def _head(self, account: Account, size: int) -> bytes:
        texts = (format_cfg(account.config()), account.inf(), account.hdr())
        cfg, inf, hdr = (text.encode() for text in texts)
        return format_head(cfg, inf, hdr, self._data.rows * self._data.dtype.itemsize, size)

    def _make_room(self, head_bytes: int) -> None:
        """Move the data back, for the rare record with more to tell than there is room for."""
        larger = unfinished_path(unfinished_path(self.path))
        with self._file as old:
            self._file = larger.open("w+b")
            old.seek(self._head_bytes)
            self._file.seek(head_bytes)
            shutil.copyfileobj(old, self._file)
        larger.replace(unfinished_path(self.path))


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
