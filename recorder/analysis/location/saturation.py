"""The current that a saturated CT would have given, from the parts of each cycle that it got right.

A CT's flux is the integral of the voltage across its burden, R * integral(i) + L * i. While the
core is saturated the flux stays near its extreme and the secondary current collapses. When the
current reverses, the flux falls and the CT is true again. So the samples at which the flux is near
an extreme are left out, and a sine wave with a decaying offset is fitted to the others. A converter
that clips is treated alike, by leaving out the largest samples.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recorder.dsp.arrays import Floats
from recorder.dsp.phasor import fit_decaying

#: A current whose fit leaves less than this share of it is not searched.
DISTORTED = 0.025
# Leaving out the saturated samples must cut what the fit leaves to this share.
_EXPLAINED = 0.35
_FEWEST = 10
#: The burden's X/R: that of leads and a digital relay, and that of an electromechanical one.
_BURDENS = (0.0, 0.6)


@dataclass(frozen=True)
class Repair:
    """The true phasor, and its standard error as a share of it."""

    phasor: complex
    error: float


def repair(amps: Floats, seconds: Floats, hz: float) -> Repair | None:
    """Return the phasor of a fault current that shows saturation, or None if it shows none."""
    if len(amps) < 2 * _FEWEST:
        return None
    [whole], [rest] = fit_decaying(amps[None], seconds, hz)
    # That fit has the quick offset of a resistive fault, and this one has two offsets at once.
    basis = _basis(seconds, hz)
    rest = min(rest, amps - basis @ np.linalg.lstsq(basis, amps)[0], key=np.std)
    if rest.std() < DISTORTED * abs(whole):
        return None
    found = []
    for lost, sign in _suspects(amps, seconds, hz):
        kept = ~(lost | np.roll(lost, 1) | np.roll(lost, -1))
        if kept.sum() < max(_FEWEST, 0.15 * len(kept)):
            continue
        [phasor], [left] = fit_decaying(amps[None, kept], seconds[kept], hz)
        noise = float(np.sqrt((left**2).sum() / (len(left) - 5)))
        if not (noise < _EXPLAINED * rest.std() and abs(phasor) > abs(whole)):
            continue
        # The offset is smooth, so it can be bridged. Saturation only ever takes current away.
        sine = 2**0.5 * (phasor * np.exp(2j * np.pi * hz * seconds)).real
        offset = np.interp(seconds, seconds[kept], amps[kept] - left - sine[kept])
        taken = ((sine + offset - amps) * sign)[lost]
        if taken.sum() > 0.8 * np.abs(taken).sum():
            leverage = np.linalg.norm(np.linalg.pinv(_basis(seconds[kept], hz), 1e-12)[:2])
            error = float(noise * leverage / abs(phasor))
            found.append(Repair(complex(phasor), error))
    return min(found, key=lambda each: each.error, default=None)


def _suspects(
    amps: Floats, seconds: Floats, hz: float
) -> Iterator[tuple[NDArray[np.bool_], Floats]]:
    """Yield each guess at which samples are false, with the sign of the current that they lack."""
    charge = np.cumsum(amps * np.gradient(seconds))
    for x_over_r in _BURDENS:
        flux = charge + x_over_r / (2 * np.pi * hz) * amps
        level = (flux - flux.min()) / np.ptp(flux)
        for margin in (0.02, 0.08, 0.2):
            high, low = level > 1 - margin, level < margin
            # The flux starts at an extreme of its range without being saturated there.
            for side in (high, low):
                side[: side.argmin()] = False
            for lost in (high, low, high | low):
                if lost.any():
                    yield lost, np.sign(level - 0.5)
    for share in (0.95, 0.75):
        yield np.abs(amps) > share * np.abs(amps).max(), np.sign(amps)


def _basis(seconds: Floats, hz: float) -> Floats:
    """Return the columns that make up a sine wave with an offset of any usual decay."""
    turns = (seconds - seconds[0]) * hz
    fading = np.exp(-turns / 2)
    basis = [np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns), fading, turns * fading]
    return np.transpose(basis)
