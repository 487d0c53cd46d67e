"""What a playing shows of each trigger. What the input cannot show is never "would not fire"."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from graphlib import TopologicalSorter
from typing import Any, Literal

from recorder.commissioning.trial.margins import Margin, margins
from recorder.commissioning.trial.playing import Input, Outcome
from recorder.commissioning.wording import some
from recorder.config.load import known_streams
from recorder.config.model import Settings
from recorder.core import MILLISECOND, SECOND
from recorder.engine.transforms.derived import with_derived
from recorder.engine.triggers.binding import bind, sources_of
from recorder.engine.triggers.trigger import Trigger

Result = Literal["fires", "does_not_fire", "true_from_start", "partly_tested", "not_tested"]

_NOT_MODELLED = ("frequency", "harmonic", "thd", "oscillation", "angle")
_UNTESTED = ("partly_tested", "not_tested")


@dataclass(frozen=True)
class Verdict:
    """Times are seconds. `extreme` and `threshold` are in the `unit` that the trigger is set in."""

    trigger: str
    result: Result
    #: False where the trigger is only an input of others.
    records: bool
    #: The first pickup that fired, from the input's first sample.
    time: float | None = None
    #: Where it fired, or was true from the start.
    channels: tuple[str, ...] = ()
    extreme: float | None = None
    extreme_channel: str | None = None
    threshold: float | None = None
    unit: str | None = None
    #: The trigger's `for`, and the longest that the measure was past the threshold.
    hold: float | None = None
    past: float | None = None
    #: Why some or all of it was not tested.
    untested: tuple[str, ...] = ()


def verdicts(site: Settings, given: Input, outcome: Outcome) -> list[Verdict]:
    triggers = {trigger.name: trigger for trigger in site.engine_triggers()}
    reach, found = margins(given, outcome), dict[str, Verdict]()
    needs = {name: [each for each, _ in trigger.inputs] for name, trigger in triggers.items()}
    for name in TopologicalSorter(needs).static_order():
        trigger = triggers[name]
        own = _verdict(trigger, site, given, outcome)
        if trigger.inputs:
            own = _combined(own, trigger, found)
        elif name in reach and own.result != "not_tested":
            own = _with_margin(own, reach[name])
        found[name] = own
    return [found[name] for name in triggers]


def events(given: Input, outcome: Outcome) -> list[dict[str, Any]]:
    """Return the events that the recorder would begin, as its `trigger` messages have them."""
    return [
        {
            "time": _seconds(each.time_ns, given, outcome),
            "causes": [c.as_json() for c in each.causes],
        }
        for each in outcome.events
    ]


def _seconds(time_ns: int, given: Input, outcome: Outcome) -> float:
    return (time_ns - (given.start_ns or min(outcome.first_ns.values()))) / SECOND


def _verdict(trigger: Trigger, site: Settings, given: Input, outcome: Outcome) -> Verdict:
    verdict = Verdict(trigger.name, "not_tested", trigger.recording.wanted)
    if trigger.every_ns:
        return replace(verdict, untested=("it fires by the clock, and not by a fault",))
    changes = [change for change in outcome.changes if change.trigger.name == trigger.name]
    fired = sorted((c for c in changes if c.kind == "fired"), key=lambda change: change.time_ns)
    at_start = [c.binding.channel for c in changes if c.kind == "true_at_start"]
    if trigger.condition == "edge":
        at_start = [each for each in at_start if given.has_status(each)]
        fired = [each for each in fired if given.has_status(each.binding.channel)]
    channels = tuple(dict.fromkeys(change.binding.channel for change in fired))
    reasons: dict[str, list[str]] = {}
    watched = [c for t, c in outcome.readings if t == trigger.name and trigger.channels]
    for channel in watched:
        if channel not in channels and (why := _why_untested(trigger, channel, given, outcome)):
            reasons.setdefault(why, []).append(channel)
    untested = [f"{why} ({some(names)})" for why, names in reasons.items()]
    untested += dict.fromkeys(_unmatched(trigger, site, outcome))
    verdict = replace(verdict, untested=tuple(untested))
    if fired:
        time = _seconds(fired[0].time_ns, given, outcome)
        return replace(verdict, result="fires", time=time, channels=channels)
    if at_start:
        return replace(verdict, result="true_from_start", channels=tuple(at_start))
    if trigger.channels and sum(map(len, reasons.values())) == len(watched):
        return replace(verdict, untested=verdict.untested or ("the input has no channel for it",))
    return replace(verdict, result="partly_tested" if untested else "does_not_fire")


def _why_untested(trigger: Trigger, channel: str, given: Input, outcome: Outcome) -> str | None:
    reading = outcome.readings[key := (trigger.name, channel)]
    if trigger.condition == "edge" and not given.has_status(channel):
        return "the input has no such status channel"
    derived = given.settings.derived.get(channel.partition(".")[2].rpartition(" ")[2])
    measures = {trigger.measure, derived and derived.measure}
    if given.modelled and (measures & {*_NOT_MODELLED} or reading.unit.startswith(("Hz", "deg"))):
        return "a modelled fault has no change of frequency, no swing and no harmonic"
    if trigger.reference and channel.partition(".")[0] in given.assumed:
        return "the input has the angles of one place only"
    if key not in outcome.ranges:
        return "the input gives its measure no value"
    if key in outcome.blind:
        return "samples are missing or invalid in the input"
    own = [c for c in outcome.changes if (c.trigger.name, c.binding.channel) == key]
    if reading.on and (not own or own[-1].kind == "dropped"):
        return f"the input ends before `for` ({trigger.hold_ns / MILLISECOND:g} ms) has run out"
    return None


def _unmatched(trigger: Trigger, site: Settings, outcome: Outcome) -> Iterator[str]:
    """Yield why channels that the trigger names, or could name, were never given to it."""
    known = known_streams(site)
    for pattern in trigger.channels:
        alone = replace(trigger, channels=(pattern,)) if not trigger.measure else trigger
        for name in sources_of(pattern, list(site.sources)):
            if name in outcome.first_ns:
                if f"{name}.dataset" in outcome.alarms:
                    yield f"{name} has other channels in the input than in the configuration"
            elif name in known:
                streams = with_derived([known[name]], site.engine_derived())
                if any(bind(alone, stream) for stream in streams):
                    yield f"the input has nothing for {name}"
            else:
                yield f"the input has nothing for {name}, whose channels are known only once heard"
    for key, alarm in outcome.alarms.items():
        if key.startswith(f"triggers.{trigger.name}."):
            yield alarm.partition(": ")[2].partition(". ")[0].removesuffix(".")
    for name in sources_of(trigger.reference, list(site.sources)) if trigger.reference else ():
        if name not in outcome.first_ns:
            yield f"the input has nothing for its reference, {name}"


def _combined(own: Verdict, trigger: Trigger, found: dict[str, Verdict]) -> Verdict:
    """An input that was not tested counts as off, which proves nothing if it decides the result."""
    doubtful = {name: is_not for name, is_not in trigger.inputs if found[name].result in _UNTESTED}
    if not doubtful or (own.result == "fires" and not any(doubtful.values())):
        return own
    why = f"not all of its inputs were tested ({some(list(doubtful))})"
    return Verdict(own.trigger, "not_tested", own.records, untested=(why,))


def _with_margin(own: Verdict, margin: Margin) -> Verdict:
    trigger, threshold = margin.trigger, float(margin.trigger.threshold.value)
    extreme = margin.extreme
    if abs(extreme) < 2e-4 * abs(threshold):
        extreme = 0
    return replace(
        own,
        extreme=float(f"{extreme:.4g}"),
        extreme_channel=margin.channel,
        threshold=threshold,
        unit=trigger.threshold.unit or margin.unit,
        hold=trigger.hold_ns / SECOND or None,
        past=margin.past_ns / SECOND if trigger.hold_ns else None,
    )
