"""Makes the catalogue agree with the files, in steps so short that new records need not wait."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from recorder.storage.catalogue.database import Row
from recorder.storage.catalogue.index import Catalogue
from recorder.storage.catalogue.stored import finished, row_from_file

log = logging.getLogger(__name__)

_ROWS_PER_STEP = 500
_READING_S = 0.1


def reconcile(catalogue: Catalogue, announced: bool) -> Iterator[None]:
    """Yield after each step. `announced` is for the rows that are made from files."""
    yield from _forget_removed(catalogue)
    yield from _add_unlisted(catalogue, announced)


def _forget_removed(catalogue: Catalogue) -> Iterator[None]:
    """This reads every row, and so checks it."""
    number = 0
    while rows := catalogue.rows_after(number, _ROWS_PER_STEP):
        number = rows[-1].seq or 0
        files = (row.file for row in rows if row.present)
        catalogue.forget([file for file in files if not (catalogue.root / file).exists()])
        yield


def _add_unlisted(catalogue: Catalogue, announced: bool) -> Iterator[None]:
    # Whatever times the files have, they are deleted before the records that are yet to come.
    latest_s = max(time.time(), catalogue.last_delete_order())
    names, unlisted = finished(catalogue.root), []
    while some := list(islice(names, _ROWS_PER_STEP)):
        for name in catalogue.lacking(some):
            with suppress(FileNotFoundError):
                unlisted.append(((catalogue.root / name).lstat().st_mtime, name))
        yield
    unlisted.sort(reverse=True)
    added = 0
    while unlisted:
        rows: list[Row] = []
        until_s = time.monotonic() + _READING_S
        while unlisted and time.monotonic() < until_s:
            if row := row_from_file(catalogue.root, unlisted.pop()[1], announced):
                rows.append(row._replace(delete_order=min(row.stored, latest_s)))
        catalogue.add(rows)
        added += len(rows)
        yield
    if added:
        log.info("%d records were added to the catalogue from their files", added)
