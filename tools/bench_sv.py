#!/usr/bin/env python3
"""What a whole process bus costs `recorder run`, beside its peers on the same traffic.

A fault that all streams see is recorded every 20 seconds, and its samples compared with those sent.

`capture`: from a file, on one core. The peer is a `struct` loop that only unpacks the frames.
`live`: over a veth pair in a new network namespace, with MQTT on; needs root. The peers are
`tcpdump -w`, which only copies frames to a file, and a plain `recv` loop. With `--noise`, frames
that no source wants share the wire; use it with `--alone`. With `--mms`, clients download the
records over MMS all the while, from the first fault on.
"""

import argparse
import compileall
import json
import os
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from bus_load import Bus, send_noise

import recorder
from recorder.control import ask

RECORDER = [sys.executable, "-m", "recorder", "run"]
SAMPLE = struct.Struct(">16i")
Process = subprocess.Popen[str]
Figures = dict[str, Any]


def cpu_s(process: Process) -> float:
    """Return the time of all its threads."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_mb(process: Process) -> float:
    # Read while it runs: the tally at its exit would start from this process's own size.
    status = Path(f"/proc/{process.pid}/status").read_text().split()
    return int(status[status.index("VmHWM:") + 1]) / 1000 if "VmHWM:" in status else 0


def on_one_core(command: list[Any], seconds: int, frames: int) -> Figures:
    core, peak, started_s = {min(os.sched_getaffinity(0))}, 0.0, time.monotonic()
    with tempfile.TemporaryFile("w+") as log:
        child = subprocess.Popen(
            command, stderr=log, text=True, preexec_fn=lambda: os.sched_setaffinity(0, core)
        )
        while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
            peak = max(peak, peak_mb(child))
            time.sleep(0.01)
        child.returncode = os.waitstatus_to_exitcode(ended[1])
        if child.returncode:
            log.seek(0)
            sys.exit(log.read())
    return {
        "x real time": seconds / (time.monotonic() - started_s),
        "CPU ns/frame": (ended[2].ru_utime + ended[2].ru_stime) / frames * 1e9,
        "peak MB": peak,
    }


def from_capture(bus: Bus, folder: Path, options: argparse.Namespace) -> Figures:
    capture, config, seconds, first = (
        folder / "bus.pcap",
        folder / "site.yaml",
        options.seconds,
        1_700_000_000,
    )
    frames = bus.write_capture(capture, first, seconds)
    record = {"post": options.post, "max": options.post + 60}
    bus.write_config(config, options.marginal, options.phasors, record=record)
    receivers = {
        "recorder": on_one_core([*RECORDER, config, "--pcap", capture], seconds, frames),
        "struct loop": on_one_core(
            [sys.executable, __file__, "unpack", "--file", capture], seconds, frames
        ),
    }
    records = bus.check_records(folder / "records", first, seconds)
    return {"frames": frames, **records, "receivers": receivers}


def live(bus: Bus, folder: Path, options: argparse.Namespace) -> Figures:
    steps = "link add bus0 type veth peer name bus1\n"
    steps += "".join(f"link set {link} up\n" for link in ("lo", "bus0", "bus1"))
    with suppress(OSError):
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
    subprocess.run(["ip", "-batch", "-"], input=steps, text=True, check=True)
    outputs: Figures = {"mms": {}} if options.mms else {}
    outputs["mqtt"] = {"url": "mqtt://127.0.0.1"}
    bus.write_config(folder / "site.yaml", options.marginal, options.phasors, **outputs)
    with ExitStack() as stack:

        def start(name: str, ready: str, *command: Any) -> Process:
            log = folder / f"{name}.log"
            with log.open("w") as out:
                process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=out, stderr=out, text=True
                )
            stack.enter_context(process)
            stack.callback(process.kill)
            while ready not in log.read_text():
                if process.poll() is not None:
                    sys.exit(log.read_text())
                time.sleep(0.005)
            return process

        start("broker", "running", "mosquitto")
        start("heard", "", "mosquitto_sub", "-h", "127.0.0.1", "-t", "+/+/+/record", "-F", "%U %p")
        sender = start("sender", "ready", sys.executable, __file__, "send", *sys.argv[2:])
        if options.noise:
            start("noise", "ready", sys.executable, __file__, "noise", *sys.argv[2:])
        began_s = time.monotonic()
        receivers = {
            "recorder": start("recorder", "recording from", *RECORDER, folder / "site.yaml")
        }
        ready_s = time.monotonic() - began_s
        if options.mms:
            clients = ["--download", "102", "--clients", str(options.mms)]
            start("mms", "files", sys.executable, Path(__file__).parent / "bench_mms.py", *clients)
        if options.alone:
            cores = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(sender.pid, cores[-1:])
            for thread in Path(f"/proc/{receivers['recorder'].pid}/task").iterdir():
                os.sched_setaffinity(int(thread.name), cores[:1])
            for n in range(options.crowd):
                busy = start(f"busy {n}", "", sys.executable, "-c", "while True: pass")
                os.sched_setaffinity(busy.pid, cores[:1])
        else:
            # It goes round four files of 100 MB, or ten minutes would fill the disk.
            dump = ["tcpdump", "-Zroot", "-ibus1", "-B65536", "-C100", "-W4", "-w", folder / "dump"]
            receivers["tcpdump"] = start("tcpdump", "listening", *dump)
            receivers["recv loop"] = start(
                "recv loop", "ready", sys.executable, __file__, "receive"
            )
        first = int(time.time()) + 2
        time.sleep(first - time.time() - 0.1)
        before_s = {name: cpu_s(process) for name, process in receivers.items()}
        sender.communicate(f"{first}\n")
        frames, took_s = map(float, (folder / "sender.log").read_text().split()[-2:])
        streamed = sum(int((s.frames[:, 13] == 0xBA).sum()) for s in bus.seconds(options.seconds))
        used_s = {name: cpu_s(process) - before_s[name] for name, process in receivers.items()}
        fetched = (folder / "mms.log").read_text().splitlines()[-1] if options.mms else None
        time.sleep(1.5)
        status, figures = ask(folder / "records/control.sock", "status"), {}
        for name, process in receivers.items():
            peak = peak_mb(process)
            process.send_signal(signal.SIGINT)
            process.wait()
            said = (
                (folder / f"{name}.log")
                .read_text()
                .replace(" packets captured", "\ncaptured")
                .split()
            )
            got = (
                sum(s["frames"] for name, s in status["sources"].items() if name.startswith("bay"))
                if name == "recorder"
                else said[said.index("captured") - 1]
            )
            figures[name] = {
                "% of a core": 100 * used_s[name] / (took_s - first),
                "CPU ns/frame": used_s[name] / frames * 1e9,
                "frames lost": int(streamed if name == "recorder" else frames) - int(got),
                "peak MB": peak,
            }
    return {
        "frames": int(frames),
        "frames a second sent": round(frames / (took_s - first)),
        "ready after s": round(ready_s, 2),
        **bus.check_records(folder / "records", first, options.seconds),
        "dropped by the kernel": status["interfaces"]["bus1"]["dropped"],
        "alarms": [alarm for alarm in status["alarms"] if "bus1" in alarm or "disk" in alarm],
        "noise MB/s": (folder / "noise.log").read_text().split()[-1] if options.noise else 0,
        "fetched over MMS": fetched,
        "ms from post to MQTT": latencies_ms(folder / "heard.log"),
        "receivers": figures,
    }


def latencies_ms(log: Path) -> dict[str, int]:
    delays = []
    for heard_s, _, text in (line.partition(" ") for line in log.read_text().splitlines()):
        if (message := json.loads(text))["cut_short"]:  # the traffic ended first
            continue
        delays.append(
            float(heard_s)
            - datetime.fromisoformat(message["start"]).timestamp()
            - message["duration"]
        )
    shares = {"median": 50, "p99": 99, "most": 100} if delays else {}
    return {name: round(1000 * float(np.percentile(delays, p))) for name, p in shares.items()}


def unpack(path: Path) -> None:
    with path.open("rb") as file:
        file.read(24)
        while head := file.read(16):
            frame = file.read(struct.unpack("<4I", head)[2])
            if frame[13] == 0xBA:
                SAMPLE.unpack_from(frame, len(frame) - SAMPLE.size)


def receive() -> None:
    count = 0
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts deaf to it
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as wire, suppress(KeyboardInterrupt):
        wire.setsockopt(socket.SOL_SOCKET, 33, 2**26)  # SO_RCVBUFFORCE
        wire.bind(("bus1", 3))
        print("ready", flush=True)
        while frame := wire.recv(2048):
            count += 1
            if frame[13] == 0xBA:
                SAMPLE.unpack_from(frame, len(frame) - SAMPLE.size)
    print(count, "captured")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "mode",
        metavar="capture|live",
        choices=["capture", "live", "inside", "send", "noise", "receive", "unpack"],
    )
    parser.add_argument("--streams", type=int, default=32)
    parser.add_argument("--seconds", type=int, default=30)
    parser.add_argument(
        "--untidy", action="store_true", help="mixed rates and svIDs, loss, repeats"
    )
    parser.add_argument("--marginal", action="store_true", help="thresholds next to the signal")
    parser.add_argument("--phasors", choices=["P", "M"], help="compute them for every stream")
    parser.add_argument("--every", type=int, default=20, help="seconds between faults; 0 for none")
    parser.add_argument("--post", type=int, default=2, help="seconds; from a capture only")
    parser.add_argument("--alone", action="store_true", help="live on one core, without the peers")
    parser.add_argument("--crowd", type=int, default=0, help="busy loops that share that core")
    parser.add_argument("--mms", type=int, default=0, help="clients that download records; live")
    parser.add_argument("--noise", type=float, default=0, help="MB/s of unrelated frames; live")
    parser.add_argument("--noise-kind", choices=["ipv4", "sv"], default="ipv4")
    parser.add_argument("--file", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    bus = Bus(options.streams, options.untidy, options.every)
    match options.mode:
        case "live":
            os.execvp(
                "unshare", ["unshare", "--net", sys.executable, __file__, "inside", *sys.argv[2:]]
            )
        case "send":
            print(bus.send("bus0", options.seconds), time.time())
        case "noise":
            send_noise("bus0", options.noise, options.noise_kind)
        case "receive":
            receive()
        case "unpack":
            unpack(options.file)
        case _:
            compileall.compile_dir(Path(recorder.__file__).parent, quiet=1)  # as installing does
            with tempfile.TemporaryDirectory() as folder:
                result = (live if options.mode == "inside" else from_capture)(
                    bus, Path(folder), options
                )
            report({"streams": options.streams, "seconds": options.seconds} | result)


def report(result: Figures) -> None:
    receivers = result["receivers"]
    for figures in receivers.values():
        figures["recorder/this"] = receivers["recorder"]["CPU ns/frame"] / max(
            figures["CPU ns/frame"], 1
        )
        figures |= {key: round(value, 1) for key, value in figures.items()}
    print(", ".join(f"{key}: {value}" for key, value in result.items() if key != "receivers"))
    print(" " * 12 + "".join(f"{key:>15}" for key in receivers["recorder"]))
    for name, figures in receivers.items():
        print(f"{name:12}" + "".join(f"{value:>15}" for value in figures.values()))
    print(json.dumps(result))
    if result["events"] != result["faults"] and not result.get("dropped by the kernel"):
        sys.exit("Each fault should have given one event.")


if __name__ == "__main__":
    main()
