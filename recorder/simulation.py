"""A simulated merging unit that sees a fault, as a capture of its frames."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder.protocols import pcap
from recorder.protocols.sv_encode import Publisher
from recorder.timing import MILLISECOND, SECOND

SV_ID = "DEMO_MU01"
SECONDS = 4

_RATE_HZ, _LINE_HZ = 4000, 50
_LOAD_A, _FAULT_A, _PHASE_V = 400.0, 6000.0, 110_000 / 3**0.5
_INCEPTION_S, _TRIP_S, _DECAY_S = 1.5025, 0.08, 0.04
_LOAD_LAG, _FAULT_LAG = np.radians(20), np.radians(80)


def phase_to_earth_fault() -> NDArray[np.float64]:
    """Return IA IB IC IN VA VB VC VN of a 110 kV feeder: load, a fault on A, an open breaker."""
    t = np.arange(SECONDS * _RATE_HZ) / _RATE_HZ
    angles = 2 * np.pi * (_LINE_HZ * t[:, None] - np.arange(3) / 3)
    currents = _LOAD_A * 2**0.5 * np.sin(angles - _LOAD_LAG)
    voltages = _PHASE_V * 2**0.5 * np.sin(angles)
    start = round(_INCEPTION_S * _RATE_HZ)
    steady = _FAULT_A * 2**0.5 * np.sin(angles[start:, 0] - _FAULT_LAG)
    # The line's inductance lets no current jump, hence the decaying offset.
    currents[start:, 0] += steady - steady[0] * np.exp(-(t[start:] - t[start]) / _DECAY_S)
    trip = start + round(_TRIP_S * _RATE_HZ)
    # Each pole of the breaker interrupts at its own current zero.
    zeros = trip + (np.diff(np.sign(currents[trip:]), axis=0) != 0).argmax(axis=0) + 1
    for phase, zero in enumerate(zeros):
        currents[zero:, phase] = 0
    voltages[start : zeros[0], 0] *= 0.45
    noise = np.random.default_rng(0).normal(size=(2, len(t), 3))
    currents, voltages = currents + noise[0], voltages + 20 * noise[1]
    return np.column_stack([currents, currents.sum(axis=1), voltages, voltages.sum(axis=1)])


def write_capture(path: Path, first_second: int) -> None:
    """Write the fault as 9-2LE frames with the simulation bit, starting at a Unix second."""
    counts = np.rint(phase_to_earth_fault() / np.repeat([0.001, 0.01], 4)).astype(np.int32)
    index = np.arange(len(counts))
    publisher = Publisher(SV_ID, smp_synch=2, simulated=True)
    frames = publisher.frames(index % _RATE_HZ, counts, np.zeros(counts.shape, np.uint32))
    arrival_ns = first_second * SECOND + index * SECOND // _RATE_HZ + MILLISECOND
    path.write_bytes(pcap.FILE_HEADER + pcap.encode_records(frames, arrival_ns).tobytes())
