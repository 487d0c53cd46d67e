"""Time `recorder view FOLDER` on a folder of many small records, from 20 stations."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.request import urlopen

import numpy as np

from recorder import comtrade
from recorder.comtrade import AnalogChannel, Config, Rate, Record

RATE_HZ, SAMPLES, STATIONS = 1000, 400, 20


def write_records(folder: Path, count: int) -> None:
    """Two stations see each event, and events are an hour apart."""
    angles = 2 * np.pi * (50 * np.arange(SAMPLES)[:, None] / RATE_HZ - np.arange(3) / 3)
    counts = np.tile(1000 * np.sin(angles), 2)
    counts[100:200, 0] *= 20
    analog = tuple(AnalogChannel(q + phase, unit) for q, unit in ("IA", "VV") for phase in "ABC")
    config = Config("", "REC1", analog, (), 50, (Rate(RATE_HZ, SAMPLES),), 0, 0, time_code="0")
    record = Record.from_counts(config, np.rint(counts))
    for n in range(count):
        station, time_ns = f"Station {n % STATIONS}", (1_700_000_000 + n // 2 * 3600) * 10**9
        own = replace(record.config, station=station, start_ns=time_ns, trigger_ns=time_ns)
        (folder / station).mkdir(exist_ok=True)
        comtrade.write(replace(record, config=own), folder / station / f"{n}.cff")


def ask(url: str) -> tuple[Any, float]:
    began_s = time.monotonic()
    with urlopen(f"{url}api/folder?limit=50") as answer:
        return json.load(answer), time.monotonic() - began_s


def measure(folder: Path) -> None:
    command = [sys.executable, "-m", "recorder", "view", str(folder), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as viewer:
        try:
            assert viewer.stdout
            url = next(word for word in viewer.stdout.readline().split() if "://" in word)
            began_s = time.monotonic()
            while ask(url)[0]["searching"]:
                time.sleep(1)
            print(f"all listed after {time.monotonic() - began_s:.1f} s")
            while not all(each["type"] for event in ask(url)[0]["events"] for each in event):
                time.sleep(1)
            print(f"the first page analysed after {time.monotonic() - began_s:.1f} s")
            print(f"a page takes {1000 * np.median([ask(url)[1] for _ in range(9)]):.0f} ms")
        finally:
            viewer.terminate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=10_000)
    with tempfile.TemporaryDirectory() as name:
        write_records(Path(name), parser.parse_args().records)
        measure(Path(name))
