"""Solving for the place at which both ends' phasors meet, window by window, and its errors.

The voltage at the fault is the same from whichever end it is worked out (`Section.meeting`). The
phasors are what the fault adds to the negative sequence, or to the positive for three phases, so
the fault's resistance, the load and the sources drop out.

The share of the line comes out complex. An error in the angle between the ends moves mostly its
imaginary part, which is thus a check on the records. An earth fault's zero sequence gives a second,
less certain answer. Each counts by the inverse of its variance, imaginary part included.
"""

import math
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.location import one_end
from recorder.analysis.location.result import USUAL, deviation
from recorder.analysis.location.stage import Stage, Window
from recorder.analysis.location.takagi import Loop, loop_of
from recorder.analysis.selection import FaultType
from recorder.analysis.two_ends.synchronism import Section, Synchronism, whole_time_zones
from recorder.dsp.arrays import Floats, Phasors

# Standard deviations: what transposition and phasor measurement leave, and a ratio's or Z1's error.
_LEAST, _RATIO, _Z1 = 0.01, 0.008, 0.06
# The zero sequence also suffers from the error in Z0, and from coupling to a parallel line.
_ZERO, _C0_OVER_C1 = 0.04, 0.65
# A VT's error in the negative sequence, against the whole voltage: as a change, and as it stands.
_NOISE, _STANDING = 0.0003, 0.003
#: How far out the ends may be in time, if neither clocks nor sharp inceptions tell.
_CYCLES_OUT = 2
_GOOD_CLOCKS_S = 0.004


@dataclass(frozen=True)
class Solution:
    """One window's result. `fed` is the fault's current against the ends', `from_b` B's part."""

    share: complex
    fed: float
    from_b: float
    fault_volts: float
    drop: float
    misfit: float
    misplaced: float
    #: The error from the VTs' unbalance and noise, which counts where the fault draws little.
    by_vts: float
    #: The error from not knowing which cycle of a growing fault is which.
    by_lag: float = 0.0


def solve_all(
    line: Line, kind: FaultType, a: Stage, b: Stage, sync: Synchronism, times: Floats
) -> list[Solution]:
    """Solve at each time, with what has changed since an earlier state that both ends measured.

    That takes out the VTs' own unbalance. The state need not be healthy: the network is linear, so
    the growth of a fault points to its place as well as the whole of it does.
    """

    def solved(sync: Synchronism, changes: bool) -> list[Solution]:
        base = _earliest(a, b, sync.lag, times[0]) if changes else None
        return [_solve(line, kind, a, b, sync, time, base) for time in times]

    if a.abrupt and b.abrupt:
        return solved(sync, True)
    options = []
    for changes in (False, True):
        found = solved(sync, changes)
        if not whole_time_zones(sync.clock_offset, _GOOD_CLOCKS_S):
            others = solved(replace(sync, lag=sync.lag + _CYCLES_OUT / a.hz), changes)
            by_lag = median(abs(x.share - y.share) for x, y in zip(found, others, strict=True))
            found = [replace(each, by_lag=by_lag) for each in found]
        options.append(found)
    return min(options, key=lambda found: deviation(best_share(a, b, found)[1]))


def _earliest(a: Stage, b: Stage, lag: float, until: float) -> tuple[Window, Window] | None:
    """Return the first state that both ends measured, if there is one before A's time `until`."""
    if a.abrupt and b.abrupt:
        return a.before, b.before
    ends = ((a, 0.0), (b, lag))
    first = max((end.earlier or end.windows)[0].time + by for end, by in ends if not end.abrupt)
    if first >= until or any(end.abrupt and first > end.before.time + by for end, by in ends):
        return None
    of_a, of_b = (end.before if end.abrupt else end.at(first - by) for end, by in ends)
    return of_a, of_b


