"""Chooses which publisher of an svID is recorded, so that two are never mixed into one stream.

A publisher is a source address with one APPID and one layout of its samples. The first that
sends is recorded. What becomes of any other depends on what it is:

| The other publisher                      | It is             | It is recorded after      |
|------------------------------------------|-------------------|---------------------------|
| Sends the same samples with one smpCnt   | a second port     | no wait, as the same unit |
| Was recorded before the present one      | back              | sending for 0.2 s         |
| Sends while the recorded one does        | a twin            | sending alone for 5 s     |
| Has the recorded one's address and APPID | that, set up anew | sending alone for 0.2 s   |
| Began after the recorded one stopped     | a replacement     | sending alone for 1 s     |

All but a second port begin a new stream, with the samples that were held during the wait.
"""

from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.sv.frame import StreamHeader
from recorder.protocols.sv.samples import ARRIVAL, COUNT, SENDER, Samples

_BRIEF_WAIT_NS, _REPLACEMENT_WAIT_NS, _TWIN_WAIT_NS = 200 * MILLISECOND, SECOND, 5 * SECOND
#: While there are several publishers, the choice is made again after each interval of arrival.
_INTERVAL_NS = 100 * MILLISECOND
#: How far apart two ports may deliver one sample.
_SKEW_NS = 200 * MILLISECOND
#: A generated signal repeats itself within this time. A measured one, with its noise, never does.
_REPEATS_WITHIN_NS = 75 * MILLISECOND
#: A publisher has had this long to prove itself a second port before it is called a twin.
_PROOF_NS = 400 * MILLISECOND
_MOST_PUBLISHERS = 16


class Publisher(NamedTuple):
    header: StreamHeader
    sender: int

    @property
    def address(self) -> str:
        return self.sender.to_bytes(6).hex(":")


Selected = list[tuple[Publisher, Samples]]


@dataclass
class _Other:
    """A publisher that is not the one recorded."""

    first_ns: int
    last_ns: int = 0
    is_twin: bool = False
    is_port: bool = False
    #: Its samples of the last moments, and all since the recorded publisher stopped.
    held: deque[Samples] = field(default_factory=deque)

    def since(self, time_ns: int) -> Samples | None:
        if not self.held or self.last_ns <= time_ns:
            return None
        samples = Samples.join(self.held)
        return samples[samples.table[:, ARRIVAL] > time_ns]


