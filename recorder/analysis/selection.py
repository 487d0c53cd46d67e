"""Which phases are faulted, from what the fault adds to the currents or the voltages.

This is phase selection by superimposed quantities, as in distance relays. With dI = I(fault) -
I(before), the three sizes |dIa - dIb|, |dIb - dIc| and |dIc - dIa| are free of load and of zero
sequence, and do not depend on the phase rotation or on series capacitors. Sorted and scaled they
are 0, 1, 1 for one phase, about ½, ½, 1 for two, and 1, 1, 1 for three. Earth is involved if the
residual, dIa + dIb + dIc, is of some size. The same holds for voltages.
"""

from dataclasses import dataclass

import numpy as np

from recorder.dsp.arrays import Floats, Phasors
from recorder.dsp.circuit import line_to_line

_ONE_PHASE, _TWO_PHASES, _THREE_PHASES = 0.24, 0.3, 0.8
# The residual, as a share of the largest change, from which earth is involved.
_EARTH = 0.1
_DISPLACED = 0.3
#: Below this ratio to the load, a current says less than a sagging voltage does.
WEAK = 2.0


@dataclass(frozen=True)
class Change:
    """Three phasors before the fault and during it.

    `error` is the standard error of their residual, and `residual_rest` the RMS of what the
    residual holds at other frequencies. With `two_cts` the residual is not measured.
    """

    before: Phasors
    during: Phasors
    error: float
    distorted: bool
    residual_rest: float = 0.0
    two_cts: bool = False

    @property
    def added(self) -> Phasors:
        return self.during - self.before

    @property
    def size(self) -> float:
        return float(np.abs(self.added).max())

    @property
    def pairs(self) -> Floats:
        return np.abs(line_to_line(self.added))

    @property
    def residual(self) -> float:
        return float(abs(self.added.sum()))

    @property
    def earthed(self) -> bool:
        return self.residual > max(_EARTH * self.size, 3 * self.error)

    @property
    def balanced(self) -> bool:
        even = self.pairs.min() > _THREE_PHASES * self.pairs.max()
        return bool(even and self.residual < 0.5 * self.size)

    @property
    def common(self) -> bool:
        """Whether all phases change alike, as when an unearthed neutral moves."""
        return bool(self.pairs.max() < 0.4 * self.size)

    @property
    def one_reversed(self) -> bool:
        """Whether there was a load before, and it was balanced but for one phase's sign."""
        sums = np.abs(self.before.sum() - 2 * self.before)
        return bool(sums.min() < 0.3 * np.abs(self.before).min() and self.share < 200)

    @property
    def alone(self) -> int | None:
        """The one phase that carries more while the others lose their load to an open far end."""
        before, during = np.abs(self.before), np.abs(self.during)
        top = int(during.argmax())
        others_fell = np.delete(during < 0.5 * before, top).all()
        return top if others_fell and during[top] > before.max() else None

    @property
    def share(self) -> float:
        """The largest change, against the largest phase before."""
        return self.size / max(float(np.abs(self.before).max()), 1e-30)

    @property
    def ratio(self) -> float:
        """The largest phase during the fault, against the largest before."""
        return float(np.abs(self.during).max() / max(np.abs(self.before).max(), 1e-30))

    @property
    def sag(self) -> float:
        """The largest share of its voltage that a phase or a pair of phases lost."""
        before, during = (np.abs([each, line_to_line(each)]) for each in (self.before, self.during))
        return float(1 - (during / np.maximum(before, 1e-30)).min())


@dataclass(frozen=True)
class FaultType:
    """`phases` count from 0 for A. `basis` is "currents" or "voltages"."""

    phases: tuple[int, ...]
    earth: bool
    basis: str

    def __str__(self) -> str:
        return "-".join(["ABC"[phase] for phase in self.phases] + ["G"] * self.earth)


def select(currents: Change | None, voltages: Change | None) -> FaultType | None:
    """Return the type, or None if the pattern is that of no fault on this side of a transformer."""
    if voltages is not None and voltages.share < 0.02:
        voltages = None
    if currents is not None and currents.one_reversed:
        currents = None
    if currents is not None and (phase := currents.alone) is not None:
        return FaultType((phase,), True, "currents")
    # Two CTs misread any current that returns through the earth.
    if (
        currents
        and currents.two_cts
        and voltages
        and voltages.residual > _DISPLACED * voltages.size
    ):
        return _by_voltages(voltages, earthed=True)
    # A weak infeed gives little but zero-sequence current, which is the same in all phases.
    if currents is not None and currents.common:
        return _by_voltages(voltages, earthed=True) if voltages else None
    if currents is None or (voltages is not None and currents.ratio < WEAK and voltages.sag > 0.1):
        by_voltages = _by_voltages(voltages, earthed=False) if voltages else None
        if by_voltages or currents is None:
            return by_voltages
    by_currents = _by_currents(currents, voltages)
    return by_currents or (_by_voltages(voltages, earthed=False) if voltages else None)


