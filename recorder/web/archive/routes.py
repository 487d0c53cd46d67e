"""The routes of the archive: a trend, and an export. The server reads the files itself."""

import asyncio
import secrets
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from aiohttp import web

from recorder.comtrade.container.output import file_stem
from recorder.comtrade.frame_files import require_writer
from recorder.config.place import Place
from recorder.core import SECOND
from recorder.core.errors import RecorderError
from recorder.outputs.child.link import Link, RequestError
from recorder.storage.export import ArchiveFile, archive_files, export
from recorder.storage.files.names import Site
from recorder.timing.scale import installed_time_scale
from recorder.web.archive.trend import Trend, channels_of
from recorder.web.exchange import choice, count, encoded, number, response
from recorder.web.record.downloads import stream

T = TypeVar("T")

_LONGEST_DAYS = 31
_MOST_PIXELS, _MOST_CHANNELS = 4000, 12
#: A request reads for this long. What is left waits for the next, but not for ever.
_STEP_S, _HELD_S, _MOST_HELD = 1.0, 30, 8
_MOST_EXPORTED = 20_000_000


class _Selection:
    """The span, source and channels that a request names, and the files that have them."""

    def __init__(self, root: Path, place: Place, request: web.Request) -> None:
        self.scale = scale = installed_time_scale()
        names = place.station, place.device, place.company
        self.site = Site(*names, place.calendar(scale), place.storage.eof_marker)
        self.span = _span(request, place)
        start_ns, end_ns = (scale.from_unix(round(each * 1e6) * 1000) for each in self.span)
        self.span_ns = start_ns, end_ns
        root.stat()  # a storage that is away must not pass for an empty archive
        files = archive_files(root, self.site, self.span_ns)
        self.sources = sorted({file.source for file in files})
        self.source = request.query.get("source") or next(iter(self.sources), None)
        self.files = [file for file in files if file.source == self.source]
        self.channels = channels_of(self.files[-1].config) if self.files else {}
        self.asked = list(dict.fromkeys(request.query.getall("channel", [])))
        if any(name not in self.channels for name in self.asked) and self.files:
            self.channels = channels_of(self.files[0].config) | self.channels

    def samples(self) -> float:
        def within(file: ArchiveFile) -> float:
            end_ns = min(file.start_ns + file.duration_ns, self.span_ns[1])
            share = (end_ns - max(file.start_ns, self.span_ns[0])) / max(file.duration_ns, 1)
            return share * file.config.rates[-1].end_sample

        if self.files and (rate_hz := self.files[0].config.rates[0].hz):  # gaps are exported too
            end_ns = min(self.files[-1].start_ns + self.files[-1].duration_ns, self.span_ns[1])
            return rate_hz * (end_ns - max(self.files[0].start_ns, self.span_ns[0])) / SECOND
        return sum(map(within, self.files))


class _Reading:
    """A trend that is read a step at a time."""

    def __init__(self, chosen: _Selection, pixels: int, as_rms: bool) -> None:
        every, (start, end) = chosen.channels, chosen.span
        first = next(iter(every.values()), None)
        alike = [
            n for n, c in every.items() if first and (c.title, c.unit) == (first.title, first.unit)
        ]
        shown = {name: every[name] for name in chosen.asked or alike[:3] if name in every}
        self._trend = Trend(chosen.files, shown, chosen.scale, chosen.span, pixels, as_rms)
        self._steps, self._span = self._trend.read(), chosen.span
        self._about = {
            "from": start,
            "to": end,
            "offset": chosen.site.calendar.stamp_offset(chosen.span_ns[1]).total_seconds(),
            "sources": chosen.sources,
            "source": chosen.source,
            "channels": list(every),
            "absent": [name for name in chosen.asked if name not in every],
            "waveform": any(channel.is_waveform for channel in shown.values()),
        }

    def step(self) -> dict[str, Any]:
        until_s, (start, end), share = time.monotonic() + _STEP_S, self._span, 1.0
        for reached in self._steps:
            if time.monotonic() > until_s:
                share = min(max((reached - start) / (end - start), 0), 0.999)
                break
        return self._about | self._trend.as_json() | {"read": share}


