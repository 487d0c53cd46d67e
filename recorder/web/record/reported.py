"""The three-phase sets of a PMU's record, whose phasors are read and not fitted."""

import numpy as np

from recorder.analysis.circuits import Circuits, Phases
from recorder.analysis.fitting import Fit
from recorder.analysis.swings.signals import Signals
from recorder.analysis.waves import Wave
from recorder.comtrade import Record
from recorder.comtrade.phases import Quantity, groups


def reported_sets(record: Record, circuits: Circuits, quantity: Quantity) -> list[Phases]:
    """Return the sets of phasors, each by the first column of its three pairs."""
    if not any(role.part for role in circuits.roles):
        return []
    pairs = set(Signals(record, circuits.roles).pairs())
    return [
        circuits.chosen(quantity, group.columns)
        for group in groups(record.config.analog, circuits.roles)
        if group.quantity == quantity and pairs.issuperset(group.columns)
    ]


def reported_wave(record: Record, phases: Phases) -> Wave:
    """Return a set as a wave that has a phasor at each report, and no samples."""
    signals, times = Signals(record), record.times_ns / 1e9
    phasors = np.array([signals.phasor(n) for n in phases.columns])
    none = np.zeros(phasors.shape)
    return Wave(
        phases, times, none[:, :0], record.config.frequency_hz, times, phasors, none, none, 0
    )


def reported_fit(wave: Wave, at: float) -> Fit | None:
    """Return the report nearest to a time within the record, unless a phasor of it is missing."""
    phasors, none = wave.phasors[:, np.abs(wave.times - at).argmin()], np.zeros(3)
    if not (-1e-9 <= at <= wave.times[-1] + 1e-9 and np.isfinite(phasors).all()):
        return None
    return Fit(phasors, none, none, np.abs(phasors), 1, 0.0)
