"""The records of `recorder view FOLDER`: their list, event by event, and opening them."""

import asyncio
from collections.abc import Callable, Iterable
from datetime import date
from pathlib import Path

from aiohttp import web

from recorder.core import SECOND
from recorder.core.errors import RecorderError
from recorder.outputs.child.link import RequestError
from recorder.web.exchange import count, encoded, response
from recorder.web.folder.index import Entry, FolderIndex, Json
from recorder.web.record.store import Message, ReadOnDemand
from recorder.web.record.viewer import RecordView

#: Different recorders that trigger within this time of the first have seen the same event.
_SAME_EVENT_NS = SECOND
_MOST_EVENTS = 1000
_MOST_UNREADABLE = 100


class Folder(ReadOnDemand):
    def __init__(self, index: FolderIndex, view: Callable[[Path], RecordView]) -> None:
        super().__init__()
        self._index, self._view = index, view

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/folder", self._list)]

    async def find(self, name: str) -> tuple[Path, None]:
        if not (entry := self._index.entries.get(name)):
            raise RequestError(404, "The folder has no such record, or it has not been found yet.")
        await asyncio.to_thread(self._index.size_inside, entry.path)
        return entry.path, None

    def key(self, name: str) -> Entry | None:
        return self._index.entries.get(name)

    def _size(self, path: Path) -> int:
        return self._index.size_inside(path)

    def _read(self, path: Path, message: Message | None) -> RecordView:
        self.check_size(path)
        try:
            return self._view(path)
        except RecorderError as error:  # an option may not fit this record
            raise RequestError(422, f"The record cannot be shown: {error}") from None

    async def _list(self, request: web.Request) -> web.Response:
        limit = count(request, "limit", 100, _MOST_EVENTS)
        days = _day(request, "from", date.min), _day(request, "to", date.max)
        wanted = request.query.get("station"), request.query.get("type")
        return response(await asyncio.to_thread(lambda: encoded(self._page(days, *wanted, limit))))

    def _page(
        self, days: tuple[str, str], station: str | None, kind: str | None, limit: int
    ) -> Json:
        def matches(entry: Entry) -> bool:
            return (
                days[0] <= str(entry.trigger)[:10] <= days[1]
                and (not station or entry.station == station)
                and (not kind or entry.type == kind)
            )

        is_complete, entries = self._index.is_complete, list(self._index.entries.values())
        readable = [entry for entry in entries if entry.trigger]
        unreadable = [entry for entry in entries if not entry.trigger]
        found = [event for event in events_of(readable) if any(map(matches, event))][::-1]
        self._index.show([entry for event in found[:limit] for entry in event])
        return {
            "name": self._index.root.resolve().name,
            "events": [[_as_json(entry) for entry in event] for event in found[:limit]],
            "matching": len(found),
            "records": len(entries),
            "searching": not is_complete,
            "unanalysed": sum(entry.waits for entry in readable),
            "stations": sorted({entry.station for entry in readable} - {""}),
            "types": sorted({entry.type or "" for entry in readable} - {""}),
            "unreadable": len(unreadable),
            "problems": [
                {"file": e.name, "problem": e.problem} for e in unreadable[:_MOST_UNREADABLE]
            ],
        }


def events_of(entries: Iterable[Entry]) -> list[list[Entry]]:
    """Group records, oldest first: those with one event ID, and other recorders' of that second."""
    events: list[list[Entry]] = []
    by_id: dict[str | None, list[Entry]] = {}
    last: list[Entry] = []
    recorders: set[tuple[str, str]] = set()
    for entry in sorted(entries, key=lambda each: (each.time_ns, each.name)):
        recorder = entry.station, entry.device
        if entry.is_archive:
            events.append([entry])
            continue
        if not (event := entry.event_id and by_id.get(entry.event_id)):
            if (
                not last
                or entry.time_ns - last[0].time_ns > _SAME_EVENT_NS
                or recorder in recorders
            ):
                last, recorders = [], set()
                events.append(last)
            event = last
        event.append(entry)
        by_id[entry.event_id] = event
        if event is last:
            recorders.add(recorder)
    return events


def _day(request: web.Request, name: str, default: date) -> str:
    try:
        return date.fromisoformat(request.query.get(name) or default.isoformat()).isoformat()
    except ValueError:
        raise RequestError(400, f"`{name}` must be a date, such as 2026-03-01.") from None


def _as_json(entry: Entry) -> Json:
    told = ("station", "device", "trigger", "type", "summary", "problem")
    return {"file": entry.name, "bytes": entry.size} | {key: getattr(entry, key) for key in told}
