"""Signs of series capacitors in a fault, and the size of one between the VTs and the fault.

In a circuit of R and L, a fault current's offset decays without changing sign. A series capacitor
turns the offset into a swing at f * sqrt(Xc / Xl), which is below the power frequency.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from recorder.analysis.lines import Line
from recorder.dsp.arrays import Floats
from recorder.dsp.phasor import fit_decaying

#: The swing's frequency against the power frequency, for Xc / Xl from 3 % to 65 %.
_SWINGS = np.arange(0.18, 0.82, 0.07)
_DECAY_CYCLES = (0.4, 1.0, 3.0, 12.0)
_SHORTEST_CYCLES = 1.6
#: A swing counts from this share of the fault current.
LEAST_SWING = 0.025


def swing(amps: Floats, seconds: Floats, hz: float) -> float:
    """Return the RMS of currents that a slow swing explains and an offset does not.

    The offset is given a fundamental that grows or fades too, as it does when an arc changes.
    """
    turns = (seconds - seconds[0]) * hz
    if turns[-1] < _SHORTEST_CYCLES:
        return 0.0
    sine = [np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)]

    def left(*others: Floats) -> float:
        basis = np.transpose([*sine, *others])
        return float(((amps.T - basis @ np.linalg.lstsq(basis, amps.T)[0]) ** 2).sum())

    fadings = [np.exp(-turns / cycles) for cycles in _DECAY_CYCLES]
    by_offset = min(left(each, turns * each, *(turns * sine)) for each in fadings[1:])
    by_swing = min(
        left(each * np.cos(angles), each * np.sin(angles), *(turns * sine))
        for each in fadings
        for angles in 2 * np.pi * np.outer(_SWINGS, turns)
    )
    return float(np.sqrt(max(by_offset - by_swing, 0) / amps.size))


def without_swing(values: Floats, seconds: Floats, hz: float) -> Floats:
    """Return three currents and three voltages less the swing that fits the currents best.

    It is too near the power frequency for a window of a cycle or two to keep it out of a phasor.
    """
    turns = (seconds - seconds[0]) * hz
    steady = [np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns), np.exp(-turns / 2)]

    def fitted(ratio: float, cycles: float) -> tuple[float, float, float, Floats]:
        mode = np.exp((2j * np.pi * ratio - 1 / cycles) * turns)
        basis = np.array([mode.real, mode.imag, *steady])
        sizes = np.linalg.lstsq(basis.T, values.T)[0].T
        left = float(((values - sizes @ basis)[:3] ** 2).sum())
        return left, ratio, cycles, values - sizes[:, :2] @ basis[:2]

    def best(
        ratios: Iterable[float], decays: Sequence[float]
    ) -> tuple[float, float, float, Floats]:
        return min((fitted(r, d) for r in ratios for d in decays), key=lambda each: each[0])

    _, ratio, cycles, _ = best(_SWINGS, _DECAY_CYCLES[1:])
    return best(ratio + np.linspace(-0.04, 0.04, 5), (cycles / 1.6, cycles, cycles * 1.6))[3]


def only_swings(values: Floats, seconds: Floats, hz: float, phases: list[int]) -> bool:
    """Tell whether a swing is nearly all that distorts these currents, so that no CT saturates."""
    if (seconds[-1] - seconds[0]) * hz < _SHORTEST_CYCLES:
        return False
    with_it, without = (
        fit_decaying(each[phases], seconds, hz)[1].std()
        for each in (values, without_swing(values, seconds, hz))
    )
    return bool(without < 0.4 * with_it)


def in_loop(
    line: Line, phases: tuple[int, ...], values: Floats, seconds: Floats, hz: float
) -> tuple[float, float]:
    """Return Xc / X1 of what lies between the VTs and the fault, and its standard error.

    `values` are three currents and three voltages. At one frequency a capacitor is only less line,
    but the swing tells them apart in

        v = m (R i + L di/dt) + integral(i) / C + Rf i + constant,

    which is fitted by least squares after a filter that takes out the travelling waves.
    """
    turns = (seconds - seconds[0]) * hz
    taps = int(0.7 * len(turns) / turns[-1])
    if turns[-1] < _SHORTEST_CYCLES or taps < 6 or np.diff(turns).max() > 0.15:
        return 0.0, math.inf
    amps, volts, earth = values[phases[0]], values[3 + phases[0]], values[:3].mean(axis=0)
    if len(phases) > 1:
        amps, volts, earth = amps - values[phases[1]], volts - values[3 + phases[1]], 0 * earth
    loop, radians = line.z1 * amps + (line.z0 - line.z1) * earth, 2 * np.pi * turns
    drop = loop.real + np.gradient(loop.imag, radians)
    charge = np.r_[0, np.cumsum((amps[1:] + amps[:-1]) / 2 * np.diff(radians))]
    series = (volts, line.z1.imag * charge, drop, amps, np.ones(len(amps)))
    wanted, *basis = (np.convolve(each, np.hanning(taps), "valid") for each in series)
    inverse = np.linalg.pinv(np.transpose(basis), 1e-12)
    sizes = inverse @ wanted
    error = (wanted - sizes @ basis).std() * np.linalg.norm(inverse[0]) * taps**0.5
    # Without a swing, only the offset speaks, and a capacitive VT does not pass that on.
    if sizes[0] > 0.1 and swing(amps[None], seconds, hz) < LEAST_SWING * amps.std():
        return 0.0, math.inf
    return float(sizes[0]), float(error)
