"""The distance from one end's phasors by Takagi's method, and what it may be out by.

Around the faulted loop, V = m Z I + R If. The fault's current If is not measured, but its angle is
nearly that of the current Ir that the fault adds at this end. That takes out the resistance:

    m = Im(V conj(Ir)) / Im(Z I conj(Ir))        (Takagi and others, 1982)

Each error is found by changing one input by its standard deviation and solving again.
"""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.location.result import USUAL
from recorder.analysis.location.stage import Stage, Window
from recorder.analysis.selection import FaultType
from recorder.dsp.arrays import Floats, Phasors
from recorder.dsp.circuit import line_to_line

# Standard deviations. Z0 depends on the soil and the earth wires, and is seldom measured.
_Z0, _Z1_AND_RATIOS, _LEAST = 0.12, 0.025, 0.02
_VOLTAGE = 0.002
# Unless the line is transposed, the loop of its outer phases is wider than the other two.
_UNTRANSPOSED = 0.04
_ANGLE = math.radians(1.5)
# Towers and earth wires put an ohm or two of reactance in an earth fault, at up to this angle.
_TOWER_OHMS, _TOWER_ANGLE = 1.5, math.radians(15)
# An untransposed line's standing unbalance, against its load.
_UNBALANCE = 0.03
#: Sources that the far end may have, against this end's: their size, and their angle's difference.
_FAR_SOURCES = np.outer([0.2, 1, 5], np.exp(1j * np.radians([-5, 5]))).ravel()
_ROUNDS = 3


@dataclass(frozen=True)
class Loop:
    """The faulted loop: one for one or two phases, and all three pairs for three."""

    volts: Phasors
    amps: Phasors
    load: Phasors
    reference: Phasors

    def share(self, z1: complex, turn: float = 0.0) -> float:
        """Solve for m, with the fault's current `turn` radians behind the reference."""
        reference = self.reference * cmath.exp(-1j * turn)
        drop = np.vdot(reference, z1 * self.amps).imag
        return float(np.vdot(reference, self.volts).imag / drop) if drop else math.inf


def loop_of(line: Line, fault: FaultType, stage: Stage, window: Window) -> Loop:
    before, added = stage.before.amps, window.amps - stage.before.amps
    if len(fault.phases) > 1:
        pairs = [p for p in range(3) if {p, (p + 1) % 3} <= set(fault.phases)]
        return Loop(*(line_to_line(x)[pairs] for x in (window.volts, window.amps, before, added)))
    [phase] = fault.phases
    amps = window.amps[phase] + (line.z0 - line.z1) / line.z1 * window.amps.mean()
    if _faulted_before(stage, added, phase):
        added = window.amps
    # Zero sequence divides between the ends at a less certain angle, so it is the last resort.
    reference = stage.component(added, 2, phase)
    if abs(reference) < 0.1 * abs(added.mean()):
        reference = added.mean()
    return Loop(*np.array([[window.volts[phase]], [amps], [before[phase]], [3 * reference]]))


def _faulted_before(stage: Stage, added: Phasors, phase: int) -> bool:
    """Tell whether the same fault drew current beforehand, which is then no load to subtract."""
    before = stage.before.amps
    pairs = [[stage.component(amps, n, phase) for amps in (before, added)] for n in (0, 2)]
    least = 0.03 * abs(stage.component(before, 1))
    return all((was * now.conjugate()).real > least * abs(now) for was, now in pairs)


def source_behind(fault: FaultType, stage: Stage, window: Window) -> complex | None:
    """Return -dV / dI: the source's impedance, or for a fault behind, minus all that is ahead."""
    volts, amps = window.volts - stage.before.volts, window.amps - stage.before.amps
    if len(fault.phases) == 3 and np.abs(stage.before.volts).min() < np.abs(window.volts).min() / 2:
        return None  # the line was dead
    number = 1 if len(fault.phases) == 3 else 2
    drop, current = stage.component(volts, number), stage.component(amps, number)
    # Where the state before the fault is only estimated, the VTs' own unbalance hides a small drop.
    hidden = not stage.abrupt and abs(drop) < 0.015 * np.abs(window.volts).max()
    return None if hidden or abs(current) < 0.03 * np.abs(amps).max() else -drop / current


