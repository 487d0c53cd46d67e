"""An event that is a fault: its type, how it develops, when it ends and where it lies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from recorder.analysis.circuits import Phases
from recorder.analysis.events import RISE, Event, clearance
from recorder.analysis.lines import Line, takagi
from recorder.analysis.report import Location
from recorder.analysis.selection import FaultType, select
from recorder.analysis.waves import Wave

# Errors of measurement and of line data can put a fault at either end a little outside.
_NEAREST, _FARTHEST = -0.02, 1.1


@dataclass(frozen=True)
class Fault:
    event: Event
    waves: Sequence[Wave]
    type: FaultType | None
    evolved: FaultType | None
    end: float | None

    @property
    def name(self) -> str | None:
        return str(self.type) if self.type else None

    @property
    def duration(self) -> float | None:
        return None if self.end is None else self.end - self.event.inception

    @property
    def last_seen(self) -> float:
        """When the samples that follow the fault's first cycles run out."""
        wave = next(seen.wave for seen in (self.event.currents, self.event.voltages) if seen)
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
    voltages = later.seen_by(event.voltages.wave) if event.voltages else None
    return replace(later, currents=later.seen_by(wave), voltages=voltages)


def locate(
    fault: Fault, lines: Sequence[tuple[Line, Phases | None, Phases | None]]
) -> tuple[Location | None, list[str]]:
    """Return the fault's place on the line that feeds it most, or else why it has none."""
    event, waves = fault.event, {wave.phases: wave for wave in fault.waves}
    found: list[tuple[float, Location]] = []
    notes = []
    for line, of_currents, of_voltages in lines if fault.type else ():
        currents = event.seen_by(waves.get(of_currents)) if of_currents else event.currents
        voltages = event.seen_by(waves.get(of_voltages)) if of_voltages else event.voltages
        share = None
        if not (currents and voltages and fault.type):
            why = "it takes both currents and voltages"
        elif not (currents.wave.phases.has_unit and voltages.wave.phases.has_unit):
            why = "the channels are not in amperes and volts"
        elif currents.change.ratio < RISE:
            why = "its current does not rise"
        elif (share := takagi(line, fault.type, currents.change, voltages.change)) is None:
            why = "the currents give no usable reference"
        elif _NEAREST <= share <= _FARTHEST:
            share = max(share, 0.0)
            place = Location(line.name, share * line.length, line.unit, round(100 * share, 2))
            found.append((currents.change.size, place))
            continue
        else:
            why = "the fault is behind it" if share < 0 else "the fault is beyond its far end"
        if len(lines) == 1 or (event.currents and event.currents.wave.phases == of_currents):
            notes.append(f"no distance on {line.name}: {why}")
    return (max(found, key=lambda each: each[0])[1], []) if found else (None, notes)
