#!/usr/bin/env python3
"""How fast `recorder run --pcap` takes in a whole process bus, on one core.

Every current has an RMS trigger, and a fault is recorded from all streams every 20 seconds. The
samples written are compared with those sent. The peer is a plain `struct` loop that only unpacks
the same frames.
"""

import argparse
import json
import os
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade import read
from recorder.protocols import pcap
from recorder.protocols.sv_encode import Publisher

RATE_HZ, LINE_HZ = 4800, 60
FIRST_SECOND = 1_700_000_000
FAULT_EVERY_S, FIRST_FAULT_S = 20, 5


def counts(stream: int, second: int) -> NDArray[np.int32]:
    """Return one second of a stream. Only the first stream sees the faults."""
    angle = 2 * np.pi * (LINE_HZ * np.arange(RATE_HZ)[:, None] / RATE_HZ - np.arange(4) / 3)
    wave = np.sin(angle + stream / 10)
    table: NDArray[np.float64] = np.hstack([wave * 141_000, wave * 9_000_000]) + second
    if stream == 0 and second % FAULT_EVERY_S == FIRST_FAULT_S:
        table[: RATE_HZ // 10, 0] *= 20
    return table.astype(np.int32)


def write_capture(path: Path, streams: int, seconds: int) -> None:
    index, quality = np.arange(RATE_HZ), np.zeros((RATE_HZ, 8), np.uint32)
    with path.open("wb") as file:
        file.write(pcap.FILE_HEADER)
        for second in range(seconds):
            arrival_ns = (FIRST_SECOND + second) * 10**9 + index * 10**9 // RATE_HZ + 500_000
            records = []
            for n in range(streams):
                publisher = Publisher(f"MU{n:04d}", 0x4000 + n, smp_synch=2, simulated=False)
                frames = publisher.frames(index, counts(n, second), quality)
                records.append(pcap.encode_records(frames, arrival_ns + n * 1000))
            file.write(np.hstack(records).data)


def write_config(path: Path, streams: int) -> None:
    sources = {
        f"bay{n}": {"type": "sv", "interface": "eth1", "sv_id": f"MU{n:04d}"}
        for n in range(streams)
    }
    triggers = {"overcurrent": {"channels": "*.I[ABCN]", "measure": "rms", "above": "1 kA"}}
    settings = {"station": "Bench", "frequency": LINE_HZ, "sources": sources, "triggers": triggers}
    path.write_text(json.dumps(settings))


def measure(command: list[str]) -> tuple[float, float, float]:
    """Run a command on one core. Return its wall and CPU seconds and its peak megabytes."""
    # Read from /proc while it runs: the kernel's own tally would start at this process's size.
    core, peak_kb, started = {min(os.sched_getaffinity(0))}, 0, time.monotonic()
    with tempfile.TemporaryFile() as log:
        child = subprocess.Popen(
            command, stderr=log, preexec_fn=lambda: os.sched_setaffinity(0, core)
        )
        while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
            status = Path(f"/proc/{child.pid}/status").read_text().split()
            peak_kb = int(status[status.index("VmHWM:") + 1]) if "VmHWM:" in status else peak_kb
            time.sleep(0.01)
        child.returncode = os.waitstatus_to_exitcode(ended[1])
        if child.returncode:
            log.seek(0)
            sys.exit(log.read().decode())
    return time.monotonic() - started, ended[2].ru_utime + ended[2].ru_stime, peak_kb / 1000


def plain_loop(path: Path) -> None:
    sample = struct.Struct(">16i")
    with path.open("rb") as file:
        file.read(24)
        while head := file.read(16):
            frame = file.read(struct.unpack("<4I", head)[2])
            sample.unpack_from(frame, len(frame) - sample.size)


def check_records(folder: Path, streams: int, seconds: int) -> int:
    """Compare every sample of every record with what was sent, and return how many records."""
    paths, faults = sorted(folder.rglob("*.cff")), range(FIRST_FAULT_S, seconds, FAULT_EVERY_S)
    if len(paths) != len(faults):
        sys.exit(f"{len(paths)} records for {len(faults)} faults")
    for path in paths:
        record = read(path)
        second, fraction_ns = divmod(record.config.start_ns - FIRST_SECOND * 10**9, 10**9)
        first = round(fraction_ns * RATE_HZ / 10**9)
        sent = np.hstack(
            [np.vstack([counts(n, second + s) for s in range(5)]) for n in range(streams)]
        )
        if not np.array_equal(record.raw, sent[first : first + len(record.raw)]):
            sys.exit(f"{path}: the samples differ from those sent")
    return len(paths)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=32)
    parser.add_argument("--seconds", type=int, default=30)
    parser.add_argument("--plain-loop", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.plain_loop:
        return plain_loop(options.plain_loop)
    frames = options.streams * options.seconds * RATE_HZ
    with tempfile.TemporaryDirectory() as name:
        capture, config = Path(name, "bus.pcap"), Path(name, "site.yaml")
        write_capture(capture, options.streams, options.seconds)
        write_config(config, options.streams)
        ours = measure(
            [sys.executable, "-m", "recorder", "run", str(config), "--pcap", str(capture)]
        )
        peer = measure([sys.executable, __file__, "--plain-loop", str(capture)])
        records = check_records(Path(name), options.streams, options.seconds)
    print(f"{options.streams} streams of {RATE_HZ} frames a second, for {options.seconds} s")
    print(f"{'':22}{'x real time':>12}{'CPU ns/frame':>14}{'peak MB':>9}")
    for label, (wall_s, cpu_s, peak_mb) in (("recorder run", ours), ("struct loop (peer)", peer)):
        print(
            f"{label:22}{options.seconds / wall_s:12.1f}{cpu_s / frames * 1e9:14.0f}{peak_mb:9.0f}"
        )
    print(f"CPU ratio to the peer: {ours[1] / peer[1]:.2f}; {records} records equal what was sent")
    return None


if __name__ == "__main__":
    main()
