"""The index of the stored records, and the outbox of what is yet to be announced and uploaded.

The files are the truth: all of it can be made again from them. Any thread may use it. Every row
that is read is checked. A method that meets damage raises `sqlite3.Error` and sets `damage`, upon
which the worker opens the catalogue anew. No method but `check` and the first `usage` reads it all.
"""

import heapq
import json
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TypeVar

from recorder.storage.catalogue import database
from recorder.storage.catalogue.database import Message, Row
from recorder.storage.files.names import FOLDERS

T = TypeVar("T")

_OF_FILE = "INDEXED BY by_file WHERE present AND file = ?"
_OF_RECORD = "INDEXED BY by_id WHERE present AND kind = ? AND id = ?"
_BY_AGE = "INDEXED BY by_age WHERE present AND kind = ?"


@dataclass(frozen=True)
class Query:
    """Times are Unix seconds; a record matches if any of it lies between them."""

    start: float | None = None
    end: float | None = None
    kind: str | None = None
    trigger: str | None = None
    #: Only so many, the newest.
    limit: int | None = None

    def matches(self, row: Row) -> bool:
        return (
            (self.start is None or row.end >= self.start)
            and (self.end is None or row.start <= self.end)
            and self.kind in (None, row.kind)
            and (
                self.trigger is None
                or any(c["trigger"] == self.trigger for c in json.loads(row.message)["causes"])
            )
        )


@dataclass(frozen=True)
class Usage:
    bytes: int = 0
    #: Sibling files count as one.
    count: int = 0

    def plus(self, size: int, count: int) -> "Usage":
        return Usage(self.bytes + size, self.count + count)


