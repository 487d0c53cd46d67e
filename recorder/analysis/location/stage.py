"""The phasors at one end of a line during a fault's first stage, window by window.

The first stage lasts until the fault spreads or a pole opens at either end. Several windows are
measured because an arc's resistance changes and transients fade: their scatter shows how steady the
fault was.
"""

from dataclasses import dataclass, replace

import numpy as np

from recorder.analysis.events import Measurement
from recorder.analysis.faults import Fault
from recorder.analysis.location.capacitors import LEAST_SWING, only_swings, swing, without_swing
from recorder.analysis.location.saturation import DISTORTED, repair
from recorder.dsp.arrays import Floats, Phasors
from recorder.dsp.circuit import sequence
from recorder.dsp.phasor import fit_decaying

# All in cycles.
_SETTLING, _WINDOW, _HOP, _LONGEST, _SHORTEST = 0.25, 1.5, 0.25, 4.5, 0.6
_LONGEST_GRADUAL = 7
#: How far back a slow fault is followed: from its inception, and from its first window.
_EARLIEST, _EARLIEST_AT_ALL = 10, 60
_PER_CYCLE = 32
#: A change within the fault counts from this share of its peak current.
_STEP = 0.05
MOST_EARLIER = 16


@dataclass(frozen=True)
class Window:
    """RMS phasors of A, B and C, with angles at the record's first sample.

    `time` is the window's middle. The misfits are the RMS of what the sine waves leave.
    """

    time: float
    amps: Phasors
    volts: Phasors
    misfit_amps: float = 0.0
    misfit_volts: float = 0.0


@dataclass(frozen=True)
class Stage:
    """`cycles` is how much of the fault was measured.

    `saturation` is None if no CT saturates, and else the error that it leaves in the current, as a
    share of it. `swings` says that the current shows series capacitors. `samples` are the times
    and the six channels, where they are fit for more than phasors. `earlier` are windows that lead
    up to a fault that grows slowly, of which `before` is only an estimate.
    """

    hz: float
    before: Window
    windows: tuple[Window, ...]
    cycles: float
    abrupt: bool
    saturation: float | None
    swings: bool
    samples: tuple[Floats, Floats] | None = None
    earlier: tuple[Window, ...] = ()

    @property
    def rotation(self) -> int:
        """1 if the phases follow as A, B, C, and 2 if as A, C, B."""
        volts = np.column_stack([self.before.volts, self.windows[0].volts])
        return max((1, 2), key=lambda number: float(np.abs(sequence(volts, number)).sum()))

    @property
    def added_amps(self) -> float:
        return float(np.abs(self.windows[0].amps - self.before.amps).max())

    def at(self, time: float) -> Window:
        """Return the phasors between the windows, or those of the nearest."""
        windows = self.earlier + self.windows
        times = [each.time for each in windows]
        table = [[*w.amps, *w.volts, w.misfit_amps, w.misfit_volts] for w in windows]
        row = np.array([np.interp(time, times, each) for each in np.transpose(table)], complex)
        return Window(time, row[:3], row[3:6], row[6].real, row[7].real)

    def component(self, phasors: Phasors, number: int, phase: int = 0) -> complex:
        """Return a phase's zero, positive or negative sequence, whatever the rotation."""
        return complex(sequence(np.roll(phasors, -phase)[:, None], number * self.rotation % 3)[0])


