#!/usr/bin/env python3
"""The worst errors of the `phasors` source in the tests of IEC/IEEE 60255-118-1, beside the limits.

Made-up three-phase voltages go through the recorder's own transform, as 32-bit counts in blocks.
Each phase and the positive sequence are compared with arithmetic on the signal. The limits are
those of NIST's PMU calibration tables. This is a check of the algorithm, and no certification.
"""

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product

import numpy as np

from recorder.comtrade.model import AnalogChannel, DataType
from recorder.core import SECOND
from recorder.core.block import Block, Grid, Stream
from recorder.core.quality import LOCKED, TimeQuality
from recorder.dsp.arrays import Floats, Phasors
from recorder.sources.computed.phasors.layout import lay_out
from recorder.sources.computed.phasors.transform import Synchrophasors
from recorder.timing.scale import TimeScale

REPORTING_RATES = {50: (10, 25, 50, 100), 60: (10, 12, 15, 20, 30, 60, 120)}
#: Samples a second. Those that are not whole are a converter's, and drift.
SAMPLE_RATES = (4000, 4800, 14400, 2000.37, 7812.41)

_START_NS = 1_800_000_000 * SECOND
_VOLTS, _VOLTS_A_COUNT = 63_500, 0.01
_DRIFT_PER_BLOCK, _BLOCK_S = 1e-7, 0.2
_TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
_LOCKED = TimeQuality(LOCKED, "made up")
_STEP_PLACES = 8

#: Gives the phasor of phase A in per unit at some times, its Hz from nominal, and its Hz/s.
Signal = Callable[[Floats], tuple[Phasors, Floats | float, Floats | float]]
#: A test, a quantity, the error found and its limit.
Result = tuple[str, str, float, float]


def steady(off_hz: float = 0, size: float = 1) -> Signal:
    return lambda t: (size * np.exp(1j * (2 * np.pi * off_hz * t + 0.4)), off_hz, 0)


def modulated(hz: float, depth: float, radians: float) -> Signal:
    def signal(t: Floats) -> tuple[Phasors, Floats, Floats]:
        cos, sin = np.cos(2 * np.pi * hz * t), np.sin(2 * np.pi * hz * t)
        phasor = np.asarray((1 + depth * cos) * np.exp(-1j * radians * cos), complex)
        return phasor, radians * hz * sin, 2 * np.pi * radians * hz**2 * cos

    return signal


def ramp(from_hz: float, hz_per_s: float) -> Signal:
    def signal(t: Floats) -> tuple[Phasors, Floats, float]:
        turns = from_hz * t + hz_per_s * t**2 / 2
        return np.exp(2j * np.pi * turns), from_hz + hz_per_s * t, hz_per_s

    return signal


def step(at_s: float, to: complex) -> Signal:
    return lambda t: (np.where(t < at_s, 1 + 0j, to) * np.exp(0.4j), 0, 0)


@dataclass(frozen=True)
class Pmu:
    service_class: str
    nominal_hz: int
    rate_hz: int
    samples_hz: float

    def reports(
        self, signal: Signal, seconds: float, tone: tuple[float, float, int] | None = None
    ) -> tuple[Floats, Phasors, Floats]:
        """Return the times, the phasors turned to phase A, and the errors TVE %, FE and RFE.

        `tone` is a wave to add: its frequency, its size and the order by which its phases turn.
        """
        analog = tuple(AnalogChannel(f"V{phase}", "V", _VOLTS_A_COUNT) for phase in "ABC")
        stream = Stream("input", analog, (), DataType.BINARY32, self.nominal_hz)
        layout = lay_out("pmu", stream, None, self.rate_hz, self.service_class, 1)
        transform, made = None, []
        for grid, index, count in self._blocks(-layout.window.length_s / 2, seconds):
            since_s = (np.arange(count) + index - grid.origin) / float(grid.rate_hz)
            t = since_s + (grid.origin_ns - _START_NS) / SECOND
            waves = (signal(t)[0] * np.exp(2j * np.pi * self.nominal_hz * t))[:, None] * _TURNS
            if tone:
                waves += tone[1] * np.exp(2j * np.pi * tone[0] * t)[:, None] * _TURNS ** tone[2]
            raw = np.rint(waves.real * (2**0.5 * _VOLTS / _VOLTS_A_COUNT)).astype(np.int32)
            block = Block(stream, index, grid, raw, np.empty((count, 0), bool), _LOCKED)
            transform = transform or Synchrophasors(layout, block, TimeScale([], 0))
            made += transform.feed(block)
        times = (np.concatenate([block.times() for block in made]) - _START_NS) / SECOND
        values = np.hstack([block.values(list(range(10))) for block in made])
        found = np.asarray(values[0:8:2] / _VOLTS * np.exp(1j * np.radians(values[1:8:2])), complex)
        found[:3] /= _TURNS[:, None]
        true, off_hz, hz_per_s = signal(times)
        errors = 100 * np.abs(found / true - 1).max(axis=0), values[8] - self.nominal_hz - off_hz
        return times, found, np.abs([*errors, values[9] - hz_per_s])

    def _blocks(self, from_s: float, seconds: float) -> Iterator[tuple[Grid, int, int]]:
        """Yield the grid, first index and length of each block, as far as the reports need."""
        grid = Grid(Fraction(f"{self.samples_hz:.10g}"), _START_NS)
        index = grid.index_at(_START_NS + round(from_s * SECOND)) - 2
        stop = grid.index_at(_START_NS + round((seconds - from_s) * SECOND)) + 2
        while index < stop:
            count = min(round(_BLOCK_S * self.samples_hz), stop - index)
            yield grid, index, count
            index += count
            if self.samples_hz % 1:
                rate_hz = Fraction(f"{float(grid.rate_hz) * (1 + _DRIFT_PER_BLOCK):.10g}")
                grid = replace(grid, rate_hz=rate_hz, origin_ns=grid.time(index), origin=index)

    @property
    def is_m(self) -> bool:
        return self.service_class == "M"

    @property
    def range_hz(self) -> float:
        return min(max(self.rate_hz / 5, 2), 5) if self.is_m else 2


