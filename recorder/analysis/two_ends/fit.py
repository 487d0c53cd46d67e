"""The place that explains both ends' phasors with the least error in the data, by least squares.

Carried along the line to the fault, the two ends' phasors must meet these conditions.

1. Each phase has the same voltage from either end, during the fault and in an earlier state.
2. What flows into a sound phase at one end comes out at the other.
3. The fault takes active power, and hardly any reactive.

No record meets them exactly, so each thing that may be wrong is an unknown too, counted in its own
standard deviations: the line's data, each CT and VT, and each phasor. Of all the values z that meet
the conditions r(z) = 0, the fit takes those with the least sum of squares, by repeating

    z' = pinv(J) (J z - r),    J = dr/dz        (adjustment with condition equations)

The load thus calibrates the VTs and the clocks against each other, each sequence counts by how well
it is known, and a fault near an end is measured from there. The sum of squares tells whether the
records can be of one fault, and the place's row of 1 - pinv(J) J what its error comes from.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.location.result import USUAL
from recorder.analysis.selection import FaultType
from recorder.analysis.two_ends.synchronism import Section
from recorder.dsp.arrays import Floats, Phasors

# Standard deviations. The real part is one of size, and the imaginary part one of angle.
_LENGTH, _Z1, _Z0, _TRANSFORMER = 0.05, 0.03 + 0.025j, 0.12 + 0.06j, 0.008 + 0.008j
#: What the VTs of one end may all be out by, against the other's.
_RATIO = 0.025
#: A tower's mutual reactances against their mean, in X1, and a parallel line's Z0m, in Z0.
_UNTRANSPOSED, _PARALLEL = 0.04, 0.25
#: A voltage's error against the healthy voltage: as it stands, and as a change.
_STANDING, _NOISE = 0.001, 0.0003
#: A phasor's error against its change, as from a capacitive VT, and against what its fit left.
_SETTLING, _MISFIT = 0.004, 0.1
#: A fault's reactance against its resistance: an arc's, and that of towers, up to so many ohms.
_ARC, _TOWER, _TOWER_OHMS = 0.1, 0.4, 1.0
_C0_OVER_C1 = 0.65
#: The two ways in which three mutual reactances can differ.
_TOWERS = np.cos(np.add.outer([0, np.pi / 2], np.add.outer(range(3), range(3)) * 2 * np.pi / 3))
_TOWERS *= 2 * (1 - np.eye(3))
_AT_B, _DURING = np.array([[[0]], [[1]]]), np.array([[0], [1]])
_FREE, _ROUNDS, _NUDGE = 10.0, 4, 1e-5


@dataclass(frozen=True)
class Measured:
    """The axes of the phasors are the end, the state (earlier, and during the fault) and the phase.

    The other arrays have a row for each end. `ct_errors` are what saturation leaves, as a share of
    the current, and `capacitors` the ohms that may lie in series. `shunt` is the line's admittance.
    """

    line: Line
    kind: FaultType
    hz: float
    shunt: complex
    amps: Phasors
    volts: Phasors
    misfit_amps: Floats
    misfit_volts: Floats
    ct_errors: Floats
    capacitors: Floats

    @property
    def drawn(self) -> Floats:
        """The matrix that keeps of three currents what this fault can draw."""
        faulted = np.bincount(self.kind.phases, minlength=3)
        to_earth = np.outer(faulted, faulted) / faulted.sum()
        return np.asarray(np.diag(faulted) - (not self.kind.earth) * to_earth)

    @property
    def fault_amps(self) -> float:
        return float(np.linalg.norm(self.amps[:, 1].sum(axis=0) @ self.drawn))


@dataclass(frozen=True)
class Fitted:
    """`squares` is the sum of squares, and `z1` the line's Z1 against the stated one.

    `turn` is the radians by which B's phasors had to be turned further.
    """

    share: float
    errors: dict[str, float]
    squares: float
    z1: float
    turn: float


def fit_place(measured: Measured, near: float) -> Fitted:
    """Fit the place, starting from the share `near`."""
    unknowns = [
        (cause, *each) for cause, some in _unknowns(measured).items() for each in some.items()
    ]
    edges = np.cumsum([0, *(2 * np.size(sigma) for *_, sigma in unknowns)])

    def values(rows: Floats) -> dict[str, Phasors]:
        found = {}
        for (_, name, sigma), start, stop in zip(unknowns, edges, edges[1:], strict=False):
            real, imag = rows[:, start:stop].reshape(len(rows), 2, *np.shape(sigma)).swapaxes(0, 1)
            found[name] = real * np.real(sigma) + 1j * imag * np.imag(sigma)
        return found

    z, nudges = np.zeros(edges[-1]), _NUDGE * np.eye(edges[-1] + 1, edges[-1], -1)
    for _ in range(_ROUNDS):
        left = _conditions(measured, near, values(z + nudges))
        slopes = (left[1:] - left[0]).T / _NUDGE
        inverse = np.linalg.pinv(slopes, 1e-9)
        z = inverse @ (slopes @ z - left[0])
    parts = _FREE * (np.eye(1, len(z))[0] - inverse[0] @ slopes)
    causes = np.repeat([cause for cause, *_ in unknowns], np.diff(edges))
    errors = {str(cause): float(np.linalg.norm(parts[causes == cause])) for cause in set(causes)}
    x = values(z[None])
    share = near + _FREE * float(z[0])
    # What the fault's current met of the towers' asymmetry cannot be told from Z1.
    amps = measured.amps[:, 1].sum(axis=0) @ measured.drawn @ (np.eye(3) - 1 / 3)
    towers = np.tensordot([share, 1 - share] @ x["towers"][0], _TOWERS, 1)
    met = 1j * np.vdot(amps, towers @ amps) / np.vdot(amps, amps) / measured.line.z1
    z1 = abs(1 + x["length"].item() + x["z1"].item() + met)
    return Fitted(share, errors, float(z @ z), z1, x["turn"].item().real)


def _unknowns(measured: Measured) -> dict[str, dict[str, Any]]:
    """Return the standard deviation of each unknown, by the cause of error that it belongs to."""
    line, amps, volts, fault_amps = (
        measured.line,
        measured.amps,
        measured.volts,
        measured.fault_amps,
    )
    sizes, added = np.abs(volts[:, 0]), np.abs(volts[:, 1] - volts[:, 0])
    healthy, load = sizes.max(), np.abs(amps[:, 0]).min()
    charging = line.siemens(measured.hz)
    phasors = np.full(3, 1 + 1j)
    # A fault of several phases may draw a little more than its type says.
    unseen = (0.03 if len(measured.kind.phases) > 1 else 0.002) * fault_amps
    return {
        USUAL: {
            "share": _FREE,
            "turn": 0.1,
            "ratio": _RATIO,
            "length": _LENGTH,
            "z1": _Z1,
            "z0": _Z0,
            "towers": np.full((2, 2), _UNTRANSPOSED * line.z1.imag),
            "parallel": _PARALLEL,
            "induced": 0.02 * (1 + 1j) * abs(line.z0 * amps[:, 1].sum() / 3),
            "shunt": 0.05 * load / healthy + 0.5j * charging,
            "cts": np.full((2, 3), _TRANSFORMER),
            # A VT that stands out from the other two on the healthy line is that much in doubt.
            "vts": _TRANSFORMER + np.abs(sizes / np.median(sizes, axis=1, keepdims=True) - 1),
            "standing volts": phasors * _STANDING * healthy,
            "standing amps": phasors * (0.1 * charging * healthy + 0.01 * load + 1e-3 * fault_amps),
            "settling": phasors * _SETTLING * added,
            "leak": phasors * (0.3 * charging * added.max() + unseen),
        },
        "resistance": {"noise": phasors * _NOISE * healthy, "fault": 1 + 1j},
        "transients": {
            "misfit amps": phasors * _MISFIT * measured.misfit_amps[:, None],
            "misfit volts": phasors * _MISFIT * measured.misfit_volts[:, None],
        },
        "saturation": {"saturated": phasors * measured.ct_errors[:, None] * np.abs(amps[:, 1])},
        "series capacitors": {"capacitors": measured.capacitors},
    }


def _conditions(measured: Measured, near: float, x: dict[str, Phasors]) -> Floats:
    """Return what is left of each condition, in volts, for each row of the unknowns' values."""
    line, drawn, fault_amps = measured.line, measured.drawn, measured.fault_amps
    one = {name: each[:, None, None, None] for name, each in x.items() if each.ndim == 1}

    def true(phasors: Phasors, gains: Phasors, errors: Phasors) -> Phasors:
        corrected = phasors * (1 + gains[:, :, None]) + _DURING * errors[:, :, None]
        return np.asarray(corrected * np.exp(1j * one["turn"] * _AT_B))

    amps = true(measured.amps, x["cts"], x["misfit amps"] + x["saturated"])
    volts = true(measured.volts, x["vts"], x["misfit volts"] + x["settling"])
    volts *= 1 + one["ratio"] * (_AT_B - 0.5)
    volts += 1j * x["capacitors"][:, :, None, None] * amps
    part, shunt = _AT_B + (1 - 2 * _AT_B) * (near + one["share"]), measured.shunt + one["shunt"]
    # What the three phases have in common travels as zero sequence, and the rest as positive.
    v0, i0 = volts.mean(axis=-1, keepdims=True), amps.mean(axis=-1, keepdims=True)
    zero = Section(line.z0 * (1 + one["length"] + one["z0"]), _C0_OVER_C1 * shunt)
    positive = Section(line.z1 * (1 + one["length"] + one["z1"]), shunt)
    there, arriving = np.add(zero.along(v0, i0, part), 0) + positive.along(
        volts - v0, amps - i0, part
    )
    induced = one["parallel"] * (v0 - v0[:, ::-1]) + (1 - 2 * _AT_B) * _DURING * one["induced"]
    there -= part * (induced + 1j * amps @ np.tensordot(x["towers"], _TOWERS, 1))

    apart, into = there[:, 0] - there[:, 1], arriving.sum(axis=1)
    ohms = (there[:, :, 1].mean(axis=1) * (into[:, 1] @ drawn).conj()).sum(axis=-1) / fault_amps**2
    resistance = np.abs(ohms.real)
    towers = measured.kind.earth * np.minimum(_TOWER * resistance, _TOWER_OHMS)
    reactance = np.hypot(_ARC * resistance, towers) * (0.5 + x["fault"].imag)
    negative = np.minimum(ohms.real, 0) + 0.01 * abs(line.z1) * x["fault"].real
    sound = np.eye(3) - drawn
    # A fault of one phase may have drawn current in the earlier state too.
    healthy = sound if len(measured.kind.phases) == 1 else np.eye(3)
    # Without earth, the zero sequence says nothing of the place, and may ring.
    telling = np.eye(3) - (not measured.kind.earth) / 3
    left = np.column_stack(
        [
            apart[:, 0] + x["standing volts"],
            (apart[:, 1] - apart[:, 0] + x["noise"]) @ telling,
            abs(line.z1) * (into[:, 0] + x["standing amps"]) @ healthy,
            abs(line.z1) * (into[:, 1] - into[:, 0] + x["leak"]) @ sound,
            fault_amps * (negative + 1j * (ohms.imag - reactance)),
        ]
    )
    return np.hstack([left.real, left.imag])
