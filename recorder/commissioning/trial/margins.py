"""How far each trigger's measure went, found by playing the input with other thresholds.

The engine keeps no history of a measure. So copies of each trigger, with no `for`, are set beyond
the furthest value that is known to be reached, and each playing narrows the range that holds the
extreme. Levels are in the unit of the trigger's own threshold, and signed so that more is further.
"""

from dataclasses import dataclass, replace
from decimal import Decimal
from math import inf

from recorder.commissioning.trial.playing import Input, Outcome, play
from recorder.config.sections.triggers import TriggerSettings
from recorder.engine.triggers.detector import Change
from recorder.engine.triggers.trigger import Trigger

#: As shares of the larger of the threshold and the measure.
_PRECISION = 1e-4
_FIRST_STEPS = tuple(_PRECISION * 10**n for n in range(8))
_STEPS, _MOST_PLAYINGS = 8, 7


@dataclass
class Margin:
    """The extreme is from `reached` up to `missed`."""

    trigger: Trigger
    channel: str
    unit: str
    reached: float
    missed: float = inf
    #: The longest time for which a trigger with `for` was past its threshold.
    past_ns: int = 0

    @property
    def sign(self) -> int:
        return -1 if self.trigger.condition == "below" else 1

    @property
    def extreme(self) -> float:
        return self.sign * (self.reached + min(self.missed - self.reached, self._step) / 2)

    @property
    def _step(self) -> float:
        return _PRECISION * (max(abs(self.reached), abs(float(self.trigger.threshold.value))) or 1)

    def levels(self) -> list[float]:
        """Return the levels to try next."""
        if self.trigger.measure == "oscillation":  # it depends on its threshold, and is slow
            self.missed = self.reached
        if self.missed == inf:
            return [self.reached + self._step / _PRECISION * step for step in _FIRST_STEPS]
        gap = self.missed - self.reached
        return [self.reached + gap * n / _STEPS for n in range(1, _STEPS) if gap > 1.5 * self._step]


def margins(given: Input, outcome: Outcome) -> dict[str, Margin]:
    """Return the margin of each trigger that has a threshold, and whose measure was defined."""
    firsts = (_first(trigger, outcome) for trigger in given.settings.engine_triggers())
    found = {margin.trigger.name: margin for margin in firsts if margin}
    own = given.settings.triggers
    copies = {name: _copy(own[name]) for name, each in found.items() if each.trigger.hold_ns}
    for _ in range(_MOST_PLAYINGS):
        tried = {(name, level) for name, each in found.items() for level in each.levels()}
        names = {f"{level!r}\0{name}": (name, level) for name, level in sorted(tried)}
        copies |= {
            key: _copy(own[name], found[name].trigger.condition, found[name].sign * level)
            for key, (name, level) in names.items()
        }
        if not copies:
            break
        changes = play(
            given.settings.model_copy(update={"triggers": copies}), given.capture
        ).changes
        passed = {change.trigger.name: change.binding.channel for change in reversed(changes)}
        for key, (name, level) in names.items():
            if key in passed:
                found[name].reached, found[name].channel = level, passed[key]
            else:
                found[name].missed = min(found[name].missed, level)
        for name in copies.keys() & found.keys():
            found[name].past_ns = _longest_on([c for c in changes if c.trigger.name == name])
        copies = {}
    return found


def _first(trigger: Trigger, outcome: Outcome) -> Margin | None:
    """Start from the furthest value that was seen in the first playing."""
    if trigger.condition not in ("above", "below", "rate_above"):
        return None
    seen = [(c, v) for (t, c), ends in outcome.ranges.items() if t == trigger.name for v in ends]
    seen += [(c.binding.channel, c.value) for c in outcome.changes if c.trigger == trigger]
    one, levels = replace(trigger.threshold, value=Decimal(1)), []
    for channel, value in seen:
        if (reading := outcome.readings.get((trigger.name, channel))) is None:
            continue
        typed = float(trigger.threshold.value)
        level = value / (reading.threshold / typed if typed else one.to(reading.unit) or 1)
        if trigger.condition == "rate_above":
            by_direction = {"rising": level, "falling": -level, "both": abs(level)}
            level = max(by_direction[trigger.direction], 0)
        levels.append((float(-level if trigger.condition == "below" else level), channel))
    if not levels:
        return None
    level, channel = max(levels, key=lambda each: each[0])
    return Margin(trigger, channel, outcome.readings[trigger.name, channel].unit, level)


def _copy(own: TriggerSettings, condition: str = "", level: float = 0) -> TriggerSettings:
    changed: dict[str, object] = {"hold": 0, "record": None}
    if condition:
        changed[condition] = replace(getattr(own, condition), value=Decimal(level))
    return own.model_copy(update=changed)


def _longest_on(changes: list[Change]) -> int:
    since, longest_ns = {}, 0
    for change in changes:
        if change.kind == "fired":
            since[change.binding.channel] = change.time_ns
        elif change.kind == "dropped" and change.binding.channel in since:
            longest_ns = max(longest_ns, change.time_ns - since.pop(change.binding.channel))
    return longest_ns
