"""Damped sines fitted to a signal: y[n] = trend[n] + sum(Re(c * exp(s * n))).

A pole s = -sigma + j * omega is per sample, and its damping ratio is sigma / |s|.

1. The matrix pencil gives first values (Hua and Sarkar, 1990). With V the leading right singular
   vectors of the signal's Hankel matrix, exp(s) are the eigenvalues of pinv(V[:-1]) @ V[1:].
2. Least squares moves the poles, with c and the polynomial trend solved for at each step (variable
   projection; Golub and Pereyra, 1973). This uses only the samples that are there.
3. Poles that explain no more than noise would are dropped.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import legvander

from recorder.dsp.arrays import Floats, Phasors

_WIDEST_PENCIL, _MOST_ORDER, _MOST_POLES, _MOST_STEPS = 48, 10, 4, 12
#: A pole is kept if it explains this many times the variance of what is left.
_WORTH = 20
#: Poles whose parts hold this many times the energy of their sum only cancel each other.
_CANCELLING = 3
_LARGEST_EXPONENT = 40


@dataclass(frozen=True)
class Fit:
    """`parts` has a row for each pole, whose real part is its share of the signal.

    `spreads` are the standard deviations of each sigma, for white noise of variance 1.
    `residual` is 0 where a sample is missing.
    """

    poles: Phasors
    parts: Phasors
    trend: Floats
    residual: Floats
    spreads: Floats

    def noise_near(self, omega: float) -> float:
        """Return the variance of white noise as strong as the residual is around a frequency."""
        count = len(self.residual)
        power = np.abs(np.fft.rfft(self.residual)) ** 2 / count
        centre = omega * count / (2 * np.pi)
        near = power[max(int(centre / 2), 1) : int(1.5 * centre) + 4]
        # Each pole has taken the noise out of about two of these lines.
        taken = 2 * np.count_nonzero(self.poles.imag < 1.5 * omega) + 1
        # A fit also takes up a random walk's slow part, so that is told from the walk's steps.
        steps = np.diff(self.residual)
        walk = (steps @ steps + 2 * steps[1:] @ steps[:-1]) / count / omega**2
        return float(max(near.sum() / max(len(near) - taken, 0.5), walk))


def fit_modes(samples: Floats, omega: float, degree: int) -> Fit:
    """Fit a trend of some degree and up to four poles. One starts near `omega`, per sample."""
    at = np.flatnonzero(~np.isnan(samples))
    trend = legvander(np.linspace(-1, 1, len(samples)), degree)
    plain = np.linalg.qr(trend[at])[0]
    problem = _Problem(at, plain, samples[at] - plain @ (plain.T @ samples[at]))
    poles = _pencil(samples)
    if not (np.abs(poles.imag / omega - 1) < 0.3).any():
        poles = np.append(poles, omega * (1j - 0.05))
    while len(poles) > min(_MOST_POLES, max(len(at) // 10, 1)):
        poles = np.delete(poles, problem.losses(poles).argmin())
    while True:
        poles, error = problem.refined(poles)
        if len(poles) == 1:
            break
        losses, shares = problem.losses(poles), problem.parts(poles, at).real
        cancel = (shares**2).sum() > _CANCELLING * (problem.values**2).sum()
        if losses.min() > _WORTH * error / max(len(at) - 4 * len(poles) - degree, 1) and not cancel:
            break
        poles = np.delete(poles, losses.argmin())
    parts = problem.parts(poles, np.arange(len(samples)))
    rest = samples - parts.real.sum(axis=0)
    slow = trend @ np.linalg.lstsq(trend[at], rest[at], rcond=None)[0]
    return Fit(poles, parts, slow, np.nan_to_num(rest - slow), problem.spreads(poles))


def best_start(samples: Floats, poles: Phasors, degree: int, latest: int) -> int:
    """Return the sample, up to `latest`, at which a slow curve gives way to these poles.

    It is the change point with the least sum of both sides' squared errors.
    """
    known, places = ~np.isnan(samples), np.linspace(-1, 1, len(samples))
    values = np.where(known, samples - np.nanmean(samples), 0)
    waves = _waves(poles, np.arange(len(samples)) - latest)
    after = np.hstack([legvander(places, degree), waves.real, waves.imag]) * known[:, None]
    before = np.asarray(legvander(places, 2) * known[:, None], np.float64)
    explained = _explained(after[::-1], values[::-1], len(samples) - latest - 1)[::-1]
    explained[1:] += _explained(before[:latest], values[:latest], 0)
    # A curve fits any few samples, so a start has to be clearly better than none.
    explained[0] += _WORTH * max(values @ values - explained.max(), 0) / known.sum()
    return int(explained.argmax())


def _explained(columns: Floats, values: Floats, first: int) -> Floats:
    """Return the energy that least squares explains in rows 0 to n, for each n from `first`."""
    head, rest = columns[:first], columns[first:]
    grams = head.T @ head + np.cumsum(rest[:, :, None] * rest[:, None], axis=0)
    sums = values[:first] @ head + np.cumsum(rest * values[first:, None], axis=0)
    return np.asarray((sums * _solve(grams, sums)).sum(axis=1))


def _solve(gram: Floats, sums: Floats, ridge: float = 1e-11) -> Floats:
    """Solve normal equations, also where columns are zero or alike."""
    diagonal = ridge * np.einsum("...ii->...i", gram) + 1e-200
    padded = gram + diagonal[..., None] * np.eye(gram.shape[-1])
    return np.asarray(np.linalg.solve(padded, sums[..., None])[..., 0])


def _waves(poles: Phasors, at: np.ndarray) -> Phasors:
    exponents = at[:, None] * poles
    return np.asarray(np.exp(np.minimum(exponents.real, _LARGEST_EXPONENT) + 1j * exponents.imag))


def _pencil(samples: Floats) -> Phasors:
    """Return the poles that a trend cannot stand for, one of each conjugate pair."""
    places, known = np.arange(len(samples)), ~np.isnan(samples)
    width = min(len(samples) // 3, _WIDEST_PENCIL)
    filled = np.interp(places, places[known], samples[known])
    rows = sliding_window_view(filled - filled.mean(), width + 1)
    whole = sliding_window_view(known, width + 1).all(axis=1)
    rows = rows[whole] if whole.mean() > 0.7 else rows
    energies, vectors = np.linalg.eigh(rows.T @ rows)
    order = int((energies > max(5 * np.median(energies), 1e-7 * energies[-1])).sum())
    leading = vectors[:, -max(min(order, _MOST_ORDER, width - 1), 2) :]
    roots = np.linalg.eigvals(np.linalg.lstsq(leading[:-1], leading[1:], rcond=None)[0])
    poles = np.log(roots[(roots.imag >= 0) & (np.abs(roots) > 0.2)].astype(complex))
    keep = (np.abs(poles) * len(samples) > 3) & (poles.real * len(samples) < 20) & (poles.imag < 3)
    return np.asarray(poles[keep])


@dataclass(frozen=True)
class _Problem:
    """The samples that are there, less their part along the trend's orthonormal columns."""

    at: np.ndarray
    trend: Floats
    values: Floats

    def _without_trend(self, waves: Phasors) -> Floats:
        columns = np.hstack([waves.real, -waves.imag])
        return np.asarray(columns - self.trend @ (self.trend.T @ columns))

    def _solved(self, poles: Phasors) -> tuple[Floats, Phasors, Floats]:
        """Return the columns, each pole's c, and the residual."""
        columns = self._without_trend(_waves(poles, self.at))
        weights = _solve(columns.T @ columns, self.values @ columns)
        sizes = weights[: len(poles)] + 1j * weights[len(poles) :]
        return columns, sizes, self.values - columns @ weights

    def parts(self, poles: Phasors, at: np.ndarray) -> Phasors:
        return np.asarray((_waves(poles, at) * self._solved(poles)[1]).T)

    def losses(self, poles: Phasors) -> Floats:
        """Return how much the squared error grows without each pole."""
        errors = [self._solved(np.delete(poles, n))[2] for n in range(len(poles))]
        return np.asarray(np.square(errors).sum(axis=1) - np.square(self._solved(poles)[2]).sum())

    def _jacobian(self, poles: Phasors, columns: Floats, sizes: Phasors) -> Floats:
        """Return the derivatives by each pole's two parts, and then by those of each c."""
        slopes = self._without_trend(_waves(poles, self.at) * sizes * self.at[:, None])
        return np.hstack([slopes, columns])

    def refined(self, poles: Phasors) -> tuple[Phasors, float]:
        """Return better poles and their squared error, by Levenberg and Marquardt's steps."""
        count, ridge = len(poles), 1e-4
        columns, sizes, residual = self._solved(poles)
        for _ in range(_MOST_STEPS):
            slopes = self._jacobian(poles, columns, sizes)
            step = _solve(slopes.T @ slopes, residual @ slopes, ridge)
            moved = poles + step[:count] + 1j * step[count : 2 * count]
            moved = moved.real.clip(-2, 2) + 1j * np.abs(np.angle(np.exp(1j * moved.imag)))
            trial = self._solved(moved)
            gain = 1 - trial[2] @ trial[2] / (residual @ residual + 1e-300)
            if gain > 0:
                poles, (columns, sizes, residual) = moved, trial
            if abs(gain) < 0.1 / len(self.at):
                break
            ridge *= 0.1 if gain > 0 else 30
        return poles, float(residual @ residual)

    def spreads(self, poles: Phasors) -> Floats:
        slopes = self._jacobian(poles, *self._solved(poles)[:2])
        inverse = _solve(slopes.T @ slopes, np.eye(slopes.shape[1])[: len(poles)])
        return np.asarray(np.sqrt(np.abs(inverse.diagonal())))
