"""Alarms for triggers and derived channels that name nothing, once their streams are known."""

from collections.abc import Mapping, Sequence

from recorder.core.alarms import Alarms
from recorder.core.block import Stream
from recorder.engine.transforms.derived import can_derive, with_derived
from recorder.engine.triggers.binding import sources_of, why_unbound
from recorder.engine.triggers.trigger import Trigger


def why_not_derived(trigger: Trigger, pattern: str, streams: Sequence[Stream]) -> str | None:
    """Explain why a pattern gives no derived channel, or return None if it gives one."""
    if fitting := [stream for stream in streams if can_derive(trigger, stream)]:
        return why_unbound(trigger, pattern, fitting)
    return f'"{pattern}" names no waveform, so nothing can be derived from it. Remove it.'


def report_unbound(
    triggers: Sequence[Trigger],
    derived: Sequence[Trigger],
    streams: Mapping[str, Stream | None],
    changed: str,
    alarms: Alarms,
) -> None:
    """Look again at the patterns that could name the source `changed`."""
    unheard = [source for source, stream in streams.items() if stream is None]
    entries = [("triggers", why_unbound, each) for each in triggers]
    entries += [("derived", why_not_derived, each) for each in derived]
    for section, why_not, entry in entries:
        for pattern in entry.channels:
            if sources_of(pattern, [changed]) and not any(
                sources_of(pattern, [s]) for s in unheard
            ):
                heard = [s for name in sources_of(pattern, list(streams)) if (s := streams[name])]
                key = f"{section}.{entry.name}.{pattern}"
                why = why_not(entry, pattern, with_derived(heard, derived))
                alarms.update(key, why and f"{section}.{entry.name}.channels: {why}")
