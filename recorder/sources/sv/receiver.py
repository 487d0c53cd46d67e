"""Turns the decoded samples of one SV publisher into blocks."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Block
from recorder.protocols.net.packed import first_true
from recorder.protocols.sv.breaks import PATH_CHANGE_NS
from recorder.protocols.sv.rate import (
    FULL_COUNTER,
    STANDARD_RATES,
    Counting,
    HeldSamples,
    estimate_counting,
    find_counting,
)
from recorder.protocols.sv.runs import Run
from recorder.protocols.sv.samples import ARRIVAL, COLUMNS, CONF_REV, COUNT, Row, Samples
from recorder.protocols.sv.timeline import Timeline
from recorder.sources.sv.dataset import Dataset
from recorder.timing.scale import TimeScale
from recorder.timing.stamps import Stamping

#: A merging unit that was away this long may have been set up anew, so its rate is checked again.
_AWAY_NS = 2 * SECOND
#: Three wraps show any rate. The alarm must come before a record stops waiting for the stream.
_RATE_SHOWS_NS = 3200 * MILLISECOND
_MOST_AWAITING_RATE = 4 * FULL_COUNTER
_ESTIMATED = "the stream ended before smpCnt showed its rate, which is estimated from arrival"


class LossCounter:
    """Counts missing samples. The loss is heavy if they are over a fifth of two seconds.

    One outage counts as a quarter of a second at most, since it is reported as a silence.
    """

    def __init__(self) -> None:
        self.missing = 0
        self._heavy = False
        self._period_size = self._period_missing = 0

    def add(self, gap: int, size: int, present: int, rate_hz: int) -> None:
        """Count a block of `size` rows, of which some are `present`, and the gap before it."""
        self.missing += gap + size - present
        size += min(gap, rate_hz // 4)
        self._period_size += size
        self._period_missing += size - present
        self._heavy |= 5 * self._period_missing > max(self._period_size, 2 * rate_hz)
        if self._period_size >= 2 * rate_hz:
            self._period_size = self._period_missing = 0

    def take_heavy(self) -> bool:
        """Say whether the loss has been heavy since the last call."""
        heavy, self._heavy = self._heavy, False
        return heavy


class Receiver:
    """Holds samples back until their rate is known, then passes them through the timeline.

    `relabel` is given each new confRev, and returns the dataset from then on if that is another.
    """

    def __init__(
        self,
        make_dataset: Callable[[], Dataset],
        expected_hz: int | None,
        scale: TimeScale,
        host: Callable[[int], Stamping],
        relabel: Callable[[int], Dataset | None] = lambda _: None,
    ) -> None:
        self.frames = self.unplaced = 0
        self.loss = LossCounter()
        self.samples_per_frame = 1
        self.timeline: Timeline | None = None
        self._make_dataset, self._dataset = make_dataset, make_dataset()
        self._relabel = relabel
        self._conf_rev: int | None = None
        self._expected_hz = expected_hz
        self._scale, self._host = scale, host
        self._rate_hz = 0
        self._held = HeldSamples()
        self._last: Row = [0] * COLUMNS  # the newest sample's meta
        self._next_index: int | None = None

    def feed(self, samples: Samples) -> list[Block]:
        frames, before, timeline = samples.frames, self._last, self.timeline
        self.frames += frames
        self.samples_per_frame = len(samples.table) // (frames or 1) or 1
        self._last = last = samples.row(-1)
        blocks = []
        if timeline and not self._held:
            same = samples.shared and last[CONF_REV] == before[CONF_REV]
            if same and (runs := timeline.feed_steady(samples, last)) is not None:
                return self._blocks(runs)
            if trusted := _trusted(samples, before, timeline.counting):
                blocks, samples = self._blocks(timeline.feed(samples[:trusted])), samples[trusted:]
        if samples:
            self._held.add(samples)
        return blocks + self._try_rate(final=False)

    def flush(self, final: bool, estimate: bool = False) -> list[Block]:
        """Stop waiting for more. Unless `final`, a brief burst must show a standard rate.

        With `estimate`, samples that have not shown their rate are kept at that of their arrival.
        """
        known = bool(self.timeline or self._expected_hz)
        blocks = self._try_rate(final or known or self._keeps_standard_pace())
        blocks += self._blocks(self.timeline.flush() if self.timeline else [])
        held, frequency_hz = self._held, self._dataset.stream.frequency_hz
        if estimate and held and (counting := estimate_counting(held.samples.table, frequency_hz)):
            blocks = self._place(counting) + self.flush(final)
            blocks = [replace(b, quality=b.quality.widened(PATH_CHANGE_NS)) for b in blocks]
            blocks[:1] = [replace(each, notes=(_ESTIMATED, *each.notes)) for each in blocks[:1]]
        return blocks

    def counts(self) -> Counter[str]:
        """Return the counts for the status. All but `missing_samples` are of frames."""
        order = self.timeline and self.timeline.order
        return Counter(
            frames=self.frames,
            lost=-(-self.loss.missing // self.samples_per_frame),
            missing_samples=self.loss.missing,
            duplicates=order.duplicates if order else 0,
            late=order.late if order else 0,
        )

    @property
    def undecided(self) -> int:
        """How many samples wait for their rate to show."""
        return len(self._held)

    @property
    def lacks_rate(self) -> bool:
        """True if a new stream has failed to show its rate for several seconds."""
        return not self.timeline and bool(self.unplaced or self._held.span_ns > _RATE_SHOWS_NS)

    def _keeps_standard_pace(self) -> bool:
        found = find_counting(self._held.samples.table, None, final=True) if self._held else None
        return bool(found and found.rate_hz in STANDARD_RATES and found.modulus <= found.rate_hz)

    def _try_rate(self, final: bool) -> list[Block]:
        held = self._held
        overdue = len(held) > _MOST_AWAITING_RATE
        if not (held and (final or overdue or held.may_show_rate)):
            return []
        expected_hz = self.timeline.counting.rate_hz if self.timeline else self._expected_hz
        if counting := find_counting(held.samples.table, expected_hz, final or overdue):
            return self._place(counting)
        if overdue:
            self.unplaced += len(held)
            self._held = HeldSamples()
        return []

    def _place(self, counting: Counting) -> list[Block]:
        """Pass the held samples through the timeline, or a new one if the counting has changed."""
        blocks = []
        if self.timeline is None or self.timeline.counting != counting:
            if self.timeline:
                blocks = self._blocks(self.timeline.flush())
                self._dataset = self._make_dataset()
            self.timeline = Timeline(counting, self._scale, self._host)
            self._rate_hz, self._next_index = counting.rate_hz, None
        samples, self._held = self._held.samples, HeldSamples()
        return blocks + self._blocks(self.timeline.feed(samples))

    def _blocks(self, runs: list[Run]) -> list[Block]:
        blocks = []
        for run in runs:
            if (conf_rev := run.conf_rev) != self._conf_rev:
                self._conf_rev, self._dataset = conf_rev, self._relabel(conf_rev) or self._dataset
            block = self._dataset.block(run, self._rate_hz)
            first, size = block.index, len(block.raw)
            gap = first - (self._next_index or first)
            self.loss.add(gap, size, len(run.indices), self._rate_hz)
            self._next_index = first + size
            blocks.append(block)
        return blocks


def _trusted(samples: Samples, before: Row, counting: Counting) -> int:
    """Count the samples before any sign that the publisher has been set up anew."""
    signs = samples.table[:, COUNT] >= counting.modulus
    if not samples.all_have(CONF_REV, before[CONF_REV]):
        signs |= samples.column(CONF_REV) != before[CONF_REV]
    if samples.table.item(-1, ARRIVAL) - before[ARRIVAL] > _AWAY_NS:
        signs |= np.diff(samples.table[:, ARRIVAL], prepend=before[ARRIVAL]) > _AWAY_NS
    return first_true(signs)
