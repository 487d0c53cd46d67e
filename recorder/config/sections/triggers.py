"""One entry of `triggers:`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from recorder.config.fields import Held, KeyProblem, Long, Measured, OneOrMore, Section, Text, Word
from recorder.config.sections.derived import MeasureSettings
from recorder.config.sources import parse_ratio
from recorder.core import SECOND
from recorder.core.units import Quantity, parse_quantity
from recorder.engine.measures.table import MEASURES
from recorder.engine.triggers.thresholds import Terms
from recorder.engine.triggers.trigger import (
    ANGLE,
    DEFAULT_HYSTERESIS,
    NO_THRESHOLD,
    SWING_HYSTERESIS,
    Condition,
    Direction,
    Recording,
    Trigger,
)

_LEVEL = {"channels", "measure", "order", "least_magnitude", "reference", "hysteresis"}
_LEVEL |= {"nominal", "values", "ratio", "hold", "sustain", "band"}
#: The keys that go with each condition, besides `record`.
_KEYS: dict[Condition, set[str]] = {
    "above": _LEVEL,
    "below": _LEVEL,
    "rate_above": _LEVEL | {"window", "direction"},
    "edge": {"channels", "hold", "sustain", "reference"},
    "all": {"hold", "sustain"},
    "any": {"hold", "sustain"},
    "every": set(),
}
_USUAL_BAND_HZ = (0.1, 2.0)
_SWITCH = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)


def _input(typed: Any) -> tuple[str, bool]:
    """Read `NAME`, `not NAME` or `{not: NAME}`."""
    if isinstance(typed, dict) and [str(key).lower() for key in typed] == ["not"]:
        [name] = typed.values()
        typed = f"not {name}" if isinstance(name, str) else None
    if not isinstance(typed, str) or not typed.strip():
        raise ValueError("each entry is the name of a trigger, or `not` and a name")
    word, _, rest = typed.strip().partition(" ")
    return (rest.strip(), True) if word.lower() == "not" and rest else (typed.strip(), False)


def _band(typed: Any) -> tuple[float, float]:
    ends = [parse_quantity(str(end)).to("Hz") for end in typed] if isinstance(typed, list) else []
    if len(ends) != 2 or not 0.01 <= (ends[0] or 0) <= (ends[1] or 0) <= 60:
        raise ValueError(
            "give the lowest and the highest frequency, from 0.01 to 60 Hz, as in [0.1 Hz, 2 Hz]"
        )
    return ends[0] or 0, ends[1] or 0


def _switch(typed: Any) -> Any:
    """Read `record: false` as None, and `record: true` as an empty section."""
    if not isinstance(typed, str | bool):
        return typed or {}
    if str(typed).lower() not in _SWITCH:
        raise ValueError("must be false, or a section with sources, pre, post, max or holdoff")
    return {} if _SWITCH[str(typed).lower()] else None


_Inputs = OneOrMore[Annotated[tuple[str, bool], PlainValidator(_input)]]


class OwnRecord(Section):
    """A trigger's own `record:`. Keys that it leaves out come from the top-level `record:`."""

    sources: OneOrMore[Text] | None = None
    pre: Held | None = None
    post: Long | None = None
    max: Long | None = None
    holdoff: Long | None = None

    def recording(self) -> Recording:
        sources = frozenset(self.sources) if self.sources else None
        return Recording(True, sources, self.pre, self.post, self.max, self.holdoff)


