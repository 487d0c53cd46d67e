"""Takagi's method."""

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.selection import Change, FaultType
from recorder.dsp.circuit import line_to_line

_ROUNDS = 4


def takagi(line: Line, fault: FaultType, currents: Change, voltages: Change) -> float | None:
    """Return the distance as a share of the line's length; negative behind the measuring point.

    The voltage across the fault's resistance is taken to be in phase with the current that the
    fault adds here, and drops out of the imaginary part of V = m Z I + R I_fault.
    """
    volts, amps, added = voltages.during, currents.during, currents.added
    if len(fault.phases) == 1:
        [phase] = fault.phases
        voltage = volts[phase]
        current = amps[phase] + (line.z0 - line.z1) / (3 * line.z1) * amps.sum()
        # Zero sequence divides between the ends at another angle, so it serves only if it is all.
        reference = added[phase] - added.mean()
        if abs(reference) < 0.2 * abs(added.mean()):
            reference = added.mean()
    else:
        p, q = fault.phases[:2]
        voltage, current, reference = volts[p] - volts[q], amps[p] - amps[q], added[p] - added[q]
    share = _reach(line.z1 * current, voltage, reference)
    for _ in range(_ROUNDS if line.radial else 0):
        if share is not None:
            turned = reference / _local_share(line, min(max(share, 0), 1), currents, voltages)
            share = _reach(line.z1 * current, voltage, turned)
    return share


def _local_share(line: Line, share: float, currents: Change, voltages: Change) -> complex:
    """Return the part of the fault's current that comes through this end of a radial line.

    The rest is current that the load gives up. The load's impedance shows before the fault, and
    the source's in what the fault changes.
    """
    added, before = line_to_line(currents.added), line_to_line(voltages.before)
    source = -np.vdot(added, line_to_line(voltages.added)) / np.vdot(added, added)
    admittance = np.vdot(before, line_to_line(currents.before)) / np.vdot(before, before)
    return complex((1 - share * line.z1 * admittance) / (1 + source * admittance))


def _reach(whole_line: complex, voltage: complex, reference: complex) -> float | None:
    drop = whole_line * reference.conjugate()
    if abs(drop.imag) <= 0.05 * abs(drop):
        return None
    return float((voltage * reference.conjugate()).imag / drop.imag)
