"""Which of the far end's faults is the one seen here, and which of its lines is which.

Event ids and line names differ between the ends, and so may the clocks. A fault therefore has two
times: its time stamp, and its age, which is how long ago it began and needs no clock to be right.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

from recorder.analysis.lines import Line
from recorder.analysis.two_ends.locate import Answer, from_one_end, locate_between
from recorder.analysis.two_ends.synchronism import whole_time_zones

#: Two ages that can be compared this well tell a fault from the next.
_SHARP_S = 0.6


@dataclass(frozen=True)
class Observation:
    """What one record shows of one line: a fault's phasors, or else what it `lacks`.

    `unix_s` is by the record's clock, which is `synchronised` if it claims 10 ms or better.
    `host_s` is the same instant on this host's monotonic clock, give or take `host_error_s`.
    `spread_s` is how far off another record may put that instant. `ohms` is the size of Z1.
    """

    line: str
    ohms: float
    unix_s: float
    synchronised: bool
    host_s: float
    host_error_s: float
    spread_s: float
    phasors: dict[str, Any] | None = None
    lacks: str | None = None

    def same_stamp(self, other: "Observation", offset_s: float = 0.0) -> bool:
        return abs(other.unix_s - self.unix_s - offset_s) <= self.spread_s + other.spread_s

    def same_age(self, other: "Observation") -> bool:
        allowed_s = self.host_error_s + other.host_error_s + self.spread_s + other.spread_s
        return abs(other.host_s - self.host_s) <= allowed_s

    def surely_with(self, other: "Observation") -> bool:
        """Tell whether no record that is still to come could be a better match."""
        return any(_evidence(self, other))

    def doubtfully_with(self, other: "Observation") -> bool:
        """Tell whether the times leave it to the phasors to show that this is one fault."""
        if self.host_error_s + other.host_error_s <= _SHARP_S:
            return not self.same_age(other)
        return not self.same_stamp(other)


def _evidence(own: Observation, far: Observation) -> tuple[bool, bool]:
    sharp = own.host_error_s + far.host_error_s <= _SHARP_S
    return sharp and own.same_age(far), own.synchronised and far.synchronised and own.same_stamp(
        far
    )


def _possible(own: Observation, far: Observation) -> bool:
    if own.same_stamp(far) or own.surely_with(far):
        return True
    # Clocks that are synchronised can still be read in the wrong time zone.
    zones = whole_time_zones(far.unix_s - own.unix_s, own.spread_s + far.spread_s)
    contradicted = own.synchronised and far.synchronised and not zones
    return own.same_age(far) and not contradicted


def _one_for_each_fault(observations: Sequence[Observation]) -> list[Observation]:
    found: list[Observation] = []
    for each in observations:
        if each.phasors and not any(map(each.same_stamp, found)):
            found.append(each)
    return found


def counterparts(
    fault: Observation, own: Sequence[Observation], far: Sequence[Observation]
) -> list[Observation]:
    """Return the far end's faults that may be this one. Only a single one is a match.

    `own` has all of this end's faults. A pair counts first by ages that agree sharply, then by
    synchronised clocks that agree, then by how many faults its clock offset would pair, and last by
    any clocks that agree. A fault that fits another of this end's better is left to that one.
    """
    ours, theirs = _one_for_each_fault([fault, *own]), _one_for_each_fault(far)

    def rank(a: Observation, b: Observation) -> tuple[int, ...]:
        if not _possible(a, b):
            return ()
        offset_s = b.unix_s - a.unix_s
        paired = sum(any(each.same_stamp(f, offset_s) for f in theirs) for each in ours)
        return *_evidence(a, b), paired, a.same_stamp(b)

    best = max((rank(fault, each) for each in theirs), default=())
    found = []
    for each in theirs:
        if best and rank(fault, each) == best:
            rivals = [rank(other, each) for other in ours[1:]]
            if max(rivals, default=()) <= best:
                found += [each] * (1 + rivals.count(best))
    return found


def locate_on(
    line: Line, own: Sequence[Observation], far: Sequence[Observation], doubted: bool
) -> Answer | None:
    """Return the answer for a line, from each end's observations of one fault on all their lines.

    None means that the far end has none of this line. The lines are matched so that as much as
    possible of the current that enters each comes out again, as it does on a sound line. Equal
    names decide where that cannot.
    """
    ours, theirs = ([each for each in end if each.phasors] for end in (own, far))
    answers = {
        (a, b): locate_between(line, ours[a].phasors, theirs[b].phasors, doubted)
        for a in range(len(ours))
        for b in range(len(theirs))
    }

    def cost(a: int, b: int) -> float:
        if (answer := answers.get((a, b))) is None:
            return 3.0
        if answer.verdict == "different" or abs(theirs[b].ohms / ours[a].ohms - 1) > 0.1:
            return 2.0
        return answer.fed if answer.verdict == "outside" and answer.fed is not None else 1.0

    def named_alike(order: Sequence[int]) -> int:
        return sum(ours[a].line == theirs[b].line for a, b in enumerate(order) if (a, b) in answers)

    orders = permutations(range(max(len(ours), len(theirs))), len(ours))
    costs = {order: sum(cost(a, b) for a, b in enumerate(order)) for order in orders}
    likely = sorted(costs, key=costs.__getitem__)
    likely = [order for order in likely if costs[order] <= costs[likely[0]] + 0.02]
    most = max(map(named_alike, likely))
    a = [each.line for each in ours].index(line.name)
    b, *others = dict.fromkeys(order[a] for order in likely if named_alike(order) == most)
    if (answer := answers.get((a, b))) is None:
        return None
    rivals = (answers.get((a, other)) for other in others)
    if not all(rival and rival.verdict == answer.verdict != "located" for rival in rivals):
        why = "the far end's lines cannot be told apart; give each the same name at both ends"
        return from_one_end(line, "A", ours[a].phasors, why)
    if abs(theirs[b].ohms / ours[a].ohms - 1) > 0.02:
        note = "the ends give the line different impedances; A's is used"
        return replace(answer, notes=(*answer.notes, note))
    return answer
