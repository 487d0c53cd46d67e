"""The stored records as a command sees them, whether or not the daemon runs. Nothing is changed.

The files say which records there are, and the catalogue only saves reading them: a row that is
missing or damaged is made from its file. Rows are looked up one at a time, so a slow reader never
holds up the daemon, and they are sorted in a temporary file, so memory does not grow with them.
"""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from recorder.storage.catalogue.database import (
    FILE_NAME,
    READ_ERRORS,
    DamageError,
    Message,
    Row,
    connect,
    is_damage,
    version_of,
)
from recorder.storage.catalogue.index import Query
from recorder.storage.catalogue.stored import finished, row_from_file

#: Records that start together are in the order in which they were stored.
_SORTED = """
CREATE TABLE sorted (start, unlisted, number, file, message,
    PRIMARY KEY (start, unlisted, number, file)) WITHOUT ROWID
"""


def stored_messages(root: Path, query: Query) -> Iterator[Message]:
    """Yield the messages that match, in order of time."""
    with closing(_Lookup(root)) as lookup:
        try:
            found = _sort(root, query, lookup, "")
        except sqlite3.OperationalError:  # there is no room for a temporary file
            found = _sort(root, query, lookup, ":memory:")
        with closing(found):
            for name, text in found.execute("SELECT file, message FROM sorted"):
                if text:
                    yield json.loads(text)
                elif row := lookup.row(name) or row_from_file(root, name):
                    yield json.loads(row.message)


def _sort(root: Path, query: Query, lookup: "_Lookup", place: str) -> sqlite3.Connection:
    def entries() -> Iterator[tuple[object, ...]]:
        for name in finished(root, query.kind):
            row = lookup.row(name) or row_from_file(root, name)
            if row and query.matches(row):
                order = (True, row.stored) if row.seq is None else (False, row.seq)
                yield row.start, *order, name, row.message if row.seq is None else None

    found = sqlite3.connect(place)
    try:
        with found:
            found.execute(_SORTED)
            found.executemany("INSERT OR IGNORE INTO sorted VALUES (?, ?, ?, ?, ?)", entries())
    except BaseException:
        found.close()
        raise
    return found


class _Lookup:
    def __init__(self, root: Path) -> None:
        self._connection: sqlite3.Connection | None = None
        try:
            self._connection = connect(root / FILE_NAME, "ro")
            version_of(self._connection, root / FILE_NAME)
        except DamageError:
            pass  # each row is checked all the same
        except READ_ERRORS:
            self.close()

    def row(self, name: str) -> Row | None:
        """Return a file's row if the catalogue has a sound one."""
        if self._connection is None:
            return None
        try:
            sql = "SELECT * FROM records WHERE present AND file = ?"
            rows = map(Row.read, self._connection.execute(sql, (name,)).fetchall())
            return next((row for row in rows if row.file == name), None)
        except READ_ERRORS as error:
            if not is_damage(error):  # it may be locked, and each look would wait
                self.close()
            return None

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
