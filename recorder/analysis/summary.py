"""The fault summary of a record: which phases, how much current, for how long."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

# numpy imports this at the first median, which would take much of the daemon's first deadline.
import numpy.ma

from recorder.analysis.circuits import Choice, Circuits, Phases
from recorder.analysis.events import Event, Measurement
from recorder.analysis.faults import Fault
from recorder.analysis.lines import Line
from recorder.analysis.location.one_end import locate
from recorder.analysis.phasor_summary import describe_phasors
from recorder.analysis.protection.story import describe_protection
from recorder.analysis.report import LaterFault, Magnitudes, Sag, StatusChange, Summary
from recorder.analysis.search import NO_PHASES, Search, search
from recorder.analysis.stored_lines import stored_causes
from recorder.analysis.swings.signals import is_slow
from recorder.analysis.waves import Wave
from recorder.comtrade.cfg.stamps import iso
from recorder.comtrade.phases import Quantity
from recorder.comtrade.record import Record

__all__ = ["NO_PHASES", "Line", "Summary", "find_faults", "line_sets", "summarize"]

_MOST_CHANGES = 200
_LineSets = list[tuple[Line, Phases | None, Phases | None]]


def summarize(
    record: Record,
    *,
    currents: Choice | None = None,
    voltages: Choice | None = None,
    lines: Sequence[Line] = (),
    triggered: Sequence[str] = (),
) -> Summary:
    """Describe the first fault in a record, or say why there is none to describe.

    `currents` and `voltages` are phases A, B and C, by name or by position from 0; UsageError is
    raised if they do not fit the record. A line whose channels it lacks is passed over.

    Of a record of phasors it describes the swing and the frequency event, first in the channels
    that `triggered` it, which are otherwise read from its INF.
    """
    circuits = Circuits(record.config.analog)
    if is_slow(record):
        with np.errstate(all="ignore"):
            slow = describe_phasors(record, circuits.roles, triggered or stored_causes(record))
        if slow:
            return _with_status_changes(slow, record)
    of_lines = line_sets(circuits, lines)
    with np.errstate(all="ignore"):
        found = _search(record, circuits, currents, voltages, of_lines)
        if found.faults:
            summary = _describe(record, found.faults, of_lines)
        else:
            finding = found.finding
            summary = Summary(finding.verdict, reason=finding.what, sag=_deepest_of(found.waves))
    notes = [*summary.notes, *found.notes]
    between_phases = any(r.quantity == "V" and len(r.phase or "") == 2 for r in circuits.roles)
    if between_phases and voltages is None and not circuits.found("V"):
        notes.append("voltages between phases are not used")
    return _with_status_changes(replace(summary, notes=tuple(notes)), record)


def find_faults(
    record: Record,
    *,
    currents: Choice | None = None,
    voltages: Choice | None = None,
    lines: Sequence[Line] = (),
) -> list[Fault]:
    """Return the faults that `summarize` describes, in order, with their waves."""
    circuits = Circuits(record.config.analog)
    with np.errstate(all="ignore"):
        return _search(record, circuits, currents, voltages, line_sets(circuits, lines)).faults


def line_sets(circuits: Circuits, lines: Sequence[Line]) -> _LineSets:
    """Return the lines that the record holds, each with the currents and voltages it names."""
    found: _LineSets = []
    for line in lines:
        currents = circuits.of_line("I", line.currents) if line.currents else None
        voltages = circuits.of_line("V", line.voltages) if line.voltages else None
        if (currents or not line.currents) and (voltages or not line.voltages):
            found.append((line, currents, voltages))
    return found


def _search(
    record: Record,
    circuits: Circuits,
    currents: Choice | None,
    voltages: Choice | None,
    lines: _LineSets,
) -> Search:
    sets: list[Phases] = []
    choices: tuple[tuple[Quantity, Choice | None], ...] = (("I", currents), ("V", voltages))
    for quantity, choice in choices:
        if choice is not None:
            sets.append(circuits.chosen(quantity, choice))
        else:
            of_lines = [s for _, *both in lines for s in both if s and s.quantity == quantity]
            sets += dict.fromkeys(of_lines + circuits.found(quantity))
    return search(
        record, circuits, sets, {amps: volts for _, amps, volts in lines if amps and volts}
    )


def _describe(record: Record, faults: Sequence[Fault], lines: _LineSets) -> Summary:
    first, config = faults[0], record.config
    event = first.event
    until = first.end or first.last_seen
    location, notes = locate(first, lines)
    notes += _remarks(first)
    seen_on = event.currents.wave.phases if event.currents else None
    line = next((line for line, amps, _ in lines if amps in (seen_on, None)), None)
    if abs(event.hz / (config.frequency_hz or event.hz) - 1) > 0.08:
        notes.append(f"the waveforms have {event.hz:.0f} Hz, not {config.frequency_hz:g} as stated")
    began = iso(config.start_ns + round(event.inception * 1e6) * 1000, config.time_code)
    sag = None
    if event.voltages and event.supplied and event.onset != "before the record":
        wave = event.voltages.wave
        span = slice(wave.window(event.inception), wave.window(until) + 1)
        if (until - event.inception) * event.hz < 1.25:
            span = slice(span.start, span.start + 6)
        elif first.end and (until - event.inception) * event.hz > 2.25:
            # Healthy poles open up to a cycle before the last, and their voltage then falls too.
            span = slice(span.start, wave.window(until - 1 / event.hz) + 1)
        sag = _deepest(wave, span, event.voltages.before.rms)
    return Summary(
        "fault",
        fault=first.name,
        inception=event.inception,
        inception_time=None if event.onset == "before the record" else began,
        onset=event.onset,
        duration=first.duration,
        duration_at_least=until - event.inception if first.duration is None else None,
        end=first.end,
        earth=first.type.earth if first.type else first.neutral_only or None,
        basis=first.type.basis if first.type else None,
        evolves_to=str(first.evolved) if first.evolved else None,
        evolves_at=first.evolved_at,
        frequency=round(event.hz, 2),
        currents=_magnitudes(event.currents, event, until),
        voltages=_magnitudes(event.voltages, event, until),
        sag=sag,
        location=location,
        circuit=line.name if line and line.currents else _circuit(seen_on),
        protection=describe_protection(record, faults, line),
        later_faults=tuple(_later(fault, lines) for fault in faults[1:]),
        notes=tuple(notes),
    )


def _circuit(phases: Phases | None) -> str | None:
    """Return the circuit field that a set's channels share, if they do."""
    names = {channel.circuit for channel in phases.channels} if phases else set()
    return names.pop() or None if len(names) == 1 else None