class PublisherSelector:
    """Takes all the samples of one svID, and returns those to record with their publisher."""

    def __init__(self) -> None:
        self.recorded: Publisher | None = None
        self._others: dict[Publisher, _Other] = {}
        self._preferred: list[Publisher] = []  # those recorded earlier, the first one first
        self._recent: deque[Samples] = deque()  # the recorded publisher's, for comparing
        self._received_ns = 0  # the last arrival from the recorded publisher or its second port
        self._delayed: list[Samples] = []  # kept back until a port's samples have been compared

    def twins(self, within_ns: int) -> list[Publisher]:
        """Return the twins that last sent at most this long before the recorded publisher."""
        if not self._others:
            return []
        since_ns = self._received_ns - within_ns
        return [
            p for p, other in self._others.items() if other.is_twin and other.last_ns > since_ns
        ]

    def feed(self, batch: Mapping[StreamHeader, Samples]) -> Selected:
        if len(batch) == 1:
            [(header, samples)] = batch.items()
            recorded = self.recorded or Publisher(header, samples.row(0)[SENDER])
            alone = header == recorded.header and samples.all_have(SENDER, recorded.sender)
            if alone and not self._delayed and not (self._others and self._is_any_held()):
                self.recorded = recorded
                self._remember(samples)
                return [(recorded, samples)]
        return _joined(
            [each for received in _by_interval(batch) for each in self._select(received)]
        )

    def flush(self) -> Selected:
        """Return what is held, because no publisher is sending any more."""
        selected = self._release(2**63 - 1)
        for publisher, other in self._others.items():
            samples = other.since(self._received_ns)
            if samples and _span_ns(samples) >= (SECOND if other.is_twin else _INTERVAL_NS):
                return selected + self._change_to(publisher, samples)
        return selected

    def _is_any_held(self) -> bool:
        return any(other.held for other in self._others.values())

    def _remember(self, samples: Samples) -> None:
        self._recent.append(samples)
        self._received_ns = samples.table.item(-1, ARRIVAL)
        _forget_before(self._recent, self._received_ns - _PROOF_NS - _SKEW_NS)

    def _select(self, received: dict[Publisher, Samples]) -> Selected:
        """Take one interval's samples."""
        now_ns = max(int(samples.table[-1, ARRIVAL]) for samples in received.values())
        if self.recorded is None:
            self.recorded = min(received, key=lambda each: int(received[each].table[0, ARRIVAL]))
        if own := received.pop(self.recorded, None):
            self._remember(own)
            self._delayed.append(own)
        for publisher, samples in received.items():
            self._hold(publisher, samples)
        undecided = False
        for publisher, other in self._others.items():
            if other.held and not other.is_twin:
                self._classify(publisher, other)
                undecided |= not other.is_twin
        selected = self._release(now_ns - _SKEW_NS if undecided else 2**63 - 1)
        for publisher, other in self._others.items():
            if taken_over := self._takes_over(publisher, other):
                return selected + self._release(2**63 - 1) + self._change_to(publisher, taken_over)
            _forget_before(
                other.held, max(self._received_ns - _PROOF_NS, now_ns - 2 * _TWIN_WAIT_NS)
            )
        return selected

    def _hold(self, publisher: Publisher, samples: Samples) -> None:
        if publisher not in self._others:
            if len(self._others) >= _MOST_PUBLISHERS:
                spare = (each for each in self._others if each not in self._preferred[:1])
                del self._others[min(spare, key=lambda each: self._others[each].last_ns)]
                self._preferred = [each for each in self._preferred if each in self._others]
            self._others[publisher] = _Other(int(samples.table[0, ARRIVAL]))
        other = self._others[publisher]
        if not other.held:
            other.first_ns = int(samples.table[0, ARRIVAL])
        other.held.append(samples)
        other.last_ns = int(samples.table[-1, ARRIVAL])
        if other.is_port:
            self._delayed.append(samples)

    def _classify(self, publisher: Publisher, other: _Other) -> None:
        """Find out whether a publisher is a second port or a twin, if that shows by now."""
        assert self.recorded is not None
        same = None
        if publisher.header == self.recorded.header and self._recent:
            same = _same_samples(Samples.join(self._recent), Samples.join(other.held))
        if same is False or not (same or other.is_port):
            overlaps = self._received_ns - other.first_ns >= _PROOF_NS - _INTERVAL_NS
            other.is_twin, other.is_port = same is False or overlaps, False
            self._delayed = [s for s in self._delayed if s.row(0)[SENDER] == self.recorded.sender]
        elif not other.is_port:
            other.is_port = True
            self._delayed += other.held
        if other.is_port:
            self._received_ns = max(self._received_ns, other.last_ns)

    def _release(self, until_ns: int) -> Selected:
        """Return the delayed samples that arrived up to a time, in order of arrival."""
        due = [each for each in self._delayed if each.table[-1, ARRIVAL] <= until_ns]
        if not due or self.recorded is None:
            return []
        self._delayed = [each for each in self._delayed if each.table[-1, ARRIVAL] > until_ns]
        samples = Samples.join(due)
        if len({each.row(0)[SENDER] for each in due}) > 1:
            samples = samples.by_arrival()
        return [(self.recorded, samples)]

    def _takes_over(self, publisher: Publisher, other: _Other) -> Samples | None:
        """Return the first samples of a publisher whose wait is over."""
        assert self.recorded is not None
        since_ns, wait_ns = self._received_ns, _REPLACEMENT_WAIT_NS
        if publisher in self._preferred:
            since_ns, wait_ns = 0, _BRIEF_WAIT_NS
        elif other.is_twin:
            wait_ns = _TWIN_WAIT_NS
        elif _same_address_and_appid(publisher, self.recorded):
            wait_ns = _BRIEF_WAIT_NS
        if other.is_port or other.last_ns - since_ns < wait_ns:
            return None
        samples = other.since(since_ns)
        return samples if samples and _span_ns(samples) >= wait_ns else None

    def _change_to(self, publisher: Publisher, samples: Samples) -> Selected:
        assert self.recorded is not None
        chosen = self._others.pop(publisher)
        returned = publisher in self._preferred
        if returned:
            del self._preferred[self._preferred.index(publisher) :]
        else:
            self._preferred.append(self.recorded)
        for other in self._others.values():
            other.is_port = False
        self._others[self.recorded] = _Other(self._received_ns, self._received_ns, chosen.is_twin)
        self.recorded = publisher
        self._recent.clear()
        self._remember(samples)
        return [(publisher, samples)]


