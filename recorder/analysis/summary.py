"""The fault summary of a record: which phases, how much current, for how long."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

# numpy imports this at the first median, which would take much of the daemon's first deadline.
import numpy.ma

from recorder.analysis import no_fault
from recorder.analysis.circuits import Choice, Circuits, Phases
from recorder.analysis.events import Event, Measurement, measure, pickups
from recorder.analysis.faults import Fault, classify
from recorder.analysis.lines import Line
from recorder.analysis.location.one_end import locate
from recorder.analysis.report import LaterFault, Magnitudes, Sag, StatusChange, Summary
from recorder.analysis.verdict import Finding, judge
from recorder.analysis.waves import Wave, read_waves
from recorder.comtrade.cfg.stamps import iso
from recorder.comtrade.phases import Quantity
from recorder.comtrade.record import Record

__all__ = ["Line", "Summary", "summarize"]

NO_PHASES = "no channels are recognised as three phases of a current or a voltage"

_MOST_EVENTS = 200
_MOST_FAULTS = 10
_MOST_CHANGES = 200
_LineSets = list[tuple[Line, Phases | None, Phases | None]]


def summarize(
    record: Record,
    *,
    currents: Choice | None = None,
    voltages: Choice | None = None,
    lines: Sequence[Line] = (),
) -> Summary:
    """Describe the first fault in a record, or say why there is none to describe.

    `currents` and `voltages` are phases A, B and C, by name or by position from 0; UsageError is
    raised if they do not fit the record. A line whose channels it lacks is passed over.
    """
    circuits = Circuits(record.config.analog)
    line_sets = _line_sets(circuits, lines)
    sets: list[Phases] = []
    choices: tuple[tuple[Quantity, Choice | None], ...] = (("I", currents), ("V", voltages))
    for quantity, choice in choices:
        if choice is not None:
            sets.append(circuits.chosen(quantity, choice))
        else:
            of_lines = [s for _, *both in line_sets for s in both if s and s.quantity == quantity]
            sets += dict.fromkeys(of_lines + circuits.found(quantity))
    with np.errstate(all="ignore"):
        summary = _analyse(record, circuits, sets, line_sets)
    between_phases = any(r.quantity == "V" and len(r.phase or "") == 2 for r in circuits.roles)
    if between_phases and not any(each.quantity == "V" for each in sets):
        summary = replace(summary, notes=(*summary.notes, "voltages between phases are not used"))
    return _with_status_changes(summary, record)


def _line_sets(circuits: Circuits, lines: Sequence[Line]) -> _LineSets:
    found: _LineSets = []
    for line in lines:
        currents = circuits.of_line("I", line.currents) if line.currents else None
        voltages = circuits.of_line("V", line.voltages) if line.voltages else None
        if (currents or not line.currents) and (voltages or not line.voltages):
            found.append((line, currents, voltages))
    return found


def _analyse(record: Record, circuits: Circuits, sets: list[Phases], lines: _LineSets) -> Summary:
    if not sets:
        reason = NO_PHASES
        if any(role.part for role in circuits.roles):
            reason = "the record holds phasors, not waveforms"
        return Summary("unclear", reason=reason)
    stretches = _at_true_frequency(record, sets)
    if not stretches:
        reason = "it takes waveforms of 2.5 cycles or more, with four samples or more in each"
        return Summary("unclear", reason=reason)
    live = [ours for waves in stretches if (ours := [wave for wave in waves if wave.live])]
    if not live:
        finding = no_fault.without_waveforms([wave for waves in stretches for wave in waves])
        return Summary(finding.verdict, reason=finding.what)
    partners = {currents: voltages for _, currents, voltages in lines if currents and voltages}
    faults, others = _search(live, partners)
    if faults:
        return _describe(record, faults, lines)
    findings = [*others, no_fault.without_events(live[0])]
    finding = next((each for each in findings if each.verdict == "unclear"), findings[0])
    gaps = len(stretches) > 1 or any(np.isnan(wave.rms).any() for wave in live[0])
    notes = ("parts of the record have no waveform samples, and were not searched",) * gaps
    return Summary(finding.verdict, reason=finding.what, sag=_deepest_of(live[0]), notes=notes)


def _at_true_frequency(record: Record, sets: Sequence[Phases]) -> list[list[Wave]]:
    """Read the waves at the stated line frequency, and again if they turn out to have another."""
    stated = record.config.frequency_hz
    hz = stated if 10 <= stated <= 1000 else 55.0
    stretches = read_waves(record, sets, hz)
    waves = [wave for each in stretches for wave in each if wave.live]
    if waves:
        measured = max(waves, key=lambda wave: wave.clean.sum()).frequency()
        if measured and abs(measured / hz - 1) > 0.02:
            return read_waves(record, sets, measured)
    return stretches


def _search(
    stretches: Sequence[Sequence[Wave]], partners: Mapping[Phases, Phases]
) -> tuple[list[Fault], list[Finding]]:
    faults: list[Fault] = []
    others: list[Finding] = []
    budget = _MOST_EVENTS
    for waves in stretches:
        busy_until = -np.inf
        for pickup in pickups(waves):
            if (time := waves[0].ends[pickup]) < busy_until:
                continue
            if (budget := budget - 1) < 0 or len(faults) == _MOST_FAULTS:
                reason = f"the search ended at {time:.3f} s, after {_MOST_EVENTS} disturbances"
                return faults, [Finding("unclear", reason)]
            busy_until = time + 0.6 / waves[0].hz
            if (event := measure(waves, pickup, partners)) is None:
                continue
            finding = judge(event)
            if finding.verdict == "fault":
                faults.append(fault := classify(event, waves))
                busy_until = (fault.end or np.inf) + 2.5 / event.hz
            elif finding.what:
                others.append(replace(finding, what=f"at {event.inception:.3f} s {finding.what}"))
    return faults, others


def _describe(record: Record, faults: Sequence[Fault], lines: _LineSets) -> Summary:
    first, config = faults[0], record.config
    event = first.event
    until = first.end or first.last_seen
    location, notes = locate(first, lines)
    if first.type is None:
        notes.append("the pattern fits no fault type; the fault may lie beyond a transformer")
    if event.currents and event.rose and event.currents.distorted:
        notes.append("the current is distorted; if a CT saturates, it was larger than is given")
    if not event.rose:
        notes.append("no current rises here: this is a weak infeed, or the fault lies upstream")
    if abs(event.hz / (config.frequency_hz or event.hz) - 1) > 0.08:
        notes.append(f"the waveforms have {event.hz:.0f} Hz, not {config.frequency_hz:g} as stated")
    sag = None
    if event.voltages and event.supplied:
        wave = event.voltages.wave
        span = slice(wave.window(event.inception), wave.window(until) + 1)
        if (until - event.inception) * event.hz < 1.25:
            span = slice(span.start, span.start + 6)
        sag = _deepest(wave, span, event.voltages.before.rms)
    return Summary(
        "fault",
        fault=first.name,
        inception=event.inception,
        inception_time=iso(config.start_ns + round(event.inception * 1e6) * 1000, config.time_code),
        duration=first.duration,
        duration_at_least=None if first.end else until - event.inception,
        basis=first.type.basis if first.type else None,
        evolves_to=str(first.evolved) if first.evolved else None,
        frequency=round(event.hz, 2),
        currents=_magnitudes(event.currents, event, until),
        voltages=_magnitudes(event.voltages, event, until),
        sag=sag,
        location=location,
        later_faults=tuple(LaterFault(f.name, f.event.inception, f.duration) for f in faults[1:]),
        notes=tuple(notes),
    )


def _magnitudes(measured: Measurement | None, event: Event, until: float) -> Magnitudes | None:
    if measured is None:
        return None
    phases = measured.wave.phases
    samples = np.abs(measured.wave.values[:, measured.wave.rows(event.inception, until)])
    return Magnitudes(
        tuple(channel.name for channel in phases.channels),
        tuple(column + 1 for column in phases.columns),
        phases.unit,
        tuple(measured.before.rms.tolist()),
        tuple(measured.during.rms.tolist()),
        float(abs(measured.during.phasors.sum())),
        float(np.nanmax(samples, initial=0)),
    )


def _deepest(wave: Wave, span: slice, before: np.ndarray) -> Sag | None:
    left = wave.rms[:, span] / wave.rms[:, span.start, None]
    if not (left < 0.99).any():
        return None
    phase, window = np.unravel_index(np.nanargmin(left), left.shape)
    share, name = float(left[phase, window]), wave.phases.channels[phase].name
    middle = float(wave.ends[span][window]) - 0.5 / wave.hz
    return Sag(name, share * float(before[phase]), wave.phases.unit, round(100 * share, 1), middle)


def _deepest_of(waves: Sequence[Wave]) -> Sag | None:
    """Return the deepest sag of a record without a fault, if it has one worth the name."""
    supplied = [wave for wave in waves if wave.phases.quantity == "V" and wave.healthy[0]]
    sags = [_deepest(wave, slice(0, None), wave.rms[:, 0]) for wave in supplied]
    deep = [sag for sag in sags if sag and sag.remaining_percent < 90]
    return min(deep, key=lambda sag: sag.remaining_percent, default=None)


def _with_status_changes(summary: Summary, record: Record) -> Summary:
    flat = np.flatnonzero(record.status[1:] != record.status[:-1])
    rows, columns = np.divmod(flat, record.status.shape[1] or 1)
    times = record.times_ns[rows + 1] / 1e9
    # A contact that chatters before the fault must not crowd out the trip.
    leading = int(np.searchsorted(times, summary.inception or 0))
    first = max(min(leading - _MOST_CHANGES // 10, len(times) - _MOST_CHANGES), 0)
    changes = tuple(
        StatusChange(
            record.config.status[columns[n]].name,
            int(record.status[rows[n] + 1, columns[n]]),
            float(times[n]),
            None
            if summary.inception is None
            else round(1e3 * float(times[n] - summary.inception), 2),
        )
        for n in range(len(times))[first : first + _MOST_CHANGES]
    )
    return replace(
        summary, status_changes=changes, status_changes_omitted=len(times) - len(changes)
    )