def _remarks(fault: Fault) -> list[str]:
    """Return what a reader must know to weigh the figures of a fault."""
    event, notes = fault.event, []
    if fault.neutral_only:
        notes.append("the neutral is displaced, and without phase voltages the phase is not known")
    elif fault.type is None:
        notes.append("the pattern fits no fault type; the fault may lie beyond a transformer")
    elif event.voltages and event.voltages.change.common and not event.rose:
        notes.append("the neutral is displaced, as in an isolated or compensated network")
    elif not event.rose and fault.type.basis == "voltages":
        notes.append("no current rises here: this is a weak infeed, or the fault lies upstream")
    elif not event.rose:
        notes.append("the fault adds little to the load: it has a high impedance, or is far away")
    if event.currents and event.rose and event.currents.distorted:
        notes.append("the current is distorted; if a CT saturates, it was larger than is given")
    if event.currents and event.currents.wave.two_cts:
        notes.append("there are two CTs, so phase B is taken as -(A + C) and no residual is known")
    if event.onset == "gradual":
        notes.append("the fault grows slowly, so its inception is approximate")
    if event.onset != "abrupt":
        notes.append("the values before the fault are estimated from its balanced part")
    return notes


def _later(fault: Fault, lines: _LineSets) -> LaterFault:
    event, until = fault.event, fault.end or fault.last_seen
    currents = _magnitudes(event.currents, event, until)
    return LaterFault(
        fault.name, event.inception, fault.duration, currents, locate(fault, lines)[0]
    )


def _magnitudes(measured: Measurement | None, event: Event, until: float) -> Magnitudes | None:
    if measured is None:
        return None
    phases = measured.wave.phases
    samples = np.abs(measured.wave.values[:, measured.wave.rows(event.inception, until)])
    names = [channel.name for channel in phases.channels]
    if len(names) == 2:  # one name for each value
        names.insert(1, f"-({names[0]} + {names[1]})")
    return Magnitudes(
        tuple(names),
        tuple(column + 1 for column in phases.columns),
        phases.unit,
        tuple(measured.before.rms.tolist()),
        tuple(measured.during.rms.tolist()),
        None if measured.wave.two_cts else float(abs(measured.during.phasors.sum())),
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
