"""The catalogue's SQLite file: its format, how damage is found, and how it is rebuilt.

SQLite has no checksums, so each row carries its own, and `integrity_check` covers the pages and
indexes. A file that is damaged, or of an earlier version, is replaced by a new one with the rows
that are still intact. The rows that it then lacks are made again from the records' files.
"""

import json
import logging
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from recorder.core.durable import sync
from recorder.core.errors import RecorderError
from recorder.storage.files.names import FOLDERS

log = logging.getLogger(__name__)

VERSION = 2
FILE_NAME = "catalogue.db"

Message = dict[str, Any]

#: What a damaged file can raise. SQLite's message may quote bytes that are not UTF-8.
READ_ERRORS = (sqlite3.Error, UnicodeError, MemoryError)

_SCHEMA = f"""
CREATE TABLE records (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    file TEXT NOT NULL,
    id TEXT NOT NULL,
    kind TEXT NOT NULL,
    start REAL NOT NULL,
    end REAL NOT NULL,
    stored REAL NOT NULL,
    bytes INTEGER NOT NULL,
    message TEXT NOT NULL,
    announced INTEGER NOT NULL,
    uploaded INTEGER NOT NULL DEFAULT 0,
    present INTEGER NOT NULL DEFAULT 1,
    delete_order REAL,
    checksum INTEGER
);
CREATE UNIQUE INDEX by_file ON records (file) WHERE present;
CREATE INDEX by_id ON records (id);
CREATE INDEX by_start ON records (kind, start);
CREATE INDEX by_age ON records (kind, stored) WHERE present;
CREATE INDEX to_delete ON records (kind, uploaded DESC, delete_order) WHERE present;
CREATE INDEX to_upload ON records (kind) WHERE present AND NOT uploaded;
CREATE INDEX to_announce ON records (seq) WHERE NOT announced;
PRAGMA user_version = {VERSION};
"""
_COLUMNS_BY_VERSION = {1: 12, 2: 14}
_MESSAGE_KEYS = {"file", "id", "kind", "start", "trigger", "duration", "bytes", "fault_number"}
_MESSAGE_KEYS |= {"causes", "sources", "simulated", "sha256"}
#: These tell of the disk, the machine or the caller. Any other error is the file's own.
_NOT_DAMAGE = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_LOCKED,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
}


class DamageError(sqlite3.DatabaseError):
    """The catalogue does not hold what was written to it."""


class Row(NamedTuple):
    """Times are Unix seconds. A row outlives its file until it has been announced."""

    seq: int | None
    file: str
    id: str
    kind: str
    start: float
    end: float
    stored: float
    bytes: int
    message: str
    announced: int
    uploaded: int = 0
    present: int = 1
    #: As `stored`, but it does not go back when the clock does.
    delete_order: float = 0.0

    @classmethod
    def of(cls, message: Message, stored_s: float, announced: bool) -> "Row":
        if message["kind"] not in FOLDERS:
            raise ValueError("it is of no known kind")
        start_s = datetime.fromisoformat(message["start"]).timestamp()
        return cls(
            None,
            message["file"],
            message["id"],
            message["kind"],
            start_s,
            start_s + message["duration"],
            float(stored_s),
            message["bytes"],
            json.dumps(message),
            int(announced),
            delete_order=float(stored_s),
        )

    @classmethod
    def read(cls, values: Sequence[Any]) -> "Row":
        """Take the result of `SELECT *`, or raise DamageError."""
        with suppress(ValueError, KeyError, TypeError):
            row = cls(*values[: len(cls._fields)])
            if len(values) == _COLUMNS_BY_VERSION[1]:
                if _is_consistent(row):
                    return row
            elif row.checksum() == values[-1]:
                return row
        raise DamageError(f"row {values[0]} is not as it was written")

    def checksum(self) -> int:
        return zlib.crc32(json.dumps(self[1:]).encode())


def _is_consistent(row: Row) -> bool:
    """Check a row of version 1, which has no checksum, as far as that can be done."""
    message = json.loads(row.message)
    return (
        row.message.isascii()
        and Row.of(message, row.stored, False)[1:8] == row[1:8]
        and message.keys() >= _MESSAGE_KEYS
        and all(isinstance(cause["trigger"], str) for cause in message["causes"])
        and {row.announced, row.uploaded, row.present} <= {0, 1}
    )


def write_rows(connection: sqlite3.Connection, rows: Iterable[Row]) -> None:
    """Store each row, in place of any that has its number."""
    places = ", ".join("?" * _COLUMNS_BY_VERSION[VERSION])
    connection.executemany(
        f"INSERT OR REPLACE INTO records VALUES ({places})",
        ((*row, row.checksum()) for row in rows),
    )


def _code(error: BaseException) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def is_full(error: BaseException) -> bool:
    return _code(error) == sqlite3.SQLITE_FULL