def measure_stage(fault: Fault, currents: Measurement, voltages: Measurement) -> Stage | None:
    """Measure a fault on these channels, or return None if too little of it is there."""
    event, hz = fault.event, fault.event.hz
    abrupt = event.onset == "abrupt"
    began = max(event.inception, event.window[0] - 1 / hz)
    # The sound phases' poles open at their own current zeros, which may come first.
    stop = max(fault.first_stage_end - 0.4 / hz, min(event.window[1], began + 1.25 / hz))
    if abrupt:
        stop = min(stop, began + _LONGEST / hz)
    else:  # The ends trip at different times, and need some cycles in common.
        began = max(event.inception, min(began, stop - _LONGEST_GRADUAL / hz))
        stop = min(stop, began + _LONGEST_GRADUAL / hz + event.window[1] - event.window[0])
    stop = min(stop, max(_pole_opens(currents, began, stop, hz), began + 1.25 / hz))
    times, values = _samples(currents, voltages, began, stop, hz)
    if len(times) < 4 or (times[-1] - times[0]) * hz < _SHORTEST:
        return None
    if abrupt:
        steady = times < _next_step(values[:3], times, hz)
        times, values = times[steady], values[:, steady]
    before = Window(began - 1 / hz, currents.before.phasors, voltages.before.phasors)
    channels = currents.wave.phases.channels, voltages.wave.phases.channels
    skews_us = [each.skew_us for three in channels for each in (*three, three[-1])[:3]]
    unskew = np.exp(-2j * np.pi * hz * np.array(skews_us) / 1e6)
    settled = times >= min(began + _SETTLING / hz, times[-1] - 1 / hz)
    start, stop = times[settled][0], times[-1]
    noise = np.r_[currents.before.rest, voltages.before.rest] * abrupt

    def window(
        start: float, stop: float, times: Floats = times, values: Floats = values
    ) -> Window | None:
        rows = (times >= start) & (times <= stop)
        if rows.sum() < 4 or np.ptp(times[rows]) < 0.7 * (stop - start):
            return None
        phasors, rest = fit_decaying(values[:, rows], times[rows], hz)
        misfit = np.sqrt(np.maximum(rest.var(axis=1) - 0.8 * noise**2, 0))
        amps, volts = np.split(phasors * unskew, 2)
        return Window((start + stop) / 2, amps, volts, misfit[:3].max(), misfit[3:].max())

    if (whole := window(start, stop)) is None:
        return None
    cycles = float(stop - start) * hz
    heavy = np.flatnonzero(np.abs(whole.amps) > 0.4 * np.abs(whole.amps).max()).tolist()
    heavy = [p for p in heavy if _is_suspect(values[[p, 3 + p]][:, settled], times[settled], hz)]
    sure = times > began + 0.05 / hz
    repairs = {p: found for p in heavy if (found := repair(values[p, sure], times[sure], hz))}
    if repairs and not only_swings(values[:, settled], times[settled], hz, list(repairs)):
        amps = whole.amps.copy()
        for phase, found in repairs.items():
            amps[phase] = found.phasor * unskew[phase]
        repaired = Window(whole.time, amps, whole.volts, 0.0, whole.misfit_volts)
        error = max(found.error for found in repairs.values())
        return Stage(hz, before, (repaired,), cycles, abrupt, error, False)
    # An arc that changes can mimic a swing in its own phase, but not in the sound ones.
    faulted = fault.type.phases if fault.type else (0, 1, 2)
    telling = [p for p in range(3) if (p in faulted) == (len(faulted) > 1)]
    swinging = max(swing(values[[p]][:, settled], times[settled], hz) for p in telling)
    swings = bool(abrupt and swinging > LEAST_SWING * np.abs(whole.amps).max())
    saturation = None if swings else _unexplained(before, whole)
    samples = (times[settled], values[:, settled]) if abrupt and saturation is None else None
    if swings:
        values[:, settled] = without_swing(values[:, settled], times[settled], hz)
    count = max(int((cycles - _WINDOW) / _HOP), 0) + 1
    stops = stop - np.arange(count)[::-1] * _HOP / hz
    windows = tuple(filter(None, (window(max(end - _WINDOW / hz, start), end) for end in stops)))
    earlier: tuple[Window, ...] = ()
    if not abrupt and windows:
        first = max(event.inception - _EARLIEST / hz, start - _EARLIEST_AT_ALL / hz)
        first = max(first, float(currents.wave.times[0]))
        lead = _samples(currents, voltages, first, start + _WINDOW / hz, hz)
        count = min(int(2 * (start - first) * hz), MOST_EARLIER)
        starts = np.linspace(first, start, max(count, 0), endpoint=False)
        earlier = tuple(filter(None, (window(at, at + _WINDOW / hz, *lead) for at in starts)))
    return Stage(
        hz, before, windows or (whole,), cycles, abrupt, saturation, swings, samples, earlier
    )


