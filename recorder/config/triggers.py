"""One entry of `triggers:`."""

from typing import Self

from pydantic import (
    Field,
    model_validator,
)

from recorder.config.fields import (
    Held,
    KeyProblem,
    Measured,
    OneOrMore,
    Section,
    Text,
    Word,
)
from recorder.engine.measures import MEASURES
from recorder.engine.triggers import (
    ANGLE,
    DEFAULT_HYSTERESIS,
    NO_THRESHOLD,
    Condition,
    Direction,
    Trigger,
)

_MEASURES = (*MEASURES, ANGLE)


class TriggerSettings(Section):
    channels: OneOrMore[Text]
    measure: Word[str] | None = None
    above: Measured | None = None
    below: Measured | None = None
    rate_above: Measured | None = None
    edge: Word[Direction] | None = None
    direction: Word[Direction] = "both"
    hold: Held = Field(0, alias="for")
    hysteresis: Measured = DEFAULT_HYSTERESIS
    window: Held | None = None
    sustain: bool = False
    reference: Text | None = None
    least_magnitude: Measured = NO_THRESHOLD

    @property
    def _conditions(self) -> list[Condition]:
        keys: tuple[Condition, ...] = ("above", "below", "rate_above", "edge")
        return [key for key in keys if getattr(self, key) is not None]

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if not self._conditions:
            raise ValueError("has no condition. Add one of above, below, rate_above or edge")
        condition, *others = self._conditions
        if others:
            raise KeyProblem(others[0], f"cannot go with `{condition}`. Make it a second trigger.")
        unused = {"edge": ("measure", "hysteresis", "window", "direction"), "rate_above": ()}
        for key in unused.get(condition, ("window", "direction")):
            if key in self.model_fields_set:
                raise KeyProblem(key, f"has no effect with `{condition}`. Remove it.")
        if self.measure not in (None, *_MEASURES):
            raise KeyProblem("measure", f"unknown measure. Use one of {', '.join(_MEASURES)}.")
        if self.rate_above is not None and self.rate_above.value <= 0:
            raise KeyProblem("rate_above", "must be above 0. For a fall, add `direction: falling`.")
        if self.window == 0:
            raise KeyProblem("window", "must be above 0.")
        if self.hysteresis.value < 0 or (
            self.hysteresis.unit == "%" and self.hysteresis.value >= 100
        ):
            raise KeyProblem("hysteresis", "must be 0 or more, and below 100 %.")
        return self

    @model_validator(mode="after")
    def _compares_angles(self) -> Self:
        if self.reference is None:
            if "least_magnitude" in self.model_fields_set:
                raise KeyProblem("least_magnitude", "has no effect without `reference`. Remove it.")
            return self
        if self.edge or self.measure not in (None, ANGLE):
            raise KeyProblem("reference", "goes only with the angle of phasors. Remove it.")
        [condition], least = self._conditions, self.least_magnitude
        unit = "deg/s" if condition == "rate_above" else "deg"
        limit = getattr(self, condition).to(unit)
        if limit is None:
            raise KeyProblem(condition, f"must be in {unit}, since it is an angle's. Change it.")
        if unit == "deg" and not 0 < limit < 180:
            message = "must be between 0 and 180 deg. The difference counts either way round."
            raise KeyProblem(condition, message)
        if least.value < 0 or (least.to("V") is None and least.to("A") is None):
            raise KeyProblem("least_magnitude", "must be 0 or more, in V or A.")
        return self

    def trigger(self, name: str) -> Trigger:
        return Trigger(
            name,
            self.channels,
            self._conditions[0],
            self.above or self.below or self.rate_above or NO_THRESHOLD,
            ANGLE if self.reference else self.measure,
            self.edge or self.direction,
            self.hold,
            self.hysteresis,
            self.window,
            self.sustain,
            self.reference,
            self.least_magnitude,
        )
