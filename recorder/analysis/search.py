"""Going through a record for its faults, in order."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from recorder.analysis import no_fault
from recorder.analysis.choice import Partners, of_quantity
from recorder.analysis.circuits import Circuits, Phases
from recorder.analysis.events import Event, measure, pickups
from recorder.analysis.faults import Fault, classify
from recorder.analysis.residuals import find_displacement, rising_residuals
from recorder.analysis.selection import WEAK
from recorder.analysis.unbalance import find_unbalanced
from recorder.analysis.verdict import Finding, judge
from recorder.analysis.waves import SAG, Wave, read_waves, system_frequency
from recorder.comtrade.record import Record

NO_PHASES = "no channels are recognised as three phases of a current or a voltage"

_MOST_EVENTS = 200
_MOST_FAULTS = 10


@dataclass
class Search:
    """The faults in order, what else was found, and the live waves of the first stretch."""

    faults: list[Fault] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    waves: Sequence[Wave] = ()

    @property
    def finding(self) -> Finding:
        """What to say where there is no fault. Any doubt comes first."""
        return next((each for each in self.findings if each.verdict == "unclear"), self.findings[0])


def search(record: Record, circuits: Circuits, sets: list[Phases], partners: Partners) -> Search:
    """Look for faults in some of a record's sets."""
    if not sets:
        has_phasors = any(role.part for role in circuits.roles)
        reason = "the record holds phasors, not waveforms" if has_phasors else NO_PHASES
        return Search(findings=[Finding("unclear", reason)])
    stretches = _at_true_frequency(record, sets)
    if not stretches:
        reason = "it takes waveforms of 2.5 cycles or more, with four samples or more in each"
        return Search(findings=[Finding("unclear", reason)])
    live = [ours for waves in stretches if (ours := [wave for wave in waves if wave.live])]
    waves = live[0] if live else stretches[0]
    found = Search(waves=waves if live else ())
    _add_abrupt(found, live, partners)
    until = found.faults[0].event.inception if found.faults else np.inf
    earlier, doubts = find_unbalanced(waves, partners, until) if live else (None, [])
    if earlier is None and not of_quantity(found.waves, "V"):
        residuals = _residuals(record, circuits, waves[0])
        earlier, more = find_displacement(residuals, waves, until)
        doubts += more or ([] if found.findings else rising_residuals(of_quantity(residuals, "I")))
    if earlier:
        _add_earlier(found, earlier)
    if not found.faults:
        every = [wave for each in stretches for wave in each]
        last = no_fault.without_events(waves) if live else no_fault.without_waveforms(every)
        found.findings += [*doubts, last]
        if live and (len(stretches) > 1 or any(np.isnan(wave.rms).any() for wave in waves)):
            found.notes.append(
                "parts of the record have no waveform samples, and were not searched"
            )
    return found


def _at_true_frequency(record: Record, sets: Sequence[Phases]) -> list[list[Wave]]:
    """Read the waves at the stated line frequency, and again if they turn out to have another."""
    stated = record.config.frequency_hz
    hz = stated if 10 <= stated <= 1000 else 55.0
    stretches = read_waves(record, sets, hz)
    measured = system_frequency([wave for each in stretches for wave in each if wave.live])
    return read_waves(record, sets, measured) if measured and measured != hz else stretches


def _residuals(record: Record, circuits: Circuits, like: Wave) -> list[Wave]:
    """Return the residual channels, over the same stretch as a wave."""
    stretches = read_waves(record, circuits.residuals("V") + circuits.residuals("I"), like.hz)
    return [w for waves in stretches for w in waves if w.times[0] == like.times[0]]


def _add_abrupt(found: Search, stretches: Sequence[Sequence[Wave]], partners: Partners) -> None:
    budget = _MOST_EVENTS
    for waves in stretches:
        busy_until = displaced_until = -np.inf
        for pickup in pickups(waves):
            if (time := waves[0].ends[pickup]) < busy_until:
                continue
            if (budget := budget - 1) < 0 or len(found.faults) == _MOST_FAULTS:
                reason = f"the search ended at {time:.3f} s, after {_MOST_EVENTS} disturbances"
                found.findings[:] = [Finding("unclear", reason)]
                return
            busy_until = time + 0.6 / waves[0].hz
            event = measure(waves, pickup, partners)
            if event is None or (time < displaced_until and not _is_short_circuit(event)):
                continue
            fault = classify(event, waves)
            finding = judge(fault.event)  # on the first stage, if it spreads
            if finding.verdict == "fault":
                found.faults.append(fault)
                over = (fault.end or np.inf) + 2.5 / event.hz
                # An unearthed network runs on with its earth fault, so a short circuit may follow.
                if fault.event.voltages and fault.event.voltages.change.common:
                    displaced_until = over
                else:
                    busy_until = over
            elif finding.what:
                what = f"at {event.inception:.3f} s {finding.what}"
                found.findings.append(replace(finding, what=what))


def _is_short_circuit(event: Event) -> bool:
    if not (event.currents and event.rose):
        return False
    return event.currents.change.ratio > WEAK and not event.currents.change.common


def _add_earlier(found: Search, earlier: Fault) -> None:
    """Put a fault without an abrupt beginning before the others.

    What happens while it lasts is a part of it, such as the far end opening first. But a short
    circuit that it leads to matters more, and is the one to describe.
    """
    over = (earlier.end or np.inf) + 2.5 / earlier.event.hz
    during = [fault for fault in found.faults if fault.event.inception < over]
    after = found.faults[len(during) :]
    # Load that comes back as the fault is cleared is no short circuit.
    end = (earlier.end or np.inf) - 0.5 / earlier.event.hz
    heavy = [f for f in during if _is_short_circuit(f.event) or (f.event.sag or 0) > SAG]
    if worse := [fault for fault in heavy if fault.event.inception < end and fault.event.rose]:
        what = f"a lesser {earlier.name} fault" if earlier.name else "an earth fault"
        found.notes.append(f"{what} was already on, from {earlier.event.inception:.3f} s or before")
        found.faults = worse + after
    else:
        found.faults = [earlier, *after]
