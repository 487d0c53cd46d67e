"""The keys that choose a measure, and one entry of `derived:`."""

from decimal import Decimal
from difflib import get_close_matches
from typing import Annotated, Self

from pydantic import Field, model_validator

from recorder.config.fields import (
    Held,
    KeyProblem,
    Measured,
    OneOrMore,
    Section,
    Text,
    WholeNumber,
    Word,
)
from recorder.engine.cycles import KINDS, RELATIVE_HARMONIC
from recorder.engine.measures import MEASURES
from recorder.engine.triggers import NO_THRESHOLD, Trigger
from recorder.units import Quantity

_MEASURES = tuple(name for name in (*MEASURES, *KINDS) if name != RELATIVE_HARMONIC)


class MeasureSettings(Section):
    """What a trigger and a derived channel have in common."""

    channels: OneOrMore[Text] = ()
    measure: Word[str] | None = None
    order: Annotated[WholeNumber, Field(ge=2, le=100)] | None = None
    window: Held | None = None
    least_magnitude: Measured = NO_THRESHOLD

    def _check_measure(self, *more: str) -> None:
        known, least = (*_MEASURES, *more), self.least_magnitude
        if not self.channels:
            raise KeyProblem("channels", "is required. Add it.")
        if self.measure is not None and self.measure not in known:
            close = get_close_matches(self.measure, known, n=1)
            guess = f'Did you mean "{close[0]}"? ' if close else ""
            raise KeyProblem("measure", f"unknown measure. {guess}Use one of {', '.join(known)}.")
        if self.measure == "harmonic" and self.order is None:
            raise KeyProblem("measure", "needs to know which harmonic. Add `order`, such as 5.")
        if self.measure != "harmonic" and self.order is not None:
            raise KeyProblem("order", "goes only with `measure: harmonic`. Remove it.")
        if self.window == 0:
            raise KeyProblem("window", "must be above 0.")
        if least.value < 0 or (least.to("V") is None and least.to("A") is None):
            raise KeyProblem("least_magnitude", "must be 0 or more, in V or A.")

    def _is_ratio(self, relative: bool) -> bool:
        return self.measure in ("thd", "unbalance") or (self.measure == "harmonic" and relative)

    def _refuse_least(self, why: str) -> None:
        if "least_magnitude" in self.model_fields_set:
            raise KeyProblem("least_magnitude", f"has no effect {why}. Remove it.")


class DerivedSettings(MeasureSettings):
    relative: bool = False
    rate: bool = False

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        self._check_measure()
        if self.relative and self.measure != "harmonic":
            raise KeyProblem("relative", "goes only with `measure: harmonic`. Remove it.")
        if self.window and not self.rate:
            raise KeyProblem("window", "has no effect without `rate: true`. Remove it.")
        if not self._is_ratio(self.relative):
            self._refuse_least("on a measure that is no ratio to the fundamental")
        return self

    def channel(self, name: str) -> Trigger:
        unit = ("%/s" if self.rate else "%") if self.relative else ""
        return Trigger(
            name,
            self.channels,
            "rate_above" if self.rate else "above",
            Quantity(Decimal(0), unit),
            self.measure,
            window_ns=self.window,
            least_magnitude=self.least_magnitude,
            order=self.order or 1,
        )
