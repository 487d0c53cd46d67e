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
from recorder.engine.triggers import DEFAULT_HYSTERESIS, NO_THRESHOLD, Condition, Direction, Trigger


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
        if self.measure not in (None, *MEASURES):
            raise KeyProblem("measure", f"unknown measure. Use one of {', '.join(MEASURES)}.")
        if self.rate_above is not None and self.rate_above.value <= 0:
            raise KeyProblem("rate_above", "must be above 0. For a fall, add `direction: falling`.")
        if self.window == 0:
            raise KeyProblem("window", "must be above 0.")
        if self.hysteresis.value < 0 or (
            self.hysteresis.unit == "%" and self.hysteresis.value >= 100
        ):
            raise KeyProblem("hysteresis", "must be 0 or more, and below 100 %.")
        return self

    def trigger(self, name: str) -> Trigger:
        return Trigger(
            name,
            self.channels,
            self._conditions[0],
            self.above or self.below or self.rate_above or NO_THRESHOLD,
            self.measure,
            self.edge or self.direction,
            self.hold,
            self.hysteresis,
            self.window,
            self.sustain,
        )
