"""Puts the status signals and the poles' currents together into what the protection did."""

from collections.abc import Iterator, Mapping, Sequence
from math import inf

from recorder.analysis.events import Measurement
from recorder.analysis.faults import Fault
from recorder.analysis.lines import Line
from recorder.analysis.protection.poles import Pole, follow_poles
from recorder.analysis.protection.result import Protection, Reclose, Step
from recorder.analysis.protection.signals import Signal, read_signals
from recorder.analysis.waves import Wave, read_waves
from recorder.comtrade.record import Record

#: Breakers are rated to interrupt in two to five cycles, and old ones in eight at 60 Hz.
_SLOWEST_BREAKER_S = 0.14
#: No breaker-failure timer is shorter than the fastest breaker with a margin.
_SHORTEST_FAILURE_TIMER_S = 0.06
#: A trip or an opening later than this after the fault's end has another cause.
_LATEST_S = 0.2
#: A reclose has failed if the fault or the trip comes back within this time.
_RECLAIM_S = 1.0
#: A reclose has held if the record shows this much of it.
_HELD_S = 0.08
_MOST_OF_A_KIND = 6
_EVENTS = {"failure": "breaker_failure_trip", "operate": "trip"}


def describe_protection(record: Record, faults: Sequence[Fault], line: Line | None) -> Protection:
    """Tell what followed the first fault. `line` is the one that it is on, if that is known."""
    fault, event = faults[0], faults[0].event
    measured = event.currents or event.voltages
    if measured is None:
        return Protection()
    ours = measured.wave.phases
    others = [w.phases for w in fault.waves if w.phases.quantity == "I" and w.phases != ours]
    later = [f.event for f in faults[1:]]
    again = [e.inception for e in later if e.currents and e.currents.wave.phases == ours]
    signals = read_signals(record, event.inception, ours, others if event.currents else [], line)
    until = min(
        [inf if fault.end is None else fault.end + _LATEST_S, *(e.inception for e in later)]
    )
    timely = [signal for signal in signals if signal.time < until]
    trip = _first(timely, "trip") or _first(timely, "operate")

    faulted_type = fault.evolved or fault.type
    faulted = faulted_type.phases if faulted_type else tuple(event.ends) or (0, 1, 2)
    signalled = faulted if trip or _first(timely, "breaker_open") else ()
    currents, voltages = (_whole(record, each) for each in (event.currents, event.voltages))
    followed = follow_poles(event, currents, voltages, signalled)
    poles = _of_this_trip(followed, until, bool(signalled))
    ends = [poles[phase].opened if phase in poles else None for phase in faulted]
    opened = [end for end in ends if end is not None and end < until + _SLOWEST_BREAKER_S]
    end = max(opened) if len(opened) == len(ends) else fault.end
    returned = min((p.returned for p in poles.values() if p.returned is not None), default=None)
    dead_from = max(opened, default=None)

    failure = _breaker_failure(fault, end, trip, timely) if event.rose else None
    began = event.inception if event.onset == "abrupt" else None
    steps = [
        Step(event.inception, "inception"),
        *(Step(time, "inception") for time in again),
        *_signal_steps(signals, trip),
        *_pole_steps(followed if poles else {}, "current_end" if failure else "pole_open"),
    ]
    return Protection(
        _between(began, trip.time if trip else None),
        _between(trip.time if trip else None, end),
        _between(dead_from, returned),
        _reclose(poles, again, signals, float(record.times_ns[-1]) / 1e9),
        failure,
        trip.channel if trip else None,
        {
            name: _between(began, poles[phase].opened if phase in poles else None)
            for phase, name in enumerate("ABC")
        },
        tuple(sorted(steps, key=lambda step: step.time)),
    )


def _whole(record: Record, measured: Measurement | None) -> list[Wave]:
    """Return a set's waves in every stretch of the record: a reclose may be in a later one."""
    if measured is None:
        return []
    if len(measured.wave.times) == len(record):
        return [measured.wave]
    return [waves[0] for waves in read_waves(record, [measured.wave.phases], measured.wave.hz)]


def _of_this_trip(poles: Mapping[int, Pole], until: float, signalled: bool) -> dict[int, Pole]:
    """Leave out the poles that opened only after a reclose, or all if none opened in time."""
    first = min((p.opened for p in poles.values() if p.opened is not None), default=inf)
    if first > until + _SLOWEST_BREAKER_S * signalled:
        return {}
    returned = min((p.returned or inf for p in poles.values()), default=inf)
    return {phase: pole for phase, pole in poles.items() if (pole.opened or 0) < returned}


def _first(signals: Sequence[Signal], kind: str) -> Signal | None:
    return next((signal for signal in signals if signal.kind == kind), None)


def _between(start: float | None, stop: float | None) -> float | None:
    return None if start is None or stop is None or stop < start else stop - start


def _breaker_failure(
    fault: Fault, end: float | None, trip: Signal | None, signals: Sequence[Signal]
) -> bool | None:
    """Say whether fault current outlasted a trip. Without one, a slow relay would look the same."""
    flowed_until = fault.end or end or fault.last_seen
    since = trip.time if trip else fault.event.inception
    backups = (s.time for s in signals if s.kind == "failure")
    if any(since + _SHORTEST_FAILURE_TIMER_S < time < flowed_until for time in backups):
        return True
    if trip is None:
        return None
    if flowed_until - trip.time > _SLOWEST_BREAKER_S:
        return True
    return False if end is not None and end >= trip.time else None


def _reclose(
    poles: Mapping[int, Pole], faults: Sequence[float], signals: Sequence[Signal], last: float
) -> Reclose | None:
    """Judge by the currents, or by the breaker's contacts where none returns."""
    back = [pole for pole in poles.values() if pole.has_returned]
    closed = _first(signals, "breaker_closed")
    times = [pole.returned for pole in back if pole.returned is not None]
    at = min(times, default=closed.time if closed and poles else None)
    if any(p.onto_fault or (p.has_reopened and p.held < _RECLAIM_S) for p in back):
        return "failed"
    if at is not None:
        # The arc strikes before the contacts meet, and an auxiliary contact is later still.
        if any(-_HELD_S < time - at < _RECLAIM_S for time in faults):
            return "failed"
        if not back and closed:
            opens = (s.time for s in signals if s.kind == "breaker_open" and s.time > at)
            if min(opens, default=inf) < at + _RECLAIM_S:
                return "failed"
            return "successful" if last - at > _LATEST_S else None
    held = back and len(back) == len(poles) and all(pole.held > _HELD_S for pole in back)
    return "successful" if held else None


def _signal_steps(signals: Sequence[Signal], trip: Signal | None) -> Iterator[Step]:
    """Yield the first few of each kind, after the fault and again after the breaker closes."""
    counts: dict[tuple[str, bool], int] = {}
    closed = False
    for signal in signals:
        if signal.kind == "operate" and signal != trip:
            continue
        closed = closed or signal.kind == "breaker_closed"
        count = counts[signal.kind, closed] = counts.get((signal.kind, closed), 0) + 1
        if count <= _MOST_OF_A_KIND:
            yield Step(signal.time, _EVENTS.get(signal.kind, signal.kind), channel=signal.channel)


def _pole_steps(poles: Mapping[int, Pole], ending: str) -> Iterator[Step]:
    for phase, pole in poles.items():
        times = ((pole.opened, ending), (pole.returned, "reclose"), (pole.reopened, "pole_open"))
        yield from (Step(time, event, "ABC"[phase]) for time, event in times if time is not None)
