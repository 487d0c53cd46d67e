"""Faults with no abrupt beginning to compare against, found by the unbalance that they keep up.

A fault through a tree or dry ground grows over seconds, may stay below the load, and often began
before the record did. Other records simply start in the fault. A healthy system is balanced, so
here the negative and zero sequence stand in for what the fault adds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from recorder.analysis import edges
from recorder.analysis.choice import Partners, kinship, of_quantity
from recorder.analysis.events import Event, Measurement, Onset, frequency_in, phase_ends
from recorder.analysis.faults import Fault
from recorder.analysis.selection import FaultType, select
from recorder.analysis.verdict import INRUSH, MAIN_PROTECTION_S, Finding
from recorder.analysis.waves import HOPS, RISE, SAG, Wave, runs_of
from recorder.dsp.arrays import Phasors
from recorder.dsp.circuit import line_to_line, sequence

# The residual current as a share of the largest phase. A healthy circuit stays below the first. The
# second counts if it grows and is tripped, the third with either, the last by itself.
_USUAL, _SLIGHT, _MARKED, _LARGE = 0.04, 0.08, 0.15, 0.3
_MOST_RUNS = 8
# A record can start too near a fault for the search of abrupt changes: within this many windows.
_AT_START = 3


def find_unbalanced(
    waves: Sequence[Wave], partners: Partners, until: float
) -> tuple[Fault | None, list[Finding]]:
    """Return the first such fault that begins before `until`, and what only may be one."""
    faults, doubts = [], []
    for wave, run in list(_unbalanced_runs(waves, until))[:_MOST_RUNS]:
        found = _examine(waves, wave, run, partners, until)
        if isinstance(found, Fault):
            faults.append(found)
        elif found:
            doubts.append(found)
    first = min((fault.event.inception for fault in faults), default=0.0)
    return next((f for f in faults if f.event.inception < first + 2 / f.event.hz), None), doubts


def _unbalanced_runs(waves: Sequence[Wave], until: float) -> Iterator[tuple[Wave, slice]]:
    """Yield the runs of windows with uneven voltages, then those with the largest residuals."""
    last = int(np.searchsorted(waves[0].ends, until))
    direct = [wave for wave in waves if not wave.phases.is_indirect]
    for wave in of_quantity(direct, "V"):
        uneven = wave.levels.min(axis=0) < (1 - SAG) * wave.levels.max(axis=0)
        for run in runs_of(uneven & wave.clean.any(axis=0))[:_MOST_RUNS]:
            is_early = run.start < _AT_START and min(run.stop, last) - run.start >= 2
            is_long = min(run.stop, last) - run.start > 2 * HOPS
            if is_early or (is_long and _most_displaced(wave, run, last)):
                yield wave, run
    found = []
    for wave in of_quantity(direct, "I"):
        least = np.maximum(_SLIGHT * wave.rms.max(axis=0), 3 * wave.rest.max(axis=0))
        for run in runs_of(wave.residual > np.maximum(least, 3 * wave.floor)):
            if min(run.stop, last) - run.start > (2 if run.start < _AT_START else 2 * HOPS):
                found.append((wave, run))
    yield from sorted(found, key=lambda each: -each[0].residual[each[1]].max())


def _examine(
    waves: Sequence[Wave], wave: Wave, run: slice, partners: Partners, until: float
) -> Fault | Finding | None:
    current, voltage = _circuit(waves, wave, run, partners)
    pair = [each for each in (voltage, current) if each]
    steady = _most_displaced(wave, run, wave.window(until) + 1) if wave is voltage else None
    steady = steady or _first_stage(pair, run, until)
    hz, stop = frequency_in(pair, steady), float(wave.ends[steady.stop - 1])
    start = max(stop - 2 / hz, float(wave.ends[steady.start]) - 1 / wave.hz)
    onset, began = _onset(wave, pair, run, hz)
    event = Event(began, hz, (start, stop), None, None, voltage is not None, {}, onset, np.copy)
    event = event.on(current, voltage)
    amps, volts = _usable(event.currents), _usable(event.voltages)
    kind = _by_voltage_and_current(amps, volts) if volts is not None else None
    is_sure = kind is not None
    if kind is None and amps is not None and wave is current:
        growing = wave.residual[steady.stop - 1] > RISE * wave.residual[steady.start]
        kind = _by_residual_current(amps, bool(growing))
    if kind is None:
        return None
    rotation = _rotation(pair[0].phasors[:, : steady.stop])
    estimate = None if onset == "abrupt" else partial(without_fault, kind=kind, rotation=rotation)
    event = replace(event, estimate=estimate).on(current, voltage)
    if not (event.currents or event.voltages):
        return None
    if onset == "abrupt" and event.currents and not is_sure:  # the change says more than the state
        kind = (
            select(event.currents.change, event.voltages.change if event.voltages else None) or kind
        )
    ends, tripped = _ends(event, kind, wave, run)
    fault = Fault(replace(event, ends=ends), waves, kind, None, max(ends.values(), default=None))
    return fault if is_sure else _weigh(fault, wave, steady.stop - 1, tripped, until)


def _usable(measured: Measurement | None) -> Phasors | None:
    """Return the phasors, unless they are of noise, hum or inrush, which are uneven too."""
    if measured is None:
        return None
    during, top = measured.during, measured.during.rms.argmax()
    if during.rms[top] < max(3 * during.rest[top], measured.wave.floor):
        return None
    return None if during.second.max() > INRUSH * during.rms[top] else during.phasors


def _weigh(
    fault: Fault, current: Wave, last: int, tripped: bool, until: float
) -> Fault | Finding | None:
    """Judge a residual current that leaves the voltages even. An uneven load has one too.

    It is a fault's if it grows until the circuit is switched off. In a transmission network a large
    one that ends so need not grow, unless another fault, from `until`, explains the trip. There a
    brief one is a distant fault's.
    """
    residual, share = current.residual, current.residual / current.rms.max(axis=0)
    first = int(current.clean.any(axis=0).argmax())
    grew = residual[last] > RISE * residual[first] and share[last] > RISE * share[first]
    is_large, is_high = share[last] > _LARGE, fault.event.in_transmission
    is_brief = fault.event.onset == "abrupt" and (fault.duration or np.inf) < MAIN_PROTECTION_S
    if is_brief and is_high and share[last] > _MARKED:
        return fault
    if tripped and (grew or (is_large and is_high and until > (fault.end or 0))):
        return fault
    creeps = tripped and share[last] > 1.1 * share[first]
    if creeps or ((grew or tripped) and share[last] > _MARKED) or (is_large and is_high):
        cause = "by a fault of high impedance or by an uneven load"
        return Finding("unclear", f"from {fault.event.inception:.3f} s a residual flows, {cause}")
    return None


def _circuit(
    waves: Sequence[Wave], wave: Wave, run: slice, partners: Partners
) -> tuple[Wave | None, Wave | None]:
    """Return the set in which the run was found, and the one that goes with it."""
    at = min(run.start + HOPS, run.stop - 1)
    live = [w for w in waves if w.clean[:, at].any() and not w.phases.is_indirect]

    def spread(each: Wave) -> float:
        return float(np.ptp(each.levels[:, at]))

    if wave.phases.quantity == "I":
        voltages = of_quantity(live, "V")
        key = {v: (kinship(wave, v, partners), spread(v)) for v in voltages}
        return wave, max(voltages, key=key.__getitem__, default=None)
    key = {c: (kinship(c, wave, partners) >= 1, spread(c)) for c in of_quantity(live, "I")}
    return max(key, key=key.__getitem__, default=None), wave


def _first_stage(waves: Sequence[Wave], run: slice, until: float) -> slice:
    """Return the whole windows of a run up to the first abrupt change, as when a pole opens."""
    stop = min(run.stop, waves[0].window(until) + 1)
    first = min(run.start + HOPS - 1, max(stop - HOPS, run.start))
    if run.start == 0 and _is_full(waves[-1], first):
        first = 0
    for wave in waves:
        rms = wave.rms[:, first:stop]
        jumps = ~(np.abs(rms[:, 2:] - rms[:, :-2]).max(axis=0) < 0.15 * rms[:, :-2].max(axis=0))
        if jumps.any():
            stop = first + int(jumps.argmax())
    if stop == run.stop < len(waves[0].ends):
        stop -= HOPS - 1
    return slice(first, max(stop, first + 1))


def _is_full(wave: Wave, later: int) -> bool:
    """Whether the first window is as uneven as a later one, so that all of it is in the fault."""
    return bool(np.ptp(wave.levels[:, 0]) > 0.9 * np.ptp(wave.levels[:, later]))


def _most_displaced(wave: Wave, run: slice, stop: int) -> slice | None:
    """Return the early window in which a phase is nearest to earth, if the neutral is displaced.

    An arc goes out and strikes again, and only while it burns is its phase the lowest.
    """
    rms = wave.rms[:, run.start : min(run.stop, run.start + 10 * HOPS, stop)]
    if not rms.size:
        return None
    phase, at = (int(n) for n in np.unravel_index(rms.argmin(), rms.shape))
    at += run.start
    between = wave.levels[3:, run.start : run.start + rms.shape[1]]
    # The voltages of an opened line beat, and pass through such a state only for a moment.
    is_supplied = (between > 0.85 * between.max()).all(axis=0).mean() > 0.6
    agrees = is_supplied and phase == rms.mean(axis=1).argmin()
    return slice(at, at + 1) if agrees and _displaced(wave.phasors[:, at]) else None


def _onset(wave: Wave, pair: Sequence[Wave], run: slice, hz: float) -> tuple[Onset, float]:
    usual = wave.residual[: run.start] < _USUAL * wave.rms[:, : run.start].max(axis=0)
    if run.start < _AT_START or not usual.any():
        return "before the record", float(wave.times[0])
    last = int(np.flatnonzero(usual)[-1])
    if run.start - last <= HOPS + 1:
        start, stop = float(wave.ends[max(last - HOPS, 0)]), float(wave.ends[run.start])
        if (began := edges.inception(pair, start, stop + 0.75 / hz, hz)) is not None:
            return "abrupt", began
    return "gradual", float(wave.ends[last]) - 0.5 / hz


def _displaced(volts: Phasors) -> bool:
    """Whether the neutral has moved far, and left the voltages between phases as they were."""
    between = np.abs(line_to_line(volts))
    return bool(between.min() > 0.85 * between.max() and abs(volts.sum()) > 0.8 * between.max())


def _by_voltage_and_current(amps: Phasors | None, volts: Phasors) -> FaultType | None:
    """Return the type where the same phases have the low voltages and the high currents.

    An open pole and a blown VT fuse lower a voltage too, but raise no current.
    """
    size, between = np.abs(volts), np.abs(line_to_line(volts))
    lowest, middle, highest = (int(phase) for phase in size.argsort())
    if _displaced(volts):
        is_clear = size[lowest] < 0.15 * between.max() and size[lowest] < 0.5 * size[middle]
        return FaultType((lowest,), True, "voltages") if is_clear else None
    if amps is None or min(size.min() / size.max(), between.min() / between.max()) > 1 - SAG:
        return None
    flow, residual = np.abs(amps), abs(amps.sum())
    if flow[lowest] > 2 * max(flow[middle], flow[highest]) and residual > 0.5 * flow[lowest]:
        return FaultType((lowest,), True, "currents")
    # Beyond a series capacitor the faulted phase may have the highest voltage.
    if flow[highest] > 2 * max(flow[middle], flow[lowest]) and size[middle] < 0.9 * size[highest]:
        return _by_residual_current(amps) if size[lowest] > 0.8 * size[middle] else None
    sound = int(flow.argmin())
    pair = (sound + 1) % 3, (sound + 2) % 3
    if between.argmin() == pair[0] and flow[list(pair)].min() > max(
        2 * flow[sound], 0.6 * flow.max()
    ):
        # With one pole open the other two carry current too, but that pole's voltage is no higher.
        earth = residual > 0.1 * flow.max() or abs(volts.sum()) > 0.3 * size.max()
        return FaultType(pair, bool(earth), "currents") if sound == highest else None
    return None


def _by_residual_current(amps: Phasors, growing: bool = False) -> FaultType | None:
    """Return the phase that an earth current flows in, if the pattern is that of one phase.

    Referred to that phase, I2 is in phase with I0. Taking 3I0 from it therefore leaves the least
    negative sequence. An open conductor has the same angles, but leaves its phase without current.
    So may a fault that is fed against the load, but only that is `growing`.
    """
    trials = amps[:, None] - np.eye(3) * amps.sum()
    left = np.minimum(np.abs(sequence(trials, 1)), np.abs(sequence(trials, 2)))
    phase, flow = int(left.argmin()), np.abs(amps)
    others = np.delete(flow, phase)
    is_clear = left[phase] < 0.7 * np.sort(left)[1] and np.ptp(flow) > 0.05 * flow.max()
    # Two faulted phases have these angles too, referred to the sound one.
    if not is_clear or (flow[phase] < 0.5 * others.min() and not growing):
        return None
    return FaultType((phase,), True, "currents")


def _rotation(phasors: Phasors) -> int:
    """Return 1 for the order A, B, C, and 2 for A, C, B."""
    forward, backward = (np.nansum(np.abs(sequence(phasors, number))) for number in (1, 2))
    return 1 if forward >= backward else 2


def without_fault(during: Phasors, kind: FaultType, rotation: int) -> Phasors:
    """Return the balanced phasors that are left when the fault's share is taken away.

    That share has as much positive as negative sequence. Referred to the odd phase, the rest is
    X1 - X2 for a fault of one phase, and X1 + X2 for one of two (Fortescue's sequence networks).
    """
    pattern = np.zeros(3, complex)
    pattern[list(kind.phases)] = (1, -1)[: len(kind.phases)]
    has, each = (sequence(x[:, None], 3 - rotation)[0] for x in (during, pattern))
    return np.asarray(during - during.mean() - has / each * (pattern - pattern.mean()))


def _ends(event: Event, kind: FaultType, wave: Wave, run: slice) -> tuple[dict[int, float], bool]:
    """Return when the fault ends in each phase, and whether it is by switching this circuit off."""
    over = np.arange(len(wave.ends)) >= run.stop
    balanced = phase_ends(event, wave, dict.fromkeys(kind.phases, over))
    if event.currents and kind.basis == "currents":
        current, during = event.currents.wave, event.currents.during.rms
        off = phase_ends(
            event, current, {p: current.rms[p] < 0.15 * during[p] for p in kind.phases}
        )
        if off and max(off.values()) < max(balanced.values(), default=np.inf) + 3 / event.hz:
            return off, True
    return balanced, False
