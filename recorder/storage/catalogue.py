"""The index of the stored records, and the outbox of what is yet to be announced and uploaded.

The files are the truth: all of it can be made again from them. Any thread may use it.
"""

import json
import logging
import sqlite3
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from recorder.errors import RecorderError
from recorder.storage.stored import finished, open_stored

log = logging.getLogger(__name__)

VERSION = 1
FILE_NAME = "catalogue.db"

Message = dict[str, Any]

# A row outlives its file until it has been announced: `present` is 0 then.
_SCHEMA = f"""
CREATE TABLE IF NOT EXISTS records (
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
    present INTEGER NOT NULL DEFAULT 1
);
CREATE UNIQUE INDEX IF NOT EXISTS by_file ON records (file) WHERE present;
CREATE INDEX IF NOT EXISTS by_id ON records (id);
CREATE INDEX IF NOT EXISTS by_start ON records (start);
CREATE INDEX IF NOT EXISTS by_age ON records (kind, stored) WHERE present;
CREATE INDEX IF NOT EXISTS to_delete ON records (kind, uploaded DESC, seq) WHERE present;
CREATE INDEX IF NOT EXISTS to_announce ON records (seq) WHERE NOT announced;
PRAGMA user_version = {VERSION};
"""


@dataclass(frozen=True)
class Query:
    """Times are Unix seconds; a record matches if any of it lies between them."""

    start: float | None = None
    end: float | None = None
    kind: str | None = None
    trigger: str | None = None
    #: Only so many, the newest.
    limit: int | None = None


@dataclass(frozen=True)
class Usage:
    bytes: int = 0
    #: Sibling files count as one.
    count: int = 0


