"""The distance to a fault from the phasors of both ends of a line, or why there is none."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.location import one_end
from recorder.analysis.location.result import Location, deviation, off_the_line, place_on
from recorder.analysis.location.stage import Stage
from recorder.analysis.selection import Change
from recorder.analysis.two_ends.fit import Fitted
from recorder.analysis.two_ends.meeting import fed_share, meet
from recorder.analysis.two_ends.synchronism import Synchronism, synchronise
from recorder.analysis.two_ends.terminal import Terminal, read_terminal
from recorder.comtrade.cfg.write import one_line

Verdict = Literal["located", "outside", "different", "unclear"]
_HEADINGS = {
    "outside": "The fault is not on the line",
    "different": "The records are not of one fault on one line",
    "unclear": "Cannot locate the fault",
}
_VAGUEST = 0.2
_WRONG_Z1 = 0.08
#: The fit's sum of squares: what one fault seldom exceeds, and from where it is taken for two.
_USUAL_SQUARES, _MOST_IF_DOUBTED, _MOST_SQUARES = 10, 20, 40
#: A capacitor's varistor and bypass are not in the fit, so it may leave this many times more.
_WITH_CAPACITORS = 5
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
    # A saturated CT can make a current that flows through look like one that stays in the line.
    if (fed := fed_share(kind, a, b, sync)) < (0.7 if a.behind or b.behind else 0.2):
        side = "A" if a.behind else "B" if b.behind else "one of its ends"
        reason = f"its current flows through the line, to a place behind {side}"
        return replace(answer, verdict="outside", reason=reason, fed=fed)
    if max(a.stage.saturation or 0, b.stage.saturation or 0) > one_end.MOST_SATURATION:
        return replace(answer, reason=one_end.SATURATED)
    return _placed(line, a, b, sync, meet(line, kind, a, b, sync), answer, doubted)


def _placed(
    line: Line,
    a: Terminal,
    b: Terminal,
    sync: Synchronism,
    fitted: Fitted,
    answer: Answer,
    doubted: bool,
) -> Answer:
    share, errors, notes = fitted.share, dict(fitted.errors), []
    if abs(fitted.z1 - 1) > _WRONG_Z1:
        notes.append(
            f"the records show {fitted.z1:.2f} times the stated Z1, which is allowed for; check it"
        )
    if "saturation" in errors:
        notes.append(one_end.REPAIRED)
    seen = {a.capacitors, b.capacitors} - {"none"}
    if seen or line.series_capacitors:
        worst = next(each for each in _WORST_FIRST if each in seen or not seen)
        errors["series capacitors"] = 0.12 if worst == "unknown" else 0.03
        notes.append(one_end.CAPACITORS[worst])
    sharp = a.stage.abrupt and b.stage.abrupt
    days_apart = abs(sync.clock_offset) > _TIME_ZONES_S
    # Clocks that are days apart, or inceptions at different points of the wave, leave less doubt.
    if doubted or days_apart or (sharp and abs(sync.lag) * a.stage.hz > 0.15):
        most = _MOST_IF_DOUBTED
    else:
        most = _MOST_SQUARES
    if fitted.squares > most * (_WITH_CAPACITORS if "series capacitors" in errors else 1):
        reason = "no one place on it explains both ends' currents, or the line's data are wrong"
        if any(map(_fed_alone, (a.stage, b.stage))):
            return replace(answer, reason="one end saw the fault only after the other had opened")
        return Answer("different" if sharp else "unclear", reason)
    excess = max(fitted.squares / _USUAL_SQUARES - 1, 0)
    errors["disagreement between the ends"] = deviation(fitted.errors) * excess**0.5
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
    offset = sync.clock_offset + fitted.turn / (2 * np.pi * a.stage.hz)
    return Answer("located", None, answer.fault, place, offset, tuple(notes))


def _fed_alone(stage: Stage) -> bool:
    return Change(stage.before.amps, stage.windows[0].amps, 0.0, False).alone is not None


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