def is_damage(error: BaseException) -> bool:
    """Say whether one of the `READ_ERRORS` means that the file must be rebuilt."""
    return _code(error) not in _NOT_DAMAGE and not isinstance(error, sqlite3.ProgrammingError)


def connect(path: Path, mode: str = "rwc") -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    connection = sqlite3.connect(uri, uri=True, check_same_thread=False)
    connection.text_factory = lambda data: data.decode(errors="replace")
    return connection


def open_checked(root: Path, damage: str | None) -> sqlite3.Connection:
    """Open the file for writing, after rebuilding it if need be. `damage` is any already known.

    If the disk has no room for a rebuild, the result is in memory, and is to be saved later. Room
    can be made only with a catalogue to say what may be deleted.
    """
    path, version = root / FILE_NAME, 0
    if damage is None and path.exists():
        try:
            _check_header(path)
            with closing(connect(path)) as connection:
                version = version_of(connection, path)
                if version == VERSION:
                    check(connection)
        except READ_ERRORS as error:
            if not is_damage(error):
                raise
            damage = str(error)
    if damage is not None:
        cause = ascii(damage[:200])
        log.warning("%s is damaged (%s). What it lacks is made anew from the files", path, cause)
    if damage is None and version == VERSION:
        return connect(path)
    try:
        return _replace(path, _intact_rows(path))
    except sqlite3.OperationalError as error:
        if not is_full(error):
            raise
    connection = sqlite3.connect(":memory:", check_same_thread=False)
    _fill(connection, _intact_rows(path))
    return connection


def is_in_memory(connection: sqlite3.Connection) -> bool:
    return not connection.execute("PRAGMA database_list").fetchall()[0][2]


def save(connection: sqlite3.Connection, root: Path) -> sqlite3.Connection:
    """Write a catalogue that is in memory to its file, and open that."""
    return _replace(root / FILE_NAME, map(Row.read, connection.execute("SELECT * FROM records")))


def version_of(connection: sqlite3.Connection, path: Path) -> int:
    """Return the format's version, unless it is that of a later release."""
    [(version,)] = connection.execute("PRAGMA user_version").fetchall()
    columns = len(connection.execute("PRAGMA table_info(records)").fetchall())
    for known, count in _COLUMNS_BY_VERSION.items():
        if count == columns and (version ^ known).bit_count() == 1:
            raise DamageError("a bit of its version is wrong")
    if version > VERSION:
        raise RecorderError(f"{path}: a later release made it. Delete it to have it made anew.")
    return int(version)


def check(connection: sqlite3.Connection) -> None:
    """Raise an error unless the schema, the pages and the indexes on the disk are intact."""
    connection.execute("PRAGMA shrink_memory")  # or the pages in its cache would be checked
    if _schema_of(connection) != _expected_schema():
        raise DamageError("its tables are not as they were made")
    [(verdict,)] = connection.execute("PRAGMA integrity_check(1)").fetchall()
    if verdict != "ok":
        raise DamageError(verdict)


def _check_header(path: Path) -> None:
    """Byte 18 is the write version. SQLite takes a wrong one for a file that is read-only."""
    with path.open("rb") as file:
        if file.read(19)[18:] > b"\2":
            raise DamageError("its header is wrong")


def _schema_of(connection: sqlite3.Connection) -> set[Any]:
    return set(connection.execute("SELECT type, name, tbl_name, sql FROM sqlite_master"))


@cache
def _expected_schema() -> set[Any]:
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript(_SCHEMA)
        return _schema_of(connection)


def _replace(path: Path, rows: Iterable[Row]) -> sqlite3.Connection:
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    try:
        with closing(connect(draft)) as connection:
            _fill(connection, rows)
        path.with_name(f"{path.name}-journal").unlink(missing_ok=True)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync([path.parent])
    return connect(path)


def _fill(connection: sqlite3.Connection, rows: Iterable[Row]) -> None:
    connection.executescript(f"PRAGMA journal_mode = MEMORY; BEGIN; {_SCHEMA}")
    write_rows(connection, rows)
    connection.commit()


def _intact_rows(path: Path) -> Iterator[Row]:
    latest_s = 0.0
    for values in _readable_rows(path):
        with suppress(DamageError):
            row = Row.read(values)
            if len(values) == _COLUMNS_BY_VERSION[1]:
                latest_s = max(latest_s, row.stored)
                row = row._replace(delete_order=latest_s)
            yield row if 0 < values[0] < 2**48 else row._replace(seq=None)


def _readable_rows(path: Path) -> Iterator[Sequence[Any]]:
    """Yield the rows from the first on, and if a damaged page stops that, from the last back."""
    for direction in ("ASC", "DESC") if path.exists() else ():
        try:
            with closing(connect(path)) as connection:
                connection.execute("PRAGMA writable_schema = ON")  # so as to pass over its errors
                yield from connection.execute(f"SELECT * FROM records ORDER BY rowid {direction}")
                return
        except READ_ERRORS as error:
            if not is_damage(error):
                raise
