"""Checks that the sources, triggers and far ends which entries name exist, and form no circle."""

from collections.abc import Iterable, Iterator
from graphlib import CycleError, TopologicalSorter

from recorder.config.document import Location
from recorder.config.fields import did_you_mean
from recorder.config.model import Settings
from recorder.config.sections.lines import MOST_TO_ONE_END
from recorder.core import SECOND
from recorder.engine.triggers.binding import sources_of


def broken_links(settings: Settings) -> Iterator[tuple[Location, str]]:
    for name, of in settings.computed_from().items():
        if of not in settings.sources:
            yield ("sources", name, "of"), _unknown("source", of, settings.sources)
    try:
        settings.inputs_first()
    except CycleError as error:
        yield ("sources", error.args[1][0], "of"), "leads back to this source. Name another."
    sampled = [name for name, each in settings.sources.items() if each.type == "sv"]
    for pattern in settings.overload.keep:
        if "." in pattern or not sources_of(pattern, sampled):
            yield ("overload", "keep"), _unknown("`sv` source", pattern, sampled or ["none"])
    yield from _broken_triggers(settings)
    yield from _broken_far_ends(settings)


def _broken_far_ends(settings: Settings) -> Iterator[tuple[Location, str]]:
    far_ends = {name: line.far_end for name, line in settings.lines.items() if line.far_end}
    for name, far_end in far_ends.items():
        where = ("lines", name, "far_end")
        if not (settings.mqtt and settings.mqtt.group):
            yield where, "needs an MQTT group. Set `mqtt.group` to the same name at both ends."
        elif far_end == settings.address:
            yield where, "is this recorder. Name the one at the line's other end."
        elif list(far_ends.values()).count(far_end) > MOST_TO_ONE_END:
            yield where, f"at most {MOST_TO_ONE_END} lines may have one far end. Remove some."


def _broken_triggers(settings: Settings) -> Iterator[tuple[Location, str]]:
    triggers = {trigger.name: trigger for trigger in settings.engine_triggers()}
    needs = {name: [each for each, _ in trigger.inputs] for name, trigger in triggers.items()}
    used = {each for names in needs.values() for each in names}
    for name, trigger in triggers.items():
        own, record = trigger.recording, ("triggers", name, "record")
        for each in needs[name]:
            if each not in triggers:
                yield ("triggers", name, trigger.condition), _unknown("trigger", each, triggers)
        for source in sorted(own.sources or ()):
            if source not in settings.sources:
                yield (*record, "sources"), _unknown("source", source, settings.sources)
        if not own.wanted and name not in used:
            yield record, "is false, but no `all` or `any` names this trigger. Use or remove it."
        windows = settings.record.windows().of(own)
        if own.max_ns is not None and own.max_ns < windows.pre_ns + windows.post_ns:
            needed_s = (windows.pre_ns + windows.post_ns) / SECOND
            yield (*record, "max"), f"must hold pre and post. Set it to {needed_s:g} s or more."
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        circle = error.args[1][::-1]
        where = ("triggers", circle[0], triggers[circle[0]].condition)
        yield where, f"depends on itself: {' needs '.join(circle[:16])}. Break the circle."


def _unknown(kind: str, name: str, known: Iterable[str]) -> str:
    remedy = did_you_mean(name, known) or f"There are: {', '.join(list(known)[:16])}."
    return f'there is no {kind} "{name[:64]}". {remedy}'
