"""The reasons for which a fault, or part of its window, may be in no record.

A reason counts only if it is true in the scenario. All but the user's own settings, and a recorder
that was not running, also need an alarm of the right kind, about that source, at that time.
"""

import re

import numpy as np

from tests.simulation.scenario import Fault
from tests.simulation.truth import during, ns

#: An alarm must stand at some time from the fault until this long after it.
_ALARM_WITHIN_NS = ns(3)
#: A publisher that is silent for this long may be given up for another.
_GONE_NS = ns(0.5)
#: A waveform shows a fault if a cycle and a half of it has no gap over an eighth of a cycle.
_LEAST_STRETCH_NS, _WIDEST_GAP_NS = ns(0.03), ns(0.0026)
_DROPOUT_NS = ns(0.04)
#: A PMU's default `timeout`, the longest that any source may be silent without an alarm.
_TIMEOUT_NS = ns(5)
#: It takes a few frames to make a stream.
_TO_START_NS = ns(0.25)
_LOSS = r"silent|stream|device|lost|loss|blind|gap"
_TWINS = r"senders|twins|replace"


def heard(outcome, unit, runs_ns=None):
    """Say of each sample whether it reached a running recorder in time to be used."""
    found = np.zeros(len(unit.taken_ns), bool)
    for start_ns, stop_ns in runs_ns or outcome.conduct.runs_ns:
        found |= (unit.taken_ns > start_ns) & (unit.arrival_ns <= stop_ns)
    return found & unit.in_order


def excuse(outcome, fault, source=None, unit=None, lacking=None):
    """Return why the fault has no record of its own, or why these samples are not in it."""
    if source:
        span_ns = unit.taken_ns[lacking][[0, -1]]
        return _other_publisher(outcome, source, *span_ns) or _no_rate(outcome, source, *span_ns)
    span_ns = ns(fault.at_s), ns(fault.at_s + fault.for_s)
    for reason in (
        _not_running,
        _not_delivered,
        _like_a_stuck_input,
        _no_edge,
        _misdated,
        _holdoff,
        _rate_limit,
        _storage,
    ):
        if reason(outcome, fault, *span_ns):
            return reason.__name__
    return _other_publisher(outcome, fault.source, *span_ns) or _no_rate(
        outcome, fault.source, *span_ns
    )


def _alarmed(outcome, kinds, about, from_ns, until_ns):
    busy_ns = sum(ns(mishap.for_s) for mishap in outcome.scenario.having("busy"))
    return any(
        re.search(kinds, alarm.key)
        and about in f"{alarm.key} {alarm.text}"
        and alarm.from_ns <= until_ns + _ALARM_WITHIN_NS + busy_ns
        and alarm.until_ns >= from_ns
        for alarm in outcome.conduct.alarms
    )


def _units(outcome, source):
    return [unit for unit in outcome.publishers[source] if not unit.is_twin]


def _is_visible(outcome, fault):
    """Say whether enough of a fault arrived: a frame, a state, or a stretch of its waveform."""
    for unit in _units(outcome, fault.source):
        times_ns = unit.taken_ns[during(unit.taken_ns, fault) & heard(outcome, unit)]
        stretches = np.split(times_ns, np.flatnonzero(np.diff(times_ns) > _WIDEST_GAP_NS) + 1)
        least_ns = 0 if outcome.kind(fault.source) in ("pmu", "goose") else _LEAST_STRETCH_NS
        if any(len(each) and np.ptp(each) >= least_ns for each in stretches):
            return True
    return False


def _noticed_by_ns(outcome, fault):
    """Return when a gap around a fault shows: as the source returns, or as it times out."""
    end_ns, units = ns(fault.at_s + fault.for_s), _units(outcome, fault.source)
    later_ns = (unit.arrival_ns[unit.taken_ns >= end_ns] for unit in units)
    return min(each.min(initial=end_ns + _TIMEOUT_NS) for each in later_ns)


def _not_running(outcome, fault, from_ns, _until_ns):
    """No alarm is due before a source has been heard, or just as the recorder stops."""
    units, due_ns = _units(outcome, fault.source), _noticed_by_ns(outcome, fault) + ns(1)
    for run_ns in outcome.conduct.runs_ns:
        earlier_ns = (
            u.taken_ns[heard(outcome, u, [run_ns]) & (u.taken_ns < from_ns)] for u in units
        )
        if due_ns <= run_ns[1] and any(len(t) and np.ptp(t) >= _TO_START_NS for t in earlier_ns):
            return False
    return not _is_visible(outcome, fault)


def _not_delivered(outcome, fault, from_ns, _until_ns):
    visible, until_ns = _is_visible(outcome, fault), _noticed_by_ns(outcome, fault)
    return not visible and _alarmed(outcome, _LOSS, fault.source, from_ns, until_ns)


