"""The distance to a fault from the record of one end."""

from collections.abc import Sequence

from recorder.analysis.circuits import Phases
from recorder.analysis.events import RISE
from recorder.analysis.faults import Fault
from recorder.analysis.lines import Line
from recorder.analysis.location.result import Location
from recorder.analysis.location.takagi import takagi

# Errors of measurement and of line data can put a fault at either end a little outside.
_NEAREST, _FARTHEST = -0.02, 1.1


def locate(
    fault: Fault, lines: Sequence[tuple[Line, Phases | None, Phases | None]]
) -> tuple[Location | None, list[str]]:
    """Return the fault's place on the line that feeds it most, or else why it has none."""
    event, waves = fault.event, {wave.phases: wave for wave in fault.waves}
    found: list[tuple[float, Location]] = []
    notes = []
    for line, of_currents, of_voltages in lines if fault.type else ():
        currents = event.measure_set(waves.get(of_currents)) if of_currents else event.currents
        voltages = event.measure_set(waves.get(of_voltages)) if of_voltages else event.voltages
        share = None
        if not (currents and voltages and fault.type):
            why = "it takes both currents and voltages"
        elif not (currents.wave.phases.has_unit and voltages.wave.phases.has_unit):
            why = "the channels are not in amperes and volts"
        elif currents.change.ratio < RISE:
            why = "its current does not rise"
        elif (share := takagi(line, fault.type, currents.change, voltages.change)) is None:
            why = "the currents give no usable reference"
        elif _NEAREST <= share <= _FARTHEST:
            share = max(share, 0.0)
            place = Location(line.name, share * line.length, line.unit, round(100 * share, 2))
            found.append((currents.change.size, place))
            continue
        else:
            why = "the fault is behind it" if share < 0 else "the fault is beyond its far end"
        if len(lines) == 1 or (event.currents and event.currents.wave.phases == of_currents):
            notes.append(f"no distance on {line.name}: {why}")
    return (max(found, key=lambda each: each[0])[1], []) if found else (None, notes)
