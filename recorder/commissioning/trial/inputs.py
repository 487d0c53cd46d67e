"""Makes the input from a capture, a record or the model."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from recorder.commissioning.partial import with_sources
from recorder.commissioning.trial.feed import Feed
from recorder.commissioning.trial.matching import Matcher, Signal, by_role, completed
from recorder.commissioning.trial.model import Fault, system_volts
from recorder.commissioning.trial.playing import Input
from recorder.commissioning.wording import some
from recorder.comtrade import Config, Rate, Record
from recorder.comtrade.phases import groups, roles
from recorder.config.model import Settings
from recorder.core import SECOND
from recorder.core.errors import UsageError
from recorder.sources.playback.player import PlaybackSettings

_ON_THE_NETWORK = ("sv", "goose", "pmu")
_MODEL_START_NS = 1_767_225_607 * SECOND  # seven seconds into 2026


def from_capture(site: Settings, files: list[Path], chosen: Sequence[str]) -> Input:
    names = {n for n in chosen or site.sources if site.sources[n].type in _ON_THE_NETWORK}
    settings = with_sources(site, names | site.computed_from().keys())
    return Input(settings, f"the capture {files[0]}", files)


def from_model(site: Settings, fault: Fault, chosen: Sequence[str], line: str | None) -> Input:
    feed = Feed(site, chosen, line)
    for stream in feed.streams():
        if stream.waveform:
            rate_hz = feed.rate_hz(stream)
            volts, basis = (fault.volts, "") if fault.volts else system_volts(site, stream)
            waves = fault.waves(volts, stream.frequency_hz, rate_hz)
            signals = by_role(stream, completed({s: Signal(s, v) for s, v in waves.items()}))
            rates = (Rate(rate_hz, len(waves["IA"])),)
            times = (_MODEL_START_NS, _MODEL_START_NS)
            config = Config("", "", (), (), site.frequency, rates, *times, time_code="0")
            filled = feed.add(stream, Record.from_counts(config), signals, {})
            if basis and any(each.name[0] == "V" for each in filled.values()):
                note = f"{volts / 1000:.4g} kV between phases, {basis}. --voltage sets it."
                feed.notes.append(f"{stream.source}: {note}")
    return replace(feed.input(str(fault)), modelled=True)


def from_record(
    site: Settings,
    record: Record,
    path: Path,
    chosen: Sequence[str],
    line: str | None,
    wishes: Sequence[str],
) -> Input:
    feed, matcher = Feed(site, chosen, line), Matcher(record, wishes)
    own = PlaybackSettings(type="replay").stream("", record, path.name, site.frequency)
    for name in feed.names:
        if site.sources[name].type == "folder":
            settings = site.sources[name]
            assert isinstance(settings, PlaybackSettings)
            feed.add_whole(settings.stream(name, record, path.name, site.frequency), record)
    streams = [stream for stream in feed.streams() if stream.source not in feed.sources]
    if streams and abs(own.frequency_hz / site.frequency - 1) > 0.02:
        raise UsageError(
            f"{path}: it is of a {own.frequency_hz:g} Hz system, and the site has "
            f"{site.frequency:g} Hz. Give another record, or none for a modelled fault."
        )
    named = [stream.source for stream in streams if matcher.names(stream.source)]
    pmus = [name for name in feed.names if site.sources[name].type == "pmu"]
    if pmus and not own.waveform and any(role.part for role in roles(own.analog)):
        if len(pmus) > 1:
            raise UsageError(f"{path}: say with --source which PMU it is of: {', '.join(pmus)}.")
        feed.add_whole(replace(own, source=pmus[0]), record)
    for stream in streams:
        if stream.source not in feed.sources and (own.waveform or not stream.waveform):
            by_roles = stream.source not in named if chosen or line else not named
            timed = feed.at_own_rate(record, stream) if stream.waveform else record
            signals = matcher.analog(timed, stream, by_roles and stream.waveform)
            states = matcher.status(stream, by_roles)
            filled = feed.add(stream, timed, signals, states)
            pairs = [(stream.analog[n].name, each.name) for n, each in filled.items()]
            pairs += [
                (stream.status[n].name, record.config.status[c].name) for n, c in states.items()
            ]
            if moved := [f"{a} from {b}" for a, b in pairs if b != f"{stream.source}.{a}"]:
                feed.notes.append(f"{stream.source}: {', '.join(moved)}.")
    targets = {f"{s.source}.{c.name}" for s in streams for c in s.analog}
    targets |= {f"{s.source}.{c.name}" for s in streams for c in s.status}
    if unknown := sorted(matcher.wishes.keys() - targets):
        raise UsageError(f'--map: no source that is fed has a channel "{unknown[0]}".')
    if not named and (sets := sum(group.quantity == "I" for group in groups(own.analog))) > 1:
        feed.notes.append(f"The record has {sets} sets of currents. --map chooses another.")
    if unrated := [c.name for c in own.analog if not c.is_primary and c.primary == c.secondary]:
        feed.notes.append(f"The record has no ratio for {some(unrated)}, so they count as primary.")
    return feed.input(f"the record {path}")
