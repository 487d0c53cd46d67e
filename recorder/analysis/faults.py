"""An event that is a fault: its type, how it develops and when it ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from recorder.analysis import edges
from recorder.analysis.events import Event, Measurement, clearance, window_until
from recorder.analysis.selection import FaultType, select
from recorder.analysis.waves import HOPS, RISE, Wave, runs_of

# A first stage must last this many cycles to be measured, and so to count.
_SHORTEST_STAGE = 0.7
_MOST_STAGES = 4


@dataclass(frozen=True)
class Fault:
    """`type` and `event.window` are those of the first stage. `end` is the end of the current.

    `neutral_only` marks an earth fault that shows in the residual voltage alone, on no known phase.
    """

    event: Event
    waves: Sequence[Wave]
    type: FaultType | None
    evolved: FaultType | None
    end: float | None
    evolved_at: float | None = None
    neutral_only: bool = False

    @property
    def first_stage_end(self) -> float:
        """When the fault spreads, the first pole clears or the samples run out."""
        ends = [*self.event.ends.values(), self.evolved_at]
        return min((end for end in ends if end is not None), default=self.last_seen)

    @property
    def name(self) -> str | None:
        return str(self.type) if self.type else None

    @property
    def duration(self) -> float | None:
        if self.end is None or self.event.onset == "before the record":
            return None
        return self.end - self.event.inception

    @property
    def last_seen(self) -> float:
        """When the samples that follow the fault's first cycles run out."""
        wave = next(
            measured.wave for measured in (self.event.currents, self.event.voltages) if measured
        )
        absent = np.isnan(wave.rms).any(axis=0) & (wave.ends > self.event.window[1])
        return float(wave.ends[absent.argmax() - 1] if absent[1:].any() else wave.times[-1])


def classify(event: Event, waves: Sequence[Wave]) -> Fault:
    """Give a fault its type, and follow it as it spreads to other phases or to earth."""
    hz, began = event.hz, event.inception
    stage = replace(event.first_cycle or event, ends=event.ends)
    kind, evolved, evolved_at, end = _type(stage), None, None, None
    while kind and (spread := _spread(stage, kind)):
        time, stage, kind = spread
        if (time - began) * hz > _SHORTEST_STAGE:
            evolved, evolved_at = kind, evolved_at or time
            stage = replace(stage, ends=clearance(stage))
            end = stage.end
    if evolved_at and evolved_at < event.window[1] + 0.1 / hz:
        event = event.over(*window_until(began, evolved_at - 0.1 / hz, hz))
    first = _first_type(event)
    if evolved and str(evolved) != str(first):
        return Fault(event, waves, first, evolved, end, evolved_at)
    ends = [end for phase, end in event.ends.items() if first and phase in first.phases]
    return Fault(event, waves, first, None, max(ends, default=event.end))


def _first_type(event: Event) -> FaultType | None:
    """Return the type over the measuring window, unless the first cycle shows it better.

    If the far end opens within the window, the load that the sound phases lose counts as a change
    too. So a phase that was sound in the first cycle must carry more current to count as faulted.
    """
    kind, early = _type(event), event.first_cycle
    at_first = _type(early) if early else None
    if not (at_first and early and early.rose and early.currents and event.currents):
        return kind
    if kind is None:
        return at_first
    more = [phase for phase in kind.phases if phase not in at_first.phases]
    grown = event.currents.during.rms > RISE * early.currents.during.rms
    is_large = event.currents.during.rms > 0.7 * event.currents.during.rms.max()
    return kind if (grown | is_large)[more].all() else at_first


def _type(event: Event) -> FaultType | None:
    currents = event.currents.change if event.currents and event.rose else None
    voltages = event.voltages.change if event.voltages else None
    kind = select(currents, voltages if event.supplied else None)
    if kind and len(kind.phases) == 2 and voltages and not event.supplied:
        # In an isolated network one of the two may have been on earth, with no current to show it.
        before = np.abs(voltages.before)
        if before.argmin() in kind.phases and abs(voltages.before.sum()) > 1.3 * before.max():
            return replace(kind, earth=True)
    return kind


def _spread(stage: Event, kind: FaultType) -> tuple[float, Event, FaultType] | None:
    """Return when a fault next takes in more, with the measurement and the type from then on."""
    measured = stage.currents if kind.basis == "currents" else stage.voltages
    if measured is None or len(kind.phases) == 3:
        return None
    wave, hz = measured.wave, stage.hz
    span = slice(wave.window(stage.window[1]) + 1, wave.window(stage.end or np.inf) + 1)
    joined = _joined(measured, kind, span)
    for run in runs_of(np.asarray(joined.any(axis=0)))[:_MOST_STAGES]:
        crossed = float(wave.ends[span][run.start])
        if run.stop - run.start < HOPS - 1:
            continue
        later = stage.over(crossed - 0.1 / hz, crossed + 0.9 / hz)
        if later.currents and later.currents.was_live and later.currents.change.ratio < 0.3:
            return None  # the voltages fall because the circuit is switched off
        wider = _type(later)
        if wider and _is_wider(wider, kind):
            row = int(joined[:, run.start].argmax())
            if row == 3:  # earth has joined: the residual shows when
                wave, row = replace(wave, values=wave.values.sum(axis=0, keepdims=True)), 0
            return edges.joining(wave, row, stage.inception, crossed, hz), later, wider
    return None


def _is_wider(later: FaultType, first: FaultType) -> bool:
    if set(later.phases) == set(first.phases):
        return later.earth and not first.earth
    return set(later.phases) > set(first.phases)


def _joined(measured: Measurement, kind: FaultType, span: slice) -> np.ndarray:
    """Return the windows in which phases A, B and C, and earth, look newly faulted."""
    wave, during = measured.wave, measured.during.rms
    if wave.phases.quantity == "I":
        least = np.maximum(0.4 * during.max(), 1.5 * np.maximum(during, measured.before.rms))
        phases = wave.rms[:, span] > least[:, None]
        # A phase whose CT saturated at first has not joined when the CT recovers.
        phases[measured.during.rest > 0.15 * during.max()] = False
    else:
        phases = wave.rms[:, span] < 0.8 * during[:, None]
    phases[list(kind.phases)] = False
    earth = wave.residual[span] > 0.25 * measured.change.size + abs(measured.during.phasors.sum())
    return np.vstack([phases, earth & (not kind.earth)])
