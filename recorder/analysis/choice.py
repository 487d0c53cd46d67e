"""Which of a record's sets of currents and voltages belong to the circuit that a change is in."""

from collections.abc import Mapping, Sequence

import numpy as np

from recorder.analysis.circuits import Phases
from recorder.analysis.waves import RISE, SAG, Wave

#: The voltages that go with a set of currents, where the user has said so.
Partners = Mapping[Phases, Phases]


def of_quantity(waves: Sequence[Wave], quantity: str) -> list[Wave]:
    return [wave for wave in waves if wave.phases.quantity == quantity]


def kinship(current: Wave, voltage: Wave, partners: Partners) -> float:
    """Return how surely two sets are of one circuit: 3 if the user says so, else 0 to 2 by name."""
    if current.phases in partners:
        return 3.0 * (partners[current.phases] == voltage.phases)
    return current.phases.kinship(voltage.phases)


def circuit_of_change(
    waves: Sequence[Wave], quiet: int, after: slice, partners: Partners
) -> tuple[Wave | None, Wave | None]:
    """Return the currents that rise most, and their voltages; failing that, the deepest sag.

    `quiet` is a window before the change, and `after` are the windows that follow it.
    """
    currents, voltages = of_quantity(waves, "I"), of_quantity(waves, "V")
    voltages = [wave for wave in voltages if not wave.phases.is_indirect] or voltages
    left = {wave: wave.levels[:, after].T / wave.levels[:, quiet] for wave in voltages}
    sags = {
        wave: float(np.nan_to_num(1 - left[wave]).max()) if wave.healthy[quiet] else -1.0
        for wave in voltages
    }

    def weight(wave: Wave) -> tuple[bool, bool, bool, float]:
        before = np.nan_to_num(wave.rms[:, quiet])
        top = np.nan_to_num(wave.rms[:, after]).max(axis=1)
        rose = top.max() > RISE * before.max() and bool(wave.periodic[:, after].any())
        # An incomer carries as much as the faulted feeder, but only the feeder is switched off.
        tripped = bool((wave.rms[top.argmax(), after.stop :] < 0.3 * before[top.argmax()]).any())
        named = any(kinship(wave, voltage, partners) for voltage in voltages)
        whole = not any(wave.phases.is_part_of(other.phases) for other in currents)
        gain = float((top - before).max()) * (1 + tripped) * (1 + 0.5 * named) * (1 + 0.5 * whole)
        return rose, not wave.phases.is_indirect, wave.phases.has_unit, gain

    if max(sags.values(), default=0) > SAG:  # at a weak infeed only the far end's currents rise
        currents = [wave for wave in currents if not wave.phases.is_indirect] or currents
    weights = {wave: weight(wave) for wave in currents}
    current = max(currents, key=weights.__getitem__, default=None)
    if current is not None and weights[current][0]:
        kin = {wave: kinship(current, wave, partners) for wave in voltages}
        moved = {wave: bool((np.abs(left[wave] - 1) > 0.02).any()) for wave in voltages}
        fitness = {v: (kin[v] >= 1, moved[v], kin[v], sags[v]) for v in voltages}
        return current, max(voltages, key=fitness.__getitem__, default=None)
    if not voltages:
        return current, None
    named = {v: any(kinship(c, v, partners) >= 1 for c in currents) for v in voltages}
    voltage = max(voltages, key=lambda v: (sags[v] > SAG, named[v], sags[v]))
    current = max(currents, key=lambda c: (kinship(c, voltage, partners), weights[c]), default=None)
    return current, voltage
