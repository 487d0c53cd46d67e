"""What a converter's driver gives, and no more: counts, and what it knows of their timing.

`recorder.sources.plugin` makes these names public, so they may gain fields but never lose any.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from recorder.core.errors import RecorderError
from recorder.sources.adc.settings import DriverSettings
from recorder.timing.clock import Clock

S = TypeVar("S", bound=DriverSettings)

#: A driver that always has more, as a file does, yields about this much at a time.
READING_S = 0.25
#: What the drivers ask their devices to hold, for when the recorder is kept waiting.
BUFFER_S = 4
#: An upper guess at the delay of a delta-sigma converter's filter, which is some tens of samples.
FILTER_SAMPLES = 64


@dataclass(frozen=True)
class Input:
    """One column of the counts. A count `x` stands for `scale * x + offset` in `unit`."""

    name: str
    #: The lowest and highest count that can come; None for floating-point values.
    limits: tuple[int, int] | None
    _: KW_ONLY
    unit: str = "NONE"
    scale: float = 1.0
    offset: float = 0.0
    #: How long after the sample's time this input is taken.
    skew_ns: int = 0
    #: The counts at and beyond which the input is clipped, if they are not its limits.
    clip: tuple[float, float] | None = None


@dataclass(frozen=True)
class Setup:
    """A device as it was opened."""

    #: The rate that the device was really set to. Its crystal's error is measured from there.
    rate_hz: float
    inputs: Sequence[Input]
    _: KW_ONLY
    #: What the device is, in words for the record.
    about: str = ""
    #: The Unix time of the first sample, for samples that do not follow the host's clock.
    start_ns: int | None = None
    #: The most by which a sample can be older than it seems. It counts against the time quality.
    latency_ns: int = 0
    #: How much older than it seems each sample is known to be. It is taken off the times.
    delay_ns: int = 0


@dataclass(frozen=True, eq=False)
class Reading:
    """Consecutive samples: a row for each, and a column for each input. There may be none."""

    counts: NDArray[Any] = field(default_factory=lambda: np.empty((0, 0)))
    _: KW_ONLY
    #: How many samples are known to be lost just before these.
    lost: int = 0
    #: True if an unknown number is lost there besides. The clock then tells how many.
    overrun: bool = False
    #: When the newest sample so far was taken, by `time.monotonic_ns`, if the device says.
    taken_ns: int | None = None
    #: A time for each sample on any clock that is not stepped. Jumps in them become gaps.
    stamps_ns: NDArray[np.int64] | None = None
    #: True if nothing will ever follow.
    last: bool = False


class NotYet(RecorderError):
    """The device cannot be opened now, but is worth waiting for even at the start."""


class Driver(ABC, Generic[S]):
    """Reads a device once. If it fails, a new driver is made and opened until that works."""

    Settings: ClassVar[type[DriverSettings]] = DriverSettings
    #: Whether to open the device afresh when it has given nothing for some seconds.
    _restarts_when_silent: ClassVar[bool] = True
    #: Whether the sender is held up, and loses nothing, while nobody reads.
    _can_wait = False

    def __init__(self, settings: S, clock: Clock) -> None:
        self.settings = settings
        self._clock = clock

    @abstractmethod
    def open(self, cleanup: ExitStack) -> Setup:
        """Start the device, and put on `cleanup` whatever undoes that. This may block."""

    @abstractmethod
    def read(self) -> Iterator[Reading]:
        """Yield what has come since the last call, without waiting."""

    def _needs_device_of(self, running: Self) -> bool | None:
        """Say whether an open driver holds what this one would open, or None if that is unknown."""
        return None

    def _foresee(self, running: Self) -> Setup | None:
        """Return roughly what `open` would once `running` is closed, or raise what it would.

        This may block, but must leave the device alone. None means that nothing is known.
        """
        return None

    def _device_names(self) -> list[object]:
        """Return the settings that may name a device: the texts and paths among the type's own."""
        own = (value for key, value in self.settings if key not in DriverSettings.model_fields)
        return [value for value in own if isinstance(value, str | Path)]


def import_extra(module: str, extra: str, package: str, needs: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise RecorderError(
            f"this source needs {package} ({error}). Install it with `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of the recorder. {needs}'
        ) from None
