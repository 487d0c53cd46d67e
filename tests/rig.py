"""The real process on a live signal that needs no network, and disks that can be made to fail."""

import json
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import AnalogChannel, Config, Rate, Record
from tests import needs, site

RATE, PERIOD = 2000, 2000
SPIKE = {"spike": {"channels": "lab.IA", "measure": "value", "above": 500}}


def signal(folder, channels=2):
    """Return a source that loops a second: IA has one spike, and the others count the samples."""
    counts = np.tile(np.arange(1, PERIOD + 1)[:, None], channels)
    counts[:, 0] = np.where(np.arange(PERIOD) == PERIOD // 2, 1000, 1)
    analog = tuple(AnalogChannel(f"N{n}" if n else "IA", "A") for n in range(channels))
    start_ns = 1_700_000_000 * 10**9
    config = Config(
        "S",
        "D",
        analog,
        (),
        50,
        (Rate(RATE, PERIOD),),
        start_ns,
        start_ns,
        time_code="0",
        tmq_code=6,
    )
    if not (folder / "loop.cff").exists():
        comtrade.write(Record.from_counts(config, counts), folder / "loop.cff")
    return {"type": "replay", "file": "loop.cff", "loop": True}


def configure(folder, speed=1, channels=2, **settings):
    source = signal(folder, channels) | {"speed": speed}
    base = {"sources": {"lab": source}, "triggers": SPIKE, "record": {"pre": "0.1", "post": "0.2"}}
    return site.write_config(folder, **base | settings)


def counts_on(path):
    """Say whether a record of the signal holds consecutive samples, none altered."""
    record = comtrade.read(path)
    return not record.missing.any() and bool(
        (np.diff(record.raw[:, 1:], axis=0) % PERIOD == 1).all()
    )


def launch(start, config, *prefix, **options):
    daemon = start(*prefix, *site.RECORDER, "run", config, **options)
    daemon.expect("recording from")
    return daemon


def announced(daemon, count=0):
    lines = daemon.expect("INFO record {", count)
    return [json.loads(line[line.index("{") :]) for line in lines]


def status(config):
    from recorder.config.place import load_place
    from recorder.control import ask, socket_path

    storage = load_place(config).storage
    return ask(socket_path(storage.path, storage.socket), "status")


@contextmanager
def mounted(folder, *arguments):
    needs.root()
    folder.mkdir(exist_ok=True)
    if subprocess.run([needs.program("mount"), *arguments, folder], capture_output=True).returncode:
        pytest.skip("needs the right to mount a file system")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def disk_image(path, megabytes=64):
    """Make an ext4 image. A copy taken while it is mounted has only what reached the disk."""
    with path.open("wb") as image:
        image.truncate(megabytes * 2**20)
    subprocess.run([needs.program("mkfs.ext4"), "-q", "-b4096", path], check=True)
    return path
