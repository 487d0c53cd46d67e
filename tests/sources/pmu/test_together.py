"""Streams that are framed and decoded as one array give what each gives by itself."""

import random
from dataclasses import replace

import pytest

from recorder.core import SECOND
from recorder.protocols.c37118 import frames
from recorder.protocols.c37118.frames import Framer
from recorder.sources.pmu.receiver import Receiver, feed_together
from recorder.timing.scale import Leap, TimeScale
from tests.pmu_wire import NEW_YEAR_2017, PENDING, Pmu, Reading, Station

RATE, SECONDS, ROUNDS_A_SECOND = 25, 9, 4
SHAPES = [
    [Station(phasors=("VA",))],
    [Station(phasors=("VA",), form=0x0)],
    [Station(phasors=("VA",), form=0x1), Station("Far", 2, 0xE, phasors=("VA",))],
]
ODD_READINGS = [
    *(Reading(stat=stat) for stat in (0x8000, 0x2000, 0x0400, 0x0800, 0x00C0)),
    Reading(hz=0.01),
    Reading(hz=-0.2),
    Reading(analogs=(float("nan"),)),
]


def sent(chance, pmu, leap_is_known):
    """Return what a PMU sends in each period. Now and then something is odd, perhaps for long."""
    periods, shift, odd, lasts = [pmu.cfg2()], 0, {}, 0
    for n in range(SECONDS * RATE):
        mishap = chance.randrange(900)
        if mishap < len(ODD_READINGS):
            reading = ODD_READINGS[mishap]
            if pmu.stations[0].form & 8 or reading.stat:
                odd, lasts = {"reading": reading}, chance.choice([1, 40])
        elif mishap < 10:
            odd, lasts = {"flags": (5, PENDING)[mishap % 2]}, chance.choice([1, 40])
        elif mishap < 12:
            shift += chance.choice([-1, 0.003, 0.00001, 40])
        elif mishap == 12:
            station = replace(pmu.stations[0], scale=pmu.stations[0].scale + 1)
            pmu = replace(pmu, stations=[station, *pmu.stations[1:]])
            periods[-1] += pmu.cfg2()
        if n == (SECONDS - 1) * RATE:  # whether this is told from loss goes by all the arrivals
            shift += (pmu.idcode + 1) / RATE
        odd, lasts = odd if lasts else {}, max(lasts - 1, 0)
        leapt = leap_is_known and pmu.second + n // RATE > NEW_YEAR_2017
        reading, flags = odd.get("reading", Reading()), odd.get("flags", 0)
        frame = pmu.data(n, reading, flags=flags, shift=shift - leapt)
        at = chance.randrange(len(frame))
        periods.append(
            {
                13: b"",
                14: frame * 2,
                15: frame[:at] + bytes([frame[at] ^ 1 << at % 8]) + frame[at + 1 :],
                16: frame[:-1] + bytes([frame[-1] ^ 1]),
                17: frame + chance.randbytes(at),
                18: frame + replace(pmu, idcode=99).data(n),
                19: frame + pmu.cfg2(),
                20: pmu.data(n, shift=86400),
            }.get(mishap, frame)
        )
    return periods


def told(blocks):
    return [
        (
            *(block.stream.analog, block.index, block.timing, block.quality, block.notes),
            *(block.raw.dtype, block.raw.tolist(), block.status.tolist()),
            None if block.unusable is None else block.unusable.tolist(),
        )
        for block in blocks
    ]


@pytest.mark.parametrize("seed", range(8))
def test_results_are_equal_however_the_bytes_are_cut(monkeypatch, seed):
    monkeypatch.setattr(frames, "_ENOUGH_FRAMES", 1)
    chance, leaps = random.Random(seed), [Leap(NEW_YEAR_2017, 1)] * (seed % 2)
    second = NEW_YEAR_2017 - (4 if seed % 4 < 2 else 10**6)
    pmus = [
        Pmu(n, RATE, SHAPES[(seed + n // 6) % 3], 2**20 if n == 5 else 10**6, second)
        for n in range(10)
    ]
    streams = [sent(chance, pmu, bool(leaps)) for pmu in pmus]

    def receivers():
        scale = TimeScale(leaps, 2**32)
        return [Receiver(f"pmu{n}", n, True, scale, scale.announce) for n in range(len(pmus))]

    fast, plain = receivers(), receivers()
    fast_framers, plain_framers = ([Framer() for _ in pmus] for _ in range(2))
    read, together = [0] * len(pmus), 0
    for turn in range(1, SECONDS * ROUNDS_A_SECOND + 2):
        now_ns, pieces = turn * SECOND // ROUNDS_A_SECOND, []
        for n, periods in enumerate(streams):
            come = b"".join(periods[: turn * RATE // ROUNDS_A_SECOND])
            stop = max(len(come) - chance.choice([0, 0, 0, 1, 5, 40, 400]), read[n])
            pieces.append(come[read[n] : stop])
            read[n] = stop
        found = frames.feed_together(fast_framers, pieces)
        assert found == [
            each.feed(piece) for each, piece in zip(plain_framers, pieces, strict=True)
        ]

        work = [[run for run in runs if run.idcode == n] for n, runs in enumerate(found)]
        blocks = feed_together(dict(zip(fast, work, strict=True)), now_ns)
        together += len(blocks)
        for ours, theirs, runs in zip(fast, plain, work, strict=True):
            made = [blocks[ours]] if ours in blocks else ours.feed(runs, now_ns)
            assert told(made) == told(theirs.feed(runs, now_ns))
            assert (+ours.counts, ours.needs_configuration) == (
                +theirs.counts,
                theirs.needs_configuration,
            )
    assert [told(each.drain(now_ns)) for each in fast] == [
        told(each.drain(now_ns)) for each in plain
    ]
    assert together > 20
