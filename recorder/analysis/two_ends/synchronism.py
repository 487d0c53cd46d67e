"""What the state before a fault tells of a line's two ends: its charging, and their clocks.

A line of impedance Z and shunt admittance Y, with g = sqrt(Z Y), carries V and I from one end to
the share m of its length as

    V(m) = V cosh(g m) - I Z sinh(g m) / g,    I(m) = I cosh(g m) - V Y sinh(g m) / g.

End A's phasors therefore give B's voltage on A's clock. Its angle to what B measured is what B's
clock is out by, within a cycle. The inceptions give the whole cycles.
"""

import cmath
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.selection import FaultType
from recorder.analysis.two_ends.terminal import Terminal

_QUARTER_HOUR_S = 900


@dataclass(frozen=True)
class Section:
    """One sequence of a line: ohms in series and siemens across, for all of it.

    These and the arguments of `along` are numbers, or arrays that broadcast.
    """

    z: Any
    y: Any

    def along(self, volts: Any, amps: Any, share: Any) -> tuple[Any, Any]:
        g = np.sqrt(self.z * self.y)
        cosh, sinh = np.cosh(g * share), share * np.sinc(1j * g * share / np.pi)
        return volts * cosh - amps * self.z * sinh, amps * cosh - volts * self.y * sinh

    def meeting(self, va: complex, ia: complex, vb: complex, ib: complex) -> complex:
        """Return the share m from A at which both ends' phasors give the same voltage.

        With B's carried to A's end as V' and I', tanh(g m) / g = (Va - V') / (Z (Ia + I')).
        """
        volts, amps = self.along(vb, ib, 1)
        share, g = (va - volts) / (self.z * (ia + amps)), cmath.sqrt(self.z * self.y)
        return cmath.atanh(g * share) / g if g else share


@dataclass(frozen=True)
class Synchronism:
    """`turn` brings B's phasors to A's angles, and `ratio` is the voltage due at B against B's.

    `lag` is the time after A's inception at which B's is. `clock_offset` is B's clock less A's.
    `through` is the current that should come out at B, and `into` the current that goes in there.
    """

    section: Section
    turn: complex
    ratio: float
    lag: float
    clock_offset: float
    through: complex
    into: complex


def synchronise(line: Line, kind: FaultType, a: Terminal, b: Terminal) -> Synchronism | None:
    """Return how B's measurements relate to A's, or None if they share no healthy state.

    A fault of one phase draws equal positive and negative sequence. Their difference, which is the
    pair of sound phases, therefore passes as on a healthy line even if the fault has begun.
    """
    apart_ns = b.inception_ns - a.inception_ns
    if a.utc_minutes is not None and b.utc_minutes is not None:
        apart_ns -= (b.utc_minutes - a.utc_minutes) * 60 * 10**9
    hz, roughly = (a.stage.hz + b.stage.hz) / 2, _rough_lag(a, b, apart_ns / 1e9)
    quiet, single = (a.stage.before, b.stage.before), len(kind.phases) == 1
    if not (a.stage.abrupt and b.stage.abrupt):
        start, stop = common_times(a, b, roughly)
        if not single or start > stop + 1 / hz:
            return None
        quiet = a.stage.at(start), b.stage.at(start - roughly)
    (va, ia), (vb, ib) = (
        [
            stage.component(x, 1, kind.phases[0]) - single * stage.component(x, 2, kind.phases[0])
            for x in (window.volts, window.amps)
        ]
        for stage, window in zip((a.stage, b.stage), quiet, strict=True)
    )
    if not min(abs(va), abs(vb)) > 0.01 * max(abs(va), abs(vb)):
        return None
    section = Section(line.z1, 1j * (line.b1 or _susceptance(line.z1, va, ia, vb, ib)))
    expected, through = section.along(va, ia, 1)
    turn = cmath.exp(1j * cmath.phase(expected / vb))
    lag = roughly - cmath.phase(turn * cmath.exp(2j * np.pi * hz * roughly)) / (2 * np.pi * hz)
    ratio = abs(expected / vb)
    return Synchronism(section, turn, ratio, lag, apart_ns / 1e9 - lag, through, ib * turn)


def common_times(a: Terminal, b: Terminal, lag: float) -> tuple[float, float]:
    """Return the first and last of A's times at which both ends have a window."""
    of_a, of_b = a.stage.windows, b.stage.windows
    return max(of_a[0].time, of_b[0].time + lag), min(of_a[-1].time, of_b[-1].time + lag)


def whole_time_zones(seconds: float, within: float) -> bool:
    return abs(math.remainder(seconds, _QUARTER_HOUR_S)) <= within


def _rough_lag(a: Terminal, b: Terminal, apart: float) -> float:
    """Return B's inception less A's. A fault that grows slowly is noticed at different times.

    Such a fault is matched by its end, or by the clocks if they agree with that but for a zone.
    """
    if a.stage.abrupt and b.stage.abrupt:
        return 0.0
    by_ends = a.stage.windows[-1].time - b.stage.windows[-1].time
    by_clocks = math.remainder(apart, _QUARTER_HOUR_S)
    return by_clocks if abs(by_clocks - by_ends) < 0.1 else by_ends


def _susceptance(z: complex, va: complex, ia: complex, vb: complex, ib: complex) -> float:
    """Return B from the reactive power that goes in at both ends, which needs no common clock.

    Qa + Qb = X |I|^2 - B (|Va|^2 + |Vb|^2) / 2, where I flows in the middle. Shunt reactors on the
    line's side of the CTs are thereby counted in.
    """
    taken = (va * ia.conjugate() + vb * ib.conjugate()).imag
    siemens = 0.0
    for _ in range(3):
        middle = ia - 0.5j * siemens * va
        siemens = 2 * (z.imag * abs(middle) ** 2 - taken) / (abs(va) ** 2 + abs(vb) ** 2)
        siemens = min(max(siemens, 0.0), 1 / abs(z))
    return siemens
