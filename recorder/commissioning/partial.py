"""A site's settings with only some of its sources."""

from collections.abc import Container

from recorder.config.model import Settings
from recorder.config.sources import SourceSettings


def with_sources(settings: Settings, names: Container[str]) -> Settings:
    """Keep these sources, but none that is computed from one left out, and serve no phasors."""
    inputs, kept = settings.computed_from(), dict[str, SourceSettings]()
    for name in settings.inputs_first():
        if name in names and (name not in inputs or inputs[name] in kept):
            own = settings.sources[name]
            kept[name] = own.model_copy(update={"serve": None}) if hasattr(own, "serve") else own
    sources = {name: kept[name] for name in settings.sources if name in kept}
    return settings.model_copy(update={"sources": sources, "archive": None})
