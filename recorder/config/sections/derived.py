"""The keys that choose a measure, and one entry of `derived:`."""

from collections.abc import Callable
from decimal import Decimal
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
    did_you_mean,
)
from recorder.core.units import Quantity
from recorder.engine.measures.measure import Measure
from recorder.engine.measures.table import MEASURES, RMS
from recorder.engine.triggers.trigger import ANGLE, NO_THRESHOLD, Trigger


class MeasureSettings(Section):
    """What a trigger and a derived channel have in common."""

    channels: OneOrMore[Text] = ()
    measure: Word[str] | None = None
    order: Annotated[WholeNumber, Field(ge=2, le=100)] | None = None
    window: Held | None = None
    least_magnitude: Measured = NO_THRESHOLD

    @property
    def _entry(self) -> Measure:
        return MEASURES.get(self.measure or "", RMS)

    def _check_measure(self, known: list[str]) -> None:
        least = self.least_magnitude
        if not self.channels:
            raise KeyProblem("channels", "is required. Add it.")
        if self.measure is not None and self.measure not in known:
            remedy = f"{did_you_mean(self.measure, known)} Use one of {', '.join(known)}."
            raise KeyProblem("measure", f"unknown measure. {remedy.lstrip()}")
        if "order" in self._entry.keys and self.order is None:
            raise KeyProblem("measure", "needs to know which harmonic. Add `order`, such as 5.")
        if "order" not in self._entry.keys and self.order is not None:
            raise _only_with("order", lambda measure: "order" in measure.keys)
        if self.window == 0:
            raise KeyProblem("window", "must be above 0.")
        if least.value < 0 or (least.to("V") is None and least.to("A") is None):
            raise KeyProblem("least_magnitude", "must be 0 or more, in V or A.")

    def _check_least(self, relative: bool, why: str) -> None:
        measure = (relative and self._entry.relative) or self._entry
        if "least_magnitude" in self.model_fields_set - {*measure.keys}:
            raise KeyProblem("least_magnitude", f"has no effect {why}. Remove it.")


def _only_with(key: str, takes_it: Callable[[Measure], object]) -> KeyProblem:
    names = " or ".join(f"`measure: {name}`" for name, each in MEASURES.items() if takes_it(each))
    return KeyProblem(key, f"goes only with {names}. Remove it.")


class DerivedSettings(MeasureSettings):
    relative: bool = False
    rate: bool = False

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        self._check_measure([n for n, each in MEASURES.items() if n != ANGLE and not each.reach])
        if self.relative and not self._entry.relative:
            raise _only_with("relative", lambda measure: measure.relative)
        if self.window and not self.rate:
            raise KeyProblem("window", "has no effect without `rate: true`. Remove it.")
        self._check_least(self.relative, "on a measure that is no ratio to the fundamental")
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
