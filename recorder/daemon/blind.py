"""Where each trigger cannot see, including on channels that the engine has never been given."""

from recorder.config.model import Settings
from recorder.core.alarms import Alarms
from recorder.daemon.pipeline import Pipeline
from recorder.engine.triggers.binding import sources_of


def blind_channels(pipeline: Pipeline, settings: Settings, alarms: Alarms) -> dict[str, list[str]]:
    """Return each trigger's blind channels, and those of its patterns that match no channel yet."""
    idle = [name for name, source in pipeline.sources.items() if source.idles]
    heard = [*pipeline.engine.newest(), *idle]
    blind = {
        name: [channel for channel in channels if channel.partition(".")[0] not in idle]
        for name, channels in pipeline.engine.blind().items()
    }
    for trigger in settings.engine_triggers():
        for pattern in trigger.channels:
            unbound = alarms.stands(f"triggers.{trigger.name}.{pattern}")
            named = sources_of(pattern, list(pipeline.sources))
            if trigger.name in blind and (unbound or (named and set(named).isdisjoint(heard))):
                blind[trigger.name].append(pattern)
    return blind
