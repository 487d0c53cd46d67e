"""What an end can say of one of its faults, given the far end's last reply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from recorder.analysis.two_ends.locate import Answer, from_one_end
from recorder.analysis.two_ends.pairing import Observation, counterparts, locate_on
from recorder.config.sections.lines import MOST_TO_ONE_END
from recorder.outputs.far_end.observe import OwnObservation

#: The wait for a better match where the evidence is weak, and for a match at all.
SETTLE_S, WAIT_S = 3.0, 10.0


@dataclass(frozen=True)
class FarReply:
    """A reply: how many of the far end's lines name this end, and what it saw."""

    lines: int
    observations: Sequence[Observation]


def verdict(
    seen: OwnObservation,
    own: Sequence[Observation],
    lines: int,
    heard: FarReply | str,
    waited_s: float,
) -> tuple[Answer, int] | None:
    """Return the answer and the number of ends that it rests on, or None while it is too early.

    `own` is all that this end saw on its lines to that far end, of which there are `lines`.
    `heard` is the last reply, or else why there is none.
    """
    fault, far = seen.observation, seen.far_end
    if fault.phasors is None:
        return Answer("unclear", f"record A cannot be used: {fault.lacks}"), 1
    if isinstance(heard, str):
        why = heard
    else:
        found = counterparts(fault, own, heard.observations)
        beside = [e for e in heard.observations if e.same_stamp(fault) or e.surely_with(fault)]
        if len(found) == 1:
            [match] = found
            ours, beside = _by_line(fault, own), _by_line(match, heard.observations)
            # Parallel lines may be in sibling files, of which one is still to come.
            whole = len(ours) >= lines and len(beside) >= heard.lines
            sure = fault.surely_with(match)
            if waited_s < (WAIT_S if not whole else 0 if sure else SETTLE_S):
                return None
            if answer := locate_on(seen.line, ours, beside, fault.doubtfully_with(match)):
                return answer, 2
        if not heard.lines:
            why = f"no line of {far} has this recorder as its far end"
        elif len(found) > 1:
            why = f"the clocks do not show which of the faults at {far} this is"
        elif lacks := next((each.lacks for each in beside if each.lacks), None):
            why = f"the record of {far} cannot be used: {lacks}"
        else:
            why = f"{far} has no record of this fault on this line"
    if waited_s < WAIT_S:
        return None
    answer = from_one_end(seen.line, "A", fault.phasors, why)
    return replace(answer, notes=(*answer.notes, "this rests on one end only")), 1


def _by_line(fault: Observation, observations: Sequence[Observation]) -> list[Observation]:
    """Return the best observation of this fault on each line."""
    found = {fault.line: fault}
    for each in sorted(observations, key=lambda e: (not e.phasors, abs(e.unix_s - fault.unix_s))):
        if each.same_stamp(fault):
            found.setdefault(each.line, each)
    return list(found.values())[:MOST_TO_ONE_END]
