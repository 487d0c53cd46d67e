"""The distance to a fault from the phasors of both ends of a line.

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
from typing import Any, Literal

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.location import one_end
from recorder.analysis.location.result import USUAL, Location, deviation, off_the_line, place_on
from recorder.analysis.location.stage import Stage
from recorder.analysis.location.synchronism import Section, Synchronism, common_times, synchronise
from recorder.analysis.location.takagi import Loop, loop_of
from recorder.analysis.location.terminal import Terminal, read_terminal
from recorder.analysis.selection import FaultType
from recorder.comtrade.cfg.write import one_line
from recorder.dsp.arrays import Phasors

Verdict = Literal["located", "outside", "different", "unclear"]
_HEADINGS = {
    "outside": "The fault is not on the line",
    "different": "The records are not of one fault on one line",
    "unclear": "Cannot locate the fault",
}
# Standard deviations: what transposition and phasor measurement leave, and a ratio's or Z1's error.
_LEAST, _RATIO, _Z1 = 0.01, 0.008, 0.06
# The zero sequence also suffers from the error in Z0, and from coupling to a parallel line.
_ZERO, _C0_OVER_C1 = 0.04, 0.65
# A VT's error in the negative sequence, against the whole voltage: as a change, and as it stands.
_NOISE, _STANDING = 0.0003, 0.003
_VAGUEST = 0.2
_TIME_ZONES_S = 15 * 3600
_WORST_FIRST: tuple[one_end.Capacitors, ...] = ("unknown", "removed", "elsewhere")


@dataclass(frozen=True)
class Answer:
    """`location` is from A's end. `clock_offset` is the seconds by which B's clock is ahead.

    For a fault outside the line, `fed` is the share of the ends' currents that stays in it.
    """

    verdict: Verdict
    reason: str | None = None
    fault: str | None = None
    location: Location | None = None
    clock_offset: float | None = None
    notes: tuple[str, ...] = ()
    fed: float | None = None

    def as_json(self) -> dict[str, Any]:
        return {
            "verdict": self.verdict,
            "reason": self.reason,
            "fault": self.fault,
            "location": self.location and self.location.as_json(),
            "clock_offset": None if self.clock_offset is None else round(self.clock_offset, 6),
            "notes": list(self.notes),
        }

    def text(self) -> str:
        if self.location:
            lines = [f"{self.fault} fault.", f"Distance from A: {self.location.text()}"]
        else:
            lines = [f"{_HEADINGS[self.verdict]}: {self.reason}."]
        if (offset := self.clock_offset) is not None:
            size = f"{abs(offset):.4f} s" if abs(offset) >= 1 else f"{1000 * abs(offset):.1f} ms"
            lines.append(f"B's clock is {size} {'behind' if offset < 0 else 'ahead of'} A's.")
        return "\n".join(map(one_line, lines + [f"Note: {note}." for note in self.notes]))


@dataclass(frozen=True)
class _Solution:
    """One window's result. `fed` is the fault's current against the ends', `from_b` B's part."""

    share: complex
    fed: float
    from_b: float
    fault_volts: float
    drop: float
    misfit: float
    misplaced: float


def locate_between(line: Line, at_a: object, at_b: object, doubted: bool = False) -> Answer:
    """Locate a fault from what `reduce_record` made of each end's record.

    With `doubted`, the times give no proof that this is one fault, so the phasors must fit closely.
    Raises ValueError, which names the end and the key, if either is anything else.
    """
    ends = []
    for name, stated in (("A", at_a), ("B", at_b)):
        try:
            ends.append(read_terminal(stated))
        except ValueError as error:
            raise ValueError(f"the phasors of end {name} cannot be used: {error}") from None
    if at_a == at_b:
        return Answer("different", "they are the same record")
    try:
        with np.errstate(all="ignore"):
            return _answer(line, ends[0], ends[1], doubted)
    except (ArithmeticError, ValueError):  # such as zero currents, or the pole of atanh
        return Answer("unclear", "the phasors give no solution")


def from_one_end(line: Line, end: str, stated: object, other_lacks: str) -> Answer:
    """Return what can be said when only the end named `end` has phasors."""
    terminal = read_terminal(stated)
    name = str(terminal.fault) if terminal.fault else None
    if terminal.behind:
        return Answer("outside", f"it lies behind {end}", name, notes=(other_lacks,))
    return Answer("unclear", other_lacks, name)


def _answer(line: Line, a: Terminal, b: Terminal, doubted: bool) -> Answer:
    # An end that feeds little can mistake the type. The voltages' pattern is still the same.
    disagree = a.fault and b.fault and set(a.fault.phases) != set(b.fault.phases)
    if disagree and not abs(_unbalance(a.stage) - _unbalance(b.stage)) < 0.35:
        return Answer("different", f"the fault is {a.fault} at A and {b.fault} at B")
    weaker, stronger = sorted((a, b), key=lambda end: end.stage.added_amps)
    if (kind := stronger.fault or weaker.fault) is None:
        return Answer("unclear", "neither record shows the fault's type")
    if (sync := synchronise(line, kind, a, b)) is None:
        return Answer("unclear", "the records do not show the line live at one time", str(kind))
    compensated = line.series_capacitors or {a.capacitors, b.capacitors} != {"none"}
    if why := _mismatch(a.stage, b.stage, sync, compensated):
        return Answer("different" if a.stage.abrupt and b.stage.abrupt else "unclear", why)
    answer = Answer("unclear", None, str(kind), None, sync.clock_offset)
    start, stop = common_times(a, b, sync.lag)
    times = np.linspace(min(start, stop), stop, min(len(a.stage.windows), len(b.stage.windows)))
    solutions = [_solve(line, kind, a.stage, b.stage, sync, time) for time in times]
    # A saturated CT can make a current that flows through look like one that stays in the line.
    if (fed := median(each.fed for each in solutions)) < (0.7 if a.behind or b.behind else 0.2):
        side = "A" if a.behind else "B" if b.behind else "one of its ends"
        reason = f"its current flows through the line, to a place behind {side}"
        return replace(answer, verdict="outside", reason=reason, fed=fed)
    if max(a.stage.saturation or 0, b.stage.saturation or 0) > one_end.MOST_SATURATION:
        return replace(answer, reason=one_end.SATURATED)
    return _placed(line, a, b, sync, solutions, answer, doubted)


def _placed(
    line: Line,
    a: Terminal,
    b: Terminal,
    sync: Synchronism,
    solutions: list[_Solution],
    answer: Answer,
    doubted: bool,
) -> Answer:
    share, errors = _estimate(a.stage, b.stage, solutions)
    notes = []
    if saturation := [end.stage.saturation for end in (a, b) if end.stage.saturation is not None]:
        errors["saturation"] = 0.01 + math.hypot(*saturation)
        notes.append(one_end.REPAIRED)
    seen = {a.capacitors, b.capacitors} - {"none"}
    if seen or line.series_capacitors:
        worst = next(each for each in _WORST_FIRST if each in seen or not seen)
        errors["series capacitors"] = 0.12 if worst == "unknown" else 0.03
        notes.append(one_end.CAPACITORS[worst])
    aside = abs(median(each.share.imag for each in solutions))
    misplaced = min(each.misplaced for each in solutions)
    # Clocks that are days apart, or inceptions at different points of the wave, leave less doubt.
    sharp = a.stage.abrupt and b.stage.abrupt
    days_apart = abs(sync.clock_offset) > _TIME_ZONES_S
    if doubted or days_apart or (sharp and abs(sync.lag) * a.stage.hz > 0.15):
        agree = aside < 0.03 + 2 * errors[USUAL] and misplaced < 0.02
    else:
        agree = "series capacitors" in errors or (aside < 0.15 and misplaced < 0.06)
    if not (agree or deviation(errors) > 0.15 or (saturation and not (days_apart or doubted))):
        reason = "no one place on it explains both ends' currents, or the line's data are wrong"
        return Answer("different", reason)
    errors["disagreement between the ends"] = math.hypot(0.3 * aside, min(2 * misplaced, 0.12))
    if not deviation(errors) < _VAGUEST:
        return replace(
            answer,
            reason=f"the error would be too large, from {max(errors, key=errors.__getitem__)}",
        )
    if off_the_line(share, errors):
        reason = f"the records put it at {100 * share:.0f} % of the line; check the line's data"
        return replace(answer, reason=reason)
    if days_apart:
        notes.append("the clocks differ by more than time zones do; check that this is one fault")
    elif doubted:
        notes.append("the times do not prove that this is one fault, though the phasors fit")
    if not sharp:
        notes.append("the fault has no sharp start, so the clocks' offset may be whole cycles out")
    place = place_on(line, share, errors)
    return replace(answer, verdict="located", location=place, notes=tuple(notes))


def _unbalance(stage: Stage) -> complex:
    """Return the negative sequence that the fault adds to the voltages, against the positive."""
    added = stage.windows[0].volts - stage.before.volts
    return stage.component(added, 2) / stage.component(added, 1)


def _mismatch(a: Stage, b: Stage, sync: Synchronism, compensated: bool) -> str | None:
    """Say how the states before the fault are not those of one line, if they are not."""
    if abs(a.hz - b.hz) > 0.01 * a.hz:
        return f"the frequency is {a.hz:.1f} Hz at A and {b.hz:.1f} Hz at B"
    if abs(sync.ratio - 1) > (0.2 if compensated else 0.1):
        return f"before the fault, B's voltage is {1 / sync.ratio:.2g} times what A's implies"
    fault_amps = max(float(np.abs(each.windows[0].amps).max()) for each in (a, b))
    allowed = 0.2 * max(abs(sync.through), abs(sync.into)) + 0.01 * fault_amps
    if abs(sync.through + sync.into) <= allowed:
        return None
    watts = [float(np.vdot(each.before.amps, each.before.volts).real) for each in (a, b)]
    if abs(watts[0] - watts[1]) < 0.1 * abs(sum(watts)):
        return "the load flows the same way in both: they are of one end, or a CT is reversed"
    return (
        f"before the fault {abs(sync.through):.0f} A should reach B, but it measured "
        f"{abs(sync.into):.0f} A, {abs(sync.through + sync.into):.0f} A apart as phasors"
    )


def _solve(
    line: Line, kind: FaultType, a: Stage, b: Stage, sync: Synchronism, time: float
) -> _Solution:
    at_a, at_b = a.at(time), b.at(time - sync.lag)
    changes = a.abrupt and b.abrupt

    def added(number: int) -> tuple[complex, complex, complex, complex]:
        return (
            a.component(at_a.volts - changes * a.before.volts, number),
            a.component(at_a.amps - changes * a.before.amps, number),
            b.component(at_b.volts - changes * b.before.volts, number) * sync.turn * sync.ratio,
            b.component(at_b.amps - changes * b.before.amps, number) * sync.turn,
        )

    section = sync.section
    va, ia, vb, ib = added(1 if len(kind.phases) == 3 else 2)
    share = section.meeting(va, ia, vb, ib)
    if kind.earth and abs((zero := added(0))[1] + zero[3]) > 0.3 * abs(ia + ib):
        by_zero = Section(line.z0, _C0_OVER_C1 * section.y).meeting(*zero)
        own, other = _LEAST**2 + share.imag**2, _ZERO**2 + by_zero.imag**2
        share += (by_zero.real - share.real) * own / (own + other)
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
    return _Solution(share, fed, part_of_b, abs(fault_volts), drop, misfit / drop, misplaced)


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


def _estimate(a: Stage, b: Stage, solutions: list[_Solution]) -> tuple[float, dict[str, float]]:
    """Return the median of the steadiest windows, and its errors by cause."""
    best = min(solutions, key=lambda each: each.misfit)
    shares = [each.share.real for each in solutions if each.misfit <= 2 * best.misfit + 0.02]
    share = median(shares)
    unbalance = (_NOISE if a.abrupt and b.abrupt else _STANDING) * np.abs(a.before.volts).max()
    unsteady = math.hypot(0.03 * best.misfit, float(np.std(shares)))
    return share, {
        USUAL: math.hypot(
            _LEAST, _Z1 * (share - best.from_b), _RATIO * best.fault_volts / best.drop
        ),
        "resistance": float(unbalance) / best.drop,
        **one_end.window_errors(min(a.cycles, b.cycles), unsteady, 0.3),
    }
