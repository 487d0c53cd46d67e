"""Which of the channels that a trigger names go together: in three-phase sets, and in circuits."""

from collections.abc import Sequence

from recorder.comtrade.phases import groups, measured, roles
from recorder.core.block import Stream

Columns = tuple[int, ...]


def selection(columns: Sequence[int]) -> list[int] | slice:
    """Return an index that copies nothing where the columns lie side by side."""
    first, stop = columns[0], columns[-1] + 1
    return slice(first, stop) if list(columns) == list(range(first, stop)) else list(columns)


def three_phase_sets(stream: Stream, named: Sequence[int]) -> list[Columns]:
    """Return the sets that are named whole. Just three that tell no phases are A, B, C as named."""
    found = [g.columns for g in groups(stream.analog) if set(g.columns) <= set(named)]
    if not found and len(named) == 3:
        known = roles(stream.analog)
        found = [] if any(known[column].phase for column in named) else [tuple(named)]
    return [each for each in found if len({stream.analog[column].unit for column in each}) == 1]


def circuits(stream: Stream, named: Sequence[int]) -> list[Columns]:
    """Return voltages followed by currents, for each set of currents or for one single phase.

    Among several sets of voltages, currents go with the one whose name is like theirs.
    """
    voltages, currents = (
        [c for c in named if (measured(stream.analog[c].unit) or "?")[0] == quantity]
        for quantity in "VI"
    )
    if len(voltages) == len(currents) == 1:
        return [(*voltages, *currents)]
    known, found = roles(stream.analog), []

    def label(columns: Columns) -> tuple[str, str]:
        return stream.analog[columns[0]].circuit, known[columns[0]].stem

    choice = three_phase_sets(stream, voltages)
    for flowing in three_phase_sets(stream, currents):
        alike = choice if len(choice) == 1 else [v for v in choice if label(v) == label(flowing)]
        if len(alike) == 1:
            found.append((*alike[0], *flowing))
    return found