class Catalogue:
    """`guard` raises OSError if the storage folder is no longer the one that this was opened in."""

    def __init__(
        self, root: Path, damage: str | None = None, guard: Callable[[], None] = lambda: None
    ) -> None:
        """Open the daemon's catalogue. It may lack rows until it is reconciled with the files."""
        self.root, self._guard = root, guard
        self._connection = database.open_checked(root, damage)
        #: What was found wrong with it, if anything.
        self.damage: str | None = None
        #: True while the disk has no room for it.
        self.in_memory = database.is_in_memory(self._connection)
        self._lock = threading.Lock()
        self._usage: dict[str, Usage] = {}

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def save(self) -> None:
        """Move it from memory to the disk, or raise an error."""
        with self._lock:
            self._guard()
            saved = database.save(self._connection, self.root)
            self._connection.close()
            self._connection, self.in_memory = saved, False

    def _transact(self, work: Callable[[], T]) -> T:
        with self._lock:
            try:
                self._guard()
            except OSError as error:
                raise sqlite3.OperationalError(error.strerror) from error
            try:
                return self._commit(work)
            except database.READ_ERRORS as error:
                if not database.is_damage(error):
                    raise
                self.damage = str(error)
                raise database.DamageError(self.damage) from error

    def _commit(self, work: Callable[[], T]) -> T:
        try:
            with self._connection:
                return work()
        except sqlite3.OperationalError as error:
            if not database.is_full(error):
                raise
        # Making room must not itself take room. A power cut now may cost a rebuild.
        self._connection.execute("PRAGMA journal_mode = MEMORY")
        try:
            with self._connection:
                return work()
        finally:
            self._connection.execute("PRAGMA journal_mode = DELETE")

    def _select(self, clauses: str, *values: object) -> Iterator[Row]:
        return map(Row.read, self._connection.execute(f"SELECT * FROM records {clauses}", values))

    def _rows(self, clauses: str, *values: object) -> list[Row]:
        return self._transact(lambda: list(self._select(clauses, *values)))

    def _store(self, row: Row) -> None:
        if row.announced and not row.present:
            self._connection.execute("DELETE FROM records WHERE seq = ?", (row.seq,))
        else:
            database.write_rows(self._connection, [row])

    def _update(self, clauses: str, keys: Sequence[object], change: Callable[[Row], Row]) -> None:
        def work() -> None:
            for row in [row for key in keys for row in self._select(clauses, key)]:
                self._store(change(row))

        self._transact(work)

    def _has_record(self, row: Row) -> bool:
        return bool(list(self._select(f"{_OF_RECORD} LIMIT 1", row.kind, row.id)))

    def _transact_counted(self, work: Callable[[], Iterator[tuple[str, int, int]]]) -> None:
        """Run work that yields its changes to the usage, and count them once it is committed."""
        for kind, size, count in self._transact(lambda: list(work())):
            if kind in self._usage:
                self._usage[kind] = self._usage[kind].plus(size, count)

    def check(self) -> None:
        self._transact(lambda: database.check(self._connection))

    def add(self, rows: Sequence[Row]) -> None:
        """Add those of the rows whose files it does not have."""

        def work() -> Iterator[tuple[str, int, int]]:
            for row in rows:
                if not list(self._select(_OF_FILE, row.file)):
                    yield row.kind, row.bytes, int(not self._has_record(row))
                    self._store(row)

        self._transact_counted(work)

    def forget(self, files: Sequence[str]) -> None:
        def work() -> Iterator[tuple[str, int, int]]:
            for file in files:
                for row in list(self._select(_OF_FILE, file)):
                    self._store(row._replace(present=0))
                    yield row.kind, -row.bytes, -int(not self._has_record(row))

        self._transact_counted(work)

    def set_summary(self, file: str, summary: Message) -> None:
        def change(row: Row) -> Row:
            return row._replace(message=json.dumps(json.loads(row.message) | {"summary": summary}))

        self._update(_OF_FILE, [file], change)

    def rows_after(self, number: int, count: int) -> list[Row]:
        return self._rows("WHERE seq > ? ORDER BY seq LIMIT ?", number, count)

    def lacking(self, files: Sequence[str]) -> list[str]:
        """Return those of the files that it has no row for."""
        execute, sql = self._connection.execute, f"SELECT 1 FROM records {_OF_FILE}"
        return self._transact(lambda: [f for f in files if not execute(sql, (f,)).fetchall()])

    def find(self, query: Query) -> list[Message]:
        """Return the messages that match, in order of time."""
        tests = {
            "end >= ?": query.start,
            "start <= ?": query.end,
            "instr(message, ?)": query.trigger and json.dumps(query.trigger),
        }
        given = {test: value for test, value in tests.items() if value is not None}
        where = " AND ".join(["present", "kind = ?", *given])
        clauses = f"INDEXED BY by_start WHERE {where} ORDER BY start DESC, seq DESC"

        def work() -> list[Row]:
            kinds = [query.kind] if query.kind else list(FOLDERS)
            each = [self._select(clauses, kind, *given.values()) for kind in kinds]
            rows = heapq.merge(*each, key=lambda row: (row.start, row.seq), reverse=True)
            return list(islice(filter(query.matches, rows), query.limit or None))

        return [json.loads(row.message) for row in reversed(self._transact(work))]

    def get(self, file: str) -> Message | None:
        file.encode()  # a name that is not UTF-8 is the caller's error, not damage
        rows = self._rows(_OF_FILE, file)
        return json.loads(rows[0].message) if rows else None

    def usage(self, kind: str) -> Usage:
        if kind not in self._usage:
            sql = f"SELECT total(bytes), count(DISTINCT id) FROM records {_BY_AGE}"
            [(size, count)] = self._transact(
                lambda: self._connection.execute(sql, (kind,)).fetchall()
            )
            self._usage[kind] = Usage(int(size), count)
        return self._usage[kind]

    def last_delete_order(self) -> float:
        clauses = "INDEXED BY to_delete WHERE present AND kind = ? AND uploaded = ?"
        lasts = (
            self._rows(f"{clauses} ORDER BY delete_order DESC LIMIT 1", kind, uploaded)
            for kind in FOLDERS
            for uploaded in (0, 1)
        )
        return max((row.delete_order for rows in lasts for row in rows), default=0.0)

    def next_to_delete(
        self, kind: str, stored_before_s: float | None, even_newest: bool, most: int
    ) -> list[list[Row]]:
        """Return the files of up to `most` records, the oldest first, but uploaded before not.

        The newest of its kind is offered only for its age, or if asked for.
        """

        def work() -> list[list[Row]]:
            if stored_before_s is None:
                last = f"{_BY_AGE} ORDER BY stored DESC, seq DESC LIMIT 1"
                newest = [] if even_newest else list(self._select(last, kind))
                rows = self._select(
                    "INDEXED BY to_delete WHERE present AND kind = ? AND id != ? "
                    "ORDER BY uploaded DESC, delete_order, seq LIMIT ?",
                    kind,
                    newest[0].id if newest else "",
                    most,
                )
            else:
                # A file from before the clock was first set has no age that can be told.
                aged = f"{_BY_AGE} AND stored BETWEEN 1.6e9 AND ? ORDER BY stored LIMIT ?"
                rows = self._select(aged, kind, stored_before_s, most)
            ids = dict.fromkeys(row.id for row in rows)
            records = [list(self._select(_OF_RECORD, kind, each)) for each in ids]
            if not all(records):
                raise database.DamageError("its indexes disagree")
            return records

        return self._transact(work)

    def unannounced(self, after: int) -> list[tuple[int, Message]]:
        """Return the next few messages that the broker has not taken, each with its number."""
        waiting = "INDEXED BY to_announce WHERE NOT announced AND seq > ?"
        return _numbered(self._rows(f"{waiting} ORDER BY seq LIMIT 200", after))

    def set_announced(self, numbers: Sequence[int]) -> None:
        self._update("WHERE seq = ?", numbers, lambda row: row._replace(announced=1))

    def to_upload(self, kind: str, after: int) -> list[tuple[int, Message]]:
        """Return the next few messages whose files are not uploaded, each with its number."""
        waiting = "INDEXED BY to_upload WHERE present AND NOT uploaded AND kind = ? AND seq > ?"
        return _numbered(self._rows(f"{waiting} ORDER BY seq LIMIT 20", kind, after))

    def first_unannounced(self) -> list[Row]:
        return self._rows("INDEXED BY to_announce WHERE NOT announced ORDER BY seq LIMIT 1")

    def first_to_upload(self, kind: str) -> list[Row]:
        waiting = "INDEXED BY to_upload WHERE present AND NOT uploaded AND kind = ?"
        return self._rows(f"{waiting} ORDER BY seq LIMIT 1", kind)

    def mark_uploaded(self, file: str) -> None:
        self._update(_OF_FILE, [file], lambda row: row._replace(uploaded=1))


def _numbered(rows: Iterable[Row]) -> list[tuple[int, Message]]:
    return [(row.seq or 0, json.loads(row.message)) for row in rows]
