"""Both ends' records of a fault, from a line that is solved step by step in time.

It has what the steady states of `long_line` lack: the line's own ringing, phases that are not
alike, a parallel circuit, a series capacitor without a varistor, an arc by Cassie's equation,
capacitive VTs, and poles that open one by one at their current zeros. The line is eight pi
sections, and the steps follow the second-order backward difference formula.
"""

from dataclasses import dataclass, replace

import numpy as np

from recorder.comtrade import Record
from tests.analysis.long_line import System, random_system, stated_line, transformer_errors
from tests.analysis.network import ROTATION, coupled, record

_STEPS, _SECTIONS, _LEAD_CYCLES = 256, 4, 12
#: How a flat tower's mutual reactances differ from their mean, against X1.
_FLAT = np.array([[0, 1, -2], [1, 0, 1], [-2, 1, 0]]) * 0.04j


@dataclass(frozen=True)
class Transient:
    """`opens` are the cycles from inception at which A and B trip. `mutual` is Z0m against Z0.

    `capacitor` is a series reactance at A, against X1. It is behind the VTs or ahead of them.
    """

    system: System
    hz: float = 50.0
    angle: float = 0.0
    opens: tuple = (3.0, 3.0)
    single_pole: bool = False
    transposed: bool = True
    mutual: float = 0.0
    arc_volts: float = 0.0
    arc_seconds: float = 1e-3
    tower_ohms: complex = 0j
    capacitor: float = 0.0
    capacitor_ahead: bool = False

    def _network(self):
        """Return G, C and the EMFs of G x + C dx/dt = emf, and where in x to find what."""
        s, omega, wires = self.system, 2 * np.pi * self.hz, 6 if self.mutual else 3
        g, c, emf, used = np.zeros((200, 200)), np.zeros((200, 200)), np.zeros(200, complex), [0]

        def new(count):
            used[0] += count
            return np.arange(used[0] - count, used[0])

        def branch(start, stop, z):
            amps = new(len(z))
            g[np.ix_(amps, amps)], c[np.ix_(amps, amps)] = z.real, z.imag / omega
            for nodes, sign in ((start, 1), (stop, -1)):
                if nodes is not None:
                    g[nodes, amps], g[amps, nodes] = sign, -sign
            return amps

        nodes = [new(wires) for _ in range(2 * _SECTIONS + 1)]
        places = np.interp(range(len(nodes)), [0, _SECTIONS, 2 * _SECTIONS], [0, s.at, 1])
        y = np.kron(np.eye(wires // 3), coupled(s.siemens, 0.65 * s.siemens))
        for n, part in enumerate(np.diff(places)):
            turned = int(3 * (places[n] + part / 2)) * self.transposed
            z = coupled(*s.z) + s.z[0].imag * np.roll(_FLAT, turned, (0, 1))
            between = np.full((3, 3), self.mutual * s.z[1] / 3)
            z = np.block([[z, between], [between, z]])[:wires, :wires]
            branch(nodes[n], nodes[n + 1], part * z)
            for end in nodes[n : n + 2]:
                c[np.ix_(end, end)] += part * y / 2 / omega
        poles, meters = [], []
        for end, source, volts in ((nodes[0], s.source_a, 1), (nodes[-1], s.source_b, s.b_volts)):
            bus = new(3)
            g[bus, bus] = 0.02 / abs(source[0])  # load, which damps the ringing
            fed = branch(None, bus, coupled(*source))
            emf[fed] = 2**0.5 * s.volts * volts * ROTATION * np.exp(1j * self.angle)
            vts = end
            if self.capacitor and not poles:
                bank, end = np.r_[end, new(wires)], np.arange(used[0] - wires, used[0])
                farads = np.eye(wires) / (self.capacitor * s.z[0].imag * omega)
                c[np.ix_(bank, bank)] += np.kron([[1, -1], [-1, 1]], farads)
                vts = end if self.capacitor_ahead else vts
            poles.append(branch(np.resize(bus, wires), end, 1e-4 * np.eye(wires))[:3])
            meters.append(np.r_[poles[-1], vts[:3]])
        phases = [p for p in range(3) if "ABC"[p] in s.fault]
        star = None if "G" in s.fault else new(1).repeat(len(phases))
        if star is not None:
            g[star, star] = 1e-9
        ohms = s.ohms * np.eye(len(phases)) + self.tower_ohms * (star is None)
        fault = branch(nodes[_SECTIONS][phases], star, ohms)
        poles = [each[phases] if self.single_pole and len(phases) == 1 else each for each in poles]
        size = used[0]
        return g[:size, :size], c[:size, :size], emf[:size], poles, np.array(meters), fault

    def samples(self):
        """Return the true currents and voltages of A and of B, at 256 samples a cycle."""
        g, c, emf, poles, meters, fault = self._network()
        step, turn = 1 / self.hz / _STEPS, np.exp(2j * np.pi / _STEPS)

        def solver(opened, rate=1.5):
            inverse, closed = np.zeros_like(g * rate), np.delete(np.arange(len(g)), opened)
            inverse[np.ix_(closed, closed)] = np.linalg.inv(
                (g + c * rate / step)[np.ix_(closed, closed)]
            )
            return inverse

        steady = solver(fault, 1.5 - 2 / turn + 0.5 / turn**2) @ emf
        lead = (
            steady[meters] * turn ** np.arange(1 - _LEAD_CYCLES * _STEPS, 1)[:, None, None]
        ).real
        last, now, opened, found = (steady / turn).real, steady.real, [], []
        inverse, siemens, arc = solver(opened), 0.05, fault[0]
        for n in range(1, round((max(self.opens) + 3.5) * _STEPS)):
            last, now = now, inverse @ ((emf * turn**n).real + c @ (2 * now - 0.5 * last) / step)
            if self.arc_volts and len(fault) == 1:
                volts = now[arc] / (siemens + inverse[arc, arc])
                now -= inverse[:, arc] * volts
                heating = min((volts / self.arc_volts) ** 2 - 1, 20)
                siemens = max(siemens * np.exp(heating * step / self.arc_seconds), 1e-4)
            for end, cycles in zip(poles, self.opens, strict=True):
                for pole in end if n > cycles * _STEPS else ():
                    if pole not in opened and now[pole] * last[pole] <= 0:
                        opened.append(pole)
                        inverse = solver(opened)
            found.append(now[meters])
        return np.concatenate([lead, found]).transpose(1, 0, 2)

    def records(self, rng, gains=(1, 1), cvts=(None, None)) -> list[Record]:
        """Return what two recorders make of it. `cvts` are the damping ratios of capacitive VTs."""
        made = []
        for values, gain, damping in zip(self.samples(), gains, cvts, strict=True):
            every = int(rng.choice([1, 2, 4, 8]))
            s = 1j * np.fft.rfftfreq(8192, 1 / _STEPS)[:, None]
            filters = gain / (1 + (s * every / 90) ** 4) * np.ones(6)  # against aliasing
            if damping:
                filters[:, 3:] *= 2 * damping * s / (s**2 + 2 * damping * s + 1)
            values = np.fft.irfft(np.fft.rfft(values, 8192, 0) * filters, axis=0)[: len(values)]
            first, rate = 7 * _STEPS + int(rng.integers(_STEPS)), self.hz * _STEPS / every
            values = values[first:-16:every]
            values += rng.normal(size=values.shape) * np.repeat([1.5, 5e-4 * self.system.volts], 3)
            one = record(values, rate=rate)
            start_ns = one.config.start_ns + round(first / _STEPS / self.hz * 1e9)
            made.append(replace(one, config=replace(one.config, start_ns=start_ns)))
        return made


def random_transient(rng: np.random.Generator) -> Transient:
    system = random_system(rng)
    opens = rng.uniform(2, 4.5, 2)
    opens[rng.integers(2)] += rng.choice([0, 8], p=[0.8, 0.2])  # a second zone trips late
    return Transient(
        system,
        rng.uniform(49.9, 50.1),
        rng.uniform(0, 2 * np.pi),
        tuple(opens),
        single_pole=rng.random() < 0.3,
        transposed=system.km > 100,
        mutual=rng.choice([0, rng.uniform(0.2, 0.5)], p=[0.75, 0.25]),
        arc_volts=system.volts * np.exp(rng.uniform(np.log(0.02), np.log(0.4))),
        arc_seconds=rng.uniform(0.5e-3, 3e-3),
        tower_ohms=rng.uniform(0, 1) * (1 + 0.5j),
    )


def another_fault(rng: np.random.Generator, case: Transient) -> Transient:
    """Return a fault of the same type, under the same load and at the same point of the wave."""
    most = 40 if len(case.system.fault) == 3 and "G" in case.system.fault else 4
    ohms, arc = np.exp(rng.uniform(np.log([0.3, 0.02]), np.log([most, 0.4])))
    system = replace(case.system, at=rng.uniform(0.02, 0.98), ohms=ohms)
    return replace(case, system=system, arc_volts=arc * system.volts)


def random_records(rng: np.random.Generator, *cases: Transient):
    """Return the line as its owner believes it to be, and each case's records."""
    gains = [transformer_errors(rng) for _ in "AB"]
    cvts = [rng.choice([None, rng.uniform(5, 30)]) for _ in "AB"]
    return stated_line(rng, cases[0].system), *(case.records(rng, gains, cvts) for case in cases)
