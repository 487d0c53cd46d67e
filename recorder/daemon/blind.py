"""Whether a fault would be recorded now, and where each trigger cannot see."""

from typing import Any

from recorder.config.model import Settings
from recorder.core.alarms import Alarms
from recorder.daemon.data_rates import data_rates
from recorder.daemon.pipeline import Pipeline
from recorder.engine.triggers.binding import bind, sources_of

#: Room for a record's head, its journal and its row in the catalogue.
_HEAD_BYTES = 2**17


def blind_channels(pipeline: Pipeline, settings: Settings, alarms: Alarms) -> dict[str, list[str]]:
    """Return each trigger's blind channels, and those of its patterns that match no channel yet."""
    idle = [name for name, source in pipeline.sources.items() if source.idles]
    newest = pipeline.engine.newest()
    heard = [*newest, *idle]
    unheard = list(pipeline.sources.keys() - heard)
    blind = {
        name: [channel for channel in channels if channel.partition(".")[0] not in idle]
        for name, channels in pipeline.engine.blind().items()
    }
    # For each source whose dataset is not as described: its channels as they should be, and are.
    unfit = [
        (described, block.stream)
        for name, block in newest.items()
        if alarms.stands(f"{name}.dataset") and name in settings.sources
        if (described := settings.sources[name].describe(name, settings.frequency))
    ]
    for trigger in settings.engine_triggers():
        lost = [now.source for was, now in unfit if bind(trigger, was) and not bind(trigger, now)]
        for pattern in trigger.channels:
            unbound = alarms.stands(f"triggers.{trigger.name}.{pattern}")
            is_unheard = sources_of(pattern, unheard) and not sources_of(pattern, heard)
            if trigger.name in blind and (unbound or is_unheard or sources_of(pattern, lost)):
                blind[trigger.name].append(pattern)
        if trigger.reference and alarms.stands(f"triggers.{trigger.name}.reference"):
            blind.get(trigger.name, []).append(trigger.reference)
    return blind


def triggers_on_faults(settings: Settings) -> bool:
    """Say whether a trigger of this recorder, or of another in its group, would start a record."""
    own = (each.record and not each.every for each in settings.triggers.values())
    return any(own) or bool(settings.mqtt and (settings.mqtt.group or settings.mqtt.commands))


def is_ready(
    pipeline: Pipeline,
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
    if alarms.stands("storage.lost"):  # the last record was, and none has been written since
        return False
    if alarms.stands("storage.room") and storage["free_bytes"] is not None:
        needed = _HEAD_BYTES + data_rates(pipeline, settings).event_bytes
        if storage["free_bytes"] < needed:
            return False
    only_archives = settings.archive and not triggers_on_faults(settings)
    return not (only_archives and (storage["full"] or alarms.stands("storage.archive")))