def _solve(
    line: Line,
    kind: FaultType,
    a: Stage,
    b: Stage,
    sync: Synchronism,
    time: float,
    base: tuple[Window, Window] | None,
) -> Solution:
    at_a, at_b = a.at(time), b.at(time - sync.lag)
    (was_a, was_b), changes = base or (at_a, at_b), base is not None

    def added(number: int) -> tuple[complex, complex, complex, complex]:
        return (
            a.component(at_a.volts - changes * was_a.volts, number),
            a.component(at_a.amps - changes * was_a.amps, number),
            b.component(at_b.volts - changes * was_b.volts, number) * sync.turn * sync.ratio,
            b.component(at_b.amps - changes * was_b.amps, number) * sync.turn,
        )

    section = sync.section
    va, ia, vb, ib = added(1 if len(kind.phases) == 3 else 2)
    share = section.meeting(va, ia, vb, ib)
    unbalance = (_NOISE if changes else _STANDING) * float(np.abs(a.before.volts).max())
    by_vts = unbalance / abs(section.z * (ia + ib))
    if kind.earth and abs((zero := added(0))[1] + zero[3]) > 0.3 * abs(ia + ib):
        by_zero = Section(line.z0, _C0_OVER_C1 * section.y).meeting(*zero)
        zero_by_vts = unbalance / abs(line.z0 * (zero[1] + zero[3]))
        own = _LEAST**2 + share.imag**2 + by_vts**2
        weight = own / (own + _ZERO**2 + by_zero.imag**2 + zero_by_vts**2)
        share += (by_zero.real - share.real) * weight
        by_vts = math.hypot(
            (1 - weight) * by_vts, weight * min(math.hypot(zero_by_vts, _ZERO), by_vts)
        )
    near = min(max(share.real, 0.0), 1.0)
    (fault_volts, from_a), (_, from_b) = (
        section.along(va, ia, near),
        section.along(vb, ib, 1 - near),
    )
    drop = abs(section.z * (from_a + from_b))

    loops = [loop_of(line, kind, stage, window) for stage, window in ((a, at_a), (b, at_b))]
    into_fault = loops[0].reference + loops[1].reference * sync.turn
    misplaced = max(
        _misplaced(line, loops[0], into_fault, near),
        _misplaced(line, loops[1], into_fault / sync.turn, 1 - near),
    )
    misfit = at_a.misfit_volts + at_b.misfit_volts
    misfit += abs(line.z1) * (near * at_a.misfit_amps + (1 - near) * at_b.misfit_amps)
    fed = abs(from_a + from_b) / (abs(from_a) + abs(from_b))
    part_of_b = (from_b / (from_a + from_b)).real
    return Solution(share, fed, part_of_b, abs(fault_volts), drop, misfit / drop, misplaced, by_vts)


def _misplaced(line: Line, loop: Loop, into_fault: Phasors, share: float) -> float:
    """Return how much further from this share one end puts the fault than usual errors explain.

    Two faults of one type can balance the negative sequence somewhere between them. But there the
    faulted loop's voltage is not that of a resistance, even with the towers' reactance.
    """
    square = float(np.vdot(into_fault, into_fault).real)
    ohms = complex(np.vdot(into_fault, loop.volts - share * line.z1 * loop.amps)) / square
    whole_line = float(abs(np.vdot(into_fault, line.z1 * loop.amps))) / square
    towers = min(0.6 * abs(ohms.real), 2.0) * (ohms.imag > 0)
    allowed = max(0.3 * abs(ohms.real), towers) + 0.01 * abs(line.z1)
    return max((abs(ohms.imag) - allowed) / whole_line - 0.04 - 0.15 * share, 0.0)


def best_share(a: Stage, b: Stage, solutions: list[Solution]) -> tuple[float, dict[str, float]]:
    """Return the median of the steadiest windows, and its errors by cause."""
    best = min(solutions, key=lambda each: each.misfit)
    shares = [each.share.real for each in solutions if each.misfit <= 2 * best.misfit + 0.02]
    share = median(shares)
    # Without a state before the fault, the misfit is mostly the system's usual harmonics.
    unsteady = math.hypot(
        (0.03 if a.abrupt and b.abrupt else 0.01) * best.misfit, float(np.std(shares)), best.by_lag
    )
    return share, {
        USUAL: math.hypot(
            _LEAST, _Z1 * (share - best.from_b), _RATIO * best.fault_volts / best.drop
        ),
        "resistance": best.by_vts,
        **one_end.window_errors(min(a.cycles, b.cycles), unsteady, 0.3),
    }