class Catalogue:
    def __init__(self, root: Path, connection: sqlite3.Connection) -> None:
        self.root = root
        self._connection = connection
        self._lock = threading.Lock()

    @classmethod
    def open(cls, root: Path) -> "Catalogue":
        """Open the daemon's catalogue, or an empty one in place of one that is damaged."""
        try:
            return cls(root, _connect(root / FILE_NAME))
        except sqlite3.OperationalError:
            raise  # the disk's trouble, not the file's
        except sqlite3.DatabaseError as error:
            log.warning(
                "%s is damaged (%s), and is made anew from the files", root / FILE_NAME, error
            )
            discard(root)
            return cls(root, _connect(root / FILE_NAME))

    @classmethod
    def snapshot(cls, root: Path) -> "Catalogue":
        """Return a copy in memory that agrees with the files. Nothing on the disk is touched."""
        copy = sqlite3.connect(":memory:", check_same_thread=False)
        try:
            uri = f"{(root / FILE_NAME).absolute().as_uri()}?mode=ro"
            with closing(sqlite3.connect(uri, uri=True)) as original:
                _check(original, root / FILE_NAME)
                original.backup(copy)
            copy.executescript(_SCHEMA)
        except sqlite3.Error:
            copy.close()
            copy = _connect(Path(":memory:"))
        catalogue = cls(root, copy)
        catalogue.reconcile(announced=True)
        return catalogue

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def _run(self, sql: str, *values: object) -> list[Any]:
        return self._transact(lambda: self._connection.execute(sql, values).fetchall())

    def _run_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        if listed := list(rows):
            self._transact(lambda: self._connection.executemany(sql, listed).fetchall())

    def _transact(self, work: Callable[[], list[Any]]) -> list[Any]:
        with self._lock:
            try:
                with self._connection:
                    return work()
            except sqlite3.OperationalError as error:
                if not is_full(error):
                    raise
            # Making room must not itself take room. A power cut now may cost a rebuild.
            self._connection.execute("PRAGMA journal_mode = MEMORY")
            try:
                with self._connection:
                    return work()
            finally:
                self._connection.execute("PRAGMA journal_mode = DELETE")

    def reconcile(self, announced: bool) -> int:
        """Make the index agree with the folder, and return how many records it lacked."""
        known = {name for (name,) in self._run("SELECT file FROM records WHERE present")}
        there = set(finished(self.root))
        self.forget(known - there)
        found = []
        for name in there - known:
            with suppress(OSError, KeyError, ValueError, IndexError):  # then it is not ours
                if stored := open_stored(self.root, name):
                    found.append((stored.path.stat().st_mtime, name, stored.message()))
        self.add([(stored_s, message) for stored_s, _, message in sorted(found)], announced)
        return len(found)

    def add(self, records: Sequence[tuple[float, Message]], announced: bool) -> None:
        """Take each message with the time at which its file was stored."""
        rows = []
        for stored_s, m in records:
            start_s = datetime.fromisoformat(m["start"]).timestamp()
            times = (start_s, start_s + m["duration"], stored_s)
            rows.append(
                (m["file"], m["id"], m["kind"], *times, m["bytes"], json.dumps(m), announced)
            )
        self._run_many(
            "INSERT OR IGNORE INTO records (file, id, kind, start, end, stored, bytes, message, "
            "announced) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            rows,
        )

    def forget(self, files: Iterable[str]) -> None:
        self._run_many("UPDATE records SET present = 0 WHERE file = ? AND present", zip(files))
        self._run("DELETE FROM records WHERE announced AND NOT present")

    def set_summary(self, file: str, summary: Message) -> None:
        change = "message = json_set(message, '$.summary', json(?))"
        self._run(
            f"UPDATE records SET {change} WHERE file = ? AND present", json.dumps(summary), file
        )

    def find(self, query: Query) -> list[Message]:
        """Return the messages that match, in order of time."""
        caused = (
            "EXISTS (SELECT 1 FROM json_each(message, '$.causes') "
            "WHERE json_extract(value, '$.trigger') = ?)"
        )
        tests = {
            "end >= ?": query.start,
            "start <= ?": query.end,
            "kind = ?": query.kind,
            caused: query.trigger,
        }
        given = {test: value for test, value in tests.items() if value is not None}
        rows = self._run(
            f"SELECT message FROM records WHERE {' AND '.join(['present', *given])} "
            "ORDER BY start DESC, seq DESC LIMIT ?",
            *given.values(),
            query.limit or -1,
        )
        return [json.loads(message) for (message,) in reversed(rows)]

    def get(self, file: str) -> Message | None:
        rows = self._run("SELECT message FROM records WHERE file = ? AND present", file)
        return json.loads(rows[0][0]) if rows else None

    def usage(self, kind: str) -> Usage:
        totals = "total(bytes), count(DISTINCT id)"
        [(size, count)] = self._run(
            f"SELECT {totals} FROM records WHERE kind = ? AND present", kind
        )
        return Usage(int(size), count)

    def first_to_go(
        self, kind: str, stored_before_s: float | None, even_newest: bool
    ) -> list[tuple[str, int]]:
        """Return the files and sizes of the oldest record: one that is uploaded, if any is.

        The newest of its kind is offered only for its age, or if asked for.
        """
        among = "FROM records WHERE kind = ? AND present"
        if stored_before_s is None:
            newest = self._run(f"SELECT id {among} ORDER BY stored DESC, seq DESC LIMIT 1", kind)
            newest = [("",)] if even_newest else newest
            order = "AND id != ? ORDER BY uploaded DESC, seq LIMIT 1"
            ids = self._run(f"SELECT id {among} {order}", kind, *newest[0]) if newest else []
        else:
            # A file from before the clock was first set has no age that can be told.
            aged = "AND stored BETWEEN 1.6e9 AND ? ORDER BY stored LIMIT 1"
            ids = self._run(f"SELECT id {among} {aged}", kind, stored_before_s)
        return self._run(f"SELECT file, bytes {among} AND id = ?", kind, *ids[0]) if ids else []

    def unannounced(self, after: int) -> list[tuple[int, Message]]:
        """Return the next few messages that the broker has not taken, each with its number."""
        rows = self._run(
            "SELECT seq, message FROM records WHERE NOT announced AND seq > ? "
            "ORDER BY seq LIMIT 200",
            after,
        )
        return [(seq, json.loads(message)) for seq, message in rows]

    def mark_announced(self, through: int) -> None:
        self._run("UPDATE records SET announced = 1 WHERE NOT announced AND seq <= ?", through)

    def set_announced(self, numbers: Iterable[int]) -> None:
        self._run_many("UPDATE records SET announced = 1 WHERE seq = ?", zip(numbers))

    def to_upload(self, kind: str, after: int) -> list[tuple[int, Message]]:
        """Return the next few messages whose files are not uploaded, each with its number."""
        waiting = "kind = ? AND present AND uploaded = 0 AND seq > ? ORDER BY seq LIMIT 20"
        rows = self._run(f"SELECT seq, message FROM records WHERE {waiting}", kind, after)
        return [(seq, json.loads(message)) for seq, message in rows]

    def not_uploaded(self, kinds: Sequence[str]) -> list[Message]:
        """Return the next few records to upload: of the first kind that has any, oldest first."""
        waiting = "WHERE kind = ? AND present AND uploaded = 0 ORDER BY seq LIMIT 20"
        batches = (self._run(f"SELECT message FROM records {waiting}", kind) for kind in kinds)
        return [json.loads(message) for (message,) in next(filter(None, batches), [])]

    def mark_uploaded(self, file: str) -> None:
        self._run("UPDATE records SET uploaded = 1 WHERE file = ? AND present", file)


def is_full(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL


def discard(root: Path) -> None:
    for suffix in ("", "-journal"):
        (root / f"{FILE_NAME}{suffix}").unlink(missing_ok=True)


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, check_same_thread=False)
    try:
        if _check(connection, path) != VERSION:
            connection.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
    except BaseException:
        connection.close()
        raise
    return connection


def _check(connection: sqlite3.Connection, path: Path) -> int:
    """Return the version of a catalogue that is sound."""
    [(version,)] = connection.execute("PRAGMA user_version").fetchall()
    if version > VERSION:
        raise RecorderError(f"{path}: a later release made it. Delete it to have it made anew.")
    [(verdict,)] = connection.execute("PRAGMA quick_check(1)").fetchall()
    if verdict != "ok":
        raise sqlite3.DatabaseError(verdict)
    return int(version)
