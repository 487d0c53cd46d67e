"""What the files hold, with each sample traced to its publisher by its fingerprint."""

import re
from dataclasses import dataclass

import numpy as np

from recorder import comtrade
from tests.simulation.truth import EPOCH_NS


@dataclass
class Stream:
    """One source in one file. The arrays have an entry for each row that is not missing."""

    file: str
    event: int
    source: str
    rows: np.ndarray
    times_ns: np.ndarray
    values: np.ndarray
    serials: np.ndarray
    publishers: np.ndarray
    tmq_code: int
    period_ns: float
    #: The file's notes on this source, each with its row.
    notes: list[tuple[int, str]]


def read_streams(scenario, folder):
    records = {path: comtrade.read(path) for path in sorted(folder.rglob("*.cff"))}
    return [
        _stream(path.name, record, source, columns)
        for path, record in records.items()
        for source in scenario.sources
        for columns in _columns(record, source)
    ]


def _columns(record, source):
    """Return the column of each serial number. The signal is before it, the publisher after."""
    names = (f"{source.name}.serial", f"{source.name}:serial")
    return [n for n, channel in enumerate(record.config.analog) if channel.name in names]


def _stream(name, record, source, column):
    config = record.config
    rows = np.flatnonzero(~record.missing[:, column])
    counts = record.raw[rows].astype(float)
    if source.kind == "goose":
        counts *= [channel.a for channel in config.analog]
        trip = [channel.name for channel in config.status].index(f"{source.name}.trip")
        values = record.status[rows, trip]
    else:
        values = counts[:, column - (4 if source.kind == "pmu" else 1)]
    serials, publishers = np.rint(counts[:, column : column + 2]).astype(int).T
    notes = re.findall(r"^Note_\d+=(\d+),(.*?)\r?$", record.inf, re.M)
    return Stream(
        name,
        int(re.search(r"Fault_Number=(\d+)", record.inf)[1]),
        source.name,
        rows,
        config.start_ns - EPOCH_NS + record.times_ns[rows],
        values,
        serials,
        publishers,
        config.tmq_code,
        1e9 / config.rates[0].hz,
        [(int(sample) - 1, text) for sample, text in notes if text.startswith(source.name)],
    )
