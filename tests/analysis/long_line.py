"""Both ends' records of a fault on a line between two sources, with distributed capacitance.

Each part of the line is the exponential of its 6 x 6 telegrapher's matrix, phase by phase, so the
model shares no formula with the code under test.
"""

import cmath
from dataclasses import dataclass, replace

import numpy as np

from recorder.analysis.lines import Line
from recorder.comtrade import Record
from tests.analysis.network import ROTATION, TYPES, coupled, record, waves


def _exponential(matrix):
    total = term = np.eye(len(matrix), dtype=complex)
    for n in range(1, 14):
        term = term @ matrix / n
        total = total + term
    return total


def _admittances(z, y):
    """Return the 6 x 6 nodal matrix of a length of line."""
    zero = np.zeros((3, 3))
    chain = _exponential(np.block([[zero, z], [y, zero]]))
    a, inverse, d = chain[:3, :3], np.linalg.inv(chain[:3, 3:]), chain[3:, 3:]
    return np.block([[d @ inverse, -inverse], [-inverse, inverse @ a]])


@dataclass(frozen=True)
class System:
    """Impedances are pairs of positive and zero sequence. `behind` puts the fault on B's busbar."""

    km: float = 200
    z: tuple = (6 + 66j, 50 + 210j)
    siemens: float = 690e-6
    source_a: tuple = (2 + 25j, 3 + 22j)
    source_b: tuple = (4 + 40j, 8 + 50j)
    volts: float = 230e3
    b_volts: complex = cmath.rect(0.99, -0.2)
    fault: str = "A-G"
    at: float = 0.3
    ohms: complex = 1
    behind: bool = False
    rotation: int = 1

    @property
    def line(self):
        return Line("the line", self.km, "km", *self.z)

    def phasors(self, faulted):
        """Return the currents and voltages of A and of B, as two rows of six."""
        z, y = coupled(*self.z), coupled(1j * self.siemens, 0.65j * self.siemens)
        near, far = (_admittances(part * z, part * y) for part in (self.at, 1 - self.at))
        nodes, fed = np.zeros((9, 9), complex), np.zeros(9, complex)
        nodes[:6, :6] += near
        nodes[3:, 3:] += far
        for n, source, emf in ((0, self.source_a, 1), (6, self.source_b, self.b_volts)):
            nodes[n : n + 3, n : n + 3] += (admittance := np.linalg.inv(coupled(*source)))
            fed[n : n + 3] = admittance @ (emf * self.volts * ROTATION**self.rotation)
        if faulted:
            touched = np.array([float(phase in self.fault) for phase in "ABC"])
            shunt = np.diag(touched) - ("G" not in self.fault) * np.outer(touched, touched) / sum(
                touched
            )
            n = 6 if self.behind else 3
            nodes[n : n + 3, n : n + 3] += shunt / self.ohms
        volts = np.linalg.solve(nodes, fed)
        return np.array(
            [np.r_[(near @ volts[:6])[:3], volts[:3]], np.r_[(far @ volts[3:])[3:], volts[6:]]]
        )

    def samples(self, end, *, start=0.1, lasts=0.07, rate=4000, gains=1, hz=50.0, seed=0):
        """Return one end's samples from time 0. `gains` are the errors of its six transformers."""
        before, during = (self.phasors(faulted)[end] * gains for faulted in (False, True))
        states = [(0, before), (start, during), (start + lasts, before * [0, 0, 0, 1, 1, 1])]
        return waves(states, seconds=start + lasts + 0.08, rate=rate, hz=hz, noise=0.002, seed=seed)

    def record(self, end, *, rate=4000, skip=0.0, ahead=0.0, **more) -> Record:
        """Return a record that lacks the first `skip` seconds, by a clock that is `ahead`."""
        first = round(skip * rate)
        made = record(self.samples(end, rate=rate, **more)[first:], rate=rate)
        start_ns = made.config.start_ns + round((first / rate + ahead) * 1e9)
        return replace(made, config=replace(made.config, start_ns=start_ns))


def saturated(amps: np.ndarray, knee: float, rate: float = 4000, hz: float = 50) -> np.ndarray:
    """Return what a CT with a resistive burden gives. It just bears a sine wave of peak `knee`."""
    limit, flux, given = knee * rate / (2 * np.pi * hz), 0.0, np.empty_like(amps)
    for n, true in enumerate(amps):
        # Backward Euler, with a magnetising current that grows as the 21st power of the flux.
        low, high = sorted((flux - 0.2 * limit, flux + true))
        low, high = min(low, -1.5 * limit), max(high, 1.5 * limit)
        for _ in range(24):
            middle = (low + high) / 2
            over = middle + 0.05 * knee * (middle / limit) ** 21 > flux + true
            low, high = (low, middle) if over else (middle, high)
        given[n], flux = middle - flux, middle
    return given


