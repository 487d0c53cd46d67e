"""The reactance that a long arc seems to have, and how far it moves a distance from one end.

An arc cools at each zero of its current and heats up again afterwards. Its voltage is therefore
higher in the first half of each half cycle, and its fundamental leads the current by several
degrees. A phasor method takes that for more line. But a resistance, however it varies, has no
voltage when it has no current. At that instant, with the odd harmonics included,

    v = m (R i + L di/dt)

holds for the faulted loop. The harmonics of the fault's current are taken as the residual's.
"""

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.location.stage import Stage, Window
from recorder.analysis.location.takagi import Loop

_ORDERS = np.array([3, 5, 7])
_CYCLES = 1.5
#: An arc's third harmonic against its fundamental. A square wave's is a third.
_THIRD = (0.08, 0.4)
#: Below this share of the line's drop, the harmonics at the fault are mostly the line's ringing.
_LEAST_VOLTS = 0.1
_ANGLES = np.radians(np.linspace(-20, 20, 161))


def arc_shift(
    line: Line, phase: int, stage: Stage, window: Window, loop: Loop, share: float
) -> float:
    """Return what to add to an earth fault's `share`, or 0 if the window shows no arc."""
    drop = complex(line.z1 * loop.amps[0])
    across = complex(loop.volts[0]) - share * drop
    if stage.samples is None or abs(across) < _LEAST_VOLTS * abs(drop):
        return 0.0
    times, values = stage.samples
    rows = np.abs(times - window.time) <= _CYCLES / 2 / stage.hz
    orders = _ORDERS[rows.sum() >= 3 * _ORDERS * _CYCLES]
    if not len(orders) or np.ptp(times[rows]) * stage.hz < 1.2:
        return 0.0
    turning = np.exp(2j * np.pi * stage.hz * np.outer(times[rows], [1, *orders]))
    ramp = (times[rows] - window.time) * stage.hz
    # The fundamental may grow or shrink, and an offset decay.
    waves = np.column_stack([turning, turning[:, 0] * ramp])
    basis = np.column_stack([waves.real, -waves.imag, np.vander(ramp, 3)])
    fitted = np.linalg.lstsq(basis, values[:, rows].T, rcond=None)[0] / 2**0.5
    count = waves.shape[1]
    harmonics = (fitted[:count] + 1j * fitted[count : 2 * count])[1:-1]

    residual, whole = harmonics[:, :3].mean(axis=1), complex(window.amps.mean())
    z1, z0 = (z.real + 1j * orders * z.imag for z in (line.z1, line.z0))
    drops = z1 * harmonics[:, phase] + (z0 - z1) * residual
    volts = harmonics[:, 3 + phase] - min(max(share, 0), 1) * drops
    if not (whole and _THIRD[0] < abs(volts[0] / across) < _THIRD[1]):
        return 0.0
    # The method has put the fault's current in phase with `across`, so its zero is near here.
    unit = across / abs(across)
    around = (1j / unit * np.exp(1j * _ANGLES))[:, None] ** np.r_[1, orders]
    zero = around[np.abs((around @ np.r_[unit, residual / whole * unit]).real).argmin()]
    of_line = float((zero @ np.r_[drop, drops]).real)
    if abs(of_line) < 0.3 * abs(drop):
        return 0.0
    return float((zero @ np.r_[across, volts]).real) / of_line
