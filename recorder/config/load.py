"""Loads a file as checked settings, or raises one error that lists every mistake found."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from graphlib import CycleError
from pathlib import Path

from pydantic import ValidationError

from recorder.config.document import Location, read_document
from recorder.config.links import broken_links
from recorder.config.model import Settings
from recorder.config.problems import explain
from recorder.config.sources import ComputedSettings, SourceSettings
from recorder.core.block import Stream
from recorder.core.errors import RecorderError, UsageError
from recorder.engine.transforms.derived import with_derived
from recorder.engine.triggers.binding import sources_of, why_no_reference, why_unbound
from recorder.engine.unbound import why_not_derived

#: For each source type, how to get its section. Types that are not used are never imported.
SourceTypes = Mapping[str, Callable[[], type[SourceSettings]]]

_MOST_PROBLEMS = 20


def load(path: Path, source_types: SourceTypes) -> Settings:
    document = read_document(path)
    if not isinstance(document.content, dict):
        raise UsageError(
            document.problem((), "no settings here. Give station, frequency and sources.")
        )
    context = {"folder": path.absolute().parent, "source_types": source_types}
    try:
        settings = Settings.model_validate(document.content, context=context)
        described = _described(settings)
        known = {name: each for name, each in described.items() if isinstance(each, Stream)}
        problems = [document.problem(*each) for each in _unbound_triggers(settings, known)]
        problems += [document.problem(*each) for each in broken_links(settings)]
        problems += [
            document.problem(("sources", name), str(why))
            for name, why in described.items()
            if isinstance(why, RecorderError)
        ]
        streams = dict.fromkeys(settings.sources) | known
        for name, line in settings.lines.items():
            found = line.problems(streams)
            problems += [document.problem(("lines", name, key), why) for key, why in found]
    except ValidationError as error:
        problems = [explain(document, details) for details in error.errors()]
    if problems:
        raise UsageError("\n".join(problems[:_MOST_PROBLEMS]))
    return settings


def known_streams(settings: Settings) -> dict[str, Stream]:
    """Return the streams whose channels are known before anything is heard."""
    return {name: each for name, each in _described(settings).items() if isinstance(each, Stream)}


def _described(settings: Settings) -> dict[str, Stream | RecorderError | None]:
    """Return each source's channels if they are known, or why its input can give none."""
    sources = settings.sources
    found: dict[str, Stream | RecorderError | None] = {
        name: each.describe(name, settings.frequency) for name, each in sources.items()
    }
    with suppress(CycleError):  # `broken_links` tells of it
        for name in settings.inputs_first():
            if isinstance(own := sources.get(name), ComputedSettings) and own.of in sources:
                given = found[own.of]
                try:
                    found[name] = own.describe_from(
                        name, sources[own.of], given if isinstance(given, Stream) else None
                    )
                except RecorderError as error:
                    found[name] = error
    return found


def _unbound_triggers(
    settings: Settings, streams: dict[str, Stream]
) -> Iterator[tuple[Location, str]]:
    derived = settings.engine_derived()
    entries = [("triggers", why_unbound, each) for each in settings.engine_triggers()]
    entries += [("derived", why_not_derived, each) for each in derived]
    for section, why_not, trigger in entries:
        for pattern in trigger.channels:
            sources = sources_of(pattern, list(settings.sources))
            if not sources and len(streams) < len(settings.sources):
                why: str | None = (
                    f'"{pattern}" names no source. Write SOURCE.CHANNEL, where the source is one '
                    f"of: {', '.join(settings.sources)}."
                )
            elif all(source in streams for source in sources):
                named = [streams[s] for s in sources or streams]
                # One stream that binds is enough, and of many that is usually the first.
                why = why_not(trigger, pattern, with_derived(named[:1], derived))
                why = why and why_not(trigger, pattern, with_derived(named, derived))
            else:
                continue
            if why:
                yield (section, trigger.name, "channels"), why
        if trigger.reference and (why := _bad_reference(trigger.reference, settings, streams)):
            yield ("triggers", trigger.name, "reference"), why


def _bad_reference(pattern: str, settings: Settings, streams: dict[str, Stream]) -> str | None:
    sources = sources_of(pattern, list(settings.sources))
    if len(sources) != 1:
        return (
            f'"{pattern}" must name one phasor. Write SOURCE.CHANNEL, where the source is one of: '
            f"{', '.join(settings.sources)}."
        )
    return why_no_reference(pattern, streams[sources[0]]) if sources[0] in streams else None
