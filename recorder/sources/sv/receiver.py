"""Turns the decoded samples of one SV publisher into blocks."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Block
from recorder.protocols.net.packed import first_true, highest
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
        frames = samples.frames
        self.frames += frames
        self.samples_per_frame = max(len(samples) // max(frames, 1), 1)
        blocks = []
        trusted = (
            self._trusted(samples, self.timeline.counting)
            if self.timeline and not self._held
            else 0
        )
        self._last = samples.row(-1)
        if self.timeline and trusted:
            if trusted == len(samples):
                return self._blocks(self.timeline.feed(samples))
            blocks = self._blocks(self.timeline.feed(samples[:trusted]))
        self._held.add(samples[trusted:])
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

    def _trusted(self, samples: Samples, counting: Counting) -> int:
        """Count the samples before any sign that the publisher has been set up anew."""
        counts, arrival_ns, last = samples.table[:, COUNT], samples.table[:, ARRIVAL], self._last
        away = arrival_ns.item(-1) - last[ARRIVAL] > _AWAY_NS
        if (
            not away
            and highest(counts) < counting.modulus
            and samples.all_have(CONF_REV, last[CONF_REV])
        ):
            return len(counts)
        signs = (counts >= counting.modulus) | (samples.column(CONF_REV) != last[CONF_REV])
        if away:
            signs |= np.diff(arrival_ns, prepend=last[ARRIVAL]) > _AWAY_NS
        return first_true(signs)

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
