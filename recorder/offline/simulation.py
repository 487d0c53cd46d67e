"""A simulated merging unit on a feeder with faults: as a capture, or live in place of a network."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.net import pcap
from recorder.protocols.net.ethernet import Frames, unwrap
from recorder.protocols.net.packed import Bytes, Ints
from recorder.protocols.sv.encode import Publisher
from recorder.sources.bus.network import Network
from recorder.timing.clock import Clock
from recorder.timing.stamps import LiveStamps

SV_ID = "DEMO_MU01"
SECONDS = 4

_RATE_HZ, _LINE_HZ = 4000, 50
_LOAD_A, _PHASE_V = 400.0, 110_000 / 3**0.5
_INCEPTION_S, _DECAY_S = 1.5025, 0.04
_LOAD_LAG, _FAULT_LAG = np.radians(20), np.radians(80)
_FAULT_EVERY_S, _DEAD_S, _LOAD_SWING_S = 60, 0.6, 47


@dataclass(frozen=True)
class _Fault:
    """`remaining` is the share of the faulted loop's voltage that is left."""

    phases: tuple[int, ...]
    earthed: bool
    amps: float
    remaining: float
    trip_s: float


_FAULTS = (
    _Fault((0,), True, 6000, 0.45, 0.08),
    _Fault((1, 2), False, 4800, 0.4, 0.06),
    _Fault((2,), True, 2600, 0.72, 0.32),
    _Fault((0, 1, 2), False, 9000, 0.25, 0.05),
    _Fault((0, 1), True, 5200, 0.5, 0.1),
)


@cache
def _feeder(fault: _Fault | None, recloses: bool) -> NDArray[np.float64]:
    """Return IA IB IC IN VA VB VC VN of a 110 kV feeder: load, a fault, an open breaker."""
    t = np.arange(SECONDS * _RATE_HZ) / _RATE_HZ
    turning = 2**0.5 * np.exp(2j * np.pi * (_LINE_HZ * t[:, None] - np.arange(3) / 3))
    load = _LOAD_A * (turning * np.exp(-1j * _LOAD_LAG)).imag
    currents, voltages = load.copy(), _PHASE_V * turning.imag
    if fault:
        start, phases = round(_INCEPTION_S * _RATE_HZ), list(fault.phases)
        driving = turning[start:, phases]
        if not fault.earthed:
            driving = driving - driving.mean(axis=1, keepdims=True)
        steady = fault.amps * (driving * np.exp(-1j * _FAULT_LAG)).imag
        # The line's inductance lets no current jump, hence the decaying offset.
        decay = np.exp(-(t[start:, None] - t[start]) / _DECAY_S)
        currents[start:, phases] += steady - steady[0] * decay
        trip = start + round(fault.trip_s * _RATE_HZ)
        # Each pole of the breaker interrupts at its own current zero.
        zeros = trip + (np.diff(np.sign(currents[trip:]), axis=0) != 0).argmax(axis=0) + 1
        for phase, zero in enumerate(zeros):
            currents[zero:, phase] = 0
        for phase, drop in zip(phases, (1 - fault.remaining) * driving.imag.T, strict=True):
            voltages[start : zeros[phase], phase] -= _PHASE_V * drop[: zeros[phase] - start]
        if recloses:
            closed = trip + round(_DEAD_S * _RATE_HZ)
            currents[closed:] = load[closed:]
    noise = np.random.default_rng(0).normal(size=(2, len(t), 3))
    currents, voltages = currents + noise[0], voltages + 20 * noise[1]
    return np.column_stack([currents, currents.sum(axis=1), voltages, voltages.sum(axis=1)])


def _frames(index: Ints, values: NDArray[np.float64]) -> tuple[Bytes, Ints]:
    """Return 9-2LE frames with the simulation bit, and their arrivals. Sample 0 is at Unix 0."""
    counts = np.rint(values / np.repeat([0.001, 0.01], 4)).astype(np.int32)
    seconds, counters = np.divmod(index, _RATE_HZ)
    publisher = Publisher(SV_ID, smp_synch=2, simulated=True)
    frames = publisher.frames(counters, counts, np.zeros(counts.shape, np.uint32))
    return frames, seconds * SECOND + counters * SECOND // _RATE_HZ + MILLISECOND


def write_capture(path: Path, first_second: int) -> None:
    """Write a fault from phase A to earth, starting at a Unix second."""
    values = _feeder(_FAULTS[0], False)
    frames, arrival_ns = _frames(
        first_second * _RATE_HZ + np.arange(len(values), dtype=np.int64), values
    )
    path.write_bytes(pcap.FILE_HEADER + pcap.encode_records(frames, arrival_ns).tobytes())


def live_values(elapsed: Ints) -> NDArray[np.float64]:
    """Return the samples with these numbers: a wandering load, and each minute another fault."""
    turns, within = np.divmod(elapsed, _FAULT_EVERY_S * _RATE_HZ)
    values = _feeder(None, False)[elapsed % (SECONDS * _RATE_HZ)]
    for turn in np.unique(turns):
        rows = (turns == turn) & (within < SECONDS * _RATE_HZ)
        values[rows] = _feeder(_FAULTS[turn % len(_FAULTS)], True)[within[rows]]
    values[:, :4] *= 1 + 0.04 * np.sin(2 * np.pi * elapsed[:, None] / _RATE_HZ / _LOAD_SWING_S)
    return values


class SimulatedBus(Network):
    """Every interface receives the simulated unit, in real time. No socket is opened."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._stamps = clock, LiveStamps(clock)
        super().__init__(self._stamps, "simulation")
        self._port = self.port("")
        self._queue = self._stamps.queue()
        self._started_ns = clock.monotonic_ns()
        self._next: int | None = None
        self._origin = 0

    def open(self, wait: bool = False) -> None:
        self._stamps.update()

    def poll(self) -> None:
        frames, unread_ns = self._arrived(), self._stamps.now_ns
        self._stamps.update()
        self.elapsed_ns = self._clock.monotonic_ns() - self._started_ns
        self._port.load(frames, self._queue)
        self._queue.emptied(unread_ns)

    def _arrived(self) -> Frames | None:
        stop = (self._clock.read().unix_ns - MILLISECOND) * _RATE_HZ // SECOND
        if self._next is None:
            self._next, self._origin = stop, -(-stop // _RATE_HZ) * _RATE_HZ
        # After the computer has slept, or its clock was set, the time between is not made up for.
        if not 0 <= stop - self._next <= 10 * _RATE_HZ:
            self._next = stop
        index, self._next = np.arange(self._next, stop, dtype=np.int64), stop
        if not len(index):
            return None
        frames, arrival_ns = _frames(index, live_values(index - self._origin))
        lengths = np.full(len(frames), frames.shape[1])
        return unwrap(frames.ravel(), lengths.cumsum() - lengths, lengths, arrival_ns)
