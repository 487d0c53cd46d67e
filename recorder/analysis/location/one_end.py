"""The distance to a fault from the record of one end."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Literal

import numpy as np

from recorder.analysis.circuits import Phases
from recorder.analysis.events import Measurement
from recorder.analysis.faults import Fault
from recorder.analysis.lines import METRES, Line
from recorder.analysis.location.arc import arc_shift
from recorder.analysis.location.capacitors import in_loop
from recorder.analysis.location.result import USUAL, Location, deviation, off_the_line, place_on
from recorder.analysis.location.stage import Stage, Window, measure_alone, measure_stage
from recorder.analysis.location.takagi import estimate, loop_of, source_behind
from recorder.analysis.selection import FaultType
from recorder.analysis.waves import RISE

LineSet = tuple[Line, Phases | None, Phases | None]
#: Beyond this error in the current, as a share of it, saturation leaves nothing to measure.
MOST_SATURATION = 0.15
SATURATED = "a CT saturates, and too little of its current is true to measure"
REPAIRED = "a CT saturates; the distance rests on what it still measured truly"
Capacitors = Literal["none", "elsewhere", "removed", "unknown"]
CAPACITORS: dict[Capacitors, str] = {
    "elsewhere": "series capacitors are in or near the line, but not between the VTs and the fault",
    "removed": "series capacitors lie between the VTs and the fault, and are allowed for",
    "unknown": "series capacitors are in or near the line; one between the VTs and the fault "
    "would shorten the distance, and may put the fault beyond the range given",
}

# Shorter lines are not given series capacitors, so there the same signs have other causes.
_SHORTEST_COMPENSATED_M = 60_000


class NoDistance(Exception):
    """Says why a record gives no distance."""


def locate(fault: Fault, lines: Sequence[LineSet]) -> tuple[Location | None, list[str]]:
    """Return the fault's place on the line that feeds it most, or none, and notes on either."""
    found: list[tuple[float, Location, list[str]]] = []
    notes = []
    for line, *sets in lines:
        if fault.type is None:
            break
        try:
            currents, voltages = measurements(fault, *sets)
            _check_fed(fault, fault.type, currents, voltages)
            if (stage := measure_stage(fault, currents, voltages)) is None:
                raise NoDistance("the fault is too brief to measure")
            if (stage.saturation or 0) > MOST_SATURATION:
                raise NoDistance(SATURATED)
            alone = partial(measure_alone, fault, currents, voltages, stage)
            found.append((currents.change.size, *_place(line, fault.type, stage, alone)))
        except NoDistance as why:
            chosen = fault.event.currents
            if len(lines) == 1 or (chosen and chosen.wave.phases == sets[0]):
                notes.append(f"no distance on {line.name}: {why}")
    return max(found, key=lambda each: each[0])[1:] if found else (None, notes)


def measurements(
    fault: Fault, of_currents: Phases | None, of_voltages: Phases | None
) -> tuple[Measurement, Measurement]:
    """Return a line's currents and voltages, by default those that showed the fault best."""
    event, waves = fault.event, {wave.phases: wave for wave in fault.waves}
    currents = event.measure_set(waves.get(of_currents)) if of_currents else event.currents
    voltages = event.measure_set(waves.get(of_voltages)) if of_voltages else event.voltages
    if not (currents and voltages):
        raise NoDistance("it takes both currents and voltages")
    if not (currents.wave.phases.has_unit and voltages.wave.phases.has_unit):
        raise NoDistance("the channels are not in amperes and volts")
    if fault.type and len(fault.type.phases) == 1 and len(currents.wave.phases.columns) < 3:
        raise NoDistance("two CTs do not show an earth fault's current")
    if currents.change.one_reversed:
        raise NoDistance("the load before the fault shows that one phase's CT is reversed")
    return currents, voltages


