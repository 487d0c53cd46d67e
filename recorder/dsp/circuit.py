"""Sequence components, power and impedance, from phasors of shape (..., phases, times)."""

import numpy as np

from recorder.dsp.arrays import Floats, Phasors

_A = np.exp(2j * np.pi / 3)


def sequence(phasors: Phasors, number: int) -> Phasors:
    """Return the zero (0), positive (1) or negative (2) sequence of phases A, B and C.

    Xn = (A + a^n B + a^2n C) / 3, with a = exp(2j * pi / 3) (Fortescue, 1918).
    """
    a, b, c = (phasors[..., phase, :] for phase in range(3))
    return np.asarray((a + b * _A**number + c * _A ** (2 * number)) / 3)


def line_to_line(phasors: Phasors) -> Phasors:
    """Return AB, BC and CA from A, B and C. Three phasors may also come without a time axis."""
    return phasors - np.roll(phasors, -1, axis=-min(phasors.ndim, 2))


def complex_power(volts: Phasors, amps: Phasors) -> Phasors:
    """Return P1 + jQ1 = sum(V * conj(I)) over the phases, as in IEEE 1459 for the fundamental."""
    # With `*`, numpy would exchange the factors of long arrays only, and round them otherwise.
    return np.asarray(np.multiply(volts, amps.conj()).sum(axis=-2))


def impedance(volts: Phasors, amps: Phasors, most: float) -> Floats:
    """Return |V| / |I| of each phase (Ohm's law), or `most` if that is less or no current flows."""
    with np.errstate(all="ignore"):
        return np.where(amps == 0, most, np.minimum(np.abs(volts) / np.abs(amps), most))


def loop_impedance(volts: Phasors, amps: Phasors, phases: tuple[int, ...], k0: complex) -> Phasors:
    """Return R + jX of one phase to earth, or between two phases, as a distance relay measures it.

    Z = Va / (Ia + k0 * (Ia + Ib + Ic)) with k0 = (Z0 - Z1) / (3 Z1), or Z = (Va - Vb) / (Ia - Ib).
    """
    first, last = phases[0], phases[-1]
    drop, current = volts[..., first, :], amps[..., first, :]
    if first == last:
        current = current + k0 * amps.sum(axis=-2)
    else:
        drop, current = drop - volts[..., last, :], current - amps[..., last, :]
    with np.errstate(all="ignore"):
        return np.asarray(drop / current)
