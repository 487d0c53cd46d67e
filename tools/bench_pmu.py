#!/usr/bin/env python3
"""What it costs `recorder run` to archive PMUs.

`live`: each PMU is a TCP connection on loopback that sends one frame at a time, in real time. The
peer is a plain loop that waits for the same frames, unpacks them and writes them to a file. Every
sample in the archive is compared with the one sent. Every ten minutes all files end at once. The
stamps are shifted so that this happens just after `--seconds`, and what it costs is spread over ten
minutes, together with the digest of the bytes that whole files would have had. A run of 600 s or
more has whole files, and is taken as it is. The last line has the figures as JSON.

`day`: 24 hours of frames go through a pipe as a capture, with an event and a gap in every hour, and
the recorder's memory is read as each hour passes.
"""

import argparse
import hashlib
import json
import resource
import selectors
import socket
import struct
import subprocess
import sys
import tempfile
import time
from binascii import crc_hqx
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from usage import cpu_s

from recorder.comtrade import read
from recorder.protocols.c37118.frames import Command, command_frame
from recorder.protocols.net import pcap

RATE_HZ, PHASORS = 60, 8
NUMBERS = 2 * PHASORS + 3  # with the frequency, its rate of change, and one analog
FRAME = np.dtype(
    [
        *(("sync", ">u2"), ("size", ">u2"), ("idcode", ">u2"), ("soc", ">u4"), ("fracsec", ">u4")),
        *(("stat", ">u2"), ("numbers", ">f4", NUMBERS), ("digital", ">u2"), ("chk", ">u2")),
    ]
)
#: The warm-up lets a thousand files begin, and the archive's log reach its size.
WARM_UP_S, PEER_S, FILE_S = 15, 10, 600
MIDNIGHT = 1_700_006_400


def checked(frame: bytes) -> bytes:
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


def configuration(idcode: int) -> bytes:
    names = [*(f"V{n}" for n in range(PHASORS)), "count", *(f"D{n}" for n in range(16))]
    body = struct.pack(">IH16s5H", 10**6, 1, b"Bench".ljust(16), idcode, 0xF, PHASORS, 1, 1)
    body += "".join(name.ljust(16) for name in names).encode() + bytes(4 * PHASORS + 4)
    body += struct.pack(">5H", 0, 0xFFFF, 0, 0, RATE_HZ)
    return checked(struct.pack(">HHH8x", 0xAA31, len(body) + 16, idcode) + body)


