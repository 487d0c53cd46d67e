"""A process bus drawn from a seed, with whatever real ones have, and what sources make of it."""

import numpy as np

from recorder.core.alarms import Alarms
from recorder.sources.base import SourceContext
from recorder.sources.bus.network import CaptureNetwork
from recorder.sources.sv.settings import SvSettings
from recorder.sources.sv.source import SvSource
from recorder.timing.clock import SystemClock
from recorder.timing.scale import installed_time_scale
from recorder.timing.stamps import CaptureStamps
from recorder.timing.zones import Calendar
from tests import site, wire
from tests.parsing import parse_capture
from tests.wire import SECOND, T0

MS, SECONDS, FAULT_S = 10**6, 2.6, 1.7
SCALE = installed_time_scale()
DERIVED, INVALID, TEST = 0x2000, 0x0001, 0x0800
MISHAPS = (
    "loss", "repeats", "shuffle", "gap", "step", "flags", "conf_rev", "synch", "marker", "idle",
    "damage", "address", "two LANs", "late LAN", "periodic", "stall", "small steps", "LAN pauses",
)  # fmt: skip


class RandomBus:
    """Each unit has its own form of frame. It has the `mishaps`, or else draws up to three."""

    def __init__(self, seed, mishaps=None, units=4):
        self._random = random = np.random.default_rng(seed)
        self._changes_ns = []  # a poll ends just before some changes of a stream
        self.sources, streams = {}, [[(T0 * SECOND + n * 50 * MS, bytes(60)) for n in range(50)]]
        for n in range(units):
            rate, asdus = self._one_of((1000, 1), (1000, 1), (1200, 2), (4000, 8), (4000, 1))
            unit = wire.Unit(
                f"MU{n}" + "x" * self._one_of(0, 0, 0, 2),
                rate,
                asdus,
                appid=0x4000 + self._one_of(0, n),
                smp_rate=self._one_of(None, None, rate),
                dated=self._one_of(False, False, True),
                tags=self._one_of(b"", b"", wire.VLAN, wire.HSR),
            )
            own = random.choice(MISHAPS, random.integers(4)) if mishaps is None else mishaps
            streams.append(self._send(unit, set(own)))
            if n == 0 or random.random() < 0.8:
                self.sources[f"bay{n}"] = site.sv(
                    unit.sv_id, **self._one_of({}, {"rate": str(rate)})
                )
        self.packets = wire.merged(*streams)

    def _one_of(self, *choices):
        return choices[self._random.integers(len(choices))]

    def _span(self, count):
        start = self._random.integers(count) // 8 * 8
        return slice(start, start + self._one_of(1, 9, count // 20, count // 4, count))

    def _send(self, unit, mishaps):
        frames, taken_ns = self._frames(unit, mishaps)
        random, count = self._random, len(frames)
        arrival_ns = taken_ns + 400_000 + random.integers(0, 150_000, count)
        if "damage" in mishaps:
            places = random.integers(count, size=6), random.integers(12, 70, 6)
            frames[places] = random.integers(256, size=6)
        if "address" in mishaps:
            frames[self._span(count), 11] = 9
        if "shuffle" in mishaps:
            arrival_ns[random.integers(count, size=self._one_of(2, 50))] += self._one_of(3, 90) * MS
        if "stall" in mishaps:  # frames are held up for 0.3 s, and then come in a burst
            until_ns = arrival_ns[random.integers(count // 2, count)] + 300 * MS
            held = (arrival_ns < until_ns) & (arrival_ns > until_ns - 300 * MS)
            arrival_ns[held] = until_ns
        rows = np.arange(count)
        if "gap" in mishaps:
            rows = np.delete(rows, self._span(count))
        lans = [(0, rows)]  # the delay of each, and the frames that it carries
        if "two LANs" in mishaps:
            lans.append((self._one_of(9, 3 * MS), rows))
        if "late LAN" in mishaps:
            lans.append((self._one_of(150, 600, 1000) * MS, rows))
        if "LAN pauses" in mishaps:
            lans += [(9, rows[: count // 2]), (700 * MS, rows[count // 2 :])]
        lost, twice = (0.003 * (name in mishaps) for name in ("loss", "repeats"))
        return [
            (int(arrival_ns[row]) + delay_ns, frames[row].tobytes())
            for delay_ns, own in lans
            for row in own.repeat(random.choice(3, len(own), p=[lost, 1 - lost - twice, twice]))
        ]

    def _frames(self, unit, mishaps):
        """Return a table of frames, and when the last sample of each was taken."""
        values = wire.three_phase(SECONDS, unit.rate, faults=[(FAULT_S, FAULT_S + 0.1, 3000)])
        count, first = len(values), self._one_of(0, 1, unit.rate // 3)
        ticks, conf_rev = first + np.arange(count), np.ones(count, int)
        taken_ns = T0 * SECOND + ticks * SECOND // unit.rate
        synch = np.full(count, self._one_of(2, 2, 2, 1, 0))
        quality = np.zeros_like(values)
        quality[:, 7] = self._one_of(0, 0, DERIVED, INVALID)
        if "periodic" in mishaps:
            values[:, 3] %= unit.rate
        changes = {
            "idle": (values, 0),
            "marker": (values[:, 5], -(2**31)),
            "flags": (quality[:, 1], self._one_of(INVALID, TEST, 3)),
            "conf_rev": (conf_rev, 2),
            "synch": (synch, self._one_of(0, 1, 2)),
        }
        for name, (column, value) in changes.items():
            if name in mishaps:
                column[span := self._span(count)] = value
                self._changes_ns += taken_ns[span][: self._one_of(0, 1, 1)].tolist()
        if "step" in mishaps:
            ticks[self._span(count).start :] += self._one_of(-300, -3, 2, 40, 700)
        if "small steps" in mishaps:
            for share, jump in ((0.55, -unit.asdus), (0.8, 40)):
                ticks[int(share * count) // unit.asdus * unit.asdus :] += jump

        asdu = unit.asdu(0, bytes(64))
        asdus = np.tile(np.frombuffer(asdu, np.uint8), (count, 1))
        second, part = np.divmod(ticks, unit.rate)
        fields = {
            0x82: part.astype(">u2"),
            0x83: conf_rev.astype(">u4"),
            0x85: synch.astype("u1"),
            0x87: np.stack([values, quality], axis=2).astype(">i4"),
        }
        if unit.dated:
            fraction = (part << 24) // unit.rate << 8 | 0x98
            fields[0x84] = np.column_stack([T0 + second, fraction]).astype(">u4")
        for tag, numbers in fields.items():
            octets = numbers.reshape(count, -1).view(np.uint8)
            start = asdu.index(bytes([tag, octets.shape[1]])) + 2
            asdus[:, start : start + octets.shape[1]] = octets
        body = asdus.reshape(count // unit.asdus, -1)
        head = np.frombuffer(unit.frame([asdu] * unit.asdus)[: -body.shape[1]], np.uint8)
        frames = np.hstack([np.tile(head, (len(body), 1)), body])
        return frames, taken_ns[unit.asdus - 1 :: unit.asdus]

    def polls(self, folder, seed):
        """Yield the port and all that the sources give, for polls at uneven times."""
        (folder / "empty.pcap").write_bytes(wire.pcap([]))
        network, alarms = CaptureNetwork(folder / "empty.pcap", SCALE), Alarms()
        network.close()
        context = SourceContext(50, Calendar(SCALE), SystemClock(SCALE), network, alarms)
        sources = [SvSource(n, SvSettings(**keys), context) for n, keys in self.sources.items()]
        port, stamps = network.port(""), CaptureStamps(SCALE)
        [frames] = parse_capture(wire.pcap(self.packets))
        random, since_ns, start = np.random.default_rng(seed), frames.arrival_ns - T0 * SECOND, 0
        while start < len(frames):
            due_ns = network.elapsed_ns + int(random.choice([1, 20, 200, 200, 250, 700])) * MS
            changes_ns = (at - T0 * SECOND + 400_000 for at in self._changes_ns)
            network.elapsed_ns = min(
                [due_ns, *(at for at in changes_ns if at > network.elapsed_ns)]
            )
            stop = since_ns.searchsorted(network.elapsed_ns)
            port.load(frames[start:stop], stamps)
            blocks = [block for source in sources for block in source.poll()]
            if (start := stop) == len(frames):
                blocks += [block for source in sources for block in source.drain()]
            counts = [each.status() for each in (port, *sources)]
            yield port, ([*map(_contents, blocks)], counts, alarms.messages())


def _contents(block):
    arrays = (block.raw, block.status, block.unusable)
    tables = [None if each is None else (each.shape, each.tobytes()) for each in arrays]
    return block.stream.analog, block.index, block.timing, block.quality, block.notes, tables
