"""Decodes the frames of one PMU stream into blocks.

Data frames mean nothing without their configuration, and a new one may have frames of the same
size. So they wait while there is none, and for a moment whenever it may have changed. STAT flags a
change for a minute: after it by the edition of 2005, before it by that of 2011.

| State        | Data frames                 | Ends when                                          |
|--------------|-----------------------------|----------------------------------------------------|
| unconfigured | wait, for up to 150 s       | a configuration of their size comes: decoding      |
| decoding     | are decoded                 | STAT's flag rises or falls, or a new connection or |
|              |                             | sender: confirming. Another size: unconfigured     |
| confirming   | wait, for up to 3 s         | a configuration comes, or the time is up: decoding |
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Block, Stream
from recorder.protocols.c37118.channels import Channels
from recorder.protocols.c37118.configuration import (
    Configuration,
    ConfigurationError,
    ConfigurationReader,
)
from recorder.protocols.c37118.crowding import Batch
from recorder.protocols.c37118.deviation import FloatFreq
from recorder.protocols.c37118.frames import HEAD_BYTES, Kind, Run
from recorder.protocols.c37118.slots import LONGEST_STRIDE, Placed
from recorder.protocols.c37118.stamps import StampReader
from recorder.protocols.c37118.timeline import NEARBY_NS
from recorder.protocols.net.packed import Bytes
from recorder.sources.pmu.decoding import Decoding, decode_together
from recorder.timing.scale import Leap, TimeScale

#: Data frames wait this long for their configuration, which some PMUs send once a minute.
LONGEST_WAIT_NS = 150 * SECOND
MOST_WAITING_BYTES = 16 * 2**20

_CONFIRMING_NS = 3 * SECOND
_QUIET_NS = 500 * MILLISECOND
#: A PMU that crowds its stamps may send each second's frames at once, too.
_QUIET_UNCHECKED_NS = 2 * SECOND
#: Fewer streams of one shape than this are quicker one by one.
_ENOUGH_STREAMS = 3


class Receiver:
    def __init__(
        self,
        name: str,
        idcode: int,
        keep_rectangular: bool,
        scale: TimeScale,
        announce: Callable[[Leap], None],
        float_freq: FloatFreq = "auto",
    ) -> None:
        self.counts: Counter[str] = Counter()
        #: The newest that the PMU has sent.
        self.configuration: Configuration | None = None
        #: What is wrong with the newest configuration frame, if anything is.
        self.fault: str | None = None
        #: True in the states unconfigured and confirming, until a configuration arrives.
        self.needs_configuration = True
        self._name, self._idcode, self._keep_rectangular = name, idcode, keep_rectangular
        self._scale, self._announce, self._float_freq = scale, announce, float_freq
        self._reader = ConfigurationReader()
        self._decoding: Decoding | None = None
        self._waiting: deque[tuple[int, Run]] = deque()
        self._waiting_bytes = 0
        self._hold_until_ns: int | None = None
        self._flagged: bytes | None = None  # for each station, its last STAT bit of change
        self._last_body: tuple[int, bytes] | None = None  # of the last frame that was not data
        self._fed_ns = self._placed_ns = 0
        self._notes: tuple[str, ...] = ()

    @property
    def undecoded(self) -> tuple[int, int] | None:
        """When the oldest frame that no configuration describes came, and its size."""
        if self._waiting and self._hold_until_ns is None:
            return self._waiting[0][0], self._waiting[0][1].size
        return None

    def confirm_configuration(self, now_ns: int) -> None:
        """Have data wait for a fresh configuration, as after a new connection."""
        self.needs_configuration, self._flagged = True, None
        self._hold_until_ns = self._hold_until_ns or now_ns + _CONFIRMING_NS

    def change_sender(self, note: str, now_ns: int) -> list[Block]:
        """End the stream, because the next frames are another unit's. Return its last blocks."""
        blocks = self.drain(now_ns)
        self._waiting, self._waiting_bytes = deque(), 0
        self._decoding, self._notes = None, (note,)
        self.confirm_configuration(now_ns)
        return blocks

    def feed(self, runs: list[Run], now_ns: int) -> list[Block]:
        blocks = []
        for run in _joined(self._with_repeats_last(runs)):
            if run.skipped:
                self.counts.update(damaged=1, skipped_bytes=run.skipped)
            if run.kind == Kind.DATA:
                self.counts["frames"] += len(run)
                self._fed_ns = now_ns
                blocks += self._take(run, now_ns)
            elif run.kind in (Kind.CFG2, Kind.CFG3) and self._configure(run):
                # Only the next frame can show which configuration flagged ones follow.
                blocks += [] if self._waiting_is_flagged() else self._release(now_ns)
        if self._hold_until_ns is not None and now_ns >= self._hold_until_ns:
            blocks += self._stop_holding(now_ns)
        if self._decoding and now_ns - self._fed_ns >= _QUIET_UNCHECKED_NS:
            blocks += self._place(self._decoding.fractions.flush(), now_ns)
        timeline = self._decoding.timeline if self._decoding else None
        if timeline and timeline.holding and now_ns - self._fed_ns >= _QUIET_NS:
            blocks += self._blocks(timeline.flush(self._reach_ns(now_ns), False), now_ns)
        return blocks

    def _steady_for(self, run: Run) -> Decoding | None:
        """Return the decoding, if only the frames of this run could make anything odd happen."""
        decoding = self._decoding
        if self._waiting or self._notes or self._hold_until_ns is not None or not decoding:
            return None
        known = decoding.configuration
        fits = known is self.configuration and known.frame_bytes == run.size
        plain = run.kind == Kind.DATA and not run.skipped
        short = len(run.data) <= LONGEST_STRIDE * run.size
        return decoding if fits and plain and short and decoding.is_steady else None

    def _with_repeats_last(self, runs: list[Run]) -> list[Run]:
        """Keep a batch's data together if its configuration frames only say the same again.

        A step of the clock is judged by how many frames came in the same batch.
        """
        others = [run for run in runs if run.kind != Kind.DATA]
        bodies = [(run.kind, run.data[HEAD_BYTES:-2]) for run in others]
        repeats = not self.needs_configuration and set(bodies) == {self._last_body}
        self._last_body = bodies[-1] if bodies else self._last_body
        return [run for run in runs if run.kind == Kind.DATA] + others if repeats else runs

    def drain(self, now_ns: int) -> list[Block]:
        """Return all that can still be decoded."""
        blocks = self._stop_holding(now_ns) if self._hold_until_ns is not None else []
        self.counts["undecoded"] += sum(len(run) for _, run in self._waiting)
        return blocks + self._flush_timeline(now_ns)

    def _reach_ns(self, now_ns: int) -> int:
        """Return how far the stream's time can have moved on since a frame was last placed."""
        return now_ns - self._placed_ns + SECOND

    def _configure(self, frame: Run) -> bool:
        try:
            new = self._reader.feed(frame)
        except ConfigurationError as error:
            self.fault = f"the PMU's CFG-{2 if frame.kind == Kind.CFG2 else 3} is unusable: {error}"
            return False
        if new is None:
            return False
        old = self.configuration
        # A CFG-2 says less of the same stream than the CFG-3 before it, so it changes nothing.
        if not (old and (new == old or (new.kind < old.kind and new.outline() == old.outline()))):
            self.configuration = new
        self.fault, self.needs_configuration = None, False
        return True

    def _stop_holding(self, now_ns: int) -> list[Block]:
        if self._waiting and self.configuration and self.needs_configuration:
            self._notes += ("the PMU did not confirm its configuration, so the last is assumed",)
        return self._release(now_ns)

    def _waiting_is_flagged(self) -> bool:
        """Say whether the newest waiting frame announces a change, and fits old and new alike."""
        return bool(
            self._waiting
            and self._is_ambiguous(self._waiting[-1][1])
            and self._flags(self._waiting[-1][1].table()[-1:]).any()
        )

    def _is_ambiguous(self, run: Run) -> bool:
        old, new = self._decoding and self._decoding.configuration, self.configuration
        return bool(
            old and new and old is not new and old.frame_bytes == new.frame_bytes == run.size
        )

    def _release(self, now_ns: int) -> list[Block]:
        """Decode the waiting frames. If their flag has fallen, the change came with that."""
        has_fallen = not self._waiting_is_flagged()
        waiting, self._waiting = self._waiting, deque()
        self._waiting_bytes, self._hold_until_ns = 0, None
        blocks = []
        for came_ns, run in waiting:
            frames = run.table()
            if has_fallen and self._decoding and self._is_ambiguous(run):
                old = int(np.append(self._flags(frames).any(axis=1), False).argmin())
                blocks += self._decode(self._decoding.configuration, frames[:old], run, now_ns)
                frames = frames[old:]
            if (configuration := self._describing(run.size)) is None:
                self._keep(run, came_ns)
            elif len(frames):
                blocks += self._decode(configuration, frames, run, now_ns)
                self._flagged = self._flags(frames[-1:]).tobytes()
        return blocks

    def _take(self, run: Run, now_ns: int) -> list[Block]:
        configuration = self._describing(run.size)
        if configuration is None or self._hold_until_ns is not None:
            self.needs_configuration |= configuration is None
            self._keep(run, now_ns)
            return [] if self.needs_configuration else self._release(now_ns)
        blocks, frames = self._adopt(configuration, now_ns), run.table()
        assert self._decoding is not None
        flags, stations = self._decoding.decoder.change_flags(frames), len(configuration.stations)
        before = self._flagged or flags[:stations]
        self._flagged, sure = flags[-stations:], len(frames)
        if flags != before * len(frames):
            sure = int((self._flags(frames) != np.frombuffer(before, bool)).any(axis=1).argmax())
            self.confirm_configuration(now_ns)
            self._keep(replace(run, data=run.data[sure * run.size :]), now_ns)
        return blocks + self._decode(configuration, frames[:sure], run, now_ns)

    def _flags(self, frames: Bytes) -> NDArray[np.bool_]:
        assert self._decoding is not None
        flags = self._decoding.decoder.change_flags(frames)
        return np.frombuffer(flags, bool).reshape(-1, len(self._decoding.configuration.stations))

    def _keep(self, run: Run, came_ns: int) -> None:
        self._waiting.append((came_ns, run))
        self._waiting_bytes += len(run.data)
        while (
            self._waiting_bytes > MOST_WAITING_BYTES
            or came_ns - self._waiting[0][0] > LONGEST_WAIT_NS
        ):
            self._forget_oldest()

    def _forget_oldest(self) -> None:
        _, oldest = self._waiting.popleft()
        self._waiting_bytes -= len(oldest.data)
        self.counts["undecoded"] += len(oldest)

    def _describing(self, size: int) -> Configuration | None:
        """A PMU may send its next configuration while its frames still follow the present one."""
        known = (self.configuration, self._decoding and self._decoding.configuration)
        return next((each for each in known if each and each.frame_bytes == size), None)

    def _adopt(self, configuration: Configuration, now_ns: int) -> list[Block]:
        if self._decoding and self._decoding.configuration is configuration:
            return []
        blocks = self._flush_timeline(now_ns)
        if self._decoding:
            self._notes = ("the PMU has a new configuration",)
        channels = Channels(configuration, self._keep_rectangular)
        stream = Stream(
            self._name,
            channels.analog,
            channels.status,
            channels.data_type,
            configuration.stations[0].nominal_hz,
            about=f"IEEE C37.118 synchrophasors, IDCODE {self._idcode}",
            waveform=False,
            keeps_names=True,
        )
        stamps = StampReader(configuration.time_base, self._scale, self._announce)
        self._decoding = Decoding(
            configuration, stream, channels, stamps, self._float_freq, self.counts
        )
        self._flagged = None
        return blocks

    def _flush_timeline(self, now_ns: int) -> list[Block]:
        if not self._decoding:
            return []
        blocks = self._place(self._decoding.fractions.flush(), now_ns)
        reach_ns = max(self._reach_ns(now_ns), NEARBY_NS)
        return blocks + self._blocks(self._decoding.timeline.flush(reach_ns, True), now_ns)

    def _decode(
        self, configuration: Configuration, frames: Bytes, run: Run, now_ns: int
    ) -> list[Block]:
        """Decode some of the frames of a run."""
        if len(frames) == 0:
            return []
        blocks = self._adopt(configuration, now_ns)
        assert self._decoding is not None
        while self._waiting and self._hold_until_ns is None:
            self._forget_oldest()  # the stream has moved on without them
        arrival_ns = now_ns if run.arrival_ns is None else run.arrival_ns
        return blocks + self._place(self._decoding.fractions.feed(frames, arrival_ns), now_ns)

    def _place(self, batches: list[Batch], now_ns: int) -> list[Block]:
        assert self._decoding is not None
        surplus = self.counts["surplus"]
        runs = [run for batch in batches for run in self._decoding.timeline.feed(*batch)]
        if self.counts["surplus"] > surplus:
            self._decoding.fractions.check_again()
        return self._blocks(runs, now_ns)

    def _blocks(self, runs: list[Placed], now_ns: int) -> list[Block]:
        blocks = []
        for placed in runs:
            assert self._decoding is not None
            blocks += self._decoding.blocks(placed, self._notes)
            self._notes, self._placed_ns = (), now_ns
        return blocks


