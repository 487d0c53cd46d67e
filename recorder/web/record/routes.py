"""The routes that show one record, or several on one time axis."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from recorder.analysis.lines import Line, parse_impedance, parse_length
from recorder.outputs.child.link import RequestError
from recorder.web.exchange import choice, count, encoded, number, positions, response
from recorder.web.record.circuit import LOOPS, Selection
from recorder.web.record.distance import distances
from recorder.web.record.opening import Opener, run
from recorder.web.record.viewer import RecordView

_MOST_PIXELS = 4000
MOST_CHANNELS = 256


class Records:
    def __init__(self, opener: Opener) -> None:
        self._opener = opener
        self._worker = ThreadPoolExecutor(1, "viewer")
        # What takes long must not hold up the plots and the cursors.
        self._analyser = ThreadPoolExecutor(1, "analyser")

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/record", self._record),
            web.get("/api/record/traces", self._traces),
            web.get("/api/record/values", self._values),
            web.get("/api/record/phasors", self._phasors),
            web.get("/api/record/harmonics", self._harmonics),
            web.get("/api/record/impedance", self._impedance),
            web.get("/api/record/distance", self._distance),
        ]

    async def _record(self, request: web.Request) -> web.Response:
        path, message = await self._opener.store.find(request.query.get("file", ""))
        view = await self._opener.open(request)
        known = {"name": path.name, "message": message}
        return await _answer(self._worker, lambda: known | view.description())

    async def _traces(self, request: web.Request) -> web.Response:
        view = await self._opener.open(request)
        start, stop = number(request, "from", 0), number(request, "to", view.duration)
        if start > stop:
            raise RequestError(400, "`from` must not be later than `to`.")
        pixels, channels = count(request, "pixels", 1000, _MOST_PIXELS), _channels(request, view)
        return await _answer(self._worker, lambda: view.traces(start, stop, pixels, *channels))

    async def _values(self, request: web.Request) -> web.Response:
        view = await self._opener.open(request)
        at, channels = number(request, "at"), _channels(request, view)
        return await _answer(self._worker, lambda: view.values(at, *channels))

    async def _phasors(self, request: web.Request) -> web.Response:
        view = await self._opener.open(request)
        at, selection = number(request, "at"), _selection(request, view)
        return await _answer(self._worker, lambda: view.circuit.phasors(at, selection))

    async def _harmonics(self, request: web.Request) -> web.Response:
        view = await self._opener.open(request)
        if not (total := len(view.record.config.analog)):
            raise RequestError(400, "This record has no analog channel.")
        at, channel = number(request, "at"), count(request, "channel", 1, total)
        return await _answer(self._worker, lambda: view.harmonics(at, channel - 1))

    async def _impedance(self, request: web.Request) -> web.Response:
        view = await self._opener.open(request)
        selection = _selection(request, view)
        return await _answer(self._analyser, lambda: view.circuit.impedance(selection))

    async def _distance(self, request: web.Request) -> web.Response:
        view, line = await self._opener.open(request), typed_line(request)
        return await _answer(self._analyser, lambda: distances(view, line))


async def _answer(worker: ThreadPoolExecutor, work: Callable[[], object]) -> web.Response:
    return response(await run(worker, lambda: encoded(work())))


def _channels(request: web.Request, view: RecordView) -> tuple[list[int], list[int]]:
    config = view.record.config
    return (
        positions(request, "analog", len(config.analog), MOST_CHANNELS),
        positions(request, "status", len(config.status), MOST_CHANNELS),
    )


def _selection(request: web.Request, view: RecordView) -> Selection:
    total = len(view.record.config.analog)
    currents, voltages = (
        positions(request, name, total, 3) if name in request.query else ()
        for name in ("currents", "voltages")
    )
    return Selection(currents, voltages, choice(request, "loop", LOOPS), typed_line(request))


def typed_line(request: web.Request) -> Line | None:
    length, z1, z0 = typed = [request.query.get(name, "") for name in ("length", "z1", "z0")]
    if not any(typed):
        return None
    if not all(typed):
        raise RequestError(400, "A line needs all of its length, Z1 and Z0.")
    try:
        size = parse_length(length[:64])
        return Line("the line", *size, parse_impedance(z1, *size), parse_impedance(z0, *size))
    except ValueError as error:
        raise RequestError(400, f"The line's data: {error}.") from None