def numbers(idcodes: NDArray[Any], counts: NDArray[Any]) -> NDArray[np.float32]:
    """Return a row for each frame. `counts` are sixtieths of a second since 1970."""
    table = np.empty((len(counts), NUMBERS), np.float32)
    table[:, : 2 * PHASORS : 2] = (63_000 + idcodes + counts % 600)[:, None] + np.arange(PHASORS)
    table[:, 1 : 2 * PHASORS : 2] = (counts % 628 / 100 - 3.14)[:, None]
    table[:, -3] = np.where(counts // RATE_HZ % 3600 == 1800, 59, 60)
    table[:, -2], table[:, -1] = 0, counts % 2**20
    return table


def data_frames(idcodes: NDArray[Any], counts: NDArray[Any]) -> list[bytes]:
    frames = np.zeros(len(counts), FRAME)
    frames["sync"], frames["size"], frames["idcode"] = 0xAA01, FRAME.itemsize, idcodes
    frames["soc"], frames["fracsec"] = counts // RATE_HZ, counts % RATE_HZ * 10**6 // RATE_HZ
    frames["numbers"] = numbers(idcodes, counts)
    data, size = frames.tobytes(), FRAME.itemsize
    return [checked(data[at : at + size - 2]) for at in range(0, len(data), size)]


def write_config(folder: Path, pmus: int, port: int, **more: Any) -> Path:
    sources = {
        f"pmu{n}": {"type": "pmu", "url": f"tcp://127.0.0.1:{port}", "idcode": n}
        for n in range(1, pmus + 1)
    }
    settings = {"station": "Bench", "frequency": 60, "sources": sources}
    settings |= {"archive": {"every": "10 min"}} | more
    (folder / "site.yaml").write_text(json.dumps(settings))
    return folder / "site.yaml"


def megabytes(pid: int, key: str) -> float:
    words = Path(f"/proc/{pid}/status").read_text().split()
    return int(words[words.index(f"{key}:") + 1]) / 1000


def answer(server: socket.socket, pmus: int) -> dict[int, socket.socket]:
    """Obey commands until data is on for every PMU."""
    streaming: dict[int, socket.socket] = {}
    with selectors.DefaultSelector() as selector:
        selector.register(server, selectors.EVENT_READ, server)
        while len(streaming) < pmus:
            for key, _ in selector.select(60) or sys.exit("not every PMU was asked for data"):
                if key.data is server:
                    connection = server.accept()[0]
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    selector.register(connection, selectors.EVENT_READ, connection)
                elif not (command := key.data.recv(18)):
                    selector.unregister(key.data)
                elif command[15] == Command.DATA_ON:
                    streaming[int.from_bytes(command[4:6])] = key.data
                else:
                    key.data.send(configuration(int.from_bytes(command[4:6])))
    return streaming


class Sender:
    """Sends every PMU's frames in real time. The archive's cut comes `cut_after_s` from now."""

    def __init__(self, streaming: dict[int, socket.socket], pid: int, cut_after_s: int) -> None:
        self.pid, self._streaming = pid, streaming
        self._began_s = time.monotonic()
        first = (int(time.time()) // FILE_S * FILE_S - cut_after_s) * RATE_HZ
        #: The frames that have been sent.
        self.counts = range(first, first)

    @property
    def behind_s(self) -> float:
        return time.monotonic() - self._began_s - len(self.counts) / RATE_HZ

    def send(self, seconds: int) -> float:
        """Return the CPU seconds that the receiver has used meanwhile."""
        idcodes, used_s = np.array(list(self._streaming)), cpu_s(self.pid)
        for count in range(self.counts.stop, self.counts.stop + seconds * RATE_HZ):
            time.sleep(max(-self.behind_s, 0))
            frames = data_frames(idcodes, np.full(len(idcodes), count))
            for connection, frame in zip(self._streaming.values(), frames, strict=True):
                connection.sendall(frame)
            self.counts = range(self.counts.start, count + 1)
        return cpu_s(self.pid) - used_s


@contextmanager
def serve(
    server: socket.socket, command: list[str], pmus: int, seconds: int, warm_up_s: int
) -> Iterator[Sender]:
    """Start a receiver, and warm it up. The cut comes a second after `seconds` more."""
    with tempfile.TemporaryFile() as log, subprocess.Popen(command, stderr=log) as child:
        try:
            streaming = answer(server, pmus)
            sender = Sender(streaming, child.pid, warm_up_s + seconds + 1)
            sender.send(warm_up_s)
            yield sender
            if sender.behind_s > 0.05 * seconds:
                print(f"the sender fell behind by {sender.behind_s:.1f} s")
        finally:
            child.terminate()
            child.wait()
            log.seek(0)
            print(*[line.decode() for line in log if b"INFO" not in line][:10], sep="", end="")
    for connection in streaming.values():
        connection.close()


def cut_cpu_s(sender: Sender, folder: Path, pmus: int, steady: float) -> float:
    """Send on until the files have ended. Return what that would cost with ten minutes in each."""
    seconds, used_s = 3, 0.0
    while len(paths := list(folder.rglob("*.cff"))) < pmus and seconds < 120:
        seconds, used_s = seconds + 1, used_s + sender.send(1)
    used_s += sender.send(3)  # for the catalogue
    began_s = time.process_time()
    for path in paths[:100]:
        hashlib.sha256(path.read_bytes())
    per_byte_s = (time.process_time() - began_s) / sum(p.stat().st_size for p in paths[:100])
    lacking = FILE_S * RATE_HZ - len(sender.counts) + seconds * RATE_HZ
    row_bytes = 8 + 4 * NUMBERS + 6
    return max(used_s - steady * seconds, 0) + lacking * row_bytes * pmus * per_byte_s


def plain_loop(port: int, pmus: int, out: Path) -> None:
    sample = struct.Struct(f">HHHIIH{NUMBERS}fHH")
    selector, rests = selectors.DefaultSelector(), {}
    for idcode in range(1, pmus + 1):
        connection = socket.create_connection(("127.0.0.1", port))
        connection.send(command_frame(idcode, Command.DATA_ON, 0))
        selector.register(connection, selectors.EVENT_READ, connection)
        rests[connection] = b""
    with out.open("wb") as file:
        while True:
            for key, _ in selector.select():
                data = rests[key.data] + key.data.recv(65536)
                whole = len(data) // sample.size * sample.size
                for at in range(0, whole, sample.size):
                    if not crc_hqx(frame := data[at : at + sample.size], 0xFFFF):
                        sample.unpack(frame)
                        file.write(frame)
                rests[key.data] = data[whole:]


def check_archive(folder: Path, pmus: int, counts: range) -> None:
    paths: dict[int, list[Path]] = {}
    for path in sorted(folder.rglob("*.cff")):
        paths.setdefault(int(path.stem.rpartition("pmu")[2]), []).append(path)
    for idcode in range(1, pmus + 1):
        sent = numbers(np.full(len(counts), idcode), np.array(counts))
        records = [read(path) for path in paths.get(idcode, ())]
        if not np.array_equal(np.vstack([sent[:0], *(record.raw for record in records)]), sent):
            kept = sum(int((~record.missing.any(axis=1)).sum()) for record in records)
            sys.exit(f"pmu{idcode}: the archive differs; it has {kept} of {len(sent)} frames")
    print(f"every sample in {sum(map(len, paths.values()))} archive files equals the one sent")


def live(folder: Path, pmus: int, seconds: int) -> None:
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (3 * pmus + 1024,) * 2)
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as server:
        port = server.getsockname()[1]
        recorder = [sys.executable, "-m", "recorder", "run", str(write_config(folder, pmus, port))]
        peer = [sys.executable, __file__, "peer", f"--pmus={pmus}", f"--port={port}"]
        with serve(server, recorder, pmus, seconds, WARM_UP_S) as sender:
            steady = sender.send(seconds) / seconds
            cut_s = cut_cpu_s(sender, folder, pmus, steady) if seconds < FILE_S else 0
            ours = steady + cut_s / FILE_S, megabytes(sender.pid, "VmHWM")
        with serve(server, [*peer, f"--out={folder}/peer"], pmus, PEER_S, 2) as other:
            theirs = other.send(PEER_S) / PEER_S, megabytes(other.pid, "VmHWM")
    print(f"{pmus} PMUs of {RATE_HZ} frames a second, {FRAME.itemsize} bytes each, {seconds} s")
    print(f"{'':20}{'% of a core':>12}{'CPU ns/frame':>14}{'peak MB':>9}")
    for label, (share, peak_mb) in (("recorder run", ours), ("struct loop (peer)", theirs)):
        print(f"{label:20}{share * 100:12.1f}{share / pmus / RATE_HZ * 1e9:14.0f}{peak_mb:9.0f}")
    check_archive(folder, pmus, sender.counts)
    figures = {
        "pmus": pmus,
        "seconds": seconds,
        "core_share": ours[0],
        "roll_over_cpu_s": cut_s,
        "peer_core_share": theirs[0],
        "cpu_ratio": ours[0] / theirs[0],
        "peak_mb": ours[1],
    }
    print(json.dumps({key: round(value, 3) for key, value in figures.items()}))


def captured(second: int, payload: bytes) -> bytes:
    """Return a datagram from 192.0.2.10 as a record of a capture."""
    head = struct.pack(">12xHBxH4xBB2x", 0x800, 0x45, 28 + len(payload), 64, 17)
    head += bytes([192, 0, 2, 10, 192, 0, 2, 1]) + struct.pack(
        ">3H2x", 4713, 4713, 8 + len(payload)
    )
    packet = np.frombuffer(head + payload, np.uint8)[None]
    return pcap.encode_records(packet, np.array([second * 10**9])).tobytes()


def day(folder: Path, pmus: int) -> None:
    low = {"channels": "*.Frequency", "below": "59.5 Hz"}
    config = write_config(folder, pmus, 4712, triggers={"low": low}, storage={"max_size": "200 MB"})
    command = [sys.executable, "-m", "recorder", "run", str(config), "--pcap", "/dev/stdin"]
    sizes_mb, step_s, idcodes = [], 2, range(1, pmus + 1)
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log) as child,
    ):
        assert child.stdin is not None
        child.stdin.write(pcap.FILE_HEADER)
        child.stdin.writelines(captured(MIDNIGHT, configuration(idcode)) for idcode in idcodes)
        for second in range(MIDNIGHT, MIDNIGHT + 86400, step_s):
            counts = np.arange(second * RATE_HZ, (second + step_s) * RATE_HZ)
            for idcode in idcodes if second % 3600 != 900 else ():
                frames = data_frames(np.full(len(counts), idcode), counts)
                child.stdin.write(captured(second + step_s, b"".join(frames)))
            if (second + step_s) % 3600 == 0:
                sizes_mb.append(megabytes(child.pid, "VmRSS"))
    said = (folder / "log").read_text()
    if child.returncode:
        sys.exit(said)
    archived, events = (said.count(f'"kind": "{kind}"') for kind in ("archive", "event"))
    print(f"{pmus} PMUs for 24 simulated hours: {archived} archive files, {events} event records")
    print("MB after each hour:", " ".join(f"{size:.0f}" for size in sizes_mb))
    early_mb, late_mb = np.median(sizes_mb[2:8]), np.median(sizes_mb[-6:])
    print(f"from hours 3-8 to hours 19-24: {late_mb - early_mb:+.1f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["live", "day", "peer"], help="default: both")
    parser.add_argument("--pmus", type=int, help="default: 200 live, 2 for the day")
    parser.add_argument("--seconds", type=int, default=20)
    parser.add_argument("--port", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--out", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.part == "peer":
        plain_loop(options.port, options.pmus, options.out)
    if options.part != "live":
        with tempfile.TemporaryDirectory() as name:
            day(Path(name), options.pmus or 2)
    if options.part != "day":
        with tempfile.TemporaryDirectory() as name:
            live(Path(name), options.pmus or 200, options.seconds)


if __name__ == "__main__":
    main()
