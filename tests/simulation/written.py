"""What the files hold, with each sample traced to its publisher by its fingerprint."""

import re
from dataclasses import dataclass

import numpy as np

from recorder import comtrade
from tests.simulation.truth import EPOCH_NS

#: A change that is stamped before the state ahead of it, by up to this, shows in the same row.
_SQUEEZED_NS = 500_000_000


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

    def passed_over(self, unit):
        """Yield each row that stands for several GOOSE states, with the serials of the earlier."""
        serials = self.serials
        late = [row for row, text in self.notes if re.search("shown here|trip became", text)]
        if len(serials) and self.rows[0] in late:
            before = np.flatnonzero(unit.arrival_ns > unit.arrival_ns[serials[0]] - _SQUEEZED_NS)
            yield 0, before[before < serials[0]]
        for n in np.flatnonzero(np.diff(serials) > 1):
            yield n + 1, np.arange(serials[n] + 1, serials[n + 1])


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