def was_on_at_first_look(outcome, fault):
    span_ns = ns(fault.at_s), ns(fault.at_s + fault.for_s)
    return _alarmed(outcome, "true at start", fault.source, *span_ns)


def _like_a_stuck_input(outcome, fault, from_ns, until_ns):
    """One that is on at a trigger's first look, and not seen to end within `post`, is logged."""
    last_ns = from_ns + ns(outcome.scenario.limits.post)
    seen_to_end = any(
        (heard(outcome, u) & (u.taken_ns >= until_ns + _DROPOUT_NS) & (u.taken_ns <= last_ns)).any()
        for u in _units(outcome, fault.source)
    )
    return not seen_to_end and was_on_at_first_look(outcome, fault)


def _no_edge(outcome, fault, from_ns, _until_ns):
    """Two faults look like one if the time between them was lost, or the relay was off."""
    for earlier in _earlier(outcome, fault):
        between = Fault(fault.source, earlier.end_s, fault.at_s - earlier.end_s)
        restarts = outcome.scenario.having("restart", source=fault.source)
        if not _is_visible(outcome, between):
            was_off = any(m.at_s <= earlier.end_s and m.end_s >= fault.at_s for m in restarts)
            return (was_off and outcome.kind(fault.source) == "goose") or _alarmed(
                outcome, _LOSS, fault.source, ns(earlier.end_s), from_ns
            )
    return False


def _misdated(outcome, fault, from_ns, until_ns):
    """Frames may be left out just after their publisher's clock has stepped."""
    steps = outcome.scenario.having("step", "unlocked", "restart", source=fault.source)
    stepped = any(
        -fault.for_s < fault.at_s - t < 0.5 for step in steps for t in (step.at_s, step.end_s)
    )
    return stepped and _alarmed(outcome, r"\.(late|misdated)$", fault.source, from_ns, until_ns)


def _earlier(outcome, fault):
    return [f for f in outcome.scenario.faults if f.source == fault.source and f.at_s < fault.at_s]


def _holdoff(outcome, fault, *_):
    holdoff_s = outcome.scenario.limits.holdoff
    return holdoff_s and any(
        fault.at_s - f.at_s - f.for_s < holdoff_s for f in _earlier(outcome, fault)
    )


def _rate_limit(outcome, fault, from_ns, until_ns):
    """Only a limit that the user set may turn a real fault away."""
    limit = outcome.scenario.limits.rate_limit
    passed = limit and len(_earlier(outcome, fault)) >= limit
    return passed and _alarmed(outcome, "chatter", fault.source, from_ns, until_ns)


def _storage(outcome, fault, from_ns, until_ns):
    limits = outcome.scenario.limits
    if not limits.max_count or len({s.event for s in outcome.streams}) < limits.max_count:
        return False
    if limits.when_full == "stop":
        return _alarmed(outcome, "storage.room", "full", from_ns, until_ns)
    # The oldest were deleted, as the user asked, so what is left must be of later faults.
    oldest = min(stream.event for stream in outcome.streams)
    kept = [stream for stream in outcome.streams if stream.event == oldest]
    return oldest > 1 and any(
        during(unit.taken_ns[stream.serials], later).any()
        for later in outcome.scenario.faults
        for stream in kept
        if later.at_s > fault.at_s and (unit := outcome.publisher_of(stream))
    )


def _no_rate(outcome, source, from_ns, until_ns):
    """Sampled values may not show their rate if they are damaged, or are cut off early."""
    scenario = outcome.scenario
    given = next(each.rate_is_given for each in scenario.sources if each.name == source)
    disturbed = any(mishap.source in (source, "") for mishap in scenario.mishaps)
    return not given and disturbed and _alarmed(outcome, r"\.rate$", source, from_ns, until_ns)


def _other_publisher(outcome, source, from_ns, until_ns):
    """Another unit may be followed if ours was not the first heard, or has since been silent."""
    units, scenario = outcome.publishers[source], outcome.scenario
    if len(units) == 1:
        return None
    first = units[0]
    arrivals_ns = np.sort(first.arrival_ns[first.arrival_ns <= until_ns])
    silences_ns = np.diff(arrivals_ns, prepend=0, append=until_ns)
    twins_ns = [ns(m.at_s) for m in scenario.having("twin", source=source)]
    afresh = scenario.having("recorder restart") + scenario.having("reload source", source=source)
    lost_its_place = (
        silences_ns.max() >= _GONE_NS
        or any(
            ns(m.at_s) <= until_ns for m in afresh + scenario.having("replacement", source=source)
        )
        or any(at_ns <= first.arrival_ns.min() for at_ns in twins_ns)
    )
    if lost_its_place and _alarmed(outcome, _TWINS, source, from_ns, until_ns):
        return "another publisher"
    return None
