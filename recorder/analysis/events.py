"""Finding the abrupt changes in a record, and measuring each on the circuit that shows it best."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from recorder.analysis import edges
from recorder.analysis.choice import Partners, circuit_of_change
from recorder.analysis.fitting import Fit, fit
from recorder.analysis.selection import WEAK, Change
from recorder.analysis.waves import HOPS, RISE, SAG, Wave
from recorder.dsp.arrays import Phasors

# Each cycle is compared with the one that ended this many windows earlier.
_LAG = 6
#: A wave this far from the system's frequency is the ringing of an open line.
RINGING = 0.04
_TRANSMISSION_V = 30e3

#: How a fault began. Only before an abrupt one are the phasors measured; else they are estimated.
Onset = Literal["abrupt", "gradual", "before the record"]


@dataclass(frozen=True)
class Measurement:
    """What one set of channels shows of an event."""

    wave: Wave
    before: Fit
    during: Fit

    @property
    def change(self) -> Change:
        error = float(np.linalg.norm([self.before.error, self.during.error]))
        phasors = self.before.phasors, self.during.phasors
        return Change(*phasors, error, self.distorted, self.during.residual_rest, self.wave.two_cts)

    @property
    def distorted(self) -> bool:
        top = self.during.rms.max()
        return bool((self.during.rest - self.before.rest > 0.15 * top).any())

    @property
    def was_live(self) -> bool:
        least = np.maximum(self.before.rest + 0.1 * self.before.peak, self.wave.floor)
        return bool((self.before.rms > least).any())


@dataclass(frozen=True)
class Event:
    """A change in one circuit. Times are seconds from the first sample.

    `window` is the interval over which the phasors during the event are measured.
    `ends` has the instant at which each affected phase came back or was switched off, and is empty
    if one did not. `supplied` says that the voltages were those of a healthy system before.
    `estimate` gives the phasors before from those during, where the onset was not abrupt.
    """

    inception: float
    hz: float
    window: tuple[float, float]
    currents: Measurement | None
    voltages: Measurement | None
    supplied: bool
    ends: Mapping[int, float]
    onset: Onset = "abrupt"
    estimate: Callable[[Phasors], Phasors] | None = None
    first_cycle: "Event | None" = None

    @property
    def end(self) -> float | None:
        return max(self.ends.values(), default=None)

    @property
    def rose(self) -> bool:
        """Whether a power-frequency current grew, by more than its noise."""
        if self.currents is None:
            return False
        change, during = self.currents.change, self.currents.during
        top = during.rms.argmax()
        noise = max(3 * self.currents.before.rest.max(), self.currents.wave.floor)
        wavy = during.rms[top] > max(0.8 * during.rest[top], 0.12 * during.peak[top])
        # A saturated CT distorts the current, so it is enough that it was a sine wave before.
        wavy = wavy and (self.currents.was_live or during.rms[top] > 2 * during.rest[top])
        return bool(change.ratio > RISE and change.size > noise and wavy)

    @property
    def sag(self) -> float | None:
        return self.voltages.change.sag if self.voltages and self.supplied else None

    @property
    def in_transmission(self) -> bool:
        """Whether the voltage is so high that no load is between one phase and the neutral."""
        if self.voltages is None or not self.voltages.wave.phases.has_unit:
            return False
        return bool(self.voltages.before.rms.min() > _TRANSMISSION_V)

    def measure_set(self, wave: Wave | None) -> Measurement | None:
        """Measure another set of channels over the same intervals."""
        if wave is None:
            return None
        if (during := fit(wave, *self.window, self.hz, decaying=True)) is None:
            return None
        if self.estimate:
            return Measurement(wave, replace(during, phasors=self.estimate(during.phasors)), during)
        before = fit(wave, self.inception - 2.1 / self.hz, self.inception - 0.1 / self.hz, self.hz)
        return Measurement(wave, before, during) if before else None

    def on(self, current: Wave | None, voltage: Wave | None) -> "Event":
        """Return the event as measured on these sets."""
        return replace(self, currents=self.measure_set(current), voltages=self.measure_set(voltage))

    def over(self, start: float, stop: float) -> "Event":
        """Return the event as measured over another window."""

        def again(each: Measurement | None) -> Measurement | None:
            during = each and fit(each.wave, start, stop, self.hz, decaying=True)
            return replace(each, during=during) if each and during else None

        currents, voltages = again(self.currents), again(self.voltages)
        return replace(self, window=(start, stop), currents=currents, voltages=voltages)


def window_until(inception: float, stop: float, hz: float) -> tuple[float, float]:
    """Return up to two cycles that end at `stop`, clear of the first transients if possible."""
    return max(inception + 0.05 / hz, stop - 2 / hz, min(inception + 0.5 / hz, stop - 1 / hz)), stop


def frequency_in(waves: Sequence[Wave], windows: slice) -> float:
    """Return the frequency in some windows, unless the waves are dead there or only ringing."""
    steady = (wave.frequency(windows) for wave in waves if wave.clean[:, windows][:, -1].all())
    return next((hz for hz in steady if hz and abs(hz / waves[0].hz - 1) < RINGING), waves[0].hz)


def pickups(waves: Sequence[Wave]) -> list[int]:
    """Return the windows at which a current starts to rise or a voltage to sag, in order."""
    found: set[int] = set()
    for wave in waves:
        earlier = np.maximum(np.arange(len(wave.ends)) - _LAG, 0)
        if wave.phases.quantity == "I":
            top = wave.rms.max(axis=0)
            noise = np.maximum(3 * wave.rest.max(axis=0), wave.floor)[earlier]
            moved = top > np.maximum(RISE * top[earlier], top[earlier] + noise)
        else:
            sagged = (wave.levels < (1 - 0.8 * SAG) * wave.levels[:, earlier]).any(axis=0)
            moved = sagged & wave.healthy[earlier]
        found.update((np.flatnonzero(moved[1:] & ~moved[:-1]) + 1).tolist())
    return sorted(found)


def measure(waves: Sequence[Wave], pickup: int, partners: Partners) -> Event | None:
    """Measure the event at a pickup, or return None if the change is gradual."""
    quiet = max(pickup - _LAG, 0)
    current, voltage = circuit_of_change(waves, quiet, slice(pickup, pickup + _LAG + 1), partners)
    pair = [wave for wave in (voltage, current) if wave]
    earlier = slice(max(quiet - 2 * HOPS, 0), quiet + 1)
    hz = frequency_in(pair, earlier if quiet >= HOPS else slice(0, HOPS + 1))
    start, stop = waves[0].ends[quiet], waves[0].ends[pickup] + 0.75 / hz
    if (began := edges.inception(pair, start, stop, hz)) is None:
        return None
    supplied = voltage is not None and bool(voltage.healthy[quiet])
    if voltage and supplied:
        supplied = abs((voltage.frequency(earlier) or hz) / hz - 1) < RINGING
    first_cycle = Event(began, hz, (began + 0.1 / hz, began + 1.1 / hz), None, None, supplied, {})
    first_cycle = first_cycle.on(current, voltage)
    ends = clearance(first_cycle)

    def until(stop: float) -> Event:
        event = replace(first_cycle, ends=ends, first_cycle=first_cycle)
        return event.over(*window_until(began, stop, hz))

    # Up to two cycles, as late as the first pole allows: transients have died down by then.
    stop = min(began + 3 / hz, pair[0].times[-1], *(end - 0.1 / hz for end in ends.values()))
    event = until(max(stop, began + 0.75 / hz))
    if not (event.currents or event.voltages):  # a gap spoils it: take what comes before the gap
        rows = pair[0].rows(began, stop)
        absent = pair[0].times[rows][np.isnan(pair[0].values[:, rows]).any(axis=0)]
        if len(absent) and absent[0] > began + 1.1 / hz:
            return until(float(absent[0]) - 0.05 / hz)
    # An arc may take cycles to grow, and a pole to close: the first cycle then misses its phase.
    if event.currents and event.rose and int(event.currents.during.rms.argmax()) not in ends:
        return replace(event, ends=clearance(event) or ends)
    return event


def clearance(event: Event) -> dict[int, float]:
    """Return when each affected phase clears: by the current if it rose, else by the voltage."""
    currents, voltages = event.currents, event.voltages
    if currents and event.rose and (currents.change.ratio > WEAK or (event.sag or 0) < SAG):
        wave, load, rms = currents.wave, currents.before.rms.max(), currents.during.rms
        excess = rms.max() - load
        affected = np.flatnonzero(rms > load + 0.5 * excess).tolist()
        return phase_ends(event, wave, {p: wave.rms[p] < load + 0.25 * excess for p in affected})
    if not (voltages and event.supplied):
        return {}
    wave, before, rms = voltages.wave, voltages.before.rms, voltages.during.rms
    lost = 1 - rms / before
    affected = np.flatnonzero(lost >= 0.5 * lost.max()).tolist()
    back = {p: wave.rms[p] > before[p] - 0.25 * abs(before[p] - rms[p]) for p in affected}
    options = [phase_ends(event, wave, back)]
    # A voltage measured on the line's side of the breaker does not come back.
    for measured, share in ((currents, 0.15), (voltages, 0.4)):
        if (
            measured
            and (
                measured.during.rms > 3 * np.maximum(measured.during.rest, measured.wave.floor)
            ).all()
        ):
            off = {p: measured.wave.rms[p] < share * measured.during.rms[p] for p in affected}
            options.append(phase_ends(event, measured.wave, off))
    return min(filter(None, options), key=lambda ends: max(ends.values()), default={})


def phase_ends(event: Event, wave: Wave, over: Mapping[int, np.ndarray]) -> dict[int, float]:
    """Return when the event is over in each phase, given the windows in which it is."""
    ends = {}
    for phase, is_over in over.items():
        if (settled := edges.settled(wave, is_over, event.window[1])) is None:
            return {}
        if np.isnan(wave.rms[phase, max(wave.window(settled) - 1, 0)]):
            return {}  # it ended in a gap
        ends[phase] = edges.step(wave, phase, event.inception, settled, event.hz)
    return ends
