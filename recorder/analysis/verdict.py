"""Whether an event is a fault. Switching, inrush and a blown VT fuse change the signals too."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from recorder.analysis.events import RINGING, Event, Measurement
from recorder.analysis.fitting import fit
from recorder.analysis.waves import HOPS, SAG
from recorder.dsp.frequency import turns_between

Verdict = Literal["fault", "none", "unclear"]

#: The second harmonic at which transformer relays usually restrain.
INRUSH = 0.15
# Starting a motor or energising a transformer seldom costs more of the voltage than this.
_HEAVY_SAG = 0.15
# A large motor on a weak supply may cost this much.
_MOTOR_SAG = 0.4
_SHORTEST_CYCLES, _HALF_WAVE_CYCLES = 0.8, 0.35
_SLOWEST_PROTECTION_S = 3.0
_SHORTEST_DEAD_TIME_S = 0.25
#: An uneven current that ends by itself this soon in a transmission network was a distant fault.
MAIN_PROTECTION_S = 0.25


@dataclass(frozen=True)
class Finding:
    """`what` completes "At 1.2 s ...", where the event is no clear fault yet worth a word."""

    verdict: Verdict
    what: str = ""


_FAULT = Finding("fault")
_MOTOR_OR_FAULT = Finding(
    "unclear", "all three currents rise, by a fault, a motor's start or a load"
)
INRUSH_FINDING = Finding("none", "the current has the second harmonic of transformer inrush")


def judge(event: Event) -> Finding:
    """Return the verdict on an abrupt change."""
    wave = next((measured.wave for measured in (event.currents, event.voltages) if measured), None)
    if wave is None or (wave.times[-1] - event.inception) * event.hz < 1:
        return Finding("unclear", "the signals change, but too few samples follow without a gap")
    if (event.inception - wave.times[0]) * event.hz < 2 and not _was_steady(event):
        return Finding("unclear", "the signals change, with no steady cycle before")
    if event.end is not None and (event.end - event.inception) * event.hz < _SHORTEST_CYCLES:
        if event.currents and event.rose and event.currents.change.ratio > 2:
            # A fuse or a self-clearing arc ends a short circuit at the first current zero.
            half_cycle = (event.end - event.inception) * event.hz > _HALF_WAVE_CYCLES
            if half_cycle and (event.sag or 0) > 2 * _HEAVY_SAG:
                return _FAULT
            return Finding("unclear", "a current flows for less than a cycle")
        return Finding("none", "there is a transient of less than a cycle")
    if event.currents and _is_inrush(event, event.currents):
        return INRUSH_FINDING
    rising = event.currents if event.rose else None
    sagging = event.voltages if (event.sag or 0) > SAG else None
    if (measured := sagging or rising) is None:
        return Finding("none")
    if measured.change.balanced and _swings(event, measured):
        return Finding("none", "all three phases swing or drift")
    return _with_rise(event, rising) if rising else _without_rise(event, measured)


def _was_steady(event: Event) -> bool:
    """Whether the cycle before the event is free of it, as it may not be early in a record."""
    measured = event.currents if event.rose else event.voltages or event.currents
    if measured is None or (event.inception - measured.wave.times[0]) * event.hz < 1.15:
        return False
    return bool(measured.before.rest.max() < 0.05 * measured.change.size)


def _is_inrush(event: Event, currents: Measurement) -> bool:
    """Whether one-sided pulses begin and only fade, whatever their fundamental and the sag.

    The second harmonic of a saturated CT goes with the fault's DC offset, within a few cycles.
    """
    before, during, wave = currents.before, currents.during, currents.wave
    added, sag = np.abs(currents.change.added), event.sag or 0
    top = int(added.argmax())
    noise = max(before.rest[top], wave.floor / 3, 2 * before.second[top])
    if during.second[top] < max(INRUSH * added[top], noise) or sag > 2 * _HEAVY_SAG:
        return False
    start = event.inception + 4 / event.hz
    if event.end is not None and event.end > start and _falls_at_once(event, currents):
        return False
    later = fit(wave, start, start + 2 / event.hz, event.hz)
    if later is None or currents.change.ratio < 0.9:
        return False
    left = abs(later.phasors[top] - before.phasors[top])
    fades = sag < _HEAVY_SAG or left < 0.97 * added[top]
    return bool(fades and later.second[top] > max(INRUSH * left, 0.1 * during.second[top]))


def _with_rise(event: Event, currents: Measurement) -> Finding:
    change, during, sag = currents.change, currents.during, event.sag
    if sag is not None and sag > _HEAVY_SAG:
        return _MOTOR_OR_FAULT if _starts_motor(event, currents) else _FAULT
    # Beyond a series capacitor the voltage may rise with the fault current, or only turn.
    moved = event.voltages.change.share if event.voltages and event.supplied else 0.0
    if moved > _HEAVY_SAG and change.ratio > 3 and currents.was_live:
        return _FAULT
    cleared = event.end is not None and event.end - event.inception < _SLOWEST_PROTECTION_S
    cleared = cleared and _falls_at_once(event, currents)
    top = during.rms.argmax()
    if during.second[top] > INRUSH * during.rms[top] and not (cleared and (sag or 0) > SAG / 2):
        if cleared:
            return Finding("unclear", "the current is that of inrush or of a saturated CT")
        return INRUSH_FINDING
    tripped = cleared and currents.was_live and _switched_off(event, currents)
    if change.balanced:
        return _balanced(event, currents, cleared, tripped)
    large = change.ratio > 2 and (cleared or currents.was_live)
    if cleared and event.in_transmission and (event.end or 0) - event.inception < MAIN_PROTECTION_S:
        return _FAULT
    if tripped or (sag or 0) > SAG / 2 or (large and (cleared or sag is None or sag > 0.01)):
        return _FAULT
    if large and (change.ratio > 4 or _lags(event)):
        return _FAULT
    return Finding("unclear", "the current rises unevenly, by a fault or by a single-phase load")


def _balanced(event: Event, currents: Measurement, cleared: bool, tripped: bool) -> Finding:
    ratio, sag = currents.change.ratio, event.sag
    like_load = sag is not None and sag < 0.02 and not (currents.was_live and _lags(event))
    if sag is not None and sag < -0.01:
        if ratio > 3 and currents.before.rms.min() > 5 * currents.before.rest.max():
            cause = "by switching or by a fault beyond a series capacitor"
            return Finding("unclear", f"the current and the voltage both rise, {cause}")
        return Finding("none", "the current and the voltage both rise, as after switching")
    if cleared and ratio > 2 and (tripped or not like_load or (ratio > 5 and currents.was_live)):
        return _FAULT
    # A motor on a feeder of its own starts from nothing, and beside other load adds less than this.
    if ratio > 5 and currents.was_live and event.end is None and not like_load:
        return _FAULT
    if not currents.was_live and (like_load or _energised(event)):
        return Finding("none", "the circuit is switched on")
    if ratio < 2 or (like_load and ratio < 5):
        return Finding("none", "the load rises")
    return _MOTOR_OR_FAULT


def _starts_motor(event: Event, currents: Measurement) -> bool:
    """Whether a balanced current starts from nothing, and then fades or runs on untripped."""
    if currents.was_live or not currents.change.balanced or (event.sag or 0) > _MOTOR_SAG:
        return False
    if event.end is None:
        return bool(currents.wave.times[-1] - event.inception > 0.5)
    return not _falls_at_once(event, currents)


def _without_rise(event: Event, voltages: Measurement) -> Finding:
    left = voltages.during.rms / voltages.before.rms
    lowest, currents = int(left.argmin()), event.currents
    loaded = currents is not None and currents.was_live
    if currents and loaded and currents.during.rms[lowest] < 0.1 * currents.before.rms[lowest]:
        return Finding("none", "the circuit is switched off")
    brief = event.end is not None and event.end - event.inception < _SHORTEST_DEAD_TIME_S
    if left.max() < 0.1 and not brief:
        return Finding("unclear", "all voltages vanish, and no current rises")
    if not voltages.change.common and _rings(event, voltages):
        return Finding("unclear", "the voltages leave the power frequency, as on an opened line")
    if voltages.change.common and left[lowest] > 0.4:
        cause = "by an earth fault in an unearthed network or by ferroresonance"
        return Finding("unclear", f"the neutral is displaced, {cause}")
    if not voltages.change.common and _recovers_slowly(event, voltages):
        return Finding("unclear", "the voltages sag and recover slowly, as with inrush or a motor")
    if event.end is None:
        sound = np.abs(left[left > 0.1] - 1).max() < 0.02
        if left[lowest] < 0.1 and sound:
            return Finding("unclear", "a voltage vanishes and stays away, as when a VT fuse blows")
        if voltages.change.balanced and not (
            left.max() < 1 - _HEAVY_SAG and _holds(event, voltages)
        ):
            return Finding("unclear", "all voltages fall and stay low, and no current rises")
    elif voltages.change.balanced and not _holds(event, voltages):
        return Finding("unclear", "the voltages swing or decay, and no current rises")
    return _FAULT


def _swings(event: Event, measured: Measurement) -> bool:
    """A fault makes most of its change within a cycle, from a state that was steady."""
    wave, first_cycle = measured.wave, event.first_cycle or event
    at_first = first_cycle.currents if measured is event.currents else first_cycle.voltages
    if (
        at_first
        and at_first.change.pairs.min() < 0.6 * at_first.change.pairs.max()
        and (at_first.change.share > 0.2)
    ):
        return False  # a fault that took a cycle to reach all phases
    times = [event.inception + cycles / event.hz for cycles in (-2, 0, 1.25)] + [event.window[1]]
    earlier, before, first, last = (wave.rms[:, wave.window(time)].mean() for time in times)
    jump = abs(first - before)
    return bool(jump < 0.6 * abs(last - before) or jump < 2 * abs(before - earlier))


def _after(event: Event, measured: Measurement, cycles: float) -> np.ndarray:
    return np.asarray(
        measured.wave.rms[:, measured.wave.window((event.end or 0) + cycles / event.hz)]
    )


def _falls_at_once(event: Event, currents: Measurement) -> bool:
    """A breaker or a fuse ends a current within a cycle. Inrush and a motor's current fade."""
    last, load = _after(event, currents, -0.5).max(), currents.before.rms.max()
    fall = last - _after(event, currents, 1.5).max()
    return bool(fall > max(0.35 * (currents.during.rms.max() - load), 0.7 * (last - load)))


