"""Finding the abrupt changes in a record, and measuring each on the circuit that shows it best."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

import numpy as np

from recorder.analysis import edges
from recorder.analysis.circuits import Phases
from recorder.analysis.fitting import Fit, fit
from recorder.analysis.selection import WEAK, Change
from recorder.analysis.waves import HOPS, Wave

#: A current has risen, and a voltage has sagged, from these shares of what it was.
RISE, SAG = 1.25, 0.1
# Each cycle is compared with the one that ended this many windows earlier.
_LAG = 6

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
        return Change(self.before.phasors, self.during.phasors, error, self.distorted)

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
    """An abrupt change. Times are seconds from the first sample.

    `ends` has the instant at which each affected phase came back or was switched off, and is empty
    if one did not. `supplied` says that the voltages were those of a healthy system before.
    """

    inception: float
    hz: float
    window: tuple[float, float]
    currents: Measurement | None
    voltages: Measurement | None
    supplied: bool
    ends: Mapping[int, float]
    onset: Onset = "abrupt"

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

    def measure_set(self, wave: Wave | None) -> Measurement | None:
        """Measure another set of channels over the same intervals."""
        if wave is None:
            return None
        before = fit(wave, self.inception - 2.1 / self.hz, self.inception - 0.1 / self.hz, self.hz)
        during = fit(wave, *self.window, self.hz, decaying=True)
        return Measurement(wave, before, during) if before and during else None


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


def measure(waves: Sequence[Wave], pickup: int, partners: Mapping[Phases, Phases]) -> Event | None:
    """Measure the event at a pickup, or return None if the change is gradual.

    `partners` gives the voltages that go with a set of currents, where the user has said so.
    """
    quiet = max(pickup - _LAG, 0)
    current, voltage = _circuit(waves, quiet, slice(pickup, pickup + _LAG + 1), partners)
    pair = [wave for wave in (voltage, current) if wave]
    earlier = slice(max(quiet - 2 * HOPS, 0), quiet + 1)
    steady = (wave.frequency(earlier) for wave in pair if wave.clean[:, quiet].all())
    overall = (wave.frequency() for wave in pair)
    hz = next(filter(None, chain(steady, overall)), waves[0].hz)
    start, stop = waves[0].ends[quiet], waves[0].ends[pickup] + 0.75 / hz
    if (began := edges.inception(pair, start, stop, hz)) is None:
        return None
    supplied = voltage is not None and bool(voltage.healthy[quiet])

    def over(start: float, stop: float, ends: Mapping[int, float]) -> Event:
        event = Event(began, hz, (start, stop), None, None, supplied, ends)
        return replace(
            event, currents=event.measure_set(current), voltages=event.measure_set(voltage)
        )

    ends = clearance(over(began + 0.1 / hz, began + 1.1 / hz, {}))
    # Up to two cycles, as late as the first pole allows: transients have died down by then.
    stop = min(began + 3 / hz, pair[0].times[-1], *(end - 0.1 / hz for end in ends.values()))
    stop = max(stop, began + 0.75 / hz)

    def until(stop: float) -> Event:
        start = max(began + 0.05 / hz, stop - 2 / hz, min(began + 0.5 / hz, stop - 1 / hz))
        return over(start, stop, ends)

    event = until(stop)
    if not (event.currents or event.voltages):  # a gap spoils it: take what comes before the gap
        rows = pair[0].rows(began, stop)
        absent = pair[0].times[rows][np.isnan(pair[0].values[:, rows]).any(axis=0)]
        if len(absent) and absent[0] > began + 1.1 / hz:
            return until(float(absent[0]) - 0.05 / hz)
    return event


def _circuit(
    waves: Sequence[Wave], quiet: int, after: slice, partners: Mapping[Phases, Phases]
) -> tuple[Wave | None, Wave | None]:
    """Return the currents that rise most, and their voltages; failing that, the deepest sag."""
    currents = [wave for wave in waves if wave.phases.quantity == "I"]
    voltages = [wave for wave in waves if wave.phases.quantity == "V"]
    sags = {
        wave: float(np.nan_to_num(1 - wave.levels[:, after].T / wave.levels[:, quiet]).max())
        if wave.healthy[quiet]
        else -1.0
        for wave in voltages
    }

    def kinship(current: Wave, voltage: Wave) -> float:
        if current.phases in partners:
            return 3.0 * (partners[current.phases] == voltage.phases)
        return current.phases.kinship(voltage.phases)

    def weight(wave: Wave) -> tuple[bool, bool, float]:
        before, top = (
            np.nan_to_num(wave.rms[:, quiet]),
            np.nan_to_num(wave.rms[:, after]).max(axis=1),
        )
        rose = top.max() > RISE * before.max() and bool(wave.clean[:, after].any())
        # An incomer carries as much as the faulted feeder, but only the feeder is switched off.
        later = wave.rms[top.argmax(), after.stop :]
        tripped = bool((later < 0.3 * before[top.argmax()]).any())
        named = any(kinship(wave, voltage) for voltage in voltages)
        gain = float((top - before).max()) * (1 + tripped) * (1 + 0.5 * named)
        return rose, wave.phases.has_unit, gain

    weights = {wave: weight(wave) for wave in currents}
    current = max(currents, key=weights.__getitem__, default=None)
    if current is not None and weights[current][0]:
        return current, max(voltages, key=lambda v: (kinship(current, v), sags[v]), default=None)
    if not voltages:
        return current, None
    voltage = max(
        voltages, key=lambda v: (sags[v] > SAG, any(kinship(c, v) >= 1 for c in currents), sags[v])
    )
    return max(currents, key=lambda c: (kinship(c, voltage), weights[c]), default=None), voltage


def clearance(event: Event) -> dict[int, float]:
    """Return when each affected phase clears: by the current if it rose, else by the voltage."""
    currents, voltages = event.currents, event.voltages
    if currents and event.rose and (currents.change.ratio > WEAK or (event.sag or 0) < SAG):
        wave, load, rms = currents.wave, currents.before.rms.max(), currents.during.rms
        excess = rms.max() - load
        affected = np.flatnonzero(rms > load + 0.5 * excess).tolist()
        return _steps(event, wave, {p: wave.rms[p] < load + 0.25 * excess for p in affected})
    if not (voltages and event.supplied):
        return {}
    wave, before, rms = voltages.wave, voltages.before.rms, voltages.during.rms
    lost = 1 - rms / before
    affected = np.flatnonzero(lost >= 0.5 * lost.max()).tolist()
    back = {p: wave.rms[p] > before[p] - 0.25 * abs(before[p] - rms[p]) for p in affected}
    options = [_steps(event, wave, back)]
    # A voltage measured on the line's side of the breaker does not come back.
    for measured, share in ((currents, 0.15), (voltages, 0.4)):
        if (
            measured
            and (
                measured.during.rms > 3 * np.maximum(measured.during.rest, measured.wave.floor)
            ).all()
        ):
            off = {p: measured.wave.rms[p] < share * measured.during.rms[p] for p in affected}
            options.append(_steps(event, measured.wave, off))
    return min(filter(None, options), key=lambda ends: max(ends.values()), default={})


def _steps(event: Event, wave: Wave, over: Mapping[int, np.ndarray]) -> dict[int, float]:
    ends = {}
    for phase, is_over in over.items():
        if (settled := edges.settled(wave, is_over, event.window[1])) is None:
            return {}
        if np.isnan(wave.rms[phase, max(wave.window(settled) - 1, 0)]):
            return {}  # it ended in a gap
        ends[phase] = edges.step(wave, phase, event.inception, settled, event.hz)
    return ends