def _same_address_and_appid(one: Publisher, other: Publisher) -> bool:
    return (one.sender, one.header.appid) == (other.sender, other.header.appid)


def _same_samples(ours: Samples, theirs: Samples) -> bool | None:
    """Say whether two addresses send one unit's samples. None means that it does not show.

    Equal samples prove nothing if the signal repeats itself: two idle test sets send such.
    """
    keys = ours.table[:, COUNT] << 40 | ours.table[:, ARRIVAL] // MILLISECOND % 2**40
    wanted = theirs.table[:, COUNT] << 40 | theirs.table[:, ARRIVAL] // MILLISECOND % 2**40
    order, skew_ms = keys.argsort(), _SKEW_NS // MILLISECOND
    keys = keys[order]
    first, stop = keys.searchsorted(wanted - skew_ms), keys.searchsorted(wanted + skew_ms, "right")
    both = np.flatnonzero(stop > first)
    if len(both) == 0:
        return None
    # A counter that was set back brings a count twice.
    paired = theirs[both]
    differs = [ours.differ(order[at[both]], theirs, both) for at in (first, stop - 1)]
    if (differs[0] & differs[1]).any():
        return False
    data = paired.data
    distinct = len(np.unique(data.view(f"V{data.shape[1]}")))
    varies = _span_ns(paired) > _REPEATS_WITHIN_NS and distinct > 0.9 * len(np.unique(wanted[both]))
    return True if varies else None


def _by_interval(batch: Mapping[StreamHeader, Samples]) -> list[dict[Publisher, Samples]]:
    """Sort samples by interval of arrival, and within that by publisher."""
    intervals: dict[int, dict[Publisher, Samples]] = defaultdict(dict)
    for header, samples in batch.items():
        numbers = np.maximum.accumulate(samples.table[:, ARRIVAL]) // _INTERVAL_NS
        senders = samples.column(SENDER)
        order = np.lexsort((senders, numbers))
        cuts = np.flatnonzero(np.diff(numbers[order]) | np.diff(senders[order])) + 1
        for rows in np.split(order, cuts):
            publisher = Publisher(header, int(senders[rows[0]]))
            intervals[int(numbers[rows[0]])][publisher] = samples[rows]
    return [intervals[number] for number in sorted(intervals)]


def _joined(selected: Selected) -> Selected:
    runs = groupby(selected, key=lambda each: each[0])
    return [(publisher, Samples.join([samples for _, samples in run])) for publisher, run in runs]


def _forget_before(batches: deque[Samples], time_ns: int) -> None:
    """Drop the old batches, and those from before a capture's stamps went back."""
    while batches and not 0 <= batches[0].table.item(-1, ARRIVAL) - time_ns <= 4 * _TWIN_WAIT_NS:
        batches.popleft()


def _span_ns(samples: Samples) -> int:
    return int(samples.table[-1, ARRIVAL] - samples.table[0, ARRIVAL])
