"""An event that is a fault: its type, how it develops and when it ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from recorder.analysis.events import Event, clearance
from recorder.analysis.selection import FaultType, select
from recorder.analysis.waves import Wave


@dataclass(frozen=True)
class Fault:
    """`type` and `event.window` are those of the first stage. `end` is the end of the current."""

    event: Event
    waves: Sequence[Wave]
    type: FaultType | None
    evolved: FaultType | None
    end: float | None
    evolved_at: float | None = None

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
        return None if self.end is None else self.end - self.event.inception

    @property
    def last_seen(self) -> float:
        """When the samples that follow the fault's first cycles run out."""
        wave = next(
            measured.wave for measured in (self.event.currents, self.event.voltages) if measured
        )
        absent = np.isnan(wave.rms).any(axis=0) & (wave.ends > self.event.window[1])
        return float(wave.ends[absent.argmax() - 1] if absent[1:].any() else wave.times[-1])


def classify(event: Event, waves: Sequence[Wave]) -> Fault:
    first = _type(event)
    if first is None:
        return Fault(event, waves, None, None, event.end)
    ends = [end for phase, end in event.ends.items() if phase in first.phases]
    end = max(ends, default=event.end)
    later = _spread(event, first)
    if later and (evolved := _type(later)) and set(evolved.phases) > set(first.phases):
        return Fault(event, waves, first, evolved, max(clearance(later).values(), default=None))
    return Fault(event, waves, first, None, end)


def _type(event: Event) -> FaultType | None:
    currents = event.currents.change if event.currents and event.rose else None
    return select(currents, event.voltages.change if event.voltages and event.supplied else None)


def _spread(event: Event, first: FaultType) -> Event | None:
    """Measure the event again where a sound phase comes to carry fault current, if one does."""
    if not (event.currents and event.rose):
        return None
    wave, rms = event.currents.wave, event.currents.during.rms
    sound = [phase for phase in range(3) if phase not in first.phases]
    span = slice(wave.window(event.window[1]), wave.window(event.end or np.inf) + 1)
    least = np.maximum(0.5 * rms.max(), 2 * rms[sound])
    joined = (wave.rms[sound, span] > least[:, None]).any(axis=0)
    if not joined.any():
        return None
    start = float(wave.ends[span][joined.argmax()])
    later = replace(event, window=(start, start + 1 / event.hz))
    voltages = later.measure_set(event.voltages.wave) if event.voltages else None
    return replace(later, currents=later.measure_set(wave), voltages=voltages)
