#!/usr/bin/env python3
"""What a whole process bus costs `recorder run`, beside a peer on the same traffic.

A fault that all streams see is recorded every 20 seconds, and its samples compared with those sent.
The last line printed is JSON.

`capture`: from a file, on one core, the whole process from start to exit. The peer is a `struct`
loop that only unpacks the frames.
`live`: over a veth pair in a new network namespace, with MQTT on; needs root. CPU counts from the
first frame until the last is dealt with. The peer is `tcpdump -w`, which only copies frames to a
file. With `--noise`, frames that no source wants share the wire; use it with `--alone`. With
`--mms`, clients download the records over MMS all the while, from the first fault on.
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

from bus_live import RECORDER, Figures, live
from bus_load import Bus, send_noise
from usage import peak_mb

import recorder

#: It runs by itself, so that it pays for no import that it does not need.
STRUCT_LOOP = """
import struct, sys
def unpack(file, sample=struct.Struct(">16i")):
    file.read(24)
    while head := file.read(16):
        frame = file.read(struct.unpack("<4I", head)[2])
        if frame[13] == 0xBA:
            sample.unpack_from(frame, len(frame) - sample.size)
unpack(open(sys.argv[1], "rb"))
"""


def on_one_core(command: list[Any], seconds: int, frames: int) -> Figures:
    core, peak, started_s = {min(os.sched_getaffinity(0))}, 0.0, time.monotonic()
    with tempfile.TemporaryFile("w+") as log:
        child = subprocess.Popen(
            command, stderr=log, text=True, preexec_fn=lambda: os.sched_setaffinity(0, core)
        )
        while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
            peak = max(peak, peak_mb(child.pid))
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
    capture, config = folder / "bus.pcap", folder / "site.yaml"
    seconds, first = options.seconds, 1_700_000_000
    frames = bus.write_capture(capture, first, seconds)
    record = {"post": options.post, "max": options.post + 60}
    bus.write_config(config, options.marginal, options.phasors, record=record)
    commands = {
        "recorder": [*RECORDER, config, "--pcap", capture],
        "struct loop": [sys.executable, "-c", STRUCT_LOOP, capture],
    }
    runs = []
    for _ in range(options.repeat):
        shutil.rmtree(folder / "records", ignore_errors=True)
        runs.append({name: on_one_core(each, seconds, frames) for name, each in commands.items()})
    receivers = {
        name: {key: median(run[name][key] for run in runs) for key in figures}
        for name, figures in runs[0].items()
    }
    records = bus.check_records(folder / "records", first, seconds)
    return {"frames": frames, **records, "receivers": receivers}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("mode", metavar="capture|live", choices=["capture", "live", "inside", "send", "noise"])
    add("--streams", type=int, default=32)
    add("--seconds", type=int, default=30)
    add("--untidy", action="store_true", help="mixed rates and svIDs, loss, repeats")
    add("--marginal", action="store_true", help="thresholds next to the signal")
    add("--phasors", choices=["P", "M"], help="compute them for every stream")
    add("--every", type=int, default=20, help="seconds between faults; 0 for none")
    add = parser.add_argument_group("from a capture").add_argument
    add("--post", type=int, default=2, help="seconds")
    add("--repeat", type=int, default=1, help="give the median of so many runs of each")
    add = parser.add_argument_group("live").add_argument
    add("--alone", action="store_true", help="on one core, without the peer")
    add("--everything", action="store_true", help="phasors, event log and MMS; the peer has none")
    add("--crowd", type=int, default=0, help="busy loops that share the core of --alone")
    add("--overload", type=float, help="allow 1/OVERLOAD of the CPU used, but for 35 s")
    add("--mms", type=int, default=0, help="clients that download records")
    add("--noise", type=float, default=0, help="MB/s of unrelated frames")
    add("--noise-kind", choices=["ipv4", "sv"], default="ipv4")
    return parser.parse_args()


def main() -> None:
    options = arguments()
    bus = Bus(options.streams, options.untidy, options.every)
    match options.mode:
        case "live":
            os.execvp(
                "unshare", ["unshare", "--net", sys.executable, __file__, "inside", *sys.argv[2:]]
            )
        case "send":
            print(*bus.send("bus0", options.seconds), time.time())
        case "noise":
            send_noise("bus0", options.noise, options.noise_kind)
        case _:
            compileall.compile_dir(Path(recorder.__file__).parent, quiet=1)  # as installing does
            with tempfile.TemporaryDirectory() as folder:
                result = (live if options.mode == "inside" else from_capture)(
                    bus, Path(folder), options
                )
            report({"streams": options.streams, "seconds": options.seconds} | result)


def report(result: Figures) -> None:
    receivers = result["receivers"]
    own_ns = receivers["recorder"]["CPU ns/frame"]
    for figures in receivers.values():
        ratio = own_ns / figures["CPU ns/frame"]
        figures |= {key: round(value, 1) for key, value in figures.items()}
        figures["recorder/this"] = round(ratio, 2)
    print(", ".join(f"{key}: {value}" for key, value in result.items() if key != "receivers"))
    print(" " * 12 + "".join(f"{key:>15}" for key in receivers["recorder"]))
    for name, figures in receivers.items():
        print(f"{name:12}" + "".join(f"{value:>15}" for value in figures.values()))
    print(json.dumps(result))
    if result["events"] != result["faults"] and not receivers["recorder"].get("frames lost"):
        sys.exit("Each fault should have given one event.")


if __name__ == "__main__":
    main()