def estimate(
    line: Line, fault: FaultType, stage: Stage, window: Window
) -> tuple[float, dict[str, float]]:
    """Return the distance as a share of the line, and its errors by cause."""
    loop, z1 = loop_of(line, fault, stage, window), line.z1
    source = source_behind(fault, stage, window) or z1
    share = loop.share(z1)
    for _ in range(_ROUNDS):
        near = min(max(share, 0.0), 1.0)
        turns, with_load = _turns(z1, near, source), _turn_by_load(z1, near, source, stage.before)
        turn = with_load if line.radial else float(turns.mean())
        share = loop.share(z1, turn)

    drop = float(np.abs(z1 * loop.amps).max())
    across = loop.volts - near * z1 * loop.amps
    # A radian of error in the reference turns this much of the fault's voltage into distance.
    reference = loop.reference * cmath.exp(-1j * turn)
    resistive = abs(np.vdot(reference, across).real)
    lever, unloaded = (
        resistive / abs(np.vdot(reference, z1 * amps).imag)
        for amps in (loop.amps, loop.amps - loop.load)
    )
    angles = [_ANGLE, 0.0 if line.radial else float(turns.std())]
    if len(fault.phases) == 1:
        fed = abs(source + (1 - near) * z1) / abs(2 * source + z1)
        ohms = resistive / np.vdot(reference, reference).real * (1 if line.radial else fed)
        angles.append(min(_TOWER_ANGLE, _TOWER_OHMS / max(ohms, 1e-9)))
    by_load = [0.0 if line.radial else 0.5 * (with_load - turn) * _exports(stage.before)]
    if not stage.abrupt:
        load = abs(stage.component(window.amps, 1) - stage.component(window.amps, 2))
        by_load.append(_UNBALANCE * 3 * load / np.abs(reference).max())
    angle = math.hypot(*angles)

    other = loop_of(replace(line, z0=line.z0 * (1 + _Z0)), fault, stage, window)
    by_z0 = near * float(np.abs(other.amps - loop.amps).max() / np.abs(loop.amps).max())
    by_towers = _UNTRANSPOSED * near * (len(fault.phases) == 2)
    healthy = float(np.abs(stage.before.volts).max())
    misfit = (window.misfit_volts + near * abs(z1) * window.misfit_amps) / drop
    charging = _charging(line, fault, stage.hz, near)
    return share - charging, {
        USUAL: math.hypot(_LEAST, _Z1_AND_RATIOS * near, by_z0, by_towers),
        "resistance": angle * min(lever, unloaded),
        "load": math.hypot(
            angle * max(lever**2 - unloaded**2, 0) ** 0.5, *(lever * np.array(by_load))
        ),
        "a weak infeed": _VOLTAGE * healthy / drop,
        "line charging": charging,
        "transients": 0.15 * misfit,
    }


def _turns(z1: complex, share: float, source: complex) -> Floats:
    """Return the angles by which this end's part may lead the fault's current.

    That part is (Zr + (1 - m) Z) / (Zs + Z + Zr). The far source Zr is not known, and is taken to
    be like this end's, Zs, or like the line where Zs is no generator's.
    """
    angle = cmath.phase(source) if 0.8 < cmath.phase(source) < 1.7 else cmath.phase(z1)
    far = cmath.rect(min(abs(source), 10 * abs(z1)), min(angle, 1.5)) * _FAR_SOURCES
    return np.asarray(np.angle((far + (1 - share) * z1) / (source + z1 + far)))


def _turn_by_load(z1: complex, share: float, source: complex, before: Window) -> float:
    """Return that angle if only load lies beyond the far end. Its admittance shows beforehand."""
    volts = line_to_line(before.volts)
    admittance = np.vdot(volts, line_to_line(before.amps)) / (np.vdot(volts, volts) or np.inf)
    return cmath.phase((1 - share * z1 * admittance) / (1 + source * admittance))


def _exports(before: Window) -> bool:
    return bool(np.vdot(before.amps, before.volts).real > 0)


def _charging(line: Line, fault: FaultType, hz: float, share: float) -> float:
    """Return how much too far a long line's capacitance makes a fault look.

    A shorted line of electrical length b looks tan(b) / b times as long. Waves that return by the
    earth are slower, which adds a fifth to b. Shunt reactors at the ends undo anything up to all of
    this, so half is taken.
    """
    radians = line.radians(hz) * share * (1.2 if len(fault.phases) == 1 else 1)
    return 0.5 * share * (1 - math.atan(radians) / radians) if radians else 0.0
