"""Sheds streams of sampled values in an overload, and says so in an alarm and in the records."""

import logging
import textwrap
from collections import deque
from dataclasses import dataclass, replace

from recorder.config.model import Settings
from recorder.core import MILLISECOND
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.engine.commands import End, EngineOutput, Note
from recorder.engine.triggers.binding import sources_of
from recorder.sources.bus.network import Network
from recorder.sources.bus.shedding import Shedding
from recorder.timing.clock import Clock

log = logging.getLogger(__name__)

_PERIODS_KEPT = 100
_LOOK_NS = 30 * MILLISECOND
#: Of the names in one note, since INF takes 200 characters for a note.
_NAMES_WIDTH = 110


def keeping_order(settings: Settings) -> dict[str, list[str]]:
    """Return the svIDs, the last of which is shed first, each with the sources that take it.

    First come those in `overload.keep`, then those that a trigger watches, itself or through a
    computed source, then the rest. Within each kind, the order is that of the file.
    """
    names, inputs = list(settings.sources), settings.computed_from()
    patterns = {p for each in settings.engine_triggers() for p in (*each.channels, each.reference)}
    watched = {name for pattern in patterns if pattern for name in sources_of(pattern, names)}
    for name in reversed(settings.inputs_first()):
        if name in watched and name in inputs:
            watched.add(inputs[name])
    listed = [name for pattern in settings.overload.keep for name in sources_of(pattern, names)]
    order: dict[str, list[str]] = {}
    for name in dict.fromkeys(listed + sorted(names, key=lambda name: name not in watched)):
        if sv_id := getattr(settings.sources[name], "sv_id", None):
            order.setdefault(sv_id, []).append(name)
    return order


@dataclass
class _Period:
    """A time during which the same sources were shed."""

    sources: list[str]
    start_ns: int
    end_ns: int = 2**63


class Overload:
    """Call `poll` in place of the network's own, and `finished` when its blocks are routed.

    It listens to the blocks only to get a turn in the middle of a long poll.
    """

    def __init__(self, settings: Settings, clock: Clock, alarms: Alarms) -> None:
        self._clock, self._alarms = clock, alarms
        self._order = keeping_order(settings)
        self._shedding = Shedding(len(self._order))
        self._periods: deque[_Period] = deque(maxlen=_PERIODS_KEPT)
        self._shed: list[str] = []
        self._network: Network | None = None
        self._began_ns = self._busy_ns = self._looked_ns = 0

    def configure(self, settings: Settings, network: Network) -> None:
        self._order = keeping_order(settings)
        self._shedding.resize(len(self._order))
        self._apply(network)

    def poll(self, network: Network) -> None:
        """Poll the network, and shed streams or take them back if its rings call for that."""
        self._began_ns, before = self._clock.monotonic_ns(), self._shedding.shed
        self._network, self._looked_ns = network, self._began_ns
        network.poll()
        self._shedding.polled(network.elapsed_ns, network.fill, self._busy_ns)
        if self._shedding.shed != before:
            self._apply(network)

    def feed(self, block: Block) -> None:
        now_ns, before = self._clock.monotonic_ns(), self._shedding.shed
        if (network := self._network) and now_ns - self._looked_ns > _LOOK_NS:
            self._looked_ns = now_ns
            self._shedding.looked(network.elapsed_ns + now_ns - self._began_ns, network.unread())
            if self._shedding.shed != before:
                self._apply(network)

    def end(self, source: str) -> None:
        pass

    def finished(self, outputs: list[EngineOutput]) -> list[EngineOutput]:
        """End the work of a poll. Return its outputs, with notes in the records that end."""
        self._busy_ns = self._clock.monotonic_ns() - self._began_ns
        if not self._periods:
            return outputs
        return [self._noted(each) if isinstance(each, End) else each for each in outputs]

    def _apply(self, network: Network) -> None:
        sv_ids = list(self._order)[len(self._order) - self._shedding.shed :]
        network.shed_streams(frozenset(sv_ids))
        before, self._shed = self._shed, [name for each in sv_ids for name in self._order[each]]
        if self._shed == before:
            return
        now_ns = self._clock.read().time_ns
        if before:
            self._periods[-1].end_ns = now_ns
        if not self._shed:
            self._alarms.clear("overload")
            log.info("the overload is over, and all streams are taken again")
            return
        # Frames that were still waiting to be read are left out too.
        waited_ns = network.waited_ns + self._clock.monotonic_ns() - self._began_ns
        self._periods.append(_Period(self._shed, now_ns - waited_ns))
        self._alarms.set(
            "overload",
            f"overload: the recorder cannot keep up, so {len(sv_ids)} of {len(self._order)} "
            "streams are shed to keep the others whole. These are not recorded, and their "
            f"triggers are blind: {', '.join(self._shed)}.",
        )

    def _noted(self, end: End) -> End:
        """Name the sources that were shed during a file. An archive file names only its own."""
        layout = end.layout
        last_ns = layout.grid.time(layout.first_indices[0] + end.rows) if layout.grid else 2**63
        own = {stream.owner for stream in layout.streams}
        names = dict.fromkeys(
            name
            for period in self._periods
            if period.start_ns <= last_ns and layout.start_ns <= period.end_ns
            for name in period.sources
            if layout.kind == "event" or name in own
        )
        lines = textwrap.wrap(", ".join(names), _NAMES_WIDTH, break_on_hyphens=False)
        text = "an overload shed these sources for a time, and their triggers were blind: "
        notes = (Note(end.trigger_row, text + line.rstrip(",")) for line in lines)
        return replace(end, notes=(*notes, *end.notes))
