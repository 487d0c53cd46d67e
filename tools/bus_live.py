"""The live part of `bench_sv.py`: the recorder and its peers on one veth pair, at the same time."""

import json
import os
import signal
import subprocess
import sys
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from bus_load import FIRST_FAULT_S, LATE_S, Bus
from usage import cpu_s, family, own_cpu_s, peak_mb

from recorder.control import ask

RECORDER = [sys.executable, "-m", "recorder", "run"]
Process = subprocess.Popen[str]
Figures = dict[str, Any]

_TOOLS = Path(__file__).parent
#: After the last frame, for the receivers to finish what they hold.
_SETTLE_S = 1.5
#: An `--overload` ends this long before the end, for the streams to return.
_RECOVERY_S = 35


class Programs(ExitStack):
    """Programs that each log to a file in a folder, and are killed at the end."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    def start(self, name: str, ready: str, *command: Any, **options: Any) -> Process:
        """Return once the program has written `ready`."""
        with (self.folder / f"{name}.log").open("w") as out:
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=out, stderr=out, text=True, **options
            )
        self.enter_context(process)
        self.callback(process.kill)
        while ready not in self.said(name):
            if process.poll() is not None:
                sys.exit(self.said(name))
            time.sleep(0.005)
        return process

    def said(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def status(self, name: str) -> Figures:
        return ask(self.folder / name / "control.sock", "status")


def live(bus: Bus, folder: Path, options: Namespace) -> Figures:
    """Run in a network namespace of its own."""
    steps = "link add bus0 type veth peer name bus1\n"
    steps += "".join(f"link set {link} up\n" for link in ("lo", "bus0", "bus1"))
    with suppress(OSError):
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
    subprocess.run(["ip", "-batch", "-"], input=steps, text=True, check=True)
    with Programs(folder) as programs:
        programs.start("broker", "running", "mosquitto")
        topics = ["-t", "+/+/recorder/record", "-t", "+/+/recorder/summary"]
        programs.start("heard", "", "mosquitto_sub", "-h", "127.0.0.1", *topics, "-F", "%U %p")
        this = [sys.executable, _TOOLS / "bench_sv.py"]
        send = [*this, "send", *sys.argv[2:]]
        sender = programs.start("sender", "ready", *send, start_new_session=True)
        # It stands for merging units, so other load must not slow it. Linux shares a core among
        # sessions first.
        with suppress(OSError):
            Path(f"/proc/{sender.pid}/autogroup").write_text("-10")
        if options.noise:
            programs.start("noise", "ready", *this, "noise", *sys.argv[2:])
        began_s = time.monotonic()
        receivers = {"recorder": _start_recorder(programs, bus, options, "recorder")}
        ready_s = time.monotonic() - began_s
        receivers |= _start_others(programs, bus, options)
        if options.alone:
            os.sched_setaffinity(sender.pid, [max(os.sched_getaffinity(0))])
            _to_first_core(receivers["recorder"])
            for _ in range(options.crowd):
                _to_first_core(programs.start("busy", "", "sh", "-c", "while :; do :; done"))

        first = int(time.time()) + 2
        _sleep_until(first - 0.1)
        before_s = {name: cpu_s(process.pid) for name, process in receivers.items()}
        print(first, file=sender.stdin, flush=True)
        allowed = _overload(receivers["recorder"], first, options) if options.overload else None
        sender.wait()
        frames, late_s, ended_s = map(float, programs.said("sender").split()[-3:])
        at_end = programs.status("recorder")
        time.sleep(_SETTLE_S)
        used_s = {name: cpu_s(process.pid) - before_s[name] for name, process in receivers.items()}
        streamed = sum(int((s.frames[:, 13] == 0xBA).sum()) for s in bus.seconds(options.seconds))
        figures = {
            name: {
                "% of a core": 100 * used_s[name] / (ended_s - first),
                "CPU ns/frame": used_s[name] / frames * 1e9,
                "peak MB": peak_mb(process.pid),
                "frames lost": int(frames if name == "tcpdump" else streamed)
                - _stop(programs, name, process),
            }
            for name, process in receivers.items()
        }
    log = programs.said("recorder")
    shed = [int(line.split("so ")[1].split()[0]) for line in log.splitlines() if "are shed" in line]
    heard = [line.partition(" ") for line in programs.said("heard").splitlines()]
    messages = [(float(heard_s), json.loads(text)) for heard_s, _, text in heard]
    # After a gap in a stream that does not keep time, the whole seconds are only an estimate.
    any_second = late_s > LATE_S and figures["recorder"]["frames lost"] > 0
    result = {
        "frames": int(frames),
        "frames a second sent": round(frames / (ended_s - first)),
        "generator late by s": round(late_s, 2),
        "ready after s": round(ready_s, 2),
        **bus.check_records(folder / "recorder", first, options.seconds, any_second),
        "summarised": len({message["id"] for _, message in messages if message["summary"]}),
        "dropped by the kernel": at_end["interfaces"]["bus1"]["dropped"],
        "alarms": [alarm for alarm in at_end["alarms"] if "bus1" in alarm or "disk" in alarm],
        "ms from post to MQTT": _latencies_ms(messages),
        "receivers": figures,
    }
    if allowed:
        result["% of a core allowed"] = round(100 * allowed, 1)
    if allowed or shed:
        result["streams shed, in turn"] = shed
        result["shed at the end"] = sum(s["state"] == "shed" for s in at_end["sources"].values())
    if options.noise:
        result["noise MB/s"] = programs.said("noise").split()[-1]
    if options.mms:
        counts = [line for line in programs.said("mms").splitlines() if " clients, " in line]
        result["fetched over MMS"] = max(counts, key=lambda line: int(line.split()[2]))
    return result


def _start_recorder(programs: Programs, bus: Bus, options: Namespace, name: str) -> Process:
    more: Figures = {"device": name, "storage": {"path": name}, "mqtt": {"url": "mqtt://127.0.0.1"}}
    phasors = None
    if name == "plain":
        more["soe"] = {"enabled": False}
    else:
        phasors = options.phasors or ("P" if options.everything else None)
        more |= {"mms": {}} if options.mms or options.everything else {}
    bus.write_config(config := programs.folder / f"{name}.yaml", options.marginal, phasors, **more)
    process = programs.start(name, "recording from", *RECORDER, config)
    while "mms" in more and programs.status(name)["delivery"]["mms"]["state"] != "serving":
        time.sleep(0.1)
    return process


def _start_others(programs: Programs, bus: Bus, options: Namespace) -> dict[str, Process]:
    """Start any MMS clients and the peer. Return the peer."""
    if options.mms:
        clients = ["--download", "102", "--clients", str(options.mms)]
        programs.start("mms", "files", sys.executable, _TOOLS / "bench_mms.py", *clients)
    if options.everything:
        return {"plain": _start_recorder(programs, bus, options, "plain")}
    if options.alone:
        return {}
    # It writes 21 MB a second of 32 streams. Rotating its files with -C would double its CPU.
    dump = ["tcpdump", "-Zroot", "-ibus1", "-B65536", "-w", programs.folder / "dump"]
    return {"tcpdump": programs.start("tcpdump", "listening", *dump)}


def _stop(programs: Programs, name: str, process: Process) -> int:
    """Stop a receiver, and return the number of frames that it took."""
    sources = {} if name == "tcpdump" else programs.status(name)["sources"]
    process.send_signal(signal.SIGINT)
    process.wait()
    if name == "tcpdump":
        return int(programs.said(name).partition(" packets captured")[0].split()[-1])
    return sum(each["frames"] for source, each in sources.items() if source.startswith("bay"))


def _to_first_core(process: Process) -> None:
    for pid in family(process.pid):
        for thread in Path(f"/proc/{pid}/task").iterdir():
            os.sched_setaffinity(int(thread.name), [min(os.sched_getaffinity(0))])


def _overload(recorder: Process, first: int, options: Namespace) -> float:
    """Measure the recorder's share of a core, then hold it to less, as a slower host would.

    It is stopped whenever it has used more than it is allowed. Return that share.
    """
    _sleep_until(first + FIRST_FAULT_S - 1)
    before_s = own_cpu_s(recorder.pid)
    time.sleep(measured_s := options.every or 2)  # with one fault in it
    used_s = own_cpu_s(recorder.pid)
    share: float = (used_s - before_s) / measured_s / options.overload
    due_s = 0.0
    while (began_s := time.time()) < first + options.seconds - _RECOVERY_S:
        time.sleep(0.005)
        before_s, used_s = used_s, own_cpu_s(recorder.pid)
        if (due_s := max(due_s, began_s) + (used_s - before_s) / share) > time.time():
            recorder.send_signal(signal.SIGSTOP)
            _sleep_until(min(due_s, time.time() + 0.25))  # a slow host does not stall for long
            recorder.send_signal(signal.SIGCONT)
    return share


def _sleep_until(unix_s: float) -> None:
    time.sleep(max(unix_s - time.time(), 0))


def _latencies_ms(messages: list[tuple[float, Figures]]) -> dict[str, int]:
    delays = [
        heard_s - datetime.fromisoformat(message["start"]).timestamp() - message["duration"]
        for heard_s, message in messages
        if "start" in message and not message["cut_short"]  # or the traffic ended first
    ]
    shares = {"median": 50, "p99": 99, "most": 100} if delays else {}
    return {name: round(1000 * float(np.percentile(delays, p))) for name, p in shares.items()}
