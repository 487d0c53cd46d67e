"""The usual size of a stream's channels, and the frequency of its waveforms."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.cycles import LINE_FREQUENCIES_HZ
from recorder.core.block import Block
from recorder.dsp.arrays import Floats
from recorder.dsp.frequency import window_frequency
from recorder.dsp.phasor import fit_sine
from recorder.dsp.rms import window_rms
from recorder.offline.discover.findings import Level

#: Whole cycles at both 50 and 60 Hz; and at a railway's 16.7 Hz.
_WINDOW_S, _SLOW_WINDOW_S = 0.1, 0.3
_KEPT_S = 3
_MOST_KEPT = 2**19  # values of one stream
#: A channel is energised if the fundamental has this share of its power.
_LEAST_SHARE = 0.5


class Sampler:
    """Keeps the first seconds of a stream."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self._rows = 0

    def feed(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            if self.blocks and block.stream is not self.blocks[0].stream:
                self.blocks, self._rows = [], 0
            assert block.grid is not None
            most = _MOST_KEPT // max(len(block.stream.analog), 1)
            room = min(int(_KEPT_S * block.grid.rate_hz) + 1, most) - self._rows
            if room > 0:
                self.blocks.append(block.cut(block.index, block.index + room))
                self._rows += len(self.blocks[-1])

    def values(self) -> Floats:
        """Return a row for each sample, with NaN where there is no value."""
        return self.blocks[0].stream.to_values(np.vstack([block.raw for block in self.blocks]))

    def waveforms(self, window_s: float = _WINDOW_S) -> tuple[list[Level], float | None]:
        """Return each channel's level, and the frequency if any is energised."""
        first, values = self.blocks[0], self.values()
        assert first.grid is not None
        rate_hz, channels = float(first.grid.rate_hz), first.stream.analog
        length = min(round(window_s * rate_hz), len(values))
        windows = values[: len(values) // length * length].reshape(-1, length, len(channels))
        window = _normal_window(
            windows, np.array([channel.unit != "V" for channel in channels]), rate_hz
        )
        measured = [_measure(wave, rate_hz) for wave in window.T]
        frequencies_hz = [hertz for _, hertz in measured if hertz]
        frequency_hz = float(np.median(frequencies_hz)) if frequencies_hz else None
        if frequency_hz and frequency_hz < 30 and window_s == _WINDOW_S:
            return self.waveforms(_SLOW_WINDOW_S)
        pairs = zip(channels, measured, strict=True)
        return [Level(c, rms, hertz is not None) for c, (rms, hertz) in pairs], frequency_hz


def _normal_window(windows: Floats, currents: NDArray[np.bool_], rate_hz: float) -> Floats:
    """Return a window with neither a fault nor the dead line after it: a capture may have both."""
    holes = np.isnan(windows).mean(axis=(1, 2))
    windows = windows[holes <= np.median(holes)]
    squares = (np.nan_to_num(windows) ** 2).mean(axis=1)
    shares = squares / np.maximum(squares.max(axis=0), 1e-30)
    # A fault raises currents and lowers voltages.
    stress = shares @ np.where(currents, 1, -1)
    lead = int((squares.max(axis=0) * (currents if currents.any() else 1)).argmax())
    live = [n for n, window in enumerate(windows) if _measure(window[:, lead], rate_hz)[1]]
    ranked = sorted(live or range(len(windows)), key=stress.__getitem__)
    normal: Floats = windows[ranked[(len(ranked) - 1) // 8]]
    return normal


def _measure(wave: Floats, rate_hz: float) -> tuple[float | None, float | None]:
    """Return the RMS, and the frequency if it is a line's."""
    if np.isnan(wave).mean() >= 0.5:
        return None, None
    seconds = np.arange(len(wave)) / rate_hz
    hertz = window_frequency(wave, seconds)
    if 10 <= hertz <= 1000 and (fit := fit_sine(wave, seconds, hertz)).explained > _LEAST_SHARE:
        return float(fit.mean_square**0.5), hertz
    return float(window_rms(wave[~np.isnan(wave)])), None


def nominal(measured_hz: float | None) -> float | None:
    """Return the line frequency that a measured one is near."""
    near = (hz for hz in LINE_FREQUENCIES_HZ if abs((measured_hz or 0) / hz - 1) < 0.08)
    return next(near, None)
