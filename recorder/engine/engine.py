"""Puts the triggers of all streams in order of time, and says how far events may be read.

Nothing is decided about an instant until every stream has passed it, or has been waited for long
enough. So the outcome does not depend on how the input was cut, or on which stream came first.
Waveforms get a moment; phasors, which may have come through concentrators, get much longer.
"""

import logging
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from recorder.core import MILLISECOND, SECOND
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.engine.commands import Cause, EngineOutput, Triggered
from recorder.engine.events.at_start import TrueAtStart
from recorder.engine.events.open_events import Events
from recorder.engine.events.window import EventWindow, Windows
from recorder.engine.track import FOREVER, LONGEST_DOUBT_NS, PATIENCE_NS, Track
from recorder.engine.triggers.angles import LONGEST_LAG_NS, Reference
from recorder.engine.triggers.binding import Trigger, sources_of, why_no_reference
from recorder.engine.triggers.blindness import BlindAlarms, is_blind_between
from recorder.engine.triggers.combinations import Logic, Told
from recorder.engine.triggers.detector import Change, Reading
from recorder.engine.triggers.periodic import Periodic
from recorder.engine.triggers.unbound import report_unbound

log = logging.getLogger(__name__)

#: A stream this far behind an event lives in another time, as a replay does, and is not waited for.
_ANOTHER_TIME_NS = 10 * SECOND
#: A source that has just been opened may hold its first samples this long, to learn their rate.
_FIRST_BLOCK_NS = 3500 * MILLISECOND


@dataclass(frozen=True)
class _Waiting:
    turn_ns: int
    track: Track
    change: Change


