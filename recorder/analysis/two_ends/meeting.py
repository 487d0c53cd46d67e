"""Which of the two ends' phasors go together, and the place at which they meet.

Each instant is first solved by itself, with what the fault adds to the negative sequence, or to the
positive for three phases (`Section.meeting`). That shows whether the current stays in the line, and
how steady the fault is. The mean of the steadiest instants then goes to `fit`.
"""

import math
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.location.one_end import window_errors
from recorder.analysis.location.result import USUAL
from recorder.analysis.location.stage import Stage, Window
from recorder.analysis.selection import FaultType
from recorder.analysis.two_ends.fit import Fitted, Measured, fit_place
from recorder.analysis.two_ends.synchronism import Synchronism, common_times, whole_time_zones
from recorder.analysis.two_ends.terminal import Terminal
from recorder.dsp.arrays import Phasors

#: The least standard deviation, since no line is the same all along.
_LEAST = 0.01
#: The series reactance that may be unaccounted for at an end, against X1.
_CAPACITORS = {"none": 0.0, "elsewhere": 0.01, "removed": 0.1, "unknown": 0.35}
#: How far out the ends may be in time, if neither clocks nor sharp inceptions tell.
_CYCLES_OUT = 2
_GOOD_CLOCKS_S = 0.004


@dataclass(frozen=True)
class _Instant:
    """`phasors` are by end, currents or voltages, and phase. `misfits` lack the last axis."""

    phasors: Phasors
    misfits: np.ndarray
    share: float
    fed: float
    misfit: float


def fed_share(kind: FaultType, a: Terminal, b: Terminal, sync: Synchronism) -> float:
    """Return the current that stays in the line, against what the two ends carry."""
    return median(each.fed for each in _instants(kind, a, b, sync, _earliest(a, b, sync)))


def meet(line: Line, kind: FaultType, a: Terminal, b: Terminal, sync: Synchronism) -> Fitted:
    """Fit the place, to what has changed since an earlier state that both ends measured.

    That takes out the VTs' own unbalance. The state need not be healthy: the network is linear, so
    the growth of a fault points to its place as well as the whole of it does.
    """
    fitted = _fit(line, kind, a, b, sync)
    unsteady = fitted.errors["transients"]
    sharp = a.stage.abrupt and b.stage.abrupt
    if not (sharp or whole_time_zones(sync.clock_offset, _GOOD_CLOCKS_S)):
        other = _fit(line, kind, a, b, replace(sync, lag=sync.lag + _CYCLES_OUT / a.stage.hz))
        unsteady = math.hypot(unsteady, other.share - fitted.share)
    errors = {
        cause: each for cause, each in fitted.errors.items() if each and cause != "transients"
    }
    errors[USUAL] = math.hypot(errors[USUAL], _LEAST)
    cycles = min(a.stage.cycles, b.stage.cycles)
    return replace(fitted, errors=errors | window_errors(cycles, unsteady, 0.3))


def _fit(line: Line, kind: FaultType, a: Terminal, b: Terminal, sync: Synchronism) -> Fitted:
    earlier = _earliest(a, b, sync)
    instants = _instants(kind, a, b, sync, earlier)
    least = min(each.misfit for each in instants)
    steady = [each for each in instants if each.misfit <= 2 * least + 0.02]
    during = np.mean([each.phasors for each in steady], axis=0)
    amps, volts = np.stack([during if earlier is None else earlier, during], 2).swapaxes(0, 1)
    misfit_amps, misfit_volts = np.mean([each.misfits for each in steady], axis=0).T
    if not (a.stage.abrupt and b.stage.abrupt):  # the misfit is then mostly the usual harmonics
        misfit_amps, misfit_volts = misfit_amps / 5, misfit_volts / 5
    elif {a.capacitors, b.capacitors} != {"none"}:  # a slow swing passes for the fundamental
        misfit_amps, misfit_volts = misfit_amps * 4, misfit_volts * 4
    saturations = [end.stage.saturation for end in (a, b)]
    measured = Measured(
        line,
        kind,
        a.stage.hz,
        sync.section.y,
        amps,
        volts,
        misfit_amps,
        misfit_volts,
        np.array([0.0 if each is None else 0.02 + 2 * each for each in saturations]),
        np.array([_CAPACITORS[end.capacitors] * line.z1.imag for end in (a, b)]),
    )
    shares = [each.share for each in steady]
    fitted = fit_place(measured, min(max(median(shares), 0.0), 1.0))
    unsteady = math.hypot(fitted.errors["transients"], float(np.std(shares)))
    return replace(fitted, errors=fitted.errors | {"transients": unsteady})


def _together(a: Stage, b: Stage, sync: Synchronism, at_a: Window, at_b: Window) -> Phasors:
    """Return two windows' phasors at A's angles. Each end's turn at the frequency that it found."""
    turn = sync.turn * np.exp(2j * np.pi * (b.hz - a.hz) * at_b.time)
    return np.array([[at_a.amps, at_a.volts], [turn * at_b.amps, turn * at_b.volts]])


def _earliest(at_a: Terminal, at_b: Terminal, sync: Synchronism) -> Phasors | None:
    """Return the first state that both ends measured, if there is one before their windows."""
    a, b = at_a.stage, at_b.stage
    if a.abrupt and b.abrupt:
        return _together(a, b, sync, a.before, b.before)
    ends = ((a, 0.0), (b, sync.lag))
    first = max((end.earlier or end.windows)[0].time + by for end, by in ends if not end.abrupt)
    until = min(common_times(at_a, at_b, sync.lag))
    if first >= until or any(end.abrupt and first > end.before.time + by for end, by in ends):
        return None
    return _together(
        a, b, sync, *(end.before if end.abrupt else end.at(first - by) for end, by in ends)
    )


def _instants(
    kind: FaultType, at_a: Terminal, at_b: Terminal, sync: Synchronism, earlier: Phasors | None
) -> list[_Instant]:
    a, b, section, found = at_a.stage, at_b.stage, sync.section, []
    start, stop = common_times(at_a, at_b, sync.lag)
    for time in np.linspace(min(start, stop), stop, min(len(a.windows), len(b.windows))):
        windows = a.at(time), b.at(time - sync.lag)
        phasors = _together(a, b, sync, *windows)
        added = phasors if earlier is None else phasors - earlier
        number = 1 if len(kind.phases) == 3 else 2
        ia, va, ib, vb = (a.component(each, number) for each in added.reshape(4, 3))
        share = section.meeting(va, ia, vb, ib).real
        near = min(max(share, 0.0), 1.0)
        from_a, from_b = section.along(va, ia, near)[1], section.along(vb, ib, 1 - near)[1]
        misfits = np.array([[each.misfit_amps, each.misfit_volts] for each in windows])
        misfit = misfits[:, 1].sum() / abs(section.z) + misfits[:, 0] @ [near, 1 - near]
        into = abs(from_a + from_b)
        found.append(
            _Instant(phasors, misfits, share, into / (abs(from_a) + abs(from_b)), misfit / into)
        )
    return found
