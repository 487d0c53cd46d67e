"""Records of faults whose answer is known: a 110 kV line, solved phase by phase with Kirchhoff."""

from dataclasses import dataclass

import numpy as np

from recorder.comtrade import AnalogChannel, Config, DataType, Rate, Record, StatusChannel

TYPES = ("A-G", "B-G", "C-G", "A-B", "B-C", "C-A", "A-B-G", "B-C-G", "C-A-G", "A-B-C")
Z1, Z0 = 4.8 + 16j, 12 + 52j
PHASE_V = 63_500.0
ROTATION = np.exp(-2j * np.pi * np.arange(3) / 3)


def coupled(z1, z0):
    return z1 * np.eye(3) + (z0 - z1) / 3


@dataclass(frozen=True)
class Network:
    """A source, the recorder, the line, and at its far end a load or a second source."""

    source: tuple = (0.8 + 8j, 1 + 10j)
    far: tuple = (200 + 70j, 200 + 70j)
    far_volts: complex = 0
    rotation: int = 1

    def phasors(self, fault=None, at=0.5, ohms=0.01):
        """Return the recorder's currents and voltages, as one row of six."""
        balanced = PHASE_V * ROTATION**self.rotation
        near = np.linalg.inv(coupled(*self.source) + at * coupled(Z1, Z0))
        far = np.linalg.inv(coupled(*self.far) + (1 - at) * coupled(Z1, Z0))
        touched = np.array([float(phase in (fault or "")) for phase in "ABC"])
        shunt = np.diag(touched) / ohms
        if fault and "G" not in fault:
            shunt -= np.outer(touched, touched) / touched.sum() / ohms
        there = np.linalg.solve(near + far + shunt, (near + far * self.far_volts) @ balanced)
        amps = near @ (balanced - there)
        return np.concatenate([amps, balanced - coupled(*self.source) @ amps])


RADIAL = Network()


def waves(states, *, seconds=0.5, rate=4000, hz=50.0, decay=0.04, noise=0.005, seed=0):
    """Return samples of (from when, six phasors) states. No current jumps, but to be switched off.

    A current that goes to nothing does so at its next zero, as in a breaker.
    """
    t = np.arange(round(seconds * rate)) / rate
    turning = 2**0.5 * np.exp(2j * np.pi * hz * t)
    values = (turning[:, None] * states[0][1]).real
    for since, phasors in states[1:]:
        first = int(np.searchsorted(t, since))
        new = (turning[first:, None] * phasors).real
        fading = np.exp(-(t[first:] - t[first]) / decay)
        for n in range(3):
            if phasors[n] == 0:
                zero = int((np.diff(np.sign(values[first:, n])) != 0).argmax()) + 1
                new[:zero, n::3] = values[first : first + zero, n::3]
            else:
                new[:, n] += (values[first, n] - new[0, n]) * fading
        values[first:] = new
    sizes = np.repeat([300, PHASE_V], 3) * noise
    return values + sizes * np.random.default_rng(seed).normal(size=values.shape)


def opened(network=RADIAL):
    return network.phasors() * [0, 0, 0, 1, 1, 1]


def fault_waves(fault, *, network=RADIAL, at=0.5, ohms=0.01, start=0.2, lasts=0.08, **more):
    states = [(0, network.phasors()), (start, network.phasors(fault, at, ohms))]
    return waves(states + ([(start + lasts, opened(network))] if lasts else []), **more)


def channels(source=""):
    return tuple(
        AnalogChannel(f"{source}.{letter}{phase}".lstrip("."), unit, circuit=source)
        for letter, unit in ("IA", "VV")
        for phase in "ABC"
    )


def record(values, *, rate=4000, stated_hz=50, analog=None, status=None, trigger_s=0.205):
    status = status or {}
    config = Config(
        "Yard",
        "REC",
        analog or channels(),
        tuple(map(StatusChannel, status)),
        stated_hz,
        (Rate(rate, len(values)),),
        1_800_000_000 * 10**9,
        1_800_000_000 * 10**9 + round(trigger_s * 1e9),
        DataType.FLOAT32,
        time_code="0",
    )
    states = np.column_stack(list(status.values())) if status else None
    return Record.from_counts(config, values, states)
