"""Finding the swing in a whole record of a slow signal, and the modes that it is made of.

1. Jumps, such as steps and faults, cut the signal into smooth stretches. Wild samples are dropped.
2. A wavelet transform, with a Hann window of three cycles, gives the frequencies worth a fit and
   the time at which each is strongest.
3. There `modes.fit_modes` fits block means, at about 12 a cycle and for at most 30 cycles, so its
   cost does not grow with the record. The swing's start and end are moved to where the fit is best.
4. A mode counts if it lasts 1.75 cycles and stands out from the noise near its own frequency.

Times are in samples, and frequencies in cycles a sample.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from recorder.dsp.arrays import Floats
from recorder.dsp.modes import Fit, best_start, fit_modes

_JUMP, _BLOCK, _LONGEST_WILD = 7, 16, 5
_PER_CYCLE, _MOST_CYCLES, _LEAST_CYCLES, _MOST_DAMPING = 12, 30, 1.75, 0.3
_MOST_TRIALS, _LEAST_PROMINENCE = 4, 7
#: A mode's energy over the variance of the noise near it.
_LEAST_CLARITY = 100
#: A damping that is less certain than this belongs to no mode, but to the corner of a ramp.
_MOST_SPREAD = 0.05
_STRIDE = 2


@dataclass(frozen=True)
class Mode:
    """`amplitude` is the greatest from `start` to `end`. `spread` is one standard deviation of
    `damping`, and `middle` is the level that it swings about, at even steps from start to end."""

    frequency: float
    damping: float
    spread: float
    amplitude: float
    energy: float
    start: float
    end: float
    middle: Floats


@dataclass(frozen=True)
class _Band:
    """The amplitude near one frequency, every `step` samples, and how far it is above the noise."""

    frequency: float
    step: int
    amplitudes: Floats
    prominence: float
    #: Whether there is a time when the band is far quieter, as there is not in steady noise.
    rests: bool

    @property
    def energy(self) -> float:
        return float(self.amplitudes @ self.amplitudes) * self.step / 2


class SwingSearch:
    """The cheap steps are done at once, so that many signals can be ranked before any is fitted."""

    def __init__(self, samples: Floats, lowest: float, least_amplitude: float) -> None:
        self._least = least_amplitude
        self._bands: list[_Band] = []
        known = samples[~np.isnan(samples)]
        if len(known) >= _BLOCK and np.ptp(known) > least_amplitude:
            self._samples, self._cuts, smooth = _without_jumps(samples - known[0])
            self._level = known[0]
            bands = _peaks(_transform(smooth, max(lowest, 1 / len(samples))), least_amplitude)
            self._bands = sorted(bands, key=lambda band: -band.energy)[:_MOST_TRIALS]

    @property
    def promise(self) -> float:
        """A rough amplitude, which counts for less where it is near the noise; 0 for none."""
        sizes = (b.amplitudes.max() * min(b.prominence / 30, 1) ** 4 for b in self._bands)
        return float(max(sizes, default=0))

    def modes(self) -> list[Mode]:
        """Return the modes, the one with the most energy first."""
        fitted: list[tuple[float, Mode]] = []
        enough = 0.0
        for band in self._bands:
            if band.energy > enough and (modes := self._fitted(band)):
                enough = max(enough, band.energy / 4)
                fitted += [(abs(np.log(each.frequency / band.frequency)), each) for each in modes]
        # A mode that several fits found is taken from one whose span was chosen for it.
        found: list[Mode] = []
        for _, mode in sorted(fitted, key=lambda pair: (pair[0] > 0.3, -pair[1].energy)):
            if all(abs(mode.frequency / other.frequency - 1) > 0.1 for other in found):
                found.append(mode)
        return sorted(found, key=lambda mode: -mode.energy)

    def _fitted(self, band: _Band) -> list[Mode]:
        first, last, start, end = self._span(band)
        size = max(int(1 / band.frequency / _PER_CYCLE), 1)
        means = _block_means(self._samples[first:last], size)
        period = 1 / band.frequency / size
        start, end = (start - first) // size, min((end - first) // size, len(means))
        for attempt in range(3):
            present = np.count_nonzero(~np.isnan(means[start:end]))
            if present < max(_LEAST_CYCLES * period * 0.8, 12):
                return []
            degree = min(2 + int((end - start) / period / 5), 6)
            fit = fit_modes(means[start:end], 2 * np.pi / period, degree)
            if attempt == 2 or _clarities(fit).max() < _LEAST_CLARITY / 10:
                break
            moved = _edges(means, fit, degree, start, end, period)
            if moved[0] == start and abs(moved[1] - end) < period:
                break
            start, end = moved
        # Slow noise passes for a few cycles of a swing now and then.
        doubtful = not band.rests and end - start < 10 * period
        modes = [
            _mode(fit, int(n), first + start * size, size, self._level)
            for n in np.flatnonzero(_clarities(fit) > _LEAST_CLARITY * (10 if doubtful else 1))
        ]
        # Block means fold a much faster mode down, so such a one is left to its own band.
        return [
            mode
            for mode in modes
            if mode.amplitude > self._least
            and mode.spread < _MOST_SPREAD
            and mode.frequency < 2.5 * band.frequency
        ]

    def _span(self, band: _Band) -> tuple[int, int, int, int]:
        """Return the smooth stretch with the most swing, and a first guess at the swing's part."""
        period, amplitudes = 1 / band.frequency, band.amplitudes
        places = np.minimum(-(-self._cuts // band.step), len(amplitudes))
        energies = np.diff(np.r_[0, np.cumsum(amplitudes**2)][places], axis=1)[:, 0]
        best = (energies * (np.diff(self._cuts)[:, 0] > _LEAST_CYCLES * period)).argmax()
        (first, last), (low, high) = self._cuts[best], places[best]
        if high <= low:
            return 0, 0, 0, 0
        ours = amplitudes[low:high]
        peak = int(ours.argmax())
        rise = np.flatnonzero(ours[:peak] < ours[peak] / 2).max(initial=0)
        quiet = max(0.03, min(2 / band.prominence, 0.2)) * ours[peak]
        fall = peak + np.flatnonzero(ours[peak:] < quiet).min(initial=len(ours) - peak)
        start = (low + rise) * band.step + 0.75 * period
        end = min(max((low + fall) * band.step + period, start + 6 * period), last)
        start = max(min(start, end - 4 * period), first, (low + peak) * band.step - 20 * period)
        end = min(end, start + _MOST_CYCLES * period)
        reach = int(_MOST_CYCLES * period)
        return max(first, int(start) - reach), min(last, int(end) + reach), int(start), int(end)


def _edges(
    means: Floats, fit: Fit, degree: int, start: int, end: int, period: float
) -> tuple[int, int]:
    """Return where the fitted poles begin to hold and, if the swing stops short, cease to."""
    poles, least = fit.poles[fit.poles.imag > -fit.poles.real], int(_LEAST_CYCLES * period)
    if not len(poles) or end - start <= least:
        return start, end
    strongest = np.abs(fit.parts[_clarities(fit).argmax()])
    low = max(start - int((3 if strongest[0] > 2 * strongest[-1] else 10) * period), 0)
    latest = min(start + int(3 * period), end - least)
    start = low + best_start(means[low:end], poles, degree, latest - low)
    if strongest[-1] > 0.05 * strongest.max():
        high = min(end + int(3 * period), len(means))
        latest = min(high - start - least, int(10 * period))
        end = high - best_start(means[start:high][::-1], -poles.conj(), degree, latest)
    return start, end


def _clarities(fit: Fit) -> Floats:
    """Return each pole's energy after its first half cycle over the noise, or 0 if no swing."""
    found, whole = np.zeros(len(fit.poles)), fit.parts.real.sum(axis=0) + fit.trend
    for n, (pole, part) in enumerate(zip(fit.poles, fit.parts, strict=True)):
        cycles = pole.imag * len(part) / (2 * np.pi)
        if cycles >= _LEAST_CYCLES and abs(pole.real) < _MOST_DAMPING * abs(pole):
            order, period = -1 if pole.real > 0 else 1, 2 * np.pi / pole.imag
            tail = np.where(fit.residual == 0, 0, part.real)[::order][int(period / 2) :]
            # Poles can cancel each other to make a corner. Then the signal itself soon lies still.
            later = slice(int(1.25 * period), int(2.75 * period) + 2)
            if _unrest(whole[::order][later]) > 0.4 * _unrest(part.real[::order][later]):
                found[n] = tail @ tail / (fit.noise_near(pole.imag) + 1e-300)
    return found


def _unrest(samples: Floats) -> float:
    """Return the RMS distance from the nearest straight line."""
    places = np.linspace(-1, 1, len(samples))
    return float(np.std(samples - places * (places @ samples) / (places @ places)))


def _mode(fit: Fit, n: int, start: int, size: int, level: float) -> Mode:
    pole, part = fit.poles[n] / size, fit.parts[n]
    # A mean of `size` samples of exp(s * n) is this many times the first of them.
    gain = abs(np.exp(pole * np.arange(size)).mean())
    length = len(part) * size - 1
    amplitude = abs(part[0]) / gain * np.exp(max(pole.real * length, 0))
    spread = fit.spreads[n] * np.sqrt(fit.noise_near(fit.poles[n].imag)) / abs(fit.poles[n])
    slow = fit.parts[fit.poles.imag < np.abs(fit.poles.real)].real.sum(axis=0)
    return Mode(
        float(pole.imag / (2 * np.pi)),
        float(-pole.real / abs(pole)),
        float(spread),
        float(amplitude),
        float(part.real @ part.real * size / gain**2),
        start,
        start + length,
        fit.trend + slow + level,
    )


def _block_means(samples: Floats, size: int) -> Floats:
    """Return the means of blocks. Missing samples are interpolated where half a block is there."""
    known, count = ~np.isnan(samples), len(samples) // size
    if not known.any():
        return np.full(count, np.nan)
    filled = np.interp(np.arange(count * size), np.flatnonzero(known), samples[known])
    present = known[: count * size].reshape(count, size).mean(axis=1)
    return np.where(present > 0.5, filled.reshape(count, size).mean(axis=1), np.nan)


def _without_jumps(samples: Floats) -> tuple[Floats, np.ndarray, Floats]:
    """Return the samples less wild ones, the smooth stretches, and the signal without its jumps.

    A jump is a second difference far above those around it, and above the signal's resolution.
    """
    count, places = len(samples), np.flatnonzero(~np.isnan(samples))
    changes = np.diff(samples[places]) / np.diff(places)
    slope = np.median(changes)
    bends = np.abs(np.diff(changes)) * 2 / (places[2:] - places[:-2])
    blocks = np.sort(np.pad(bends, (0, -len(bends) % _BLOCK), "reflect").reshape(-1, _BLOCK))
    usual = np.pad(blocks[:, _BLOCK * 5 // 8], 1, "edge")
    usual = np.maximum(np.maximum(usual[:-2], usual[2:]), usual[1:-1])
    steps = np.sort(np.abs(changes[changes != 0]))
    resolution = steps[len(steps) // 10] if len(steps) > 20 else 0
    limits = np.maximum(_JUMP * np.repeat(usual, _BLOCK)[: len(bends)], 2.5 * resolution)
    jumps = np.flatnonzero(bends > np.maximum(limits, 1e-3 * steps[-1])) + 1
    cleaned, edges = samples.copy(), [0]
    apart = np.diff(jumps, prepend=-count, append=2 * count) > 2
    for low, high in zip(jumps[apart[:-1]], jumps[apart[1:]], strict=True):
        across = changes[low:high].sum() - (high - low) * (changes[low - 1] + changes[high]) / 2
        if not 1 < high - low <= _LONGEST_WILD or abs(across) > limits[low - 1]:
            edges += [places[low] + 1, places[high]]
        cleaned[places[low] + 1 : places[high]] = np.nan
        changes[low:high] = slope
    smooth = np.r_[0, np.cumsum((changes - slope) * np.diff(places))]
    cuts = np.reshape([*edges, count], (-1, 2))
    return cleaned, cuts, np.interp(np.arange(count), places, smooth)


@cache
def _wavelets(periods: tuple[float, ...]) -> Floats:
    """Return a cosine column for each period and then a sine column, all blind to a parabola."""
    half = int(1.5 * max(periods))
    places = np.arange(-half, half + 1)
    cycles = places[:, None] / np.array(periods)
    windows = np.where(np.abs(cycles) < 1.5, np.cos(np.pi * cycles / 3) ** 2, 0)
    waves = np.exp(2j * np.pi * cycles)
    for n, window in enumerate(windows.T):
        curve = np.polyfit(places, waves[:, n], 2, w=np.sqrt(window))
        waves[:, n] = (waves[:, n] - np.polyval(curve, places)) * 2 * window / window.sum()
    return np.hstack([waves.real, waves.imag])


def _transform(smooth: Floats, lowest: float) -> list[tuple[float, int, Floats]]:
    """Return the frequency, the step and the amplitudes of three bands an octave, falling."""
    found, size, powers = [], 1, range(-4, 3)
    while len(smooth) >= 6 and 1 / (6 * size) > lowest:
        periods = tuple(6 * 2 ** (n / 3) for n in powers)
        wavelets = _wavelets(periods)
        padded = np.pad(smooth, len(wavelets) // 2, "reflect", reflect_type="odd")
        rows = sliding_window_view(padded, len(wavelets))
        both = (np.ascontiguousarray(rows[::_STRIDE]) @ wavelets).T ** 2
        amplitudes = np.sqrt(both[: len(periods)] + both[len(periods) :])
        found += [(1 / (p * size), size * _STRIDE, amplitudes[n]) for n, p in enumerate(periods)]
        smooth, size, powers = (smooth[:-1:2] + smooth[1::2]) / 2, 2 * size, range(3)
    return found


def _peaks(bands: list[tuple[float, int, Floats]], least_amplitude: float) -> list[_Band]:
    """Return the bands that are stronger than both neighbours, and than the noise.

    Strength is energy, or else amplitude times frequency, in which a slow change hides no swing.
    The noise is a band's lower quartile, or that of bands either side if the swing never rests.
    """
    peaks = np.array([amplitudes.max() for _, _, amplitudes in bands])
    strengths = np.array(
        [
            (step * each @ each, hz * peak)
            for (hz, step, each), peak in zip(bands, peaks, strict=True)
        ]
    ).reshape(-1, 2)
    tops = ((strengths[1:-1] >= strengths[:-2]) & (strengths[1:-1] > strengths[2:])).any(axis=1)
    found = []
    for n in map(int, np.flatnonzero(tops & (peaks[1:-1] > least_amplitude / 4)) + 1):
        lower = n + 3 if n + 3 < len(bands) else max(n - 5, 0)
        three = (bands[each][2] for each in (n, lower, n - 5 if n >= 5 else lower))
        own, below, above = (np.partition(each, len(each) // 4)[len(each) // 4] for each in three)
        ratios = peaks[n] / np.maximum([min(own, np.sqrt(below * above)), own], 1e-6 * peaks[n])
        if ratios[0] > _LEAST_PROMINENCE:
            found.append(_Band(*bands[n], ratios[0], ratios[1] > 2 * _LEAST_PROMINENCE))
    return found