def _phases(change: Change) -> tuple[int, ...] | None:
    pairs = change.pairs
    evenness = pairs.min() / max(pairs.max(), 1e-30)
    if change.balanced:
        return (0, 1, 2)
    if evenness < _ONE_PHASE:
        return ((int(pairs.argmin()) + 2) % 3,)
    return (int(pairs.argmax()), (int(pairs.argmax()) + 1) % 3) if evenness > _TWO_PHASES else None


def _by_currents(currents: Change, voltages: Change | None) -> FaultType | None:
    if (phases := _phases(currents)) is None:
        # Load that the fault displaces blurs the pattern, but not one phase that stands out.
        _, middle, top = np.sort(amps := np.abs(currents.during))
        if top < 2 * middle or currents.residual < 0.7 * top:
            return None
        phases = (int(amps.argmax()),)
    if currents.distorted and len(phases) == 2 and _is_three_phase(currents, voltages):
        phases = (0, 1, 2)
    elif currents.distorted and len(phases) == 2 and voltages and _is_one_phase(voltages):
        return None
    earth = currents.earthed
    if len(phases) == 2:
        earth = _two_phases_earthed(currents, voltages)
    if len(phases) == 2 and abs(currents.during[list(phases)].sum()) < 0.03 * currents.size:
        earth = False  # all that leaves by one phase returns by the other
    if not earth and voltages is not None and voltages.residual > _DISPLACED * voltages.size:
        # With no earthed neutral on this side there is no residual current. An earth fault then
        # shows in the neutral's displacement, which lifts the sound phase.
        earth = len(phases) == 1 or voltages.ratio > 1.05
    return _typed(phases, earth, "currents")


def _is_three_phase(currents: Change, voltages: Change | None) -> bool:
    """Whether a saturated CT makes three faulted phases look like two."""
    if voltages is not None:
        return voltages.balanced
    pairs, added = currents.pairs, np.abs(currents.added)
    return bool(pairs.min() > 0.6 * pairs.max() and added.min() > 0.4 * added.max())


def _is_one_phase(voltages: Change) -> bool:
    """Whether the voltages leave no doubt that one pair of phases is sound."""
    return bool(not voltages.common and voltages.pairs.min() < 0.1 * voltages.pairs.max())


def _two_phases_earthed(currents: Change, voltages: Change | None) -> bool:
    """Whether the residual current is the fault's.

    A saturated CT makes a residual of its own, and series capacitors and shunt reactors ring with
    one below the power frequency. Neither is a clean sine wave. The earth current of a fault also
    causes a residual voltage, 3U0 = -Z0 * 3I0 with the Z0 of the source.
    """
    is_clean = currents.residual > 3 * currents.residual_rest
    in_currents = currents.earthed and currents.residual > currents.residual_rest
    if voltages is None:
        return in_currents
    if is_clean and not currents.distorted:
        return currents.earthed
    if is_clean and currents.residual > 0.5 * currents.size:
        return True
    return voltages.earthed and (in_currents or voltages.residual > voltages.residual_rest)


def _by_voltages(voltages: Change, earthed: bool) -> FaultType | None:
    if voltages.common:
        # An isolated or compensated neutral moves, and the voltages between phases stay.
        lowest, middle, _ = np.sort(left := np.abs(voltages.during / voltages.before))
        clear = lowest < 0.8 and lowest < 0.75 * middle
        return FaultType((int(left.argmin()),), True, "voltages") if clear else None
    phases = _phases(voltages)
    earth = earthed or voltages.earthed
    if phases and len(phases) == 2 and not earthed:
        earth = earth and voltages.residual > voltages.residual_rest
    return _typed(phases, earth, "voltages") if phases else None


def _typed(phases: tuple[int, ...], earth: bool, basis: str) -> FaultType | None:
    if len(phases) == 1 and not earth:
        return None
    return FaultType(phases, earth and len(phases) < 3, basis)