def feed_together(work: Mapping[Receiver, list[Run]], now_ns: int) -> dict[Receiver, Block]:
    """Do what `feed` does, for the streams that are steady and have nothing odd in their frames.

    The others are left as they were, and are not in the result. All must have one time scale.
    """
    groups: dict[str, dict[Receiver, tuple[Decoding, Run]]] = defaultdict(dict)
    for receiver, runs in work.items():
        if len(runs := _joined(runs)) == 1 and (decoding := receiver._steady_for(runs[0])):
            groups[decoding.shape][receiver] = decoding, runs[0]
    blocks = {}
    for group in (group for group in groups.values() if len(group) >= _ENOUGH_STREAMS):
        batches = decode_together(list(group.values()))
        for (receiver, (decoding, run)), batch in zip(group.items(), batches, strict=True):
            if batch and batch.change_flags == receiver._flagged:
                receiver.counts["frames"] += len(batch.raw)
                receiver._fed_ns = receiver._placed_ns = now_ns
                arrival_ns = now_ns if run.arrival_ns is None else run.arrival_ns
                blocks[receiver] = decoding.block(batch, arrival_ns)
    return blocks


def _joined(runs: list[Run]) -> list[Run]:
    """Join the data frames that came in several reads."""
    if len(runs) < 2:
        return runs
    groups: list[list[Run]] = []
    for run in runs:
        last = groups[-1][0] if groups else None
        if (
            last
            and not run.skipped
            and (last.kind, run.kind, last.size) == (Kind.DATA, Kind.DATA, run.size)
            and last.arrival_ns == run.arrival_ns
        ):
            groups[-1].append(run)
        else:
            groups.append([run])
    return [
        replace(first, data=b"".join([first.data, *(run.data for run in rest)])) if rest else first
        for first, *rest in groups
    ]
