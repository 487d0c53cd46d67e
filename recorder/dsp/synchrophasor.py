"""Synchrophasors, frequency and its rate of change, at single instants (IEC/IEEE 60255-118-1).

The standard's reference estimator turns the samples back at the nominal frequency, and averages
them with a window w that is centred on the instant. The same sum with the window's derivatives
gives the derivatives of that average, so nothing is computed between reports:

    z(k) = sqrt(2) * sum(x(t) * (-1)^k * w(k)(t) * exp(-2j * pi * f0 * t)),  k = 0, 1, 2

The windows differ from the standard's examples in having two continuous derivatives.
"""

from dataclasses import dataclass

import numpy as np

from recorder.dsp.arrays import Floats, Phasors
from recorder.dsp.phasor import LEAST_FUNDAMENTAL

#: The rows of `weights`: z, z', z'' and the samples' mean, each real and then imaginary.
ROWS, MEAN_ROW = 8, 6

#: M class: a window's length in reporting periods, and its gain at 0, 1, 2... cycles a window. The
#: gains are a minimax fit that is flat to a fifth of the reporting rate (WIDE) or a tenth (NARROW),
#: and closed from half of it. The window and its curvature are zero at both ends.
_WIDE = 13, (1.0, 1.0007538, 0.9997334, 0.9803342, 0.7494594, 0.3130447, 0.0417278, -0.0032122)
_NARROW = 11, (1.0, 1.000134, 0.9464756, 0.6466594, 0.2190821, 0.0185788, -0.0001855)
#: The standard asks for 5 Hz either side at most, which is a tenth of this rate.
_NARROW_FROM_HZ = 50
#: It sets no limits for slower reports. They are a selection of those at this rate.
_SLOWEST_HZ = 10
#: The share of the droop that is taken out with z'', which quickens the answer to a step. All of it
#: would give an undershoot of 4 % ahead of the step, which is most of the load before a fault.
_SHARPENED = 0.2
#: The gain is made good this far from the nominal frequency, as a share of it.
_FURTHEST = 0.1
#: A variance below this share of the mean square is rounding: the samples are constant.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Window:
    """A sum of cosines with these `gains`, or without any a cubic B-spline."""

    length_s: float
    gains: tuple[float, ...] = ()

    @property
    def droop_s2(self) -> float:
        """Half the B-spline's variance, by which z'' shows in z. A sum of cosines is flat."""
        return 0.0 if self.gains else self.length_s**2 / 96

    def shapes(self, place: Floats) -> Floats:
        """Return w, w' and w'', each to any scale, at places from -1/2 to 1/2."""
        if self.gains:
            orders = np.arange(len(self.gains))
            sizes = np.where(orders, 2, 1) * self.gains
            angles = 2 * np.pi * orders[:, None] * place
            cos = np.cos(angles)
            return np.array([sizes @ cos, sizes * orders @ np.sin(angles), sizes * orders**2 @ cos])
        outer, inner = ((edge - 4 * np.abs(place)).clip(0) for edge in (2, 1))
        slope = np.sign(place) * (outer**2 - 4 * inner**2)
        return np.array([outer**3 - 4 * inner**3, slope, outer - 4 * inner])


def protection_window(nominal_hz: float) -> Window:
    """Return the window of P class: four averages of one cycle, one after the other.

    Its gain sinc(f / f0)^4 has a fourfold zero at each harmonic. It is the standard's
    triangle, applied twice.
    """
    return Window(4 / nominal_hz)


def measurement_window(nominal_hz: float, reports_hz: float) -> Window:
    """Return the window of M class: a low-pass filter made by frequency sampling."""
    rate_hz = max(min(reports_hz, nominal_hz), min(_SLOWEST_HZ, nominal_hz))
    periods, gains = _NARROW if rate_hz >= _NARROW_FROM_HZ else _WIDE
    return Window(periods / rate_hz, gains)


def weights(window: Window, seconds: Floats, nominal_hz: float) -> Floats:
    """Return the `ROWS` rows of weights for samples at these times, which need not be even.

    The sums G x are not quite the integrals that they stand for. So they are mixed, as
    (G H)^-1 G, to be exact for every wave x = H c whose phasor is a quadratic in time.
    """
    place = seconds / window.length_s
    shapes = window.shapes(place) * np.gradient(place) * (np.abs(place) < 0.5)
    angles = 2 * np.pi * nominal_hz * seconds
    carriers = 2**0.5 * np.array([np.cos(angles), -np.sin(angles)])
    sums = (shapes[:, None] * carriers).reshape(6, -1)
    waves = (np.array([place**0, place, place**2 / 2])[:, None] * carriers).reshape(6, -1)
    taylor = np.linalg.solve(sums @ waves.T, sums)
    mean = shapes[0] / shapes[0].sum()
    taylor[:2] += (mean @ place**2 / 2) * taylor[4:]
    return np.vstack([taylor / window.length_s ** np.repeat([0, 1, 2], 2)[:, None], mean, 0 * mean])


def phasors(z: Phasors, window: Window, later_s: Floats | float, nominal_hz: float) -> Phasors:
    """Return the phasors a moment after the window's centre. `z` begins with z, z' and z''.

    X = (z + z' d + z'' d^2 / 2) * exp(2j * pi * f0 * d), by Taylor's series. Its angle is that of a
    cosine which peaks at that moment. A B-spline's gain exp(-droop * w^2) is made good, at each
    channel's own speed w = Im(z' / z).
    """
    moved = z[0] + z[1] * later_s + z[2] * (later_s**2 / 2 - _SHARPENED * window.droop_s2)
    if window.droop_s2:
        with np.errstate(all="ignore"):
            squared = np.fmin((z[1] / z[0]).imag ** 2, (2 * np.pi * _FURTHEST * nominal_hz) ** 2)
        moved *= np.exp((1 - _SHARPENED) * window.droop_s2 * squared)
    return np.asarray(np.exp(2j * np.pi * nominal_hz * later_s) * moved)


def frequency(z: Phasors, mean: Floats, mean_square: Floats) -> tuple[Floats, Floats]:
    """Return the deviation from nominal in Hz and its rate in Hz/s, or NaN on a dead line.

    `z` is (3, phases, instants), and `mean` the mean of each phase's samples. `mean_square` is
    summed over the phases. The phases' speeds Im(z' / z) are averaged with weights |z|^2:

        w = Im(S1) / S0,  w' = (Im(S2) - 2 w Re(S1)) / S0,  with Sk = sum(conj(z) * z(k))

    On balanced phases that is the speed of the positive sequence. It holds too with a phase open,
    or with the phases in the other order.
    """
    s0, s1, s2 = (z[0].conj() * z).sum(axis=1)
    variance = mean_square - (mean * mean).sum(axis=0)
    is_live = (s0.real > LEAST_FUNDAMENTAL * variance) & (variance > _ROUNDING * mean_square)
    power = np.where(is_live, s0.real, np.nan)
    speed = s1.imag / power
    return speed / (2 * np.pi), (s2.imag - 2 * speed * s1.real) / (2 * np.pi * power)