def _results(test: str, errors: list[Floats], limits: tuple[float | None, ...]) -> Iterator[Result]:
    worst = np.hstack(errors).max(axis=1)
    for name, error, limit in zip(("TVE %", "FE Hz", "RFE Hz/s"), worst, limits, strict=True):
        if limit is not None:
            yield test, name, float(error), limit


def steady_state(pmu: Pmu, points: int) -> Iterator[Result]:
    f0, seconds = pmu.nominal_hz, max(0.2, 4 / pmu.rate_hz)
    offsets = np.linspace(-pmu.range_hz, pmu.range_hz, points)
    errors = [pmu.reports(steady(off_hz), seconds)[2] for off_hz in offsets]
    yield from _results("frequency", errors, (1, 0.005, 0.1 if pmu.is_m else 0.4))
    errors = [pmu.reports(steady(0, size), seconds)[2] for size in (0.1, 2)]
    yield from _results("magnitude", errors, (1, None, None))
    orders = [n for n in range(2, 51) if 2 * n * f0 < pmu.samples_hz]
    orders = orders if points > len(orders) else orders[: points // 2] + orders[-points // 2 :]
    size = 0.1 if pmu.is_m else 0.01
    errors = [pmu.reports(steady(), seconds, (n * f0, size, n))[2] for n in orders]
    m_limits = (1, 0.025 if pmu.rate_hz > 20 else 0.005, None)
    yield from _results("harmonics", errors, m_limits if pmu.is_m else (1, 0.005, 0.4))
    if pmu.is_m:
        # Tones crowd at the edge of the band, where the filter is least closed.
        apart = pmu.rate_hz / 2 + np.append(0, np.geomspace(pmu.rate_hz / 50, f0, points // 2))
        tones = [hz for hz in (*(f0 - apart), *(f0 + apart)) if 10 <= hz <= 2 * f0]
        offsets = np.array([-1, 0, 1]) * min(pmu.rate_hz / 20, pmu.range_hz)
        if cases := list(product(offsets, tones)):
            errors = [pmu.reports(steady(off), 2 * seconds, (hz, 0.1, 1))[2] for off, hz in cases]
            yield from _results("out of band", errors, (1.3, 0.01, None))


def dynamic(pmu: Pmu, points: int) -> Iterator[Result]:
    top_hz = min(pmu.rate_hz / 5, 5) if pmu.is_m else min(pmu.rate_hz / 10, 2)
    cases = product(np.linspace(top_hz, 0.1, points // 4 + 1), ((0.1, 0), (0, 0.1)))
    errors = [pmu.reports(modulated(hz, *sizes), min(1.3 / hz, 2.5))[2] for hz, sizes in cases]
    limits = (3, (0.06 if pmu.is_m else 0.03) * top_hz, 0.18 * np.pi * top_hz**2)
    yield from _results("modulation", errors, limits)
    # The standard leaves out the reports next to the ends of the range.
    reach_hz = pmu.range_hz - (7 if pmu.is_m else 2) / pmu.rate_hz
    errors = [pmu.reports(ramp(-way * reach_hz, way), 2 * reach_hz)[2] for way in (1, -1)]
    yield from _results("ramp", errors, (1, 0.01, 0.2 if pmu.is_m else 0.4))


def steps(pmu: Pmu) -> Iterator[Result]:
    """Repeat each step at several places between two reports, and interleave the answers."""
    unit_s = 1 / (min(pmu.rate_hz, pmu.nominal_hz) if pmu.is_m else pmu.nominal_hz)
    name, spans = ("periods", (7, 14, 14)) if pmu.is_m else ("cycles", (2, 4.5, 6))
    reach_s, places = (7 if pmu.is_m else 3) * unit_s, round(_STEP_PLACES / unit_s / pmu.rate_hz)
    for to in (1.1, 0.9, np.exp(1j * np.pi / 18), np.exp(-1j * np.pi / 18)):
        moments = reach_s + (np.arange(places) + 0.3) / places / pmu.rate_hz
        runs = [pmu.reports(step(at_s, to), at_s + reach_s) for at_s in moments]
        since_s = np.concatenate([run[0] - at_s for run, at_s in zip(runs, moments, strict=True)])
        order = since_s.argsort()
        found, errors = (np.hstack([run[n] for run in runs])[:, order] for n in (1, 2))
        since_s, found = since_s[order], found * np.exp(-0.4j)
        steady_limits = (1, 0.005, 0.1 if pmu.is_m else 0.4)
        for kind, row, limit, span in zip(
            ("TVE", "FE", "RFE"), errors, steady_limits, spans, strict=True
        ):
            outside = since_s[~(row <= limit)]
            length_s = np.ptp(outside) + 1 / places / pmu.rate_hz if len(outside) else 0
            yield "step", f"{kind} response, {name}", length_s / unit_s, span
        share = np.angle(found) / np.angle(to) if to.imag else (np.abs(found) - 1) / (to - 1)
        yield "step", "overshoot %", 100 * max(share.max() - 1, -share.min()), 10 if pmu.is_m else 5
        for each in share:
            around = slice((after := int((each >= 0.5).argmax())) - 1, after + 1)
            half_way_s = float(np.interp(0.5, each[around], since_s[around]))
            yield "step", "delay, periods", abs(half_way_s) * pmu.rate_hz, 0.25


def worst_results(pmus: list[Pmu], points: int) -> list[tuple[Result, Pmu]]:
    """Return for each class, test and quantity the result that comes nearest to its limit."""
    worst: dict[tuple[str, ...], tuple[float, Result, Pmu]] = {}
    for pmu in pmus:
        for result in (*steady_state(pmu, points), *dynamic(pmu, points), *steps(pmu)):
            key, share = (pmu.service_class, *result[:2]), result[2] / result[3]
            share = math.inf if math.isnan(share) else share
            if key not in worst or share > worst[key][0]:
                worst[key] = share, result, pmu
    return [each[1:] for each in worst.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--classes", nargs="+", choices="PM", default="PM")
    parser.add_argument("--nominal", nargs="+", type=int, choices=(50, 60), default=(50, 60))
    parser.add_argument("--rates", nargs="+", type=int, help="reports a second; default: standard")
    parser.add_argument("--samples", nargs="+", type=float, default=SAMPLE_RATES)
    parser.add_argument("--points", type=int, default=11, help="in a sweep; 50 has every harmonic")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    pmus = [
        Pmu(service_class, nominal_hz, rate_hz, samples_hz)
        for service_class, nominal_hz in product(options.classes, options.nominal)
        for rate_hz, samples_hz in product(
            options.rates or REPORTING_RATES[nominal_hz], options.samples
        )
    ]
    rows = [
        {"class": pmu.service_class, "test": test, "of": name, "worst": error, "limit": limit}
        | {"nominal": pmu.nominal_hz, "rate": pmu.rate_hz, "samples": pmu.samples_hz}
        for (test, name, error, limit), pmu in worst_results(pmus, options.points)
    ]
    if options.json:
        print(json.dumps(rows))
    else:
        print(f"{'class':6}{'test':13}{'of':23}{'worst':>9}{'limit':>8}  at Hz, reports, samples")
        line = "{class:6}{test:13}{of:23}{worst:9.3g}{limit:8.3g}  {nominal}, {rate}, {samples:g}"
        print("\n".join(line.format_map(row) for row in rows))
    if not all(float(str(row["worst"])) <= float(str(row["limit"])) for row in rows):
        sys.exit("A limit is exceeded.")


if __name__ == "__main__":
    main()
