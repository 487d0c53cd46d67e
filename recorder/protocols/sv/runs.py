"""Cuts numbered samples into runs, and gives each its time and what is known of its error."""

from collections.abc import Callable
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
from recorder.protocols.sv.samples import ARRIVAL, CONF_REV, SYNCH, Samples
from recorder.protocols.sv.steering import Steering
from recorder.timing.clock import ClockState
from recorder.timing.stamps import Stamping


class Run(NamedTuple):
    """Samples in order, with one smpSynch, one confRev and no hole over the reorder window."""

    indices: Ints
    samples: Samples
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
        position = self._position
        if len(index) == 0:
            return []
        meta = samples.meta
        state = meta.T[CONF_REV : SYNCH + 1]
        changed = state[:, 1:] != state[:, :-1]
        cuts: set[int] = set()
        if np.count_nonzero(changed) or index[-1] - index[0] >= len(index) + position.window:
            cuts.update(
                np.flatnonzero(changed.any(axis=0) | (np.diff(index) > position.window)) + 1
            )
        # Times are corrected between runs, so runs end where that is due, whatever the batches.
        if cuts or not self.steering.counted(meta[0]):
            cuts.update(np.flatnonzero(np.diff(index // position.rate)) + 1)
        if (stepped_at_ns := self._host(int(meta[-1, ARRIVAL])).since_ns) > meta[0, ARRIVAL]:
            cuts.add(int((meta[:, ARRIVAL] >= stepped_at_ns).argmax()))
        if not cuts:
            return [self._run(index, samples)]
        bounds = pairwise([0, *sorted(cuts), len(index)])
        return [self._run(index[start:stop], samples[start:stop]) for start, stop in bounds]

    def _run(self, index: Ints, samples: Samples) -> Run:
        position = self._position
        meta, steering = samples.meta, self.steering
        first, conf_rev = int(index[0]), int(meta[0, CONF_REV])
        notes = [text for at, text in self.notes if at <= index[-1]]
        del self.notes[: len(notes)]
        if self._conf_rev not in (None, conf_rev):
            notes.append(f"confRev changed from {self._conf_rev} to {conf_rev}")
        self._conf_rev = conf_rev
        host = self.stamping(meta[0])
        notes += steering.steer(index, meta, position.lags, host)
        times_ns = index - first
        times_ns *= SECOND
        times_ns //= position.rate
        times_ns += position.time_ns(first)
        lag = position.lags.observe(times_ns, meta[:, ARRIVAL], steering.bias_ns())
        counted, dated = steering.counted(meta[0]), steering.dated
        uncertainty = self.uncertainties.at(position.time_ns(first), lag.settled_ns, position.lags)
        shift, state = steering.shift, host.state
        return Run(index, samples, shift, lag, counted, dated, state, uncertainty, tuple(notes))

    def stamping(self, row: Ints) -> Stamping:
        """Return the host's clock at a sample. One that was overtaken does not undo a step."""
        self._stamped_ns = max(self._stamped_ns, int(row[ARRIVAL]))
        return self._host(self._stamped_ns)
