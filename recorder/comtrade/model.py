"""What a CFG says, as values (C37.111-2013, clause 7)."""

from dataclasses import dataclass
from enum import StrEnum


class DataType(StrEnum):
    """The CFG's `ft`."""

    ASCII = "ASCII"
    BINARY = "BINARY"
    BINARY32 = "BINARY32"
    FLOAT32 = "FLOAT32"


@dataclass(frozen=True)
class AnalogChannel:
    """One analog channel. A stored count `x` stands for `a * x + b` in `unit` (7.4.4)."""

    name: str
    unit: str
    a: float = 1.0
    b: float = 0.0
    phase: str = ""
    circuit: str = ""
    skew_us: float = 0.0
    min: float = -2147483647
    max: float = 2147483647
    primary: float = 1.0
    secondary: float = 1.0
    is_primary: bool = True

    def ratio_to(self, primary: bool) -> float:
        """Return the factor from `a * x + b` to one side of the instrument transformer."""
        if primary == self.is_primary:
            return 1.0
        return self.primary / self.secondary if primary else self.secondary / self.primary


@dataclass(frozen=True)
class StatusChannel:
    """One status channel (7.4.5)."""

    name: str
    phase: str = ""
    circuit: str = ""
    normal: int = 0


@dataclass(frozen=True)
class Rate:
    """Samples up to number `end_sample`, counted from 1, come at `hz` (7.4.7).

    A record timed by its stamps alone (`nrates` 0) has one rate, of 0 Hz.
    """

    hz: float
    end_sample: int


@dataclass(frozen=True)
class Config:
    """A whole CFG.

    `start_ns` and `trigger_ns` are the stamps as written, in nanoseconds since 1970 on the file's
    own clock; `time_code` says how far that clock is from UTC. The four fields that 2013 added are
    None where a file lacks them.
    """

    station: str
    device: str
    analog: tuple[AnalogChannel, ...]
    status: tuple[StatusChannel, ...]
    frequency_hz: float
    rates: tuple[Rate, ...]
    start_ns: int
    trigger_ns: int
    data_type: DataType = DataType.BINARY32
    revision: int = 2013
    timemult: float = 1.0
    nanosecond_stamps: bool = False
    time_code: str | None = None
    local_code: str | None = None
    tmq_code: int | None = None
    leapsec: int | None = None


def clock_fields(config: Config) -> dict[str, str | int | None]:
    """Return the four fields that 2013 added, by name, with `tmq_code` as its hexadecimal digit."""
    return {
        "time_code": config.time_code,
        "local_code": config.local_code,
        "tmq_code": None if config.tmq_code is None else f"{config.tmq_code:X}",
        "leapsec": config.leapsec,
    }
