"""Turns the decoded messages of one GOOSE publisher into blocks."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from recorder.core import SECOND
from recorder.core.block import Block
from recorder.protocols.goose.message import Message
from recorder.protocols.goose.sequence import MessageKind, SequenceTracker
from recorder.sources.goose.dataset import GooseDataset
from recorder.sources.goose.timeline import HEARTBEAT_NS, State, Timeline
from recorder.sources.goose.timing import MAX_HOST_ERROR_NS, EventTime, by_arrival, event_time
from recorder.timing.clock import CAPTURING_HOST
from recorder.timing.stamps import Stamping
from recorder.timing.zones import Calendar

#: Arrival times that go back further than this, as in a capture, begin a new stream.
_SET_BACK_NS = 2 * SECOND
#: After a larger step of the host's clock, the states would fall outside an open record.
_LARGE_STEP_NS = 2 * MAX_HOST_ERROR_NS
_NOTE_EVERY_NS = 2 * HEARTBEAT_NS
_LONGEST_LAG_NS = HEARTBEAT_NS + MAX_HOST_ERROR_NS


class Receiver:
    """Takes messages in order of arrival. `make_dataset` is asked when their layout changes."""

    def __init__(
        self,
        make_dataset: Callable[[Message], GooseDataset],
        use_stamps: bool,
        calendar: Calendar,
        host: Callable[[int], Stamping],
    ) -> None:
        self.sequence = SequenceTracker()
        self.counts: Counter[str] = Counter()
        #: The newest state, and the arrival time at which its timeAllowedToLive runs out.
        self.state: State | None = None
        self.deadline_ns = 0
        #: How many states stNum has skipped that have not come since.
        self.missed_states = 0
        self._fault_noted_ns = -_NOTE_EVERY_NS
        self._make_dataset, self._use_stamps = make_dataset, use_stamps
        self._calendar, self._host = calendar, host
        self._timeline = Timeline(calendar.iso)
        self._blocks: list[Block] = []
        self._arrival_ns = self._stepped_ns = 0
        #: The arrival times before and after the last silence that outlasted timeAllowedToLive.
        self._silence_ns = (0, 0)
        #: The last message of a publisher that has been replaced, and the note for the next.
        self._replaced: tuple[Message, str] | None = None

    def change_over(self) -> None:
        """Say that the next message is another publisher's, with counters of its own."""
        self.counts.update(self.sequence.counts)
        self.sequence = SequenceTracker()

    def replace_publisher(self, note: str) -> None:
        """End the stream, because the next message is another device's."""
        if self.state:
            self._replaced = self.sequence.last or self.state.message, note
        self._end_timeline()
        self.state = None
        self.change_over()

    def feed(self, message: Message) -> None:
        self.advance(message.arrival_ns)
        if (last := self.sequence.last) and self._is_overdue(message.arrival_ns):
            self._silence_ns = last.arrival_ns, message.arrival_ns
        before, kind = self.sequence.last, self.sequence.classify(message)
        deadline_ns = message.arrival_ns + message.time_to_live_ns
        if kind is MessageKind.LATE:
            self._take_late(message)
        elif kind is MessageKind.COPY:
            if before and before.st_num == message.st_num:  # some publishers never raise sqNum
                self.deadline_ns = max(self.deadline_ns, deadline_ns)
        else:
            unchanged = self.state and _same(self.state.message, message) and not self.state.expired
            if (
                kind is not MessageKind.REPEAT
                or not unchanged
                or self._is_overdue(message.arrival_ns)
            ):
                self._take(message, kind, before)
            self.deadline_ns = deadline_ns

    def note(self, arrival_ns: int, text: str) -> None:
        """Put a remark into the record."""
        if self.state:
            self._add(self._restated(self.state, arrival_ns, notes=(text,)))

    def advance(self, arrival_ns: int) -> None:
        """Move on to an arrival time. All but the very latest messages before it have been fed."""
        stamping = self._host(arrival_ns)
        present_ns, newest_ns = arrival_ns + stamping.stepped_ns, self._timeline.newest_ns
        set_back = newest_ns is not None and present_ns < newest_ns - _SET_BACK_NS
        step_ns = 0
        if arrival_ns >= self._arrival_ns:
            step_ns = stamping.stepped_ns - self._stepped_ns
            self._arrival_ns, self._stepped_ns = arrival_ns, stamping.stepped_ns
        # To wait for the clock to catch up would squeeze all changes into one instant.
        if self.state and (set_back or not -HEARTBEAT_NS <= step_ns <= _LARGE_STEP_NS):
            self._end_timeline(step_ns if abs(step_ns) > _LARGE_STEP_NS else 0)
            note = f"the host's clock was set {'forward' if step_ns > 0 else 'back'}"
            state = replace(self.state, dataset=self._make_dataset(self.state.message))
            self._add(self._restated(state, arrival_ns, notes=(note,)))
            self.deadline_ns = min(self.deadline_ns, arrival_ns + state.message.time_to_live_ns)
        # Stamps lie behind the host's clock by its error, too. For a capture, assume the worst.
        error_ns = (
            MAX_HOST_ERROR_NS if stamping.state is CAPTURING_HOST else stamping.state.error_ns
        )
        lag_ns = HEARTBEAT_NS + (error_ns or 0) + 2 * self._timeline.missed_by_ns
        lag_ns = min(lag_ns, _LONGEST_LAG_NS)
        self._expire(arrival_ns - lag_ns)
        self._timeline.advance(present_ns - lag_ns)

    def finish(self, arrival_ns: int) -> None:
        self.advance(arrival_ns)
        self._expire(arrival_ns)
        self._timeline.finish(arrival_ns + self._host(arrival_ns).stepped_ns)

    def blocks(self) -> list[Block]:
        blocks, self._blocks = self._blocks, []
        return blocks + self._timeline.blocks()

    def _end_timeline(self, step_ns: int = 0) -> None:
        self._timeline.finish(self._timeline.newest_ns or 0)
        self._blocks += self._timeline.blocks()
        self._timeline = Timeline(self._calendar.iso, step_ns)

    def _is_overdue(self, arrival_ns: int) -> bool:
        promised = self.sequence.last is not None and self.sequence.last.time_to_live_ns > 0
        return promised and arrival_ns > self.deadline_ns

    def _expire(self, arrival_ns: int) -> None:
        if self.state and not self.state.expired and self._is_overdue(arrival_ns):
            self.counts["expiries"] += 1
            quality = by_arrival(self.deadline_ns, self._host(self.deadline_ns).state).quality
            expired = replace(self.state, expired=True, quality=quality)
            self._add(self._restated(expired, self.deadline_ns))

    def _restated(self, state: State, arrival_ns: int, notes: tuple[str, ...] = ()) -> State:
        time_ns = arrival_ns + min(self._host(arrival_ns).stepped_ns, self._stepped_ns)
        return replace(state, time_ns=time_ns, notes=notes, stamped=False, earlier_by_ns=0)

    def _add(self, state: State) -> None:
        ahead_ns = state.time_ns - self._arrival_ns - self._stepped_ns
        if ahead_ns > _LONGEST_LAG_NS:
            # It was timed before the host's clock was set back, and would hold up all later ones.
            quality = state.quality.widened(ahead_ns)
            state = replace(state, time_ns=state.time_ns - ahead_ns, quality=quality)
        self.state = state
        self._timeline.add(state)

    def _take(self, message: Message, kind: MessageKind, before: Message | None) -> None:
        stamping, state, notes = self._host(message.arrival_ns), self.state, []
        when = by_arrival(message.arrival_ns + stamping.stepped_ns, stamping.state)
        if kind is MessageKind.CHANGE and before:
            self.counts["changes"] += 1
            # If its first frame was lost, a change may be as old as the last message received.
            late_ns = max(message.arrival_ns - before.arrival_ns, 0) if message.sq_num else 0
            if message.arrival_ns - self._silence_ns[1] < HEARTBEAT_NS:
                # It may be one of a burst that the network has held up through the silence.
                late_ns = max(late_ns, message.arrival_ns - self._silence_ns[0])
            when = self._event_time(message, late_ns)
            # Every record needs the note, but numbers may change too often for each to have it.
            is_due = abs(message.arrival_ns - self._fault_noted_ns) >= _NOTE_EVERY_NS
            if when.stamp_fault and (is_due or _contacts(before) != _contacts(message)):
                notes.append(when.stamp_fault)
                self._fault_noted_ns = message.arrival_ns
        elif kind is MessageKind.RESTART:
            self.counts["restarts"] += 1
            notes.append(f"the publisher has restarted, at stNum {message.st_num}")
        elif kind is MessageKind.REPEAT and state and _same(state.message, message):
            when = when._replace(quality=state.quality)
        elif self._replaced:
            (before, note), self._replaced = self._replaced, None
            notes.append(note)
        if self.sequence.skipped:
            self.missed_states += self.sequence.skipped
            notes.append(f"stNum skips {self.sequence.skipped}, so a change may be missing")
        earlier_by_ns = 0
        if (
            before
            and before.values != message.values
            and (self.sequence.skipped or kind is not MessageKind.CHANGE)
        ):
            earlier_by_ns = max(when.time_ns - stamping.stepped_ns - before.arrival_ns, 0)
            if kind is not MessageKind.REPEAT or (state and state.expired):
                notes.append(
                    f"the change shown here may be up to {earlier_by_ns / SECOND:.3f} s older"
                )
        self._expire(min(when.time_ns - stamping.stepped_ns, message.arrival_ns))
        if state and _layout(state.message) == _layout(message):
            dataset = state.dataset
        else:
            dataset = self._make_dataset(message)
            notes += ["the dataset or its confRev has changed"] if state else []
        stamped = when.time_ns != message.arrival_ns + stamping.stepped_ns
        state = State(when.time_ns, message, dataset, when.quality, tuple(notes))
        self._add(replace(state, stamped=stamped, earlier_by_ns=earlier_by_ns))

    def _take_late(self, message: Message) -> None:
        assert self.state is not None
        when, dataset = self._event_time(message, 0), self.state.dataset
        fits = _layout(self.state.message) == _layout(message)
        if fits and self._timeline.insert(State(when.time_ns, message, dataset, when.quality)):
            self.counts["changes"] += 1
            self.missed_states = max(self.missed_states - 1, 0)
        else:
            self.counts["late"] += 1

    def _event_time(self, message: Message, late_ns: int) -> EventTime:
        stamping = self._host(message.arrival_ns)
        arrival_ns = message.arrival_ns + stamping.stepped_ns
        if not self._use_stamps:
            return by_arrival(arrival_ns, stamping.state, late_ns)
        return event_time(message, arrival_ns, late_ns, stamping.state, self._calendar.scale)


def _same(one: Message, other: Message) -> bool:
    flags = (one.simulated, one.conf_rev) == (other.simulated, other.conf_rev)
    return flags and one.values == other.values


def _contacts(message: Message) -> list[float]:
    return [each.value for each in message.values if each.kind in ("boolean", "position")]


def _layout(message: Message) -> object:
    return message.conf_rev, [value[:2] for value in message.values]
