"""A source's newest blocks as RMS values, phasors, and a waveform aligned to a zero crossing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.frames.model import primary_values
from recorder.core.block import Block
from recorder.core.quality import describe
from recorder.dsp.arrays import Floats
from recorder.dsp.circuit import sequence
from recorder.dsp.frequency import window_frequency
from recorder.dsp.phasor import fit_sine, wrapped
from recorder.web.exchange import finite
from recorder.web.panels import Panels, arrange
from recorder.web.record.viewer import reduced

_CYCLES, _CYCLES_SHOWN, _PIXELS = 6, 3, 400
_LEAST_PER_CYCLE = 4
#: A channel has an angle only if the fundamental is this much of its RMS value.
_LEAST_PURITY = 0.5
#: One reversed phase makes the negative sequence twice the positive, and is no rotation.
_CLEAR_ROTATION = 3
_MOST_CHANNELS = 256

_arranged = lru_cache(64)(arrange)


def signals(blocks: Sequence[Block]) -> dict[str, Any]:
    blocks = [block for block in blocks if len(block) and block.stream is blocks[-1].stream]
    if not blocks:
        return {"panels": [], "status": [], "traces": None}
    stream, last = blocks[-1].stream, blocks[-1]
    panels = _arranged(stream.analog[:_MOST_CHANNELS])
    times, values = _samples(blocks, panels)
    hz = stream.frequency_hz
    recent = times > -_CYCLES / hz
    is_wave = stream.waveform and recent.sum() >= _LEAST_PER_CYCLE * _CYCLES and bool(values.size)
    with np.errstate(all="ignore"):
        if is_wave:
            times, values = times[recent], values[recent]
            sizes, angles, reference, measured = _measure(times, values, panels, hz)
            hz = measured or hz
            start = _rising_zero(0 if reference is None else angles[reference], hz)
            shown = (times >= start) & (times <= start + _CYCLES_SHOWN / hz)
            times, values = times[shown] - start, values[shown]
        else:
            sizes, measured = values[-1], None
            angles = _angles_sent(sizes, panels)
            reference = _reference(sizes, angles, panels)
        if reference is not None:
            angles = wrapped(angles - angles[reference])
    # A phasor's other parts would only repeat what its magnitude's row tells.
    told = [c for c in panels.columns if panels.roles[c[0]].part in (None, "magnitude")]
    described = replace(panels, columns=told).as_json()
    for channel in (channel for panel in described for channel in panel["channels"]):
        n = channel["number"] - 1
        channel |= {"value": finite(sizes[n]), "angle": finite(angles[n])}
    for panel, columns in zip(described, told, strict=True):
        panel["rotation"] = _rotation(sizes, angles, panels, columns)
    states = zip(stream.status[:_MOST_CHANNELS], last.status[-1], strict=False)
    return {
        "about": stream.about,
        "simulated": stream.simulated,
        "waveform": bool(is_wave),
        "time_quality": describe(last.quality.code),
        "frequency": finite(measured),
        "reference": None if reference is None else stream.analog[reference].name,
        "panels": described,
        "status": [
            {"name": channel.name, "on": bool(on), "flag": channel.name in stream.flags}
            for channel, on in states
        ],
        "traces": reduced(times, {n: values[:, n] for n in sorted(chain(*told))}, _PIXELS),
    }


def _samples(blocks: Sequence[Block], panels: Panels) -> tuple[Floats, Floats]:
    """Return seconds from the newest sample, and primary values with NaN for unusable ones."""
    raw = np.concatenate([block.raw for block in blocks])
    unusable = raw == MISSING[blocks[0].stream.data_type]
    unusable |= np.concatenate(
        [np.zeros(b.raw.shape, bool) if b.unusable is None else b.unusable for b in blocks]
    )
    times_ns, kept = (
        np.concatenate([block.times() for block in blocks]),
        slice(len(panels.channels)),
    )
    values = primary_values(panels.channels, raw[:, kept], unusable[:, kept]) * panels.factors
    return (times_ns - times_ns[-1]) / 1e9, np.where(np.abs(values) < 1e100, values, np.nan)


def _measure(
    times: Floats, values: Floats, panels: Panels, nominal_hz: float
) -> tuple[Floats, Floats, int | None, float | None]:
    """Return RMS values, angles, the reference channel for angles, and its frequency."""
    skews_s = np.array([channel.skew_us for channel in panels.channels]) / 1e6

    def fitted(hz: float) -> tuple[Floats, Floats]:
        fit = fit_sine(values.T, times, hz, skew_s=skews_s)
        known = fit.is_determined & (np.isfinite(values).sum(axis=0) >= _LEAST_PER_CYCLE * _CYCLES)
        sizes = np.where(known, np.sqrt(fit.mean_square), np.nan)
        is_sine = np.abs(fit.phasor) > _LEAST_PURITY * sizes
        return sizes, np.where(is_sine, np.angle(fit.phasor, deg=True), np.nan)

    sizes, angles = fitted(nominal_hz)
    if (reference := _reference(sizes, angles, panels)) is not None:
        hz = window_frequency(values[:, reference], times)
        if abs(hz / nominal_hz - 1) < 0.2:
            return *fitted(hz), reference, hz
    return sizes, angles, reference, None


def _angles_sent(values: Floats, panels: Panels) -> Floats:
    """Give each magnitude the angle in the channel after it (C37.111-2013, Annex H)."""
    parts, angles = [role.part for role in panels.roles], np.full(len(values), np.nan)
    for n in range(len(parts) - 1):
        if parts[n : n + 2] == ["magnitude", "angle"] and values[n]:
            radians = panels.channels[n + 1].unit.lower().startswith("rad")
            angles[n] = np.degrees(values[n + 1]) if radians else values[n + 1]
    return angles


def _reference(sizes: Floats, angles: Floats, panels: Panels) -> int | None:
    """Return the first voltage that is alive, or failing that the first other channel."""
    usable = np.flatnonzero(np.isfinite(angles)).tolist()
    among: list[int] = [n for n in usable if panels.roles[n].quantity == "V"] or usable
    largest = max((sizes[n] for n in among), default=0)
    return next((n for n in among if sizes[n] >= 0.1 * largest), None)


def _rotation(sizes: Floats, angles: Floats, panels: Panels, columns: list[int]) -> str | None:
    """Return the order of a three-phase set, if one of its two sequences is much the larger."""
    phases = [n for phase in "ABC" for n in columns if panels.roles[n].phase == phase]
    if [panels.roles[n].phase for n in phases] != ["A", "B", "C"]:
        return None
    with np.errstate(all="ignore"):
        phasors = np.asarray(sizes * np.exp(1j * np.radians(angles)), complex)[phases, None]
    positive, negative = (abs(sequence(phasors, number)[0]) for number in (1, 2))
    if positive > _CLEAR_ROTATION * negative:
        return "ABC"
    return "ACB" if negative > _CLEAR_ROTATION * positive else None


def _rising_zero(angle_deg: float, hz: float) -> float:
    """Return the last time that a cosine rose through zero with enough cycles after it to show."""
    turns = np.nan_to_num(angle_deg) / 360 + 0.25
    return float(-(turns % 1 + _CYCLES_SHOWN) / hz)
