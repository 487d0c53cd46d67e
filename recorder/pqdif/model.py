"""What a PQDIF file says, with each channel joined to its definition and its settings."""

from dataclasses import dataclass, field

from recorder.pqdif.elements import Collection, Value


@dataclass(frozen=True)
class SeriesKind:
    """What the numbers of a series measure. The texts are names from `ids`."""

    value_type: str
    characteristic: str
    unit: str
    nominal: float | None = None
    percentile: float | None = None


@dataclass(frozen=True)
class Series:
    """One sequence of a channel's values or times. A stored `x` stands for `scale * x + offset`.

    If the series shares another's values, `stored` is that other's array. If it is given as
    increments, `runs` has the count and the step of each run.
    """

    meaning: SeriesKind
    stored: Value = field(repr=False)
    length: int
    runs: tuple[tuple[int, float], ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    base: float | None = None

    def __len__(self) -> int:
        return self.length


@dataclass(frozen=True)
class Setting:
    """A channel's transformer ratio, and by name the calibration values that would change it."""

    ratio: tuple[float, float] | None = None
    ratio_applies: bool = False
    calibration: tuple[tuple[str, float], ...] = ()
    calibration_applies: bool = False


@dataclass(frozen=True)
class Channel:
    """One channel of an observation. `errors` says why any of its series could not be read."""

    name: str
    quantity_type: str
    quantity: str = "NONE"
    phase: str = "NONE"
    series: tuple[Series, ...] = ()
    setting: Setting = Setting()
    #: The position of its definition in the data source.
    definition: int = -1
    triggered: bool = False
    #: The meter's own magnitude, duration and frequency of the event, by name.
    event: tuple[tuple[str, float], ...] = ()
    #: Which harmonic, where one definition serves several.
    harmonic: str = ""
    errors: tuple[str, ...] = ()


@dataclass(frozen=True)
class Source:
    """The instrument. `utc_to_standard_s` is given only by files whose stamps are UTC."""

    name: str = ""
    serial_number: str = ""
    time_zone: str = ""
    utc_to_standard_s: float | None = None
    facts: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Observation:
    """One measurement or event, numbered from 1. One with an `error` has no channels."""

    number: int
    name: str = ""
    source: Source = Source()
    start_ns: int | None = None
    trigger_ns: int | None = None
    trigger_method: str = "NONE"
    trigger_indexes: frozenset[int] = frozenset()
    frequency_hz: float | None = None
    standard_to_local_s: float = 0.0
    channels: tuple[Channel, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()
    #: What the writer of this package kept of a COMTRADE record.
    origin: Collection | None = field(default=None, repr=False)
    error: str | None = None


@dataclass(frozen=True)
class File:
    version: str
    facts: tuple[tuple[str, str], ...]
    observations: tuple[Observation, ...]
    warnings: tuple[str, ...]