def measure_alone(
    fault: Fault, currents: Measurement, voltages: Measurement, first: Stage, charging: float
) -> Stage | None:
    """Measure the fault again once the far end has opened, if this end then goes on feeding it.

    The sound phases show that: their current falls to the line's `charging`, in amperes. It would
    be none at all if their poles had opened at this end.
    """
    wave, hz, window = currents.wave, first.hz, first.windows[0]
    sound = [phase for phase in range(3) if fault.type and phase not in fault.type.phases]
    most = 1.3 * charging + 0.005 * np.abs(window.amps).max()
    if not sound or np.abs(window.amps[sound]).max() < 2 * most:
        return None
    span = slice(wave.window(window.time), wave.window(fault.first_stage_end - 1 / hz))
    is_open = ((wave.rms[sound, span] < most) & (wave.rms[sound, span] > charging / 6)).all(axis=0)
    if not is_open.any():
        return None
    opened = float(wave.ends[span][is_open.argmax()]) - 1 / hz
    event = replace(fault.event, inception=opened, window=(opened, opened + 1 / hz), onset="abrupt")
    unloaded = replace(currents, before=replace(currents.before, phasors=np.zeros(3, complex)))
    stage = measure_stage(replace(fault, event=event), unloaded, voltages)
    return stage if stage and stage.saturation is None and not stage.swings else None


def _pole_opens(currents: Measurement, start: float, stop: float, hz: float) -> float:
    """Return when the first of the three currents is last seen."""
    rows = currents.wave.rows(start, stop + 1.5 / hz)
    times, amps = currents.wave.times[rows], np.nan_to_num(np.abs(currents.wave.values[:, rows]))
    if not len(times):
        return stop
    # Measured against the load, so that what is left of a saturated current counts as flowing.
    flowing = amps >= 0.3 * currents.before.rms.min()
    last = float(times[len(times) - 1 - flowing[:, ::-1].argmax(axis=1)].min())
    return last if last < times[-1] - 0.6 / hz else stop


def _next_step(amps: Floats, times: Floats, hz: float) -> float:
    """Return when the currents change anew, as when a pole opens at the far end, or else infinity.

    The difference from the cycle before only fades while the circuit stays as it is.
    """
    cycle_before = np.array([np.interp(times - 1 / hz, times, each) for each in amps])
    quarters = ((times - times[0]) * hz * 4).astype(int)
    peaks = np.zeros((quarters[-1] + 1, 3))
    np.maximum.at(peaks, quarters, np.abs(amps - cycle_before).T)
    least = _STEP * np.abs(amps).max()
    for n in range(8, len(peaks)):
        if (peaks[n] > np.maximum(2.5 * peaks[n - 4 : n - 1].max(axis=0), least)).any():
            return float(times[0] + (n - 0.5) / 4 / hz)
    return np.inf


def _samples(
    currents: Measurement, voltages: Measurement, start: float, stop: float, hz: float
) -> tuple[Floats, Floats]:
    """Return the times and the six channels, without gaps, averaged down to 32 or more a cycle."""
    rows = currents.wave.rows(start, stop)
    times = currents.wave.times[rows]
    values = np.vstack([currents.wave.values[:, rows], voltages.wave.values[:, rows]])
    steps = np.diff(times)
    if len(steps) and (block := int(1 / (steps.max() * hz * _PER_CYCLE + 1e-9))) > 1:
        count = len(times) // block
        gain = np.sinc(block * steps.mean() * hz) / np.sinc(steps.mean() * hz)
        times = times[: count * block].reshape(count, block).mean(axis=1)
        values = values[:, : count * block].reshape(6, count, block).mean(axis=2) / gain
    present = ~np.isnan(values).any(axis=0)
    return times[present], values[:, present]


def _is_suspect(phase: Floats, times: Floats, hz: float) -> bool:
    """Tell whether a current has a distortion that, unlike an arc's, drops no voltage."""
    (phasor, _), (amps, volts) = fit_decaying(phase, times, hz)
    drop = -np.gradient(amps, times)
    is_real = drop @ volts > 0.8 * np.linalg.norm(drop) * np.linalg.norm(volts)
    return bool(amps.std() > DISTORTED * abs(phasor) and not is_real)


def _unexplained(before: Window, during: Window) -> float | None:
    """Return the error of a current whose distortion is not the network's, or None if it is.

    A real current's harmonics drop a voltage across the source, so they show there as well.
    """
    of_amps = during.misfit_amps / np.abs(during.amps).max()
    of_volts = during.misfit_volts / np.abs(during.volts - before.volts).max()
    return float(of_amps) if of_amps > max(0.08, 2 * of_volts) else None