class TriggerSettings(MeasureSettings):
    above: Measured | None = None
    below: Measured | None = None
    rate_above: Measured | None = None
    edge: Word[Direction] | None = None
    all: _Inputs | None = None
    any: _Inputs | None = None
    every: Long | None = None
    direction: Word[Direction] = "both"
    hold: Held = Field(0, alias="for")
    hysteresis: Measured = DEFAULT_HYSTERESIS
    sustain: bool = False
    reference: Text | None = None
    band: Annotated[tuple[float, float], PlainValidator(_band)] | None = None
    nominal: Measured | None = None
    values: Word[Literal["primary", "secondary"]] | None = None
    ratio: Annotated[tuple[float, float], PlainValidator(parse_ratio)] | None = None
    record: Annotated[OwnRecord | None, BeforeValidator(_switch)] = OwnRecord()

    @property
    def _conditions(self) -> list[Condition]:
        return [key for key in _KEYS if getattr(self, key) is not None]

    @property
    def _threshold(self) -> Quantity:
        return self.above or self.below or self.rate_above or NO_THRESHOLD

    @model_validator(mode="after")
    def _check_condition(self) -> Self:
        if not self._conditions:
            raise ValueError(
                "has no condition. Add one of above, below, rate_above or edge; "
                "or all, any or every"
            )
        condition, *others = self._conditions
        if others:
            raise KeyProblem(others[0], f"cannot go with `{condition}`. Make it a second trigger.")
        for key in sorted(self.model_fields_set - _KEYS[condition] - {*_KEYS, "record"}):
            typed = "for" if key == "hold" else key
            raise KeyProblem(typed, f"has no effect with `{condition}`. Remove it.")
        if "channels" in _KEYS[condition]:
            self._check_measure(list(MEASURES))
        if self.rate_above is not None and self.rate_above.value <= 0:
            raise KeyProblem("rate_above", "must be above 0. For a fall, add `direction: falling`.")
        if self.every is not None and self.every < SECOND:
            raise KeyProblem("every", "must be 1 s or more. To record all the time, use `archive`.")
        if self.hysteresis.value < 0 or (
            self.hysteresis.unit == "%" and self.hysteresis.value >= 100
        ):
            raise KeyProblem("hysteresis", "must be 0 or more, and below 100 %.")
        return self

    @model_validator(mode="after")
    def _check_threshold(self) -> Self:
        measure, per_cent = self._entry, self._threshold.unit.startswith("%")
        if self.nominal and (not per_cent or measure.unit == "%"):
            raise KeyProblem("nominal", "goes only with a threshold in % of it. Remove it.")
        if self.nominal and (self.nominal.value <= 0 or self.nominal.unit == "%"):
            raise KeyProblem("nominal", "must be a level above 0, such as 63.5 kV.")
        if self.values and (self.reference or measure.unit == "Hz" or measure.name == ANGLE):
            raise KeyProblem("values", "has no effect on a frequency or an angle. Remove it.")
        if self.values and measure.takes == "circuit" and not measure.exponents:
            raise KeyProblem("values", f"has no effect on {measure.name}. Remove it.")
        if self.band and "band" not in measure.keys:
            raise KeyProblem("band", "goes only with `measure: oscillation`. Remove it.")
        if self.ratio and not self.values:
            raise KeyProblem("ratio", "has no effect without `values`. Add `values: secondary`.")
        if self.ratio and measure.takes == "circuit":
            raise KeyProblem("ratio", "cannot serve a circuit, which has two. Give it per channel.")
        return self

    @model_validator(mode="after")
    def _check_reference(self) -> Self:
        if self.reference is None:
            relative = self._threshold.unit.startswith("%") and not self.nominal
            self._check_least(relative, "without `reference` or a ratio to the fundamental")
            return self
        if self.edge or self.measure not in (None, ANGLE):
            raise KeyProblem("reference", "goes only with the angle of phasors. Remove it.")
        [condition] = self._conditions
        unit = "deg/s" if condition == "rate_above" else "deg"
        limit = getattr(self, condition).to(unit)
        if limit is None:
            raise KeyProblem(condition, f"must be in {unit}, since it is an angle's. Change it.")
        if unit == "deg" and not 0 < limit < 180:
            message = "must be between 0 and 180 deg. The difference counts either way round."
            raise KeyProblem(condition, message)
        return self

    def trigger(self, name: str) -> Trigger:
        return Trigger(
            name,
            self.channels,
            self._conditions[0],
            self._threshold,
            ANGLE if self.reference else self.measure,
            self.edge or self.direction,
            self.hold,
            SWING_HYSTERESIS
            if self.measure == "oscillation" and "hysteresis" not in self.model_fields_set
            else self.hysteresis,
            self.window,
            self.sustain,
            self.reference,
            self.least_magnitude,
            self.order or 1,
            Terms(self.nominal, self.values, self.ratio[0] / self.ratio[1] if self.ratio else None),
            self.all or self.any or (),
            self.every or 0,
            self.record.recording() if self.record else Recording(wanted=False),
            self.band or _USUAL_BAND_HZ,
        )
