"""A record's three-phase sets as phasors, sequence components and loop impedance.

Each value is that of the cycle that ends at a time, by the fit that the summary uses. As there,
a decaying offset is fitted only in a fault, since strong harmonics can pass for one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from recorder.analysis.circuits import Circuits, Phases
from recorder.analysis.fitting import Fit, fit
from recorder.analysis.lines import Line
from recorder.analysis.plots.colours import PHASE_COLOURS
from recorder.analysis.plots.origin import fault_spans
from recorder.analysis.report import Summary
from recorder.analysis.summary import line_sets
from recorder.analysis.waves import HOPS, Wave, read_waves
from recorder.comtrade import Record
from recorder.comtrade.phases import PHASES, Quantity
from recorder.core.errors import UsageError
from recorder.dsp.circuit import loop_impedance, sequence
from recorder.web.exchange import finite
from recorder.web.record.reported import reported_fit, reported_sets, reported_wave

LOOPS = {"A-G": (0,), "B-G": (1,), "C-G": (2,), "A-B": (0, 1), "B-C": (1, 2), "C-A": (2, 0)}
#: A phasor below this share of its set's largest has no angle worth showing.
_LEAST_SHARE = 0.002
#: The path has so many points over the record, and up to as many over each of the first faults.
_POINTS, _MOST_FAULTS, _POINTS_A_CYCLE = 100, 3, 8
#: A PMU's path is only read, so it can follow a swing more closely.
_REPORTS = 1000
_SETS_HELD = 4
_FIRST_CYCLES = 6


@dataclass(frozen=True)
class Selection:
    """Channels by position, where none means the summary's. `line` replaces the record's own."""

    currents: Sequence[int] = ()
    voltages: Sequence[int] = ()
    loop: str | None = None
    line: Line | None = None


class CircuitView:
    def __init__(self, record: Record, summary: Summary, lines: Sequence[Line]) -> None:
        self._summary, self._duration = summary, record.times_ns[-1] / 1e9
        self._circuits = Circuits(record.config.analog)
        self._lines = line_sets(self._circuits, lines)
        self._faults = fault_spans(summary, self._duration)
        hz = summary.frequency or record.config.frequency_hz
        quantities: tuple[Quantity, ...] = ("I", "V")
        self._reported = [s for q in quantities for s in reported_sets(record, self._circuits, q)]
        self._sets = {"I": self._found("I"), "V": self._found("V")}

        @lru_cache(_SETS_HELD)
        def waves(phases: Phases) -> list[Wave]:
            with np.errstate(all="ignore"):
                if phases in self._reported:
                    return [reported_wave(record, phases)]
                return [each[0] for each in read_waves(record, [phases], hz)]

        self._waves = waves
        # Only the summary of a fault holds a measured frequency.
        first = (each for sets in self._chosen(Selection())[::-1] if sets for each in waves(sets))
        measured = (
            wave.frequency(slice(0, _FIRST_CYCLES * HOPS)) for wave in first if wave.values.size
        )
        self.hz = summary.frequency or next(filter(None, measured), hz)

    def description(self) -> dict[str, Any]:
        def listed(quantity: str) -> list[dict[str, Any]]:
            return [
                {"numbers": [n + 1 for n in s.columns], "names": [c.name for c in s.channels]}
                for s in self._sets[quantity]
            ]

        sets = self._chosen(Selection())
        waves = [wave for each in sets if each for wave in self._waves(each)]
        return {
            "currents": listed("I") if waves else [],
            "voltages": listed("V") if waves else [],
            "waveforms": any(wave.values.size for wave in waves),
            "rotation": self._rotation(*sets),
        }

    def phasors(self, at: float, selection: Selection) -> dict[str, Any]:
        """Return each set's phasors and sequence components, and the loop's impedance."""
        currents, voltages = self._chosen(selection)
        rotation = self._rotation(currents, voltages)
        fits = {each: self._fit(each, at) for each in (voltages, currents) if each}
        measured = {each: found for each, found in fits.items() if found}
        live = [
            (name, found.phasors[n])
            for each, found in measured.items()
            for n, name in enumerate(_names(each))
            if found.rms[n] > max(2 * found.rest[n], 0.1 * found.rms.max())
        ]
        reference, turn = live[0] if live else (None, 1)

        def described(phases: Phases | None) -> dict[str, Any] | None:
            if not phases or not (found := measured.get(phases)):
                return None
            least = max(_LEAST_SHARE * found.rms.max(), 4 * found.error.min())

            def polar(phasor: complex) -> dict[str, float | None]:
                angle = np.angle(phasor / turn, deg=True)
                shown = reference is not None and abs(phasor) > least
                return {"value": finite(abs(phasor)), "angle": finite(angle) if shown else None}

            order = (2, 1) if rotation == "A-C-B" else (1, 2)
            positive, negative, zero = (sequence(found.phasors[:, None], n)[0] for n in (*order, 0))
            two_cts = self._waves(phases)[0].two_cts
            return {
                "unit": phases.unit,
                "channels": [
                    {"name": name, "phase": phase, "colour": PHASE_COLOURS[phase], **polar(phasor)}
                    for name, phase, phasor in zip(
                        _names(phases, two_cts), PHASES, found.phasors, strict=True
                    )
                ],
                "positive": polar(positive),
                "negative": polar(negative),
                "zero": None if two_cts else polar(zero),
            }

        return {
            "reference": reference,
            "rotation": rotation,
            "currents": described(currents),
            "voltages": described(voltages),
            "impedance": self._impedances([at], selection)[0],
        }

    def impedance(self, selection: Selection) -> dict[str, Any]:
        """Return the path of a loop's impedance over the record, most closely in its faults."""
        sets, cycle = self._chosen(selection), 1 / (self.hz or 50)
        if not all(each and each.has_unit for each in sets):
            raise UsageError("an impedance takes three currents in amperes, and three voltages.")
        points = _REPORTS if sets[0] in self._reported else _POINTS
        times = np.linspace(min(cycle, self._duration), self._duration, points)
        for start, stop in self._faults[:_MOST_FAULTS]:
            stop = min(stop + cycle, self._duration)
            count = min(int((stop - start) / cycle * _POINTS_A_CYCLE) + 2, _POINTS)
            times = np.r_[times[(times < start) | (times > stop)], np.linspace(start, stop, count)]
        times.sort()
        line = self._line(selection)
        return {
            "loop": self._loop(selection),
            "line": line and line_as_json(line),
            "times": times.round(9).tolist(),
            "path": self._impedances(times.tolist(), selection),
        }

    def _found(self, quantity: Quantity) -> list[Phases]:
        """Return the record's sets, the summary's first."""
        own = self._summary.currents if quantity == "I" else self._summary.voltages
        first = self._circuits.of_line(quantity, [n - 1 for n in own.numbers]) if own else None
        reported = (each for each in self._reported if each.quantity == quantity)
        return list(
            dict.fromkeys(filter(None, [first, *self._circuits.found(quantity), *reported]))
        )

    def _chosen(self, selection: Selection) -> tuple[Phases | None, Phases | None]:
        def of(quantity: Quantity, columns: Sequence[int]) -> Phases | None:
            if columns:
                return self._circuits.chosen(quantity, columns)
            return next(iter(self._sets[quantity]), None)

        return of("I", selection.currents), of("V", selection.voltages)

    def _rotation(self, currents: Phases | None, voltages: Phases | None) -> str | None:
        """Return the order of the phases while they are balanced, by the voltages if possible."""
        for wave in (wave for each in (voltages, currents) if each for wave in self._waves(each)):
            if wave.healthy.any():
                balanced = wave.phasors[:, wave.healthy]
                forward, backward = (np.abs(sequence(balanced, n)).sum() for n in (1, 2))
                return "A-B-C" if forward >= backward else "A-C-B"
        return None

    def _fit(self, phases: Phases, at: float) -> Fit | None:
        in_fault = any(start < at < stop + 1 / self.hz for start, stop in self._faults)
        for wave in self._waves(phases):
            if phases in self._reported:
                return reported_fit(wave, at)
            if wave.times[0] - 1e-9 <= at - 1 / self.hz and at <= wave.times[-1] + 1e-9:
                with np.errstate(all="ignore"):
                    return fit(wave, at - 1 / self.hz, at, self.hz, decaying=in_fault)
        return None

    def _line(self, selection: Selection) -> Line | None:
        currents = self._chosen(selection)[0]
        ours = [line for line, amps, _ in self._lines if amps in (currents, None)]
        return selection.line or next(iter(ours), None)

    def _loop(self, selection: Selection) -> str:
        """Return the loop asked for, or the faulted one: between phases, if more than one is."""
        faulted = (self._summary.fault or "")[:3]
        return selection.loop or (faulted if faulted in LOOPS else "A-G")

    def _impedances(self, times: list[float], selection: Selection) -> list[list[float] | None]:
        """Return [R, X] at each time, or None where the loop carries no current to speak of."""
        currents, voltages = self._chosen(selection)
        if not (currents and voltages and currents.has_unit and voltages.has_unit):
            return [None] * len(times)
        line, phases = self._line(selection), LOOPS[self._loop(selection)]
        k0 = (line.z0 - line.z1) / (3 * line.z1) if line else 0j

        def at(time: float) -> list[float] | None:
            amps, volts = self._fit(currents, time), self._fit(voltages, time)
            if not (amps and volts):
                return None
            floor = self._waves(currents)[0].floor
            if not (amps.rms > np.maximum(amps.rest, floor))[list(phases)].all():
                return None
            [ohms] = loop_impedance(volts.phasors[:, None], amps.phasors[:, None], phases, k0)
            return [float(f"{x:.6g}") for x in (ohms.real, ohms.imag)] if abs(ohms) < 1e9 else None

        return [at(time) for time in times]


def line_as_json(line: Line) -> dict[str, Any]:
    ohms = {"z1": [line.z1.real, line.z1.imag], "z0": [line.z0.real, line.z0.imag]}
    return {"name": line.name, "length": line.length, "unit": line.unit, **ohms}


def _names(phases: Phases, two_cts: bool = False) -> list[str]:
    first, *_, last = names = [channel.name for channel in phases.channels]
    return [first, f"-({first} + {last})", last] if two_cts or len(names) == 2 else names