def _switched_off(event: Event, currents: Measurement) -> bool:
    top = currents.during.rms.argmax()
    return bool(_after(event, currents, 2)[top] < 0.2 * currents.before.rms[top])


def _lags(event: Event) -> bool:
    """Whether the added current is mostly reactive, as a load's is not."""
    if not (event.currents and event.voltages):
        return False
    power = np.vdot(event.currents.change.added, event.voltages.before.phasors)
    return bool(abs(power.imag) > abs(power.real))


def _energised(event: Event) -> bool:
    """Whether healthy voltages appear with the current."""
    if event.voltages is None or event.supplied:
        return False
    wave = event.voltages.wave
    return bool(wave.healthy[wave.window(event.window[1])]) and event.end is None


def _recovers_slowly(event: Event, voltages: Measurement) -> bool:
    """Whether a third of the sag goes away, yet never much within a cycle as at a fault's end."""
    wave, lost = voltages.wave, voltages.before.rms - voltages.during.rms
    phase, stop = lost.argmax(), (event.end or np.inf) + 2 / event.hz
    rms = wave.rms[phase, wave.window(event.window[1]) : wave.window(stop) + 1]
    if len(rms) <= HOPS or not rms[-1] - rms[0] > lost[phase] / 3:
        return False
    return bool((rms[HOPS:] - rms[:-HOPS]).max() < lost[phase] / 3)


def _rings(event: Event, voltages: Measurement) -> bool:
    """Whether the largest voltage slips against the system, as a line with reactors does."""
    wave, top = voltages.wave, voltages.during.rms.argmax()
    stop = min(event.end or np.inf, event.inception + 3.5 / event.hz)
    phasors = wave.phasors[top, wave.window(event.inception + 1.25 / event.hz) : wave.window(stop)]
    turns = turns_between(phasors[:-1], phasors[1:]) * HOPS
    return len(turns) > 1 and abs(wave.hz * (1 + float(np.median(turns))) / event.hz - 1) > RINGING


def _holds(event: Event, voltages: Measurement) -> bool:
    """Whether the voltages are sine waves of a steady size, as a fault leaves them."""
    wave, (start, stop) = voltages.wave, event.window
    first, last = (wave.rms[:, wave.window(time)] for time in (start + 1.25 / event.hz, stop))
    drift = np.abs(first - last).max() if (stop - start) * event.hz > 1.5 else 0
    size = voltages.change.size
    return bool(drift < 0.15 * size and voltages.during.rest.max() < 0.4 * size)
