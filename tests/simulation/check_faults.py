"""Every fault is in a record with its window, or an alarm said why not."""

import numpy as np

from tests.simulation.excuses import excuse, heard, was_on_at_first_look
from tests.simulation.truth import NEVER, Host, during, ns

#: An RMS value passes its threshold within a cycle.
_CYCLE_NS = ns(0.02)
#: A window is measured on a time axis, which may be moved by a sample or so.
_EDGE_NS = ns(0.005)
_ROUGH_NS = ns(0.5)
#: Pickups this close, or within a tenth of `post`, are one fault to `max` (docs/triggers.md).
_ONE_FAULT_NS = ns(0.05)


def check_faults(outcome):
    for fault in outcome.scenario.faults:
        units = [unit for unit in outcome.publishers[fault.source] if not unit.is_twin]
        what = f"the fault of {fault.source} at {fault.at_s:g} s"
        recorded = [
            unit
            for unit in units
            if (_written(outcome, fault.source, unit) & during(unit.taken_ns, fault)).any()
        ]
        problems = [f"{what} is in no record"]
        if recorded:
            problems = [f"{what} lacks {lack}" for lack in _lacks(outcome, fault, recorded[0])]
        if problems and not excuse(outcome, fault):
            yield "window" if recorded else "missed", f"{problems[0]}, and no alarm says why"


def _written(outcome, source, unit):
    found = np.zeros(len(unit.taken_ns), bool)
    for stream in outcome.streams:
        if stream.source == source:
            serials = stream.serials[stream.publishers == unit.number]
            found[serials[(serials >= 0) & (serials < len(found))]] = True
            if outcome.kind(source) == "goose" and outcome.publisher_of(stream) is unit:
                # States between two rows leave no number, but a trip among them must show.
                for n, earlier in stream.passed_over(unit):
                    noted = [text for row, text in stream.notes if row == stream.rows[n]]
                    shown = stream.values[max(n - 1, 0) : n + 1].any()
                    shown |= any("trip became" in text for text in noted)
                    found[earlier] |= unit.values[earlier] <= shown
    return found


def _lacks(outcome, fault, origin):
    """Yield, in words, the samples of any source that are in the fault's window and in no file."""
    limits, inside = outcome.scenario.limits, during(origin.taken_ns, fault)
    written = inside & _written(outcome, fault.source, origin)
    arrival_ns = origin.arrival_ns[written.argmax()]
    runs_ns = [run for run in outcome.conduct.runs_ns if arrival_ns <= run[1]][:1]
    came = inside & heard(outcome, origin, runs_ns)
    if not came.any():
        return
    first = came.argmax()
    whole = came[inside].all()
    pickup_ns = origin.taken_ns[first] + _CYCLE_NS if whole else ns(fault.at_s + fault.for_s)
    start_ns, end_ns = pickup_ns - ns(limits.pre), ns(fault.at_s + limits.post)
    if was_on_at_first_look(outcome, fault):
        start_ns = max(start_ns, ns(fault.at_s))
    if limits.max and _follows_another(outcome, fault):
        end_ns -= max(ns(limits.post) // 10, _ONE_FAULT_NS)
    if limits.retrigger is False and _follows_another(outcome, fault):
        end_ns = ns(fault.at_s)
    for source, units in outcome.publishers.items():
        for unit in (unit for unit in units if not unit.is_twin):
            margin_ns = _EDGE_NS
            reopened = outcome.scenario.having("reload source", source=source)
            if unit is not origin or reopened or outcome.kind(source) == "goose":
                margin_ns += sum(_doubt_ns(outcome, each) for each in (source, fault.source))
            owed = (unit.taken_ns >= start_ns + margin_ns) & (unit.taken_ns <= end_ns - margin_ns)
            owed &= heard(outcome, unit, runs_ns) & ~_written(outcome, source, unit)
            if owed.any():
                times_s = unit.taken_ns[owed] / 1e9
                span = f"from {times_s[0]:.4f} to {times_s[-1]:.4f} s"
                if not excuse(outcome, fault, source, unit, owed):
                    yield f"{owed.sum()} samples of {source} {span}"


def _follows_another(outcome, fault):
    """Say whether a fault may fall within the record of another."""
    reach_s = outcome.scenario.limits.post + 0.02
    doubt_s = sum(_doubt_ns(outcome, source) for source in outcome.publishers) / 1e9
    return any(
        -doubt_s < fault.at_s - f.at_s <= f.for_s + reach_s + doubt_s
        for f in outcome.scenario.faults
        if f is not fault
    )


def _doubt_ns(outcome, source):
    """Return how far from the truth a source's clocks may put it, and so move a shared window."""
    worst_ns = 0
    for unit in outcome.publishers[source]:
        came = unit.arrival_ns < NEVER
        out_ns = abs(unit.stated_ns - unit.taken_ns) + unit.unseen_ns
        if outcome.kind(source) != "pmu":
            out_ns += abs(Host(outcome.scenario).error_ns(unit.taken_ns))
        if outcome.kind(source) == "goose":
            out_ns += unit.arrival_ns - unit.taken_ns
        worst_ns = max(worst_ns, out_ns[came].max(initial=0))
    for stream in outcome.streams if outcome.kind(source) in ("adc", "sv") else ():
        if stream.source == source and (unit := outcome.publisher_of(stream)):
            # Times may be rough at first, or in the nearest second. `check_times` judges that.
            out_ns = abs(stream.times_ns - unit.taken_ns[stream.serials])
            worst_ns = max(worst_ns, min(out_ns.max(initial=0), worst_ns + _ROUGH_NS))
    return worst_ns