class Engine:
    """`feed` it blocks, then `tick` it with a timer that is used only to notice silence."""

    def __init__(
        self,
        sources: Sequence[str],
        triggers: Sequence[Trigger],
        windows: Windows,
        name_event: Callable[[int], str],
        alarms: Alarms,
        derived: Sequence[Trigger] = (),
        to_unix: Callable[[int], int] = int,
    ) -> None:
        self._to_unix, self._alarms = to_unix, alarms
        self._events = Events(name_event, alarms)
        self._at_start, self._blind = TrueAtStart(), BlindAlarms(alarms)
        self._references: dict[str, Reference] = {}
        self._periodic: list[Periodic] = []
        self._logic = Logic()
        self._logic.configure(triggers, [])
        self._settle(sources, triggers, windows, derived)
        self._current: dict[str, Track] = {}
        self._tracks: list[Track] = []  # in the order of the sources, with replaced ones in use
        self._grown: set[Track] = set()  # since the last tick
        self._waiting: list[_Waiting] = []
        self._started_ns: int | None = None
        self._keeps_start = False
        self._expected_until_ns = 0
        self._now_ns = 0

    def _settle(
        self,
        sources: Sequence[str],
        triggers: Sequence[Trigger],
        windows: Windows,
        derived: Sequence[Trigger],
    ) -> None:
        self._sources, self._triggers, self._derived = list(sources), triggers, derived
        self._events.windows, self._events.trigger_names = windows, [t.name for t in triggers]
        self._places = {trigger.name: place for place, trigger in enumerate(triggers)}
        timers = {each.trigger: each for each in self._periodic}
        self._periodic = [
            timers.get(t) or Periodic(t, self._to_unix) for t in triggers if t.every_ns
        ]
        self._ranks = {source: rank for rank, source in enumerate(sources)}
        kept = {reference.trigger: reference for reference in self._references.values()}
        self._references = {t.name: kept.get(t) or Reference(t) for t in triggers if t.reference}
        self._references_in: dict[str, list[Reference]] = {}
        for reference in self._references.values():
            for source in sources_of(reference.trigger.reference or "", sources):
                self._references_in.setdefault(source, []).append(reference)
        longest_hold_ns = max((trigger.hold_ns for trigger in triggers), default=0)
        late_ns = max(longest_hold_ns + PATIENCE_NS, windows.reach_ns)
        own = [windows, *(windows.of(trigger.recording) for trigger in triggers)]
        self._pre_ns = max(each.pre_ns for each in own)
        self._depths_ns = {
            source: max(w.pre_ns for w in own if w.records(source)) + late_ns + SECOND // 2
            for source in sources
        }

    def reconfigure(
        self,
        sources: Sequence[str],
        triggers: Sequence[Trigger],
        windows: Windows,
        ended: Sequence[str],
        derived: Sequence[Trigger] = (),
    ) -> None:
        """Take on new settings. Rings, open records and unchanged triggers carry on as they are."""
        for source in ended:
            # One that is opened again is silent until its new stream takes over.
            if source not in sources and (track := self._current.pop(source, None)):
                track.ended = True
        self._expected_until_ns = self._now_ns + _FIRST_BLOCK_NS
        self._tell(self._logic.flush())
        self._settle(sources, triggers, windows, derived)
        self._tracks.sort(key=self._rank)
        self._alarms.clear_all("triggers.")
        self._alarms.clear_all("derived.")
        for track in self._current.values():
            track.watch(triggers, self._references, derived)
            if track.stream.source not in ended:
                self._check(track)
        self._logic.configure(triggers, list(self._current.values()))

    def _rank(self, track: Track) -> int:
        return self._ranks.get(track.stream.source, len(self._ranks))

    def under_way(self, source: str) -> bool:
        """Say whether an event that a source has triggered is still being recorded."""
        origins = [each.origin for each in self._events.open] + [w.track for w in self._waiting]
        return any(track.stream.source == source for track in origins)

    @property
    def ends_in_ns(self) -> int | None:
        """How much more of its stream the first event to end needs. None if there is no event."""
        now_ns = self._now_ns
        return min(
            (c.end_ns - c.origin.present_ns(now_ns) for c in self._events.open), default=None
        )

    def latest(self, length_ns: int) -> dict[str, list[Block]]:
        """Return each source's newest samples."""
        return {source: track.ring.latest(length_ns) for source, track in self._current.items()}

    def newest(self) -> dict[str, Block]:
        return {source: track.ring.newest for source, track in self._current.items()}

    def readings(self) -> list[Reading]:
        """Return the present value of each trigger on each channel."""
        own = [reading for track in self._current.values() for reading in track.readings()]
        return own + self._logic.readings()

    def command(
        self, kind: str, origin: str, time_ns: int | None, event_id: str | None
    ) -> Triggered:
        """Trigger from outside, at a time or at the newest sample. ValueError says why not."""
        if repeat := self._events.commanded(event_id):
            return repeat
        live = [
            t for t in self._tracks if not t.ended and t.silence_ns(self._now_ns) < t.patience_ns
        ]
        if not live:
            raise ValueError("no source is delivering samples")
        if time_ns is None:
            time_ns = min(live, key=lambda each: not each.stream.waveform).ring.newest.time(-1)
        reach_ns = max(self._events.windows.reach_ns, PATIENCE_NS)
        near = (t for t in live if abs(t.present_ns(self._now_ns) - time_ns) <= reach_ns)
        if (track := next(near, None)) is None:
            raise ValueError("its time is too far from that of the newest samples")
        cause = Cause(kind, origin, kind, 1, 0, "", time_ns)
        return self._events.command(track, cause, event_id)

    def standing(self) -> dict[str, list[str]]:
        """Return, for each trigger, the channels on which it has been true from the start."""
        pairs = sorted(pair for track in self._current.values() for pair in track.standing)
        pairs += self._logic.standing()
        return {
            t.name: [channel for name, channel in pairs if name == t.name and t.recording.wanted]
            for t in self._triggers
        }

    def blind(self) -> dict[str, list[str]]:
        """Return, for each trigger, the channels on which it cannot see, silent ones included."""
        pairs = {pair for known in self._blind.blind.values() for pair in known}
        for track in self._current.values():
            if not track.ended and track.silence_ns(self._now_ns) >= track.patience_ns:
                pairs.update(track.watching)
        found: dict[str, list[str]] = {trigger.name: [] for trigger in self._triggers}
        for name, channel in sorted(pairs):
            found.get(name, []).append(channel)
        return found

    def feed(self, block: Block) -> None:
        track = self._current.get(block.stream.source)
        if track is None or track.stream is not block.stream:
            track = self._adopt(block)
        self._grown.add(track)
        busy = bool(self._events.open or self._waiting) or self._logic.busy
        self._queue(track, track.feed(block, busy or self._keeps_start))
        if track.blind:
            self._blind.add(track.stream.source, track.blind, self._now_ns)
        for timer in self._periodic:
            self._queue(track, [told for each in timer.feed(track) for told in track.note(each)])
        if self._references:
            self._compare(track)

    def _compare(self, fed: Track) -> None:
        references = self._references_in.get(fed.stream.source, [])
        for reference in references:
            reference.feed(fed.ring.newest)
        for track in self._tracks if references else [fed]:
            self._queue(track, track.compare())
        for difference in fed.differences:
            trigger, source = difference.reference.trigger, fed.stream.source
            key = f"triggers.{trigger.name}.blind.{source}"
            if difference.blind:
                self._alarms.set(
                    key,
                    f"triggers.{trigger.name}: cannot compare {source} with {trigger.reference}. "
                    "Both must be live, synchronised to 10 us, and stamped at the same instants.",
                )
            else:
                self._alarms.clear(key)

    def _queue(self, track: Track, changes: list[Change]) -> None:
        for change in changes:
            if change.trigger.name in self._logic.inputs and not change.trigger.inputs:
                self._logic.hear(track, change)
            if not change.trigger.recording.wanted:
                continue
            if change.kind == "standing":
                log.warning(
                    "trigger %s is true from the start on %s (%s); it must drop out to fire",
                    change.trigger.name,
                    change.binding.channel,
                    f"{change.value:.6g} {change.binding.unit}".strip(),
                )
                self._at_start.add(track, change, self._events.windows)
                self._keeps_start = True
            elif change.kind == "dropped" and (fault := self._at_start.dropped(change)):
                self._waiting.append(_Waiting(fault[0], track, fault[1]))
            elif change.kind != "dropped" or change.trigger.sustain:
                turn_ns = max(change.time_ns, change.known_ns - LONGEST_DOUBT_NS)
                self._waiting.append(_Waiting(turn_ns, track, change))

    def _tell(self, combined: list[Told]) -> None:
        for track, change in combined:
            self._queue(track, [change])

    def _combine(self, starting: bool) -> list[int]:
        """Run the combinations, and return how far they have got, if there are any."""
        inputs = self._logic.inputs
        if not inputs:
            return []
        timed = any(timer.trigger.name in inputs for timer in self._periodic)
        tracks = [t for t in self._tracks if timed or not inputs.isdisjoint(t.watched)]
        self._tell(self._logic.advance(tracks, self._now_ns, starting))
        return [self._logic.settled_ns()]

    @property
    def _starting(self) -> bool:
        """True while a source that has not been heard is still waited for."""
        early = self._started_ns is not None and self._now_ns - self._started_ns < PATIENCE_NS
        return early and len(self._current) < len(self._sources)

    @property
    def _expecting(self) -> bool:
        """True while a source that has not been heard may yet bring samples from its start."""
        return self._now_ns < self._expected_until_ns and len(self._current) < len(self._sources)

    def tick(self, now_ns: int) -> list[EngineOutput]:
        self._now_ns = now_ns
        self._events.gate.tick(now_ns)
        self._blind.tick(now_ns)
        if self._started_ns is None and self._tracks:
            self._started_ns, self._expected_until_ns = now_ns, now_ns + _FIRST_BLOCK_NS
        for track in self._tracks:
            track.tick(now_ns)
        combined = self._combine(self._starting)
        # How far the streams have got, in order: those of phasors that can trigger, and all heard.
        lagging = sorted(t.settled_ns() for t in self._tracks if t.decides and t.may_lag(now_ns))
        # The combinations have waited for their own streams, so they count as one that lags.
        lagging = sorted(lagging + combined)
        heard = sorted(
            track.settled_ns()
            for track in (self._tracks if self._waiting else ())
            if track.silence_ns(now_ns) < PATIENCE_NS
        )
        orders = self._dispatch(lambda waiting: self._is_due(waiting, lagging, heard))
        for capture in list(self._events.open):
            until_ns = self._readable_ns(capture, combined)
            orders += capture.advance(self._tracks, until_ns, self._logic.spans)
            if until_ns >= capture.end_ns and not self._expecting:
                ended = all(track.ended for track in self._tracks)
                orders += capture.finish(
                    self._sources, "the input ended" if ended else "the stream fell silent"
                )
                self._events.close(capture)
        self._forget(lagging)
        return orders

    def finish(self, reason: str) -> list[EngineOutput]:
        """Write all that there is. Records that are still open say `reason` for ending early."""
        self._combine(starting=False)
        self._tell(self._logic.flush())
        orders = self._dispatch(lambda _: True)
        for capture in self._events.open:
            orders += capture.advance(self._tracks, FOREVER, self._logic.spans)
            orders += capture.finish(self._sources, reason)
        self._events.open = []
        return orders

    def _adopt(self, first: Block) -> Track:
        source = first.stream.source
        track = Track(first, self._triggers, self._references, self._derived)
        if earlier := self._current.get(source):
            if not earlier.ended:
                track.resume(earlier)
                earlier.replaced_at_ns = first.time(0)
                if is_blind_between(earlier.ring.newest, first, earlier.silence_ns(self._now_ns)):
                    self._blind.add(source, track.watching, self._now_ns)
            earlier.ended = True
            self._logic.release(earlier)
        self._current[source] = track
        insort(self._tracks, track, key=self._rank)
        self._events.gate.forget(source)
        self._check(track)
        return track

    def _check(self, track: Track) -> None:
        """Raise an alarm for each trigger that now turns out to name nothing."""
        source = track.stream.source
        for reference in self._references_in.get(source, ()):
            track.decides, trigger = True, reference.trigger
            key = f"triggers.{trigger.name}.reference"
            if why := why_no_reference(trigger.reference or "", track.stream):
                self._alarms.set(key, f"{key}: {why}")
            else:
                self._alarms.clear(key)
        streams = {
            s: self._current[s].stream if s in self._current else None for s in self._sources
        }
        report_unbound(self._triggers, self._derived, streams, source, self._alarms)

    def _is_due(self, waiting: _Waiting, lagging: list[int], heard: list[int]) -> bool:
        """Say whether no stream can still bring an earlier trigger."""
        present_ns = waiting.track.present_ns(self._now_ns)
        if _any_between(lagging, present_ns - LONGEST_LAG_NS, waiting.turn_ns):
            return False
        if present_ns - PATIENCE_NS >= waiting.turn_ns:
            return True
        if self._starting:
            return False
        return not _any_between(heard, waiting.turn_ns - _ANOTHER_TIME_NS, waiting.turn_ns)

    def _turn(self, waiting: _Waiting) -> tuple[int, int, int]:
        """Ties go by the order of the configuration, never by that of arrival."""
        trigger = waiting.change.trigger
        # Which stream brought a timer or a combination is chance.
        rank = self._rank(waiting.track) if trigger.channels else len(self._ranks)
        return waiting.turn_ns, rank, self._places.get(trigger.name, 0)

    def _dispatch(self, is_due: Callable[[_Waiting], bool]) -> list[EngineOutput]:
        queue, self._waiting = self._waiting, []
        queue.sort(key=self._turn)
        for waiting in queue:
            if not is_due(waiting):
                self._waiting.append(waiting)
            elif waiting.change.kind == "standing":
                self._events.record_start(waiting.track, waiting.change, waiting.turn_ns)
            else:
                self._events.apply(waiting.track, waiting.change)
        return list(self._events.announce())

    def _readable_ns(self, capture: EventWindow, combined: list[int]) -> int:
        """Return the time up to which the event's samples and triggers are all in, or overdue."""
        settled_ns = min(
            track.settled_ns()
            for track in self._tracks
            if track is capture.origin
            or track.present_ns(self._now_ns) > capture.start_ns - _ANOTHER_TIME_NS
        )
        present_ns = capture.origin.present_ns(self._now_ns)
        lagging = [
            lagging_ns
            for track in self._tracks
            if track.may_lag(self._now_ns)
            and (lagging_ns := track.settled_ns()) > present_ns - LONGEST_LAG_NS - track.patience_ns
        ]
        lagging += [each for each in combined if each > present_ns - LONGEST_LAG_NS - PATIENCE_NS]
        undecided = [w.turn_ns - 1 for w in self._waiting if w.turn_ns >= capture.trigger_ns]
        return min([max(settled_ns, present_ns - PATIENCE_NS), *lagging, *undecided])

    def _forget(self, lagging: list[int]) -> None:
        wanted = [(capture.read_ns, capture.limit_ns) for capture in self._events.open]
        starts = set(self._at_start.kept_ns(self._now_ns))
        self._keeps_start = bool(starts)
        starts.update(w.change.time_ns for w in self._waiting if w.change.kind == "standing")
        wanted += [(start_ns - self._pre_ns, start_ns + _ANOTHER_TIME_NS) for start_ns in starts]
        wanted += [(w.change.time_ns - self._pre_ns, w.turn_ns) for w in self._waiting[:1]]
        if not wanted and len(self._tracks) > len(self._current):
            self._tracks = [track for track in self._tracks if self._is_needed(track)]
        grown, self._grown = self._grown, set()
        # A stream that lags may yet fire a trigger, for which the others must reach back further.
        for track in grown:
            newest_ns = track.ring.newest.time(-1)
            oldest = bisect_left(lagging, newest_ns - LONGEST_LAG_NS)
            lag_ns = max(newest_ns - lagging[oldest], 0) if oldest < len(lagging) else 0
            depth_ns = self._depths_ns.get(track.stream.source, self._pre_ns)
            depth_ns += _FIRST_BLOCK_NS * self._expecting
            track.trim(depth_ns + lag_ns + track.patience_ns - PATIENCE_NS, wanted)
        if self._logic.spans and grown:
            self._logic.trim(min(track.ring.oldest.time(0) for track in self._tracks or grown))

    def _is_needed(self, track: Track) -> bool:
        """A replaced stream stays while it has the samples from before a fault in the new one."""
        source = track.stream.source
        if track.replaced_at_ns is None or source not in self._current:
            return self._current.get(source) is track
        return track.silence_ns(self._now_ns) < self._depths_ns[source] + _FIRST_BLOCK_NS


def _any_between(ordered: list[int], low: int, high: int) -> bool:
    return bisect_right(ordered, low) < bisect_left(ordered, high)
