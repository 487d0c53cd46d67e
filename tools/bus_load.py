"""A simulated process bus, for the benchmarks: as a capture, or sent live in paced bursts."""

import ctypes
import json
import os
import socket
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade import read
from recorder.protocols.net import pcap
from recorder.protocols.sv.encode import Publisher

LINE_HZ = 60
FIRST_FAULT_S = 5
#: A generator that falls this far behind no longer stands for real merging units.
LATE_S = 0.4

_WANDER_HZ, _NOISE = 0.05, 0.001
_BURST_NS = 2_000_000
_MIXED_RATES = ((4800, 1), (4800, 2), (4800, 1), (14400, 6))
_OTHERS = [bytes(12) + kind + bytes(size) for kind, size in ((b"\x88\xf7", 46), (b"\x88\xb8", 140))]


@dataclass(frozen=True)
class Second:
    """One second's frames in order, a row each. All seconds are alike but for the fault."""

    frames: NDArray[np.uint8]
    lengths: NDArray[np.int64]
    due_ns: NDArray[np.int64]


@dataclass(frozen=True)
class Bus:
    """An untidy bus has svIDs of many lengths, mixed rates, other protocols, loss and repeats."""

    streams: int
    untidy: bool = False
    fault_every_s: int = 20

    def publisher(self, n: int) -> tuple[Publisher, int]:
        rate_hz, asdus = _MIXED_RATES[n % 4] if self.untidy else (4800, 1)
        sv_id = f"MU{n:04d}" + "x" * (n % 7) * self.untidy
        return Publisher(sv_id, 0x4000 + n, asdus, smp_synch=2, simulated=False), rate_hz

    def counts(self, n: int, faulted: bool) -> NDArray[np.int32]:
        """Return one second of a stream, with harmonics, noise and a frequency that wanders.

        The fault draws current in the first stream, and is a sag in all of them.
        """
        rate_hz = self.publisher(n)[1]
        time_s = np.arange(rate_hz)[:, None] / rate_hz
        wander = _WANDER_HZ * np.sin(2 * np.pi * time_s)
        angle = 2 * np.pi * (LINE_HZ * time_s - np.arange(3) / 3) + wander + n / 10
        amps = np.sin(angle - 0.4) + 0.08 * np.sin(5 * angle) + 0.04 * np.sin(7 * angle)
        volts = np.sin(angle) + 0.02 * np.sin(5 * angle) + 0.01 * np.sin(7 * angle)
        if faulted:
            amps[: rate_hz // 10, 0] *= 20 if n == 0 else 1
            volts[: rate_hz // 10, 0] *= 0.6
        table = np.hstack([amps, amps.sum(1)[:, None], volts, volts.sum(1)[:, None]])
        table += np.random.default_rng(n).normal(0, _NOISE, table.shape)
        counts: NDArray[np.int32] = (table * np.repeat([141_000, 9_000_000], 4)).astype(np.int32)
        return counts

    def is_faulted(self, second: Any) -> Any:
        since, every_s = second - FIRST_FAULT_S, self.fault_every_s
        return (since >= 0) & (every_s > 0) & (since % max(every_s, 1) == 0)

    def second(self, faulted: bool) -> Second:
        tables, due_ns = [], []
        for n in range(self.streams):
            (publisher, rate_hz), counts = self.publisher(n), self.counts(n, faulted)
            index = np.arange(rate_hz)
            tables.append(publisher.frames(index, counts, np.zeros(counts.shape, np.uint32)))
            due_ns.append(index[publisher.asdus - 1 :: publisher.asdus] * 10**9 // rate_hz + n)
        for frame in _OTHERS * self.untidy:
            tables.append(np.tile(np.frombuffer(frame, np.uint8), (200, 1)))
            due_ns.append(np.arange(200) * 5_000_000 + 77_000)
        widest = max(table.shape[1] for table in tables)
        frames = np.vstack(
            [np.pad(table, ((0, 0), (0, widest - table.shape[1]))) for table in tables]
        )
        lengths = np.concatenate([np.full(len(table), table.shape[1]) for table in tables])
        order = np.concatenate(due_ns).argsort(kind="stable")
        if self.untidy:
            times = np.random.default_rng(0).choice(3, len(order), p=[0.0005, 0.999, 0.0005])
            order = order.repeat(times)
        return Second(frames[order], lengths[order], np.concatenate(due_ns)[order])

    def seconds(self, count: int) -> Iterator[Second]:
        calm, faulted = self.second(False), self.second(True)
        return (faulted if self.is_faulted(n) else calm for n in range(count))

    def write_capture(self, path: Path, first_second: int, seconds: int) -> int:
        """Return the number of frames."""
        total = 0
        with path.open("wb") as file:
            file.write(pcap.FILE_HEADER)
            for n, second in enumerate(self.seconds(seconds)):
                records = pcap.encode_records(
                    second.frames, (first_second + n) * 10**9 + second.due_ns + 500_000
                )
                records[:, 8:16] = (
                    second.lengths.astype("<u4").repeat(2).view(np.uint8).reshape(-1, 8)
                )
                if self.untidy:
                    records = records[np.arange(records.shape[1]) < second.lengths[:, None] + 16]
                file.write(records.data)
                total += len(second.lengths)
        return total

    def send(self, interface: str, seconds: int) -> tuple[int, float]:
        """Send a burst every 2 ms from the second named on standard input.

        Return the number of frames, and by how many seconds the latest was late.
        """
        sendmmsg, total, tables = ctypes.CDLL(None, use_errno=True).sendmmsg, 0, {}
        plan = list(self.seconds(seconds))
        for second in plan:
            if id(second) not in tables:
                tables[id(second)] = _messages(second)
        print("ready", flush=True)
        first_second, late_ns = int(sys.stdin.readline()), 0
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sender:
            sender.bind((interface, 0))
            sender.setsockopt(263, 20, 1)  # PACKET_QDISC_BYPASS
            for n, second in enumerate(plan):
                (messages, _), sent = tables[id(second)], 0
                while sent < len(messages):
                    elapsed_ns = time.time_ns() - (first_second + n) * 10**9
                    if (due := int(second.due_ns.searchsorted(elapsed_ns))) <= sent:
                        time.sleep(_BURST_NS / 1e9)
                        continue
                    late_ns = max(late_ns, elapsed_ns - int(second.due_ns[sent]))
                    start = ctypes.c_void_p(messages[sent:].ctypes.data)
                    if (done := sendmmsg(sender.fileno(), start, min(due - sent, 1024), 0)) < 0:
                        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
                    sent += done
                    if sent == due < len(messages):
                        time.sleep(_BURST_NS / 1e9)
                total += sent
        return total, late_ns / 1e9

    def write_config(
        self, path: Path, marginal: bool = False, phasors: str | None = None, **more: object
    ) -> None:
        """Set RMS and rate triggers on every channel, and frequency on each stream.

        `marginal` sets them so near the signal that every sample has to be measured. `phasors` is
        a class in which each stream's are computed and recorded, with a trigger on their frequency.
        """
        sources = {
            f"bay{n}": {"type": "sv", "interface": "bus1", "sv_id": self.publisher(n)[0].sv_id}
            for n in range(self.streams)
        }
        sources |= {
            f"line{n}": {"type": "phasors", "of": f"bay{n}", "class": phasors}
            for n in range(self.streams)
            if phasors
        }
        least_kv, least_hz = (63.55, 59.94) if marginal else (57, 59.5)
        triggers = {
            "overcurrent": {"channels": "bay*.I?", "above": "1 kA"},
            "undervoltage": {"channels": "bay*.V[ABC]", "below": f"{least_kv} kV"},
            "residual voltage": {"channels": "bay*.VN", "above": "5 kV"},
            "current step": {"channels": "bay*.I?", "rate_above": "2 kA/s"},
            "voltage step": {"channels": "bay*.V?", "rate_above": "400 kV/s"},
            "frequency": {"channels": "bay*.VA", "measure": "frequency", "below": f"{least_hz} Hz"},
        }
        if phasors:
            triggers["phasors"] = {"channels": "line*.Frequency", "below": f"{least_hz} Hz"}
        settings = {
            "station": "Bench",
            "frequency": LINE_HZ,
            "clock": "kernel",
            "record": {"rate_limit": 1000},
        }
        path.write_text(json.dumps(settings | {"sources": sources, "triggers": triggers} | more))

    def check_records(
        self, folder: Path, first_second: int, seconds: int, any_second: bool = False
    ) -> dict[str, int]:
        """Compare every sample with what was sent. Count the events and the missing samples.

        With `any_second`, a sample may be that of the same count in another second.
        """
        events, missing = set(), 0
        for path in folder.rglob("*.cff"):
            record = read(path)
            if record.config.analog[0].name.startswith("line"):
                continue
            rate_hz = round(record.config.rates[0].hz)
            first = round((record.config.start_ns - first_second * 10**9) * rate_hz / 10**9)
            second, row = np.divmod(first + np.arange(len(record)), rate_hz)
            for column, channel in list(enumerate(record.config.analog))[::8]:
                n = int(channel.circuit.removeprefix("bay"))
                found, in_fault = record.raw[:, column : column + 8], self.counts(n, True)[row]
                faulted = found == in_fault if any_second else self.is_faulted(second)[:, None]
                sent = np.where(faulted, in_fault, self.counts(n, False)[row])
                there = ~record.missing[:, column]
                if not np.array_equal(found[there], sent[there]):
                    sys.exit(f"{path}: the samples of bay{n} differ from those sent")
                missing += int(np.count_nonzero(~there))
            events.add(record.config.trigger_ns)
        faults = int(self.is_faulted(np.arange(seconds)).sum())
        return {"faults": faults, "events": len(events), "missing samples": missing}


def send_noise(interface: str, mb_per_s: float, kind: str) -> None:
    """Send full IPv4 frames, or a stream that no source wants, for ever. Print the MB/s reached."""
    if kind == "sv":
        second = next(iter(Bus(1, False, 0).seconds(1)))
        frame = second.frames[0, : second.lengths[0]].tobytes()
        frame = frame.replace(b"MU0000", b"OTHERS")
    else:
        frame = bytes.fromhex("020000000009 020000000008 0800 45").ljust(1514, b"\0")
    frames = np.tile(np.frombuffer(frame, np.uint8), (128, 1))
    messages, _vectors = _messages(Second(frames, np.full(128, len(frame)), np.zeros(128, int)))
    sendmmsg, start = ctypes.CDLL(None).sendmmsg, ctypes.c_void_p(messages.ctypes.data)
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sender:
        sender.bind((interface, 0))
        print("ready", flush=True)
        began_s, sent_mb, told_s = time.monotonic(), 0.0, 0
        while True:
            sent_mb += max(sendmmsg(sender.fileno(), start, len(messages), 0), 0) * len(frame) / 1e6
            elapsed_s = time.monotonic() - began_s
            if int(elapsed_s) > told_s:
                told_s = int(elapsed_s)
                print(round(sent_mb / elapsed_s), flush=True)
            time.sleep(max(sent_mb / mb_per_s - elapsed_s, 0))


def _messages(second: Second) -> tuple[NDArray[np.uintp], NDArray[np.uintp]]:
    """Return an array of `struct mmsghdr`, eight words each, and the vectors that it points to."""
    vectors = np.empty((len(second.frames), 2), np.uintp)
    vectors[:, 0] = second.frames.ctypes.data + np.arange(len(vectors)) * second.frames.strides[0]
    vectors[:, 1] = second.lengths
    messages = np.zeros((len(vectors), 8), np.uintp)
    messages[:, 2] = vectors.ctypes.data + np.arange(len(vectors)) * vectors.strides[0]
    messages[:, 3] = 1
    return messages, vectors
