"""Where samples come from. A source type is one class, and one line in `_TYPES`.

Every source subclasses `base.Source`: the daemon opens it, polls it for blocks, drains it and
closes it. The base also has its alarms and its log. `sv` and `goose` read a process bus through
`bus` and `bus_source`. `pmu` reads synchrophasors, `adc` converters, `playback` stored records, and
`computed` another source. `twins` keeps a PMU or GOOSE source to one sender.

Other packages add converters as entry points in the group `recorder.sources` (see `plugin`).
"""

from collections.abc import Callable, Iterator, Mapping
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from recorder.config.fields import KeyProblem
from recorder.config.sources import SourceSettings
from recorder.sources.base import Source, SourceContext

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

    from recorder.sources.adc.driver import Driver

#: Each is a `Source`, or the `Driver` of a converter.
_TYPES = {
    "sv": "recorder.sources.sv.source:SvSource",
    "goose": "recorder.sources.goose.source:GooseSource",
    "pmu": "recorder.sources.pmu:PmuSource",
    "phasors": "recorder.sources.computed.phasors.source:PhasorSource",
    "replay": "recorder.sources.playback.replay:ReplaySource",
    "folder": "recorder.sources.playback.folder:FolderSource",
    "iio": "recorder.sources.adc.drivers.iio:IioDriver",
    "alsa": "recorder.sources.adc.drivers.alsa:AlsaDriver",
    "daqhats": "recorder.sources.adc.drivers.daqhats:DaqhatsDriver",
    "raw": "recorder.sources.adc.drivers.raw:RawDriver",
}


def _plugins() -> "dict[str, EntryPoint]":
    from importlib.metadata import entry_points

    return {entry.name.lower(): entry for entry in entry_points(group="recorder.sources")}


def _load_plugin(entry: "EntryPoint") -> "type[Driver[Any]]":
    from recorder.sources.adc.driver import Driver
    from recorder.sources.adc.settings import DriverSettings

    try:
        found = entry.load()
        if not (isinstance(found, type) and issubclass(found, Driver)):
            raise TypeError("it is not a subclass of recorder.sources.plugin.Driver")
        if not issubclass(found.Settings, DriverSettings):
            raise TypeError("its Settings are not a subclass of DriverSettings")
    except Exception as error:
        package = entry.dist.name if entry.dist else entry.module
        message = f"{entry.value} cannot be used: {error}. Mend or reinstall the package {package}."
        raise KeyProblem("type", message) from None
    return found


def _source_class(kind: str) -> "type[Source[Any] | Driver[Any]]":
    if kind not in _TYPES:
        return _load_plugin(_plugins()[kind])
    found: type[Source[Any] | Driver[Any]] = resolve_name(_TYPES[kind])
    return found


class _SourceTypes(Mapping[str, Callable[[], type[SourceSettings]]]):
    """Searches the installed packages only for a type that is not built in, since that is slow."""

    def __getitem__(self, kind: str) -> Callable[[], type[SourceSettings]]:
        if kind not in _TYPES and kind not in _plugins():
            raise KeyError(kind)
        return lambda: _source_class(kind).Settings

    def __iter__(self) -> Iterator[str]:
        return iter({**_TYPES, **_plugins()})

    def __len__(self) -> int:
        return len(_TYPES.keys() | _plugins().keys())


def source_types() -> Mapping[str, Callable[[], type[SourceSettings]]]:
    """Return, for each type, how to get its section of the configuration."""
    return _SourceTypes()


def make_source(name: str, settings: SourceSettings, context: SourceContext) -> Source[Any]:
    found = _source_class(settings.type)
    if issubclass(found, Source):
        return found(name, settings, context)
    from recorder.sources.adc.settings import DriverSettings
    from recorder.sources.adc.source import AdcSource

    assert isinstance(settings, DriverSettings)
    return AdcSource(name, settings, context, found)
