"""The reasons for which a fault, or part of its window, may be in no record.

A reason counts only if it is true in the scenario. All but the user's own settings, and a recorder
that was not running, also need an alarm of the right kind, about that source, at that time.
"""

import re

import numpy as np

from tests.simulation.truth import during, ns

#: An alarm must stand at some time from the fault until this long after it.
_ALARM_WITHIN_NS = ns(3)
#: A publisher that is silent for this long may be given up for another.
_GONE_NS = ns(0.5)
#: A waveform shows a fault if a cycle and a half of it has no gap over an eighth of a cycle.
_LEAST_STRETCH_NS, _WIDEST_GAP_NS = ns(0.03), ns(0.0026)
_DROPOUT_S = 0.04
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
        times_ns = unit.taken_ns[lacking]
        return _other_publisher(outcome, source, times_ns[0], times_ns[-1])
    span_ns = ns(fault.at_s), ns(fault.at_s + fault.for_s)
    for reason in (
        _not_running,
        _not_delivered,
        _like_a_stuck_input,
        _holdoff,
        _rate_limit,
        _storage,
    ):
        if reason(outcome, fault, *span_ns):
            return reason.__name__
    return _other_publisher(outcome, fault.source, *span_ns)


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


def _not_running(outcome, fault, _from_ns, until_ns):
    """No alarm is due before a source is first heard, or just as the recorder stops."""
    units = _units(outcome, fault.source)
    for run_ns in outcome.conduct.runs_ns:
        earlier = (heard(outcome, u, [run_ns]) & (u.taken_ns < ns(fault.at_s)) for u in units)
        if any(each.any() for each in earlier) and until_ns + _ALARM_WITHIN_NS // 2 <= run_ns[1]:
            return False
    return not _is_visible(outcome, fault)


def _not_delivered(outcome, fault, from_ns, until_ns):
    visible = _is_visible(outcome, fault)
    return not visible and _alarmed(outcome, _LOSS, fault.source, from_ns, until_ns)


def _like_a_stuck_input(outcome, fault, from_ns, until_ns):
    """A fault that is on at a trigger's first look, and outlasts `post`, gets only a warning."""
    outlasts = fault.for_s + _DROPOUT_S > outcome.scenario.limits.post
    return outlasts and _alarmed(outcome, "true at start", fault.source, from_ns, until_ns)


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