def is_behind(line: Line, kind: FaultType, stage: Stage) -> bool:
    """Tell whether the fault's current comes out of the line: -dV / dI is then -(Z + Zr).

    A series capacitor behind the VTs makes it negative too, but leaves the loop inductive.
    """
    window = stage.windows[len(stage.windows) // 2]
    source = source_behind(kind, stage, window)
    ahead = stage.swings and loop_of(line, kind, stage, window).share(line.z1) > 0
    return source is not None and (source / line.z1).real < -0.5 and not ahead


def allow_for_capacitors(line: Line, kind: FaultType, stage: Stage) -> tuple[Stage, Capacitors]:
    """Return the stage as it would be without a series capacitor between the VTs and the fault."""
    if not line.series_capacitors and line.length * METRES[line.unit] < _SHORTEST_COMPENSATED_M:
        return stage, "none"
    size, error = 0.0, math.inf
    if stage.samples:
        size, error = in_loop(line, kind.phases, stage.samples[1], stage.samples[0], stage.hz)
    if 0.1 < size < 1.2 and error < min(size / 4, 0.08):
        before, *windows = (
            replace(each, volts=each.volts + 1j * size * line.z1.imag * each.amps)
            for each in (stage.before, *stage.windows)
        )
        return replace(stage, before=before, windows=tuple(windows)), "removed"
    last = stage.windows[-1]
    source = (source_behind(kind, stage, last) or 0j) / line.z1
    # Either the source or the line ahead has a negative reactance.
    share = loop_of(line, kind, stage, last).share(line.z1)
    inverted = (
        source.real > 0.05
        and share < -0.05
        and estimate(line, kind, stage, last)[1]["resistance"] < 0.02
    )
    if not (line.series_capacitors or stage.swings or inverted or -0.5 < source.real < -0.05):
        return stage, "none"
    return stage, "elsewhere" if size + 2 * error < 0.1 and not inverted else "unknown"


def _check_fed(fault: Fault, kind: FaultType, currents: Measurement, voltages: Measurement) -> None:
    change = currents.change
    if len(kind.phases) == 1 and voltages.change.common and voltages.change.ratio > 1.4:
        raise NoDistance("the neutral is not solidly earthed, so the fault's current is too small")
    # A fault that is fed against the load can lower the phase's current, but adds a residual.
    earthed = change.residual > max(0.1 * np.abs(change.before).max(), 5 * change.error)
    if change.ratio < RISE and not earthed and fault.event.onset == "abrupt":
        raise NoDistance("its current does not rise")


def _place(
    line: Line, kind: FaultType, stage: Stage, alone: Callable[[float], Stage | None]
) -> tuple[Location, list[str]]:
    if is_behind(line, kind, stage):
        raise NoDistance("the fault is behind it")
    stage, capacitors = allow_for_capacitors(line, kind, stage)
    share, errors = _steadiest(line, kind, stage)
    notes = []
    # Once the far end is open, nothing that this end cannot see flows in the fault's resistance.
    if (
        capacitors == "none"
        and stage.saturation is None
        and deviation(errors) > 1.2 * errors[USUAL]
    ):
        later = alone(line.siemens(stage.hz) * float(np.abs(stage.before.volts).max()))
        better = later and _steadiest(replace(line, radial=True), kind, later)
        if better and deviation(better[1]) < deviation(errors) > abs(better[0] - share) / 4:
            share, errors = better
            notes.append("the distance was measured after the far end had opened")
    if stage.saturation is not None:
        errors["saturation"] = (0.04 + 2 * stage.saturation) * max(share, 0.4)
        notes.append(REPAIRED)
    if capacitors != "none":
        # One that cannot be measured may hide up to 70 % of the line.
        hidden = 0.2 + max(0.3 - share, 0) / 2
        errors["series capacitors"] = (
            hidden if capacitors == "unknown" else 0.02 + 0.16 * abs(share)
        )
        notes.append(CAPACITORS[capacitors])
    if off_the_line(share, errors):
        raise NoDistance(f"the fault is {'behind it' if share < 0 else 'beyond its far end'}")
    if deviation(errors) > 0.3:
        notes.append("this end says little about where the fault is; use both ends' records")
    elif share > 1:
        notes.append(f"the fault looks like {100 * share:.0f} % of the line, and may lie beyond it")
    return place_on(line, share, errors), notes


def _estimate_with_arc(
    line: Line, kind: FaultType, stage: Stage, window: Window
) -> tuple[float, dict[str, float]]:
    share, errors = estimate(line, kind, stage, window)
    if len(kind.phases) > 1 or stage.swings or not math.isfinite(share):
        return share, errors
    loop = loop_of(line, kind, stage, window)
    shift = arc_shift(line, kind.phases[0], stage, window, loop, share)
    return share + shift, errors | {"resistance": math.hypot(errors["resistance"], shift / 2)}


def _steadiest(line: Line, kind: FaultType, stage: Stage) -> tuple[float, dict[str, float]]:
    """Return the median of the windows with the least error. Their scatter is an error too."""
    tried = [_estimate_with_arc(line, kind, stage, window) for window in stage.windows]
    tried = [each for each in tried if math.isfinite(each[0] + deviation(each[1]))]
    if not tried:
        raise NoDistance("the currents give no usable reference")
    errors = min((errors for _, errors in tried), key=deviation)
    shares = [share for share, each in tried if deviation(each) <= 1.15 * deviation(errors)]
    share = median(shares)
    unsteady = math.hypot(errors.pop("transients"), float(np.std(shares)))
    return share, errors | window_errors(stage.cycles, unsteady, share)


def window_errors(cycles: float, unsteady: float, share: float) -> dict[str, float]:
    """Return the error from transients. In under 1.5 cycles an offset passes for fundamental."""
    if cycles >= 1.5:
        return {"transients": unsteady}
    leak = 0.12 * (1.6 - cycles) * min(max(share, 0.3), 1)
    return {"a short window": math.hypot(2 * unsteady, leak)}
