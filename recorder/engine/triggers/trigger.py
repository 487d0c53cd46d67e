"""A trigger's settings, and what they come to on one channel."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal

from recorder.core.units import Quantity
from recorder.engine.measures.measure import Measure
from recorder.engine.measures.sets import Columns
from recorder.engine.measures.table import VALUE
from recorder.engine.triggers.thresholds import Terms

Condition = Literal["above", "below", "rate_above", "edge", "all", "any", "every"]
Direction = Literal["rising", "falling", "both"]

#: The one measure that only a phasor has.
ANGLE = "angle"
NO_THRESHOLD = Quantity(Decimal(0))
DEFAULT_HYSTERESIS = Quantity(Decimal(2), "%")
#: A second mode makes the amplitude of a swing ripple.
SWING_HYSTERESIS = Quantity(Decimal(25), "%")


@dataclass(frozen=True)
class Recording:
    """What a trigger records. None stands for all sources, or for the common window."""

    #: False where the trigger is only an input of others.
    wanted: bool = True
    sources: frozenset[str] | None = None
    pre_ns: int | None = None
    post_ns: int | None = None
    max_ns: int | None = None
    holdoff_ns: int | None = None


@dataclass(frozen=True)
class Trigger:
    """One entry of `triggers:`. `measure` None is the stream's default.

    An entry of `derived:` is one too, whose threshold only chooses the unit.
    """

    name: str
    channels: tuple[str, ...]
    condition: Condition
    threshold: Quantity = NO_THRESHOLD
    measure: str | None = None
    direction: Direction = "both"
    hold_ns: int = 0
    hysteresis: Quantity = DEFAULT_HYSTERESIS
    window_ns: int | None = None
    sustain: bool = False
    #: The phasor from whose angle that of each channel is measured.
    reference: str | None = None
    #: A phasor no larger than this has no angle to compare, and nothing is a ratio to it.
    least_magnitude: Quantity = NO_THRESHOLD
    #: Of a harmonic.
    order: int = 1
    terms: Terms = field(default_factory=Terms)
    #: Of `all` and `any`: each trigger's name, and whether it is negated.
    inputs: tuple[tuple[str, bool], ...] = ()
    every_ns: int = 0
    recording: Recording = field(default_factory=Recording)
    #: Of an oscillation: its lowest and highest frequency.
    band_hz: tuple[float, float] = (0.0, 0.0)

    @property
    def momentary(self) -> bool:
        """True if it is on for an instant only."""
        return self.condition == "every" or (self.condition, self.direction) == ("edge", "both")


@dataclass(frozen=True)
class Binding:
    """A trigger on one channel, set or circuit. `threshold` and `hysteresis` are in `unit`."""

    inputs: Columns
    channel: str
    measure: Measure
    unit: str
    threshold: float
    hysteresis: float
    is_angle: bool = False
    #: What shares of the threshold are counted from: the nominal value of a frequency, or else 0.
    origin: float = 0.0

    @property
    def request(self) -> tuple[Measure, Columns]:
        return self.measure, self.inputs


def whole_binding(name: str, inputs: Columns = ()) -> Binding:
    """Return the binding of something that is just on or off."""
    return Binding(inputs, name, VALUE, "", 0.5, 0.0)