class ArchiveRoutes:
    def __init__(self, root: Path, engine: Link) -> None:
        self._root, self._engine = root, engine
        self._reader, self._writer = ThreadPoolExecutor(1, "trend"), ThreadPoolExecutor(1, "export")
        self._exporting = asyncio.Lock()
        self._unfinished: dict[str, _Reading] = {}

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/archive/trend", self._trend),
            web.get("/api/archive/export", self._export, allow_head=False),
        ]

    async def _trend(self, request: web.Request) -> web.Response:
        if "after" not in request.query:
            reading = await self._begin(request)
        elif request.query["after"] in self._unfinished:
            reading = self._unfinished.pop(request.query["after"])
        else:
            raise RequestError(410, "That trend is no longer held. Ask for it from the start.")
        answer, key = await _run(self._reader, reading.step), None
        if answer["read"] < 1:
            self._unfinished[key := secrets.token_urlsafe(9)] = reading
            asyncio.get_running_loop().call_later(_HELD_S, self._unfinished.pop, key, None)
            if len(self._unfinished) > _MOST_HELD:
                del self._unfinished[next(iter(self._unfinished))]
        return response(await asyncio.to_thread(encoded, answer | {"next": key}))

    async def _begin(self, request: web.Request) -> _Reading:
        pixels = count(request, "pixels", 1000, _MOST_PIXELS)
        as_rms = choice(request, "values", ("rms", "samples")) != "samples"
        if len(request.query.getall("channel", [])) > _MOST_CHANNELS:
            raise RequestError(400, f"A trend takes up to {_MOST_CHANNELS} channels.")
        place = await self._engine.ask("place")
        return await _run(
            self._reader, lambda: _Reading(_Selection(self._root, place, request), pixels, as_rms)
        )

    async def _export(self, request: web.Request) -> web.StreamResponse:
        kind = choice(request, "format", ("cff", "csv", "parquet")) or "cff"
        if self._exporting.locked():
            raise RequestError(503, "Another export is under way. Try again in a moment.")
        async with self._exporting:
            place = await self._engine.ask("place")
            name, file = await _run(self._writer, lambda: self._exported(place, request, kind))
            with file:
                return await stream(request, file, name)

    def _exported(self, place: Place, request: web.Request, kind: str) -> tuple[str, BinaryIO]:
        """Return a name, and an open file that has none any more, so nothing is left behind."""
        require_writer(f".{kind}")
        chosen = _Selection(self._root, place, request)
        if chosen.samples() * (1 + len(chosen.asked or chosen.channels)) > _MOST_EXPORTED:
            limit = (
                f"That is over {_MOST_EXPORTED // 10**6} million values, too many to export here"
            )
            raise RequestError(413, f"{limit}. Zoom in, or use `recorder export`.")
        stamp = chosen.site.calendar.iso(chosen.span_ns[0])[:19].replace(":", "")
        name = f"{file_stem(f'{chosen.source} {stamp}')}.{kind}"
        with tempfile.TemporaryDirectory(prefix="recorder-") as folder:
            out = Path(folder, name)
            export(self._root, chosen.site, chosen.span_ns, chosen.source, chosen.asked, out)
            return name, out.open("rb")


async def _run(worker: ThreadPoolExecutor, work: Callable[[], T]) -> T:
    try:
        return await asyncio.get_running_loop().run_in_executor(worker, work)
    except RecorderError as error:
        cause = str(error).removeprefix("--channels: ")
        raise RequestError(422, cause[0].upper() + cause[1:]) from None


def _span(request: web.Request, place: Place) -> tuple[float, float]:
    """`to` is now, unless it is given, and `from` lies `last` seconds before it."""
    try:
        texts = (request.query.get(name) for name in ("from", "to"))
        typed = [place.typed_time(text).timestamp() if text else None for text in texts]
    except ValueError as error:
        raise RequestError(400, f"The query: {str(error).rstrip('.')}.") from None
    end = round(time.time(), 3) if typed[1] is None else typed[1]
    start = end - number(request, "last", 3600) if typed[0] is None else typed[0]
    if not 0.001 <= round(end - start, 6) <= _LONGEST_DAYS * 86400:
        raise RequestError(400, f"`to` must lie from 1 ms to {_LONGEST_DAYS} days after `from`.")
    if not 0 <= start < end < datetime(2200, 1, 1, tzinfo=UTC).timestamp():
        raise RequestError(400, "The span must lie between the years 1970 and 2200.")
    return start, end