def random_system(rng: np.random.Generator) -> System:
    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def polar(size, low, high):
        return cmath.rect(size, np.radians(rng.uniform(low, high)))

    kv, ohms_per_km, angle, longest = [
        (110, 0.41, 70, 80),
        (230, 0.45, 80, 200),
        (500, 0.3, 86, 350),
    ][rng.integers(3)]
    km = spread(longest / 6, longest)
    z1 = polar(km * ohms_per_km, angle - 3, angle + 2)
    sources = [polar(kv / 3**0.5 / spread(3, 30), 76, 88) for _ in "AB"]
    a, b = ((each, polar(abs(each) * spread(0.7, 2), 72, 87)) for each in sources)
    fault = rng.choice(TYPES, p=[0.22] * 3 + [0.05] * 6 + [0.04])
    load = rng.uniform(-1, 1) * (400 + 1.5 * kv) * abs(z1 + sum(sources)) / (577 * kv)
    return System(
        km,
        (z1, polar(abs(z1) * rng.uniform(2.5, 4), 70, 78)),
        (2 * np.pi * 50 * km / 2.94e5) ** 2 / z1.imag,
        a,
        b,
        577 * kv,
        cmath.rect(rng.uniform(0.97, 1.03), np.clip(load, -0.5, 0.5)),
        str(fault),
        rng.uniform(0.02, 0.98),
        spread(0.3, 40 if len(fault) == 3 and "G" in fault else 4),
    )


def stated_line(rng: np.random.Generator, system: System) -> Line:
    stated = (z * (1 + rng.normal(0, off)) for z, off in zip(system.z, (0.02, 0.08), strict=True))
    return Line("the line", system.km, "km", *stated)


def transformer_errors(rng: np.random.Generator) -> np.ndarray:
    return (1 + rng.normal(0, 0.007, 6)) * np.exp(1j * np.radians(rng.normal(0, 0.4, 6)))


def random_case(rng: np.random.Generator) -> tuple[System, Line, list[Record]]:
    """Return a system, the line as its owner believes it to be, and the two ends' records."""
    system = random_system(rng)
    line = stated_line(rng, system)
    timing = {"start": rng.uniform(0.1, 0.12), "lasts": rng.uniform(0.035, 0.1)}
    hz = rng.uniform(49.9, 50.1)
    records = [
        system.record(
            end,
            rate=rng.choice([1000, 2400, 4000, 6400]),
            skip=rng.uniform(0, 0.03),
            gains=transformer_errors(rng),
            hz=hz,
            seed=rng.integers(1 << 30),
            **timing,
        )
        for end in (0, 1)
    ]
    return system, line, records


def with_capacitor(system, at, compensation, ahead, rate=4000, hz=50.0):
    """Return A's samples of a bolted three-phase fault that is fed through R, L and C in series.

    The capacitor is `ahead` of the VTs or behind them. The circuit is solved by its natural modes.
    """
    omega, xc = 2 * np.pi * hz, compensation * system.z[0].imag
    source, z = system.source_a[0], system.source_a[0] + at * system.z[0]
    emf, load = 2**0.5 * system.volts * ROTATION[:, None], 500 * ROTATION[:, None]
    t = np.arange(round(0.2 * rate)) / rate - 0.1
    turning, steady = np.exp(1j * omega * t), emf / (z - 1j * xc)
    modes = np.roots([z.imag / omega, z.real, xc * omega])
    jumps = np.hstack([load - steady, -1j * xc * (load - steady)]).real
    sizes = np.linalg.solve([[1, 1], xc * omega / modes], jumps.T).T
    fading = np.exp(modes[:, None] * t.clip(0))

    def wave(gain):
        during = steady * gain(1j * omega) * turning + sizes * gain(modes) @ fading
        return np.where(t < 0, load * gain(1j * omega) * turning, during).real

    drop = wave(lambda s: source.real + source.imag * s / omega + (not ahead) * xc * omega / s)
    values = np.vstack([wave(np.ones_like), (emf * turning).real - drop]).T
    return values + np.random.default_rng(0).normal(size=values.shape) * np.repeat([2, 300], 3)
