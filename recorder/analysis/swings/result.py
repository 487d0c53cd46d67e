"""What a phasor record shows, as data and in words. docs/swings.md describes each field."""

from dataclasses import dataclass

import numpy as np

from recorder.dsp.arrays import Floats

#: A damping ratio nearer to 0 than this is that of a steady swing.
_STEADY = 0.003
_PREFIXES = ((1e9, "G"), (1e6, "M"), (1e3, "k"), (1.0, ""), (1e-3, "m"))


@dataclass(frozen=True)
class OtherMode:
    frequency: float
    damping: float
    amplitude: float


@dataclass(frozen=True)
class Oscillation:
    frequency: float
    damping: float
    amplitude: float
    channel: str
    unit: str
    start: float
    end: float
    damping_uncertainty: float
    level: tuple[float, ...]
    other_modes: tuple[OtherMode, ...] = ()

    def envelope(self) -> tuple[Floats, Floats, Floats]:
        """Return times, and the lower and upper bounds of the dominant mode about its level."""
        times = np.linspace(self.start, self.end, 100)
        decay = 2 * np.pi * self.frequency * self.damping / np.sqrt(1 - self.damping**2)
        sizes = self.amplitude * np.exp(-decay * (times - (self.start if decay > 0 else self.end)))
        level = np.interp(times, np.linspace(self.start, self.end, len(self.level)), self.level)
        return times, level - sizes, level + sizes

    @property
    def label(self) -> str:
        return _mode(self)

    def brief(self) -> str:
        kind = "growing " if self.damping < -_STEADY else "steady " * (self.damping < _STEADY)
        return f"a {kind}swing of {_mode(self)} in {self.channel}"

    def text(self) -> list[str]:
        size = _size(self.amplitude, self.unit)
        if self.damping < -_STEADY:
            course = f"grows from {self.start:.1f} s, to an amplitude of {size} at {self.end:.1f} s"
        elif self.damping < _STEADY:
            course = f"has an amplitude of {size} from {self.start:.1f} s to {self.end:.1f} s"
        else:
            course = f"dies away from an amplitude of {size} at {self.start:.1f} s"
        within = max(100 * self.damping_uncertainty, 0.1)
        return [f"The swing {course}. Its damping is good to about {within:.1f} points."] + [
            f"Another mode: {_mode(each)}, amplitude {_size(each.amplitude, self.unit)}"
            for each in self.other_modes
        ]


@dataclass(frozen=True)
class FrequencyEvent:
    """Either `nadir` or `peak` is set, and `time` is its time."""

    channel: str
    before: float
    nadir: float | None
    peak: float | None
    time: float
    rocof: float
    rocof_time: float

    @property
    def extreme(self) -> float:
        return self.nadir or self.peak or 0.0

    @property
    def label(self) -> str:
        return f"{'Nadir' if self.nadir else 'Peak'} {self.extreme:.3f} Hz"

    def brief(self) -> str:
        return f"the frequency {'falls' if self.nadir else 'rises'} to {self.extreme:.3f} Hz"

    def text(self) -> list[str]:
        return [
            f"{self.label} at {self.time:.2f} s, from {self.before:.3f} Hz, in {self.channel}",
            f"Steepest rate: {self.rocof:+.3f} Hz/s, over the 500 ms about {self.rocof_time:.2f} s",
        ]


def _mode(mode: Oscillation | OtherMode) -> str:
    return f"{mode.frequency:#.3g} Hz with {round(100 * mode.damping, 1) + 0:.1f} % damping"


def _size(value: float, unit: str) -> str:
    if unit in ("W", "var", "V", "A", "Hz"):
        factor, prefix = next((each for each in _PREFIXES if value >= each[0]), _PREFIXES[-1])
        value, unit = value / factor, prefix + unit
    return f"{float(f'{value:.3g}'):g} {'' if unit == 'NONE' else unit}".strip()
