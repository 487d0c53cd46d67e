"""Why a record in which no fault begins has none, or why that cannot be told."""

from collections.abc import Sequence

import numpy as np

from recorder.analysis.fitting import fit
from recorder.analysis.verdict import INRUSH_FINDING, Finding
from recorder.analysis.waves import HOPS, SAG, Wave
from recorder.comtrade.phases import NOUNS


def without_waveforms(waves: Sequence[Wave]) -> Finding:
    """Judge channels that never carry a sine wave."""
    rows = [row[~np.isnan(row)] for wave in waves for row in wave.values]
    rows = [row for row in rows if len(row) > 1]
    if not rows:
        return Finding("unclear", "the samples of the three-phase channels are missing")
    # Noise moves from one sample to the next by about as much as it moves at all.
    if all(row.std() <= 3 * np.diff(row).std() for row in rows):
        nouns = " and ".join(sorted({f"{NOUNS[wave.phases.quantity]}s" for wave in waves}))
        return Finding("none", f"the three-phase {nouns} carry only noise")
    return Finding("unclear", "the three-phase channels hold no power-frequency waveform")


def without_events(waves: Sequence[Wave]) -> Finding:
    """Judge live channels in which no current rises and no voltage sags abruptly."""
    currents = [wave for wave in waves if wave.phases.quantity == "I"]
    main = max(currents, key=lambda wave: np.nanmax(wave.rms), default=None)
    voltages = [wave for wave in waves if wave.phases.quantity == "V"]
    if main is not None and _is_inrush(main):
        return INRUSH_FINDING
    if _starts_uneven(main, voltages):
        return Finding("unclear", "the phases are unbalanced from the first cycle on")
    if main is not None and _starts_heavy(main, voltages):
        return Finding("unclear", "a current like a fault's flows from the first cycle on")
    if any(_sags_at_once(wave) for wave in voltages):
        return Finding("unclear", "the voltages change from the first cycle on")
    if any(_off_frequency(wave) for wave in currents):
        return Finding("unclear", "the largest currents are not of the power frequency")
    if any(_hidden_by_gap(wave) for wave in waves):
        return Finding("unclear", "the signals change where samples are missing")
    if main is not None and (found := _switched_off(main)):
        return found
    for wave in voltages:
        if wave.healthy[0] and np.nanmin(wave.rms.T / wave.rms[:, 0]) < 1 - SAG:
            return Finding("none", "the voltage changes, but only gradually")
    return Finding("none", "no current rises and no voltage sags abruptly")


def _switched_off(current: Wave) -> Finding | None:
    """Judge a current that ends. A fault that is fed against the load need not have raised it."""
    top = current.rms.max(axis=0)
    off = top[2 * HOPS :] < 0.1 * top[: -2 * HOPS]
    if not (off.any() and current.clean[:, 0].any()):
        return None
    last = int(off.argmax())
    when = f"is switched off at {current.ends[2 * HOPS + last] - 1 / current.hz:.2f} s"
    if top[last] > max(1.5 * top[0], 0.8 * top.max()):
        return Finding("unclear", f"the current grows, and {when}")
    if current.residual[last] > max(0.15 * top[last], 3 * current.residual[0]):
        return Finding("unclear", f"a residual flows, and {when}")
    return Finding("none", f"the current {when}, without a rise")


def _is_inrush(wave: Wave) -> bool:
    """Whether the current's worst distortion is mostly second harmonic, and lasts for cycles."""
    phase, window = np.unravel_index(np.nanargmax(wave.rest), wave.rest.shape)
    starts = (wave.ends[window] + cycles / wave.hz for cycles in (-1, 3))
    fits = (fit(wave, start, start + 2 / wave.hz, wave.hz) for start in starts)
    least = max(0.03 * wave.rms[phase, window], wave.floor)
    return all(f and f.second[phase] > max(0.4 * f.rest[phase], least) for f in fits)


def _starts_heavy(current: Wave, voltages: Sequence[Wave]) -> bool:
    """Whether the record may have begun during a fault of all three phases.

    The current is then far above the CT's rating, or has a DC offset that dies away. Or it ends,
    and had held the voltage down, or was reactive and ends as soon as protection would have it.
    """
    top, channel = current.rms.max(axis=0), current.phases.channels[0]
    if not current.clean[:, :HOPS].any():
        return False
    has_rating = current.phases.has_unit and channel.primary >= 20 * channel.secondary > 0
    if has_rating and top[0] > 3 * channel.primary * current.phases.factors[0]:
        return True
    if np.abs(current.means[:, 0] - current.means[:, -1]).max() > 0.25 * top[0]:
        return True
    if not (fallen := top < 0.5 * top[0]).any():
        return False
    after = min(int(fallen.argmax()) + 2 * HOPS, len(top) - 1)
    for wave in (wave for wave in voltages if wave.clean[:, 0].any()):
        power = np.vdot(current.phasors[:, 0], wave.phasors[:, 0])
        if wave.healthy[after] and wave.rms[:, 0].min() < (1 - SAG) * wave.rms[:, after].min():
            return True
        if power.imag > abs(power.real) and after < 8 * HOPS:
            return True
    return False


def _starts_uneven(current: Wave | None, voltages: Sequence[Wave]) -> bool:
    """Whether the record may have begun during a fault."""
    if any(
        not wave.healthy[0] and wave.clean[:, 0].any() and wave.healthy.any() for wave in voltages
    ):
        return True
    if current is None or not current.clean[:, 0].any():
        return False
    first = current.rms[:, 0]
    falls = bool((current.rms.max(axis=0) < 0.5 * first.max()).any())
    return first.min() < 0.4 * first.max() and (falls or not any(v.healthy[0] for v in voltages))


def _sags_at_once(wave: Wave) -> bool:
    left = wave.levels[:, : HOPS + 1].T / wave.levels[:, 0]
    return bool(wave.clean[:, 0].all() and left.min() < 1 - SAG)


def _off_frequency(wave: Wave) -> bool:
    drift = np.fmax.reduce(wave.means, axis=1) - np.fmin.reduce(wave.means, axis=1)
    return bool(drift.max() > 3 * np.nanmax(wave.rms))


def _hidden_by_gap(wave: Wave) -> bool:
    known = np.flatnonzero(~np.isnan(wave.rms).any(axis=0))
    gaps = np.flatnonzero(np.diff(known) > 1)
    before, after = wave.rms[:, known[gaps]], wave.rms[:, known[gaps + 1]]
    allowed = (0.5 if wave.phases.quantity == "I" else SAG) * before.max(axis=0)
    clean = wave.clean[:, known[gaps]] | wave.clean[:, known[gaps + 1]]
    return bool(((np.abs(after - before) > allowed) & clean).any())
