"""What an entry of the table of measures says, and what its function is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from recorder.dsp.arrays import Floats, Phasors
from recorder.dsp.ranges import Ranges, Table
from recorder.dsp.tracking import TrackedWave


class Settings(NamedTuple):
    """What binding a measure to a trigger and its channels adds to the entry."""

    order: int = 1
    #: `least_magnitude`, in the unit of the channels; for a circuit, of its currents.
    least: float = 0.0
    #: For a circuit, the primary volts and amperes in one unit of its channels.
    to_primary: tuple[float, float] = (1.0, 1.0)
    #: With the key `band`: that in Hz, the trigger's threshold, and whether it is of an angle.
    band: tuple[float, float] = (0.0, 0.0)
    threshold: float = 0.0
    is_angle: bool = False


class Inputs(NamedTuple):
    """Arrays of shape (..., channels, samples), in which NaN is a missing sample."""

    #: In the channels' own unit, with earlier samples in front.
    samples: Floats
    per_cycle: float
    nominal_hz: float
    settings: Settings
    #: The channels or the set; or a circuit's voltages, then its currents. Empty with `history`.
    waves: Sequence[TrackedWave] = ()

    @property
    def wave(self) -> TrackedWave:
        return self.waves[0]

    @property
    def circuit(self) -> tuple[Phasors, Phasors]:
        """The phasors of the voltages and of the currents, in primary volts and amperes."""
        volts, amps = self.settings.to_primary
        return self.waves[0].phasor * volts, self.waves[1].phasor * amps


class FullScale(NamedTuple):
    """What a file of integers can hold. The last three are a circuit's, with primary peaks."""

    is_32_bit: bool
    counts: float
    volts: float
    amps: float
    phases: int


@dataclass(frozen=True)
class Measure:
    """One measure. docs/extending.md explains each field."""

    name: str
    takes: Literal["channel", "set", "circuit"]
    compute: Callable[[Inputs], Floats]
    #: None for the channel's own unit and scale.
    unit: str | None = None
    #: The size of one count in a file, in `unit`.
    count: Callable[[FullScale], float] | None = None
    #: The powers of a circuit's voltage and current in `unit`, to convert secondary thresholds.
    exponents: tuple[int, int] | None = None
    #: Which of the keys `order`, `least_magnitude` and `band` it reads.
    keys: tuple[str, ...] = ()
    #: What it becomes when asked for in per cent of the fundamental.
    relative: "Measure | None" = None
    #: The earlier samples needed, from the samples per nominal cycle. None to be given `waves`.
    history: Callable[[float], int] | None = None
    #: For a measure of phasor streams alone: more earlier samples, from its settings and the rate.
    reach: Callable[[Settings, float], int] | None = None
    #: Cheap limits of the values, as in `dsp.ranges`.
    screen: Callable[[Table, int], Ranges] | None = None
    #: The default window of a rate of change; None for one nominal cycle.
    window_ns: int | None = None
    #: The part of a PMU's phasor that it stands for. With `any` the threshold's unit decides.
    of_phasor: Literal["any", "magnitude", "frequency", "angle"] | None = None
    settings: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        if (self.unit or self.count or self.takes == "circuit") and not (self.unit and self.count):
            raise ValueError(f"measure {self.name}: give both `unit` and `count`")
        if self.history and self.takes != "channel":
            raise ValueError(f"measure {self.name}: `history` goes only with one channel")
