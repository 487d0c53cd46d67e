"""Reads the log, whether or not the daemon runs. Nothing is changed, and nothing is locked.

Only the files of the hours that are asked for are opened. An hour is sorted in pieces that go to
temporary files, so memory does not follow the number of rows.
"""

import heapq
import json
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime, timezone, tzinfo
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from recorder.config.place import Place
from recorder.soe import files
from recorder.timing.zones import zone_offset

Message = dict[str, Any]

_MOST_SORTED = 50_000
_PAGE_S = 1.0


@dataclass(frozen=True)
class Query:
    """Rows from `start` up to, but not at, `end`. A glob matches `CHANNEL` or `SOURCE.CHANNEL`."""

    start: datetime | None = None
    end: datetime | None = None
    channels: tuple[str, ...] = ()
    kind: str | None = None

    def __post_init__(self) -> None:
        if any(each and not 1 < each.year < 9999 for each in (self.start, self.end)):
            raise ValueError("a time must lie between the years 2 and 9998")
        if self.start and self.end and self.end < self.start:
            raise ValueError("`to` must not be earlier than `from`")


def globs(typed: Iterable[str]) -> tuple[str, ...]:
    """Split texts that have commas between their globs."""
    return tuple(filter(None, (glob.strip() for text in typed for glob in text.split(","))))


def matches(source: str, channel: str, patterns: Iterable[str]) -> bool:
    """As in a trigger, a PMU's channel may be named without its station."""
    own = channel, channel.rpartition(":")[2]
    names = (*own, *(f"{source}.{each}" for each in own))
    return any(name == each or fnmatchcase(name, each) for each in patterns for name in names)


@dataclass(frozen=True)
class Stamps:
    """Whether times are shown in UTC or in the station's zone, which None leaves to the host."""

    zone: tzinfo | None = None
    local: bool = False

    @classmethod
    def of(cls, place: Place) -> "Stamps":
        return cls(place.timezone, place.timestamps == "local")

    def iso(self, text: str) -> str:
        """Return a stored time in ISO 8601. As in records, an inserted second repeats :59."""
        text = f"{text[:17]}{min(text[17:19], '59')}{text[19:26]}+00:00"
        if not self.local:
            return text
        moment = datetime.fromisoformat(text)
        offset = timezone(zone_offset(moment, self.zone))
        return moment.astimezone(offset).isoformat(timespec="microseconds")


_parsed = lru_cache(maxsize=4096)(json.loads)


def message(line: bytes, stamps: Stamps) -> Message:
    """Return a sound line as the command, MQTT and the API give it."""
    time_text, identity, rest, _ = line.decode().split("\t")
    (kind, source, channel, watched, sign), details = _parsed(identity), _parsed(rest)
    note = details.get("note")
    if time_text[17:19] == "60":
        note = "; ".join(filter(None, ("in a leap second", note)))
    return {
        "time": stamps.iso(time_text),
        "source": source,
        "channel": channel,
        "state": int(sign == "+"),
        "tmq_code": details["q"],
        "kind": kind,
        "input": watched or None,
        "since": stamps.iso(details["since"]) if "since" in details else None,
        "count": details.get("count", 1),
        "test": details.get("test", False),
        "note": note,
    }


class Reader:
    """`warn` is told of each file that is damaged, or is of a later version."""

    def __init__(self, root: Path, query: Query, warn: Callable[[str], None]) -> None:
        self._folder, self._patterns, self._warn = root / files.FOLDER, query.channels, warn
        self._kind = query.kind
        self._low = files.utc_text(query.start).encode() if query.start else b""
        self._high = files.utc_text(query.end).encode() if query.end else b"~"
        self._is_wanted = lru_cache(maxsize=2**16)(self._matches)

    def lines(self) -> Iterator[bytes]:
        """Yield the rows, oldest first."""
        for _, hour in self._hours():
            yield from _distinct(_sorted(self._read(hour)))

    def page(
        self, limit: int, after: bytes | None, newest_first: bool
    ) -> tuple[list[bytes], bytes | None]:
        """Return up to `limit` rows, and the `after` of the next page, if there may be one.

        A search that takes long ends early, so a page that is not the last may be short or empty.
        """
        if after is not None and newest_first:
            self._high = min(self._high, after)
        elif after is not None:
            self._low = max(self._low, after + b"\n")  # above the tab that ends a key
        found: list[bytes] = []
        until_s, hours = time.monotonic() + _PAGE_S, self._hours()
        for number, (name, hour) in enumerate(hours[::-1] if newest_first else hours, 1):
            pick = heapq.nlargest if newest_first else heapq.nsmallest
            picked = pick(limit + 1, self._read(hour))
            found += _distinct(picked)
            if len(found) > limit or len(picked) > limit:
                return found[:limit], files.key_of(found[:limit][-1])
            if time.monotonic() > until_s and number < len(hours):
                return found, name.encode() + b"~" * (not newest_first)
        return found, None

    def _hours(self) -> list[tuple[str, list[files.LogFile]]]:
        """An hour's rows all lie between its name and its name with `;`, which follows `:`."""
        low, high = self._low.decode("latin-1"), self._high.decode("latin-1")
        wanted = [f for f in files.listed(self._folder) if low < f"{f.hour};" and f.hour < high]
        if later := [each.name for each in wanted if each.version != files.VERSION]:
            self._warn(
                f"{len(later)} files, such as {later[0]}, are of a later version and are left out. "
                "Read them with the release that wrote them."
            )
        for each in wanted:
            if each.part == "damaged":
                self._warn(f"rows of the hour {each.hour} UTC were damaged, and may be missing.")
        readable = (each for each in wanted if each.has_rows)
        return [(name, list(hour)) for name, hour in groupby(readable, lambda each: each.hour)]

    def _read(self, hour: list[files.LogFile]) -> Iterator[bytes]:
        low, high = self._low, self._high
        for file in hour:
            damaged = 0
            for line in files.lines(self._folder / file.name):
                if not files.is_sound(line):
                    damaged += line.endswith(b"\n")  # the last may be being written
                elif low <= line < high and (
                    not (self._patterns or self._kind) or self._is_wanted(line.split(b"\t", 2)[1])
                ):
                    yield line
            if damaged:
                self._warn(f"{file.name}: {damaged} damaged lines are left out.")

    def _matches(self, identity: bytes) -> bool:
        kind, source, channel, *_ = json.loads(identity)
        return self._kind in (None, kind) and matches(source, channel, self._patterns or ["*"])


def _distinct(ordered: Iterable[bytes]) -> Iterator[bytes]:
    return (next(same) for _, same in groupby(ordered, files.key_of))


def _sorted(lines: Iterator[bytes]) -> Iterator[bytes]:
    with ExitStack() as stack:
        pieces: list[Iterable[bytes]] = []
        while len(piece := sorted(islice(lines, _MOST_SORTED))) == _MOST_SORTED:
            file = stack.enter_context(tempfile.TemporaryFile())
            file.writelines(piece)
            file.seek(0)
            pieces.append(file)
        yield from heapq.merge(*pieces, piece)
