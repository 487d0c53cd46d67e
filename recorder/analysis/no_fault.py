"""Why a record in which no fault begins has none, or why that cannot be told."""

from collections.abc import Sequence

import numpy as np

from recorder.analysis.events import SAG
from recorder.analysis.verdict import Finding
from recorder.analysis.waves import HOPS, Wave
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
    if _starts_uneven(main, voltages):
        return Finding("unclear", "the phases are unbalanced from the first cycle on")
    if any(_off_frequency(wave) for wave in currents):
        return Finding("unclear", "the largest currents are not of the power frequency")
    if any(_hidden_by_gap(wave) for wave in waves):
        return Finding("unclear", "the signals change where samples are missing")
    if main is not None:
        top = main.rms.max(axis=0)
        if (off := top[2 * HOPS :] < 0.1 * top[: -2 * HOPS]).any() and main.clean[:, 0].any():
            time = main.ends[2 * HOPS + off.argmax()] - 1 / main.hz
            return Finding("none", f"the current is switched off at {time:.2f} s, without a rise")
    for wave in voltages:
        if wave.healthy[0] and np.nanmin(wave.rms.T / wave.rms[:, 0]) < 1 - SAG:
            return Finding("none", "the voltage changes, but only gradually")
    return Finding("none", "no current rises and no voltage sags abruptly")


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
