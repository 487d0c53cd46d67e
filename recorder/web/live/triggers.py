"""A row for each trigger on each channel: what it is, how it stands, and its last pickup."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from recorder.core import SECOND
from recorder.engine.triggers.detector import Reading
from recorder.engine.triggers.periodic import TIMER
from recorder.engine.triggers.trigger import Trigger

Message = dict[str, Any]


@dataclass(frozen=True)
class TriggerStates:
    """What the daemon knows of its triggers at one moment."""

    triggers: Sequence[Trigger]
    readings: Sequence[Reading]
    pickups: Mapping[tuple[str, str], Message]
    nominal_hz: float

    def rows(self, status: Message) -> list[Message]:
        by_name = {trigger.name: trigger for trigger in self.triggers}
        blind = {name: set(each["blind"]) for name, each in status["triggers"].items()}
        sources = status["sources"].items()
        receiving = {name for name, each in sources if each["state"] == "receiving"}
        silent = status["sources"].keys() - receiving

        def is_silent(channel: str) -> bool:
            return channel.partition(".")[0] in silent

        for each in self.readings:  # the status leaves out a source that has ended
            if is_silent(each.channel):
                blind.setdefault(each.trigger, set()).add(each.channel)
        seen = {each.trigger for each in self.readings}

        def is_blind(trigger: Trigger, channel: str | None = None) -> bool:
            """With no channel, tell whether it is blind on any."""
            if trigger.every_ns:  # it keeps time by the samples
                return not receiving & (trigger.recording.sources or receiving)
            if trigger.inputs:
                return any(is_blind(by_name[name]) for name, _ in trigger.inputs)
            own = blind.get(trigger.name, set())
            return channel in own if channel else bool(own) or trigger.name not in seen

        def row(reading: Reading, trigger: Trigger) -> Message:
            return vars(reading) | {
                "on": bool(reading.on),
                "blind": is_blind(trigger, reading.channel),
                "silent": bool(trigger.channels) and is_silent(reading.channel),
                "measure": trigger.measure,
                "direction": trigger.direction if trigger.condition == "edge" else None,
                "every": trigger.every_ns / SECOND or None,
                "origin": self._origin(reading),
                "last_pickup": self.pickups.get((reading.trigger, reading.channel)),
            }

        timers = [
            Reading(each.name, TIMER, "every", None, float("nan"), "", False)
            for each in self.triggers
            if each.every_ns
        ]
        # While new settings are taken on, a reading may be of a trigger that they do not have.
        return [
            row(r, by_name[r.trigger]) for r in (*self.readings, *timers) if r.trigger in by_name
        ]

    def _origin(self, reading: Reading) -> float:
        """Return the value from which the way to the threshold is counted."""
        is_frequency = reading.unit == "Hz" and reading.threshold > self.nominal_hz / 2
        return self.nominal_hz if is_frequency else 0
