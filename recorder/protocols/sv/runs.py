"""Cuts numbered samples into runs, and gives each its time and what is known of its error."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recorder.core import SECOND
from recorder.protocols.net.packed import Ints
from recorder.protocols.sv.breaks import (
    Uncertainty,
    UncertaintyTracker,
)
from recorder.protocols.sv.lag import Lag
from recorder.protocols.sv.position import Position
from recorder.protocols.sv.samples import ARRIVAL, CONF_REV, SYNCH, Row, Samples
from recorder.protocols.sv.steering import Steering
from recorder.timing.clock import ClockState
from recorder.timing.stamps import Stamping

_TABULATED = 2**15


class Run(NamedTuple):
    """Samples in order, with one smpSynch, one confRev and no hole over the reorder window."""

    indices: Ints
    samples: Samples
    synch: int
    conf_rev: int
    shift: int
    lag: Lag
    #: Whether smpCnt gives the fraction of the second. If not, the host's clock does.
    counted: bool
    #: Whether a synchronised refrTm confirms the second.
    dated: bool
    #: What was known of the host's clock when the samples arrived.
    host: ClockState
    uncertainty: Uncertainty | None
    notes: tuple[str, ...]


class RunCutter:
    """`host` returns what is known of the host's clock at an arrival time."""

    def __init__(
        self, position: Position, steering: Steering, host: Callable[[int], Stamping]
    ) -> None:
        self._position, self.steering, self._host = position, steering, host
        self.uncertainties = UncertaintyTracker()
        #: Notes for the record, each with the index of the sample that it is about.
        self.notes: list[tuple[int, str]] = []
        self._stamped_ns = 0  # the latest arrival at which the host's clock was looked up
        self._conf_rev: int | None = None

    def cut(self, index: Ints, samples: Samples) -> list[Run]:
        if len(index) == 0:
            return []
        window, rate = self._position.window, self._position.rate
        first, last = samples.row(0), samples.row(-1)
        cuts: set[int] = set()
        for column in () if samples.shared else (CONF_REV, SYNCH):
            if not samples.all_have(column, first[column]):
                cuts.update(np.flatnonzero(np.diff(samples.column(column))) + 1)
        if index.item(-1) - index.item(0) >= len(index) + window:
            cuts.update(np.flatnonzero(np.diff(index) > window) + 1)
        # Times are corrected between runs, so runs end where that is due, whatever the batches.
        if cuts or not self.steering.counted(first):
            for second in range(index.item(0) // rate + 1, index.item(-1) // rate + 1):
                cuts.add(int(index.searchsorted(second * rate)))
        if (stepped_at_ns := self._host(last[ARRIVAL]).since_ns) > first[ARRIVAL]:
            cuts.add(int((samples.table[:, ARRIVAL] >= stepped_at_ns).argmax()))
        if not cuts:
            return [self._run(index, samples, first, last)]
        return [
            self._run(index[a:b], samples[a:b], samples.row(a), samples.row(b - 1))
            for a, b in pairwise([0, *sorted(cuts), len(index)])
        ]

    def _run(self, index: Ints, samples: Samples, row: Row, last_row: Row) -> Run:
        rate, lags, steering = self._position.rate, self._position.lags, self.steering
        first, last, conf_rev = index.item(0), index.item(-1), row[CONF_REV]
        notes = [text for at, text in self.notes if at <= last] if self.notes else []
        del self.notes[: len(notes)]
        if conf_rev != self._conf_rev and self._conf_rev is not None:
            notes.append(f"confRev changed from {self._conf_rev} to {conf_rev}")
        self._conf_rev = conf_rev
        host = self.stamping(row)
        moves = steering.steer(first, row, last, last_row, lags, host)
        if last - first >= _TABULATED:
            since_ns = (index - first) * SECOND // rate
        elif last - first < len(index):
            since_ns = _instants_ns(rate)[: len(index)]
        else:
            since_ns = _instants_ns(rate).take(index - first)
        first_ns = first * SECOND // rate
        lag = lags.observe(first_ns, since_ns, samples.table[:, ARRIVAL], steering.bias_ns())
        return Run(
            index,
            samples,
            row[SYNCH],
            conf_rev,
            steering.shift,
            lag,
            steering.counted(row),
            steering.dated,
            host.state,
            self.uncertainties.at(first_ns, lag.settled_ns, lags),
            (*notes, *moves),
        )

    def stamping(self, row: Row) -> Stamping:
        """Return the host's clock at a sample. One that was overtaken does not undo a step."""
        self._stamped_ns = max(self._stamped_ns, row[ARRIVAL])
        return self._host(self._stamped_ns)


@lru_cache(maxsize=16)
def _instants_ns(rate_hz: int) -> Ints:
    """Return how long after the first each of some consecutive samples is taken."""
    return np.arange(_TABULATED, dtype=np.int64) * SECOND // rate_hz
