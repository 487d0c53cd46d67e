"""Where samples come from. A source type is one module here, and one line in `_TYPES`."""

from collections.abc import Callable
from functools import partial
from pkgutil import resolve_name
from typing import Any

from recorder.config.sources import SourceSettings
from recorder.sources.base import Source, Surroundings

_TYPES = {
    "sv": "recorder.sources.sv:SvSource",
    "pmu": "recorder.sources.pmu:PmuSource",
    "replay": "recorder.sources.replay:ReplaySource",
    "folder": "recorder.sources.folder:FolderSource",
}


def _source_class(kind: str) -> type[Source[Any]]:
    found: type[Source[Any]] = resolve_name(_TYPES[kind])
    return found


def source_types() -> dict[str, Callable[[], type[SourceSettings]]]:
    """Return, for each type, how to get its section of the configuration."""
    return {kind: partial(lambda k: _source_class(k).Settings, kind) for kind in _TYPES}


def make_source(name: str, settings: SourceSettings, surroundings: Surroundings) -> Source[Any]:
    return _source_class(settings.type)(name, settings, surroundings)
