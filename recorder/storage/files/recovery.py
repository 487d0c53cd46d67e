"""Turns what a power cut left of a file into a valid record."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recorder.comtrade.errors import counted
from recorder.storage.files import journal
from recorder.storage.files.cff_file import CffFile, remove_leftovers
from recorder.storage.files.log import Logged, key_of
from recorder.storage.files.names import FOLDERS, JOURNAL, journal_path, unfinished_path
from recorder.storage.files.part import PAGE, Piece
from recorder.timing.scale import TimeScale

log = logging.getLogger(__name__)

POWER_CUT = "the recorder lost power or was killed"

_READ_BYTES = 4 * 2**20


def unfinished(root: Path, kinds: Iterable[str] = FOLDERS) -> list[Path]:
    """Return the names that the unfinished files were to get, events first."""
    return [
        path.with_name(path.name.removesuffix(JOURNAL))
        for kind in kinds
        for path in sorted((root / FOLDERS[kind]).glob(f"*/*.cff{JOURNAL}"))
    ]


def open_unfinished(
    path: Path, scale: TimeScale, logged: Logged | None = None
) -> tuple[CffFile, journal.Journal]:
    """Return a file as far as its rows are intact. Its writer may still be alive.

    The rows that follow in the archive's log are in its `part`, as not yet written.
    """
    noted = journal.parse(journal_path(path).read_text("utf-8", "replace"), scale)
    file = CffFile(path, noted.site, noted.so_far.layout, noted.filing, noted.head_bytes)
    for rows in intact_rows(file):
        file.data.recount(rows)
    file.part.resume(file.head_bytes + file.data.rows * file.data.dtype.itemsize, ())
    _add_logged(file, (logged or {}).get(key_of(noted.filing.name, file.layout.event_id), []))
    return file, noted


def _add_logged(file: CffFile, pieces: list[Piece]) -> None:
    """Add the rows that follow on from the intact ones without a gap."""
    data, following = file.data, []
    count = data.rows
    for rows in sorted((np.frombuffer(piece, data.dtype) for piece in pieces), key=_first_number):
        first = _first_number(rows) - 1
        # The file's last row has no next to vouch for it, but a row leaves the log only flushed.
        if first == count + 1 and (last := file.read(count, first))["number"].tolist() == [first]:
            following.append(last)
            count = first
        if first <= count < first + len(rows):
            following.append(rows[count - first :])
            count = first + len(rows)
    if following:
        file.part.append(joined := b"".join(rows.tobytes() for rows in following))
        data.recount(np.frombuffer(joined, data.dtype))


def _first_number(rows: np.ndarray) -> int:
    return int(rows["number"][0])


def recover(
    path: Path, scale: TimeScale, reason: str = POWER_CUT, logged: Logged | None = None
) -> dict[str, Any] | None:
    """Finish one file and return its message; None if nothing was left to finish.

    Raise ValueError, and leave the samples as they are, if the journal is of no use.
    """
    if not path.exists() and unfinished_path(path).exists():
        try:
            file, noted = open_unfinished(path, scale, logged)
        except ValueError:
            # The journal reaches the disk with the first rows, so a torn one means that none did.
            with unfinished_path(path).open("rb") as data:
                if data.read(_READ_BYTES).strip(b"\0"):
                    raise
        else:
            if rows := file.data.rows:
                message = "%s was cut short, and is finished with the %s it has"
                log.warning(message, path, counted(rows, "sample"))
                return file.finish(replace(noted.so_far, rows=rows, cut_short=reason))
    remove_leftovers(path)
    return None


def intact_rows(file: CffFile) -> Iterator[np.ndarray]:
    """Yield rows up to the first that a page which never reached the disk may have touched."""
    width = file.data.dtype.itemsize
    step, start = max(_READ_BYTES // width, 2), 0
    while True:
        rows = file.read(start, start + step + 1)
        broken = rows["number"] != np.arange(start + 1, start + len(rows) + 1)
        if width > PAGE:
            broken |= _spans_blank_page(rows, file.head_bytes + start * width)
        # A row is known to be whole only by the number of the next.
        intact = max((int(broken.argmax()) if broken.any() else len(rows)) - 1, 0)
        if intact:
            yield rows[:intact]
        if intact < step:
            return
        start += step


def _spans_blank_page(rows: np.ndarray, offset: int) -> np.ndarray:
    """Mark rows so wide that a lost page fits between two sample numbers, if one of zeros does.

    Only at the end of the file: further back it is a thousand channels that read zero.
    """
    marked = np.zeros(len(rows), bool)
    if rows.nbytes < _READ_BYTES - rows.itemsize:
        skip = -offset % PAGE
        data = rows.view("u1")[skip:]
        pages = data[: len(data) // PAGE * PAGE].reshape(-1, PAGE)
        marked[(np.flatnonzero(~pages.any(axis=1)) * PAGE + skip) // rows.itemsize] = True
    return marked
