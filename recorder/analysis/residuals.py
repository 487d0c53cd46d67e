"""Earth faults in a record that has the residual voltage or current but no phase voltages.

In an isolated or compensated network an earth fault hardly changes the phase currents. It moves
the neutral, which the open-delta winding of the VTs shows as 3U0: about 100 V for a solid fault,
and a third of that for a blown fuse.
"""

from collections.abc import Sequence

import numpy as np

from recorder.analysis import edges
from recorder.analysis.choice import of_quantity
from recorder.analysis.events import Event, Onset
from recorder.analysis.faults import Fault
from recorder.analysis.verdict import Finding
from recorder.analysis.waves import HOPS, Wave, runs_of

# Secondary volts. No VT gives more than the last, so such values are primary ones without a ratio.
_DOUBTFUL_V, _FAULT_V, _MOST_V = 15.0, 50.0, 250.0
_RISE = 5.0


def find_displacement(
    residuals: Sequence[Wave], waves: Sequence[Wave], until: float
) -> tuple[Fault | None, list[Finding]]:
    """Return the first earth fault that a 3U0 channel shows before `until`, and any doubts."""
    doubts = []
    for wave in of_quantity(residuals, "V"):
        channel = wave.phases.channels[0]
        ratio = channel.primary / channel.secondary if channel.secondary > 0 else 1.0
        # Some files give the ratio as kV to V, and then the channel's own unit is the larger one.
        volts = wave.rms[0] / (ratio if ratio > 20 else ratio * wave.phases.factors[0] or 1.0)
        if not wave.phases.has_unit or (volts > _MOST_V).any():
            doubts += rising_residuals([wave])
        elif run := _first_run(wave, volts > _FAULT_V, until):
            if fault := _fault(wave, run, waves):
                return fault, []
            doubts.append(_doubt(wave, run))
        elif run := _first_run(wave, volts > _DOUBTFUL_V, until, cycles=1):
            doubts.append(_doubt(wave, run))
    return None, doubts


def rising_residuals(residuals: Sequence[Wave]) -> list[Finding]:
    """Return a doubt for each residual that grows to many times what it was."""
    doubts = []
    for wave in residuals:
        first = np.hypot(wave.rms[0, 0], wave.rest[0, 0])
        if run := _first_run(wave, wave.rms[0] > _RISE * max(first, wave.floor), np.inf):
            doubts.append(_doubt(wave, run))
    return doubts


def _first_run(wave: Wave, high: np.ndarray, until: float, cycles: int = 2) -> slice | None:
    runs = runs_of(high & (wave.rms[0] > wave.rest[0]) & (wave.ends < until))
    return next((run for run in runs if run.stop - run.start >= cycles * HOPS), None)


def _doubt(wave: Wave, run: slice) -> Finding:
    time, name = wave.ends[run.start] - 1 / wave.hz, wave.phases.channels[0].name
    return Finding("unclear", f"from {time:.3f} s {name} is high, as in an earth fault")


def _fault(wave: Wave, run: slice, waves: Sequence[Wave]) -> Fault | None:
    hz, rms = wave.hz, wave.rms[0]
    # A window that the fault half fills has half its size.
    high = np.flatnonzero(rms > 0.5 * rms[run][: 2 * HOPS].max())
    onset: Onset = "abrupt" if run.start else "before the record"
    began = float(wave.ends[high[high >= run.start - HOPS][0]]) - 0.5 / hz
    began = began if run.start else float(wave.times[0])
    over = edges.settled(wave, rms < 0.5 * rms[run][-2 * HOPS :].max(), wave.ends[run.stop - 1])
    end = over and over - 0.5 / hz
    window, ends = (began + 0.1 / hz, began + 2.1 / hz), {0: end} if end else {}
    event = Event(began, hz, window, None, None, False, ends, onset, None if run.start else np.copy)
    currents = of_quantity(waves, "I")
    event = event.on(max(currents, key=lambda each: each.residual[run].max(), default=None), None)
    return Fault(event, waves, None, None, end, neutral_only=True) if event.currents else None
