"""Whether a fault would be recorded now, and where each trigger cannot see."""

from typing import Any

from recorder.config.model import Settings
from recorder.core.alarms import Alarms
from recorder.daemon.pipeline import Pipeline
from recorder.engine.triggers.binding import bind, sources_of


def blind_channels(pipeline: Pipeline, settings: Settings, alarms: Alarms) -> dict[str, list[str]]:
    """Return each trigger's blind channels, and those of its patterns that match no channel yet."""
    idle = [name for name, source in pipeline.sources.items() if source.idles]
    heard = [*pipeline.engine.newest(), *idle]
    blind = {
        name: [channel for channel in channels if channel.partition(".")[0] not in idle]
        for name, channels in pipeline.engine.blind().items()
    }
    newest = pipeline.engine.newest()

    def has_lost_channels(name: str) -> bool:
        """Say whether the trigger watched a source whose channels are no longer as described."""
        if name not in newest or not alarms.stands(f"{name}.dataset"):
            return False
        described = settings.sources[name].describe(name, settings.frequency)
        return bool(
            described and bind(trigger, described) and not bind(trigger, newest[name].stream)
        )

    for trigger in settings.engine_triggers():
        for pattern in trigger.channels:
            unbound = alarms.stands(f"triggers.{trigger.name}.{pattern}")
            named = sources_of(pattern, list(pipeline.sources))
            unheard = named and set(named).isdisjoint(heard)
            if trigger.name in blind and (unbound or unheard or any(map(has_lost_channels, named))):
                blind[trigger.name].append(pattern)
        if trigger.reference and alarms.stands(f"triggers.{trigger.name}.reference"):
            blind.get(trigger.name, []).append(trigger.reference)
    return blind


def triggers_on_faults(settings: Settings) -> bool:
    """Say whether a trigger of this recorder, or of another in its group, would start a record."""
    own = (each.record and not each.every for each in settings.triggers.values())
    return any(own) or bool(settings.mqtt and (settings.mqtt.group or settings.mqtt.commands))


def is_ready(
    settings: Settings,
    alarms: Alarms,
    storage: dict[str, Any],
    silent: list[str],
    blind: dict[str, list[str]],
) -> bool:
    """Say whether a fault would be recorded now. `storage` is the storage's status."""
    hung = any(alarms.stands(f"{name}.hung") for name in settings.sources)
    if silent or hung or any(blind.values()) or not storage["writable"]:
        return False
    archives = settings.archive and not storage["full"] and not alarms.stands("storage.archive")
    return bool(triggers_on_faults(settings) or archives)
