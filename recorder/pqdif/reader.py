"""`read`: the observations of a PQDIF file as COMTRADE records, named as the PSRC report does."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from recorder.comtrade.cfg.stamps import iso
from recorder.comtrade.container.output import Progress, file_stem, no_progress
from recorder.comtrade.errors import quoted
from recorder.comtrade.reader import failures_of
from recorder.comtrade.record import Record
from recorder.pqdif import to_records
from recorder.pqdif.model import Observation
from recorder.pqdif.observations import read_file

_PREFIXES = {"WAVEFORM": "w_", "PHASOR": "r_", "VALUELOG": "t_"}


@dataclass(frozen=True)
class Contents:
    """A file's records by name, in the file's order. `skipped` says what was left out, and why."""

    records: dict[str, Record] = field(repr=False)
    skipped: tuple[str, ...]
    warnings: tuple[str, ...]


def read(path: str | os.PathLike[str], frequency_hz: float | None = None) -> Contents:
    """Read a PQDIF file. `frequency_hz` takes the place of its line frequency."""
    opened = PlannedFile(Path(path), frequency_hz)
    records = {g.name: opened.record(plan, g) for plan in opened.plans for g in plan.groups}
    return Contents(records, tuple(opened.skipped()), tuple(opened.warnings))


class PlannedFile:
    """Reads a file and plans its records, which `record` then builds one at a time."""

    def __init__(
        self, path: Path, frequency_hz: float | None = None, progress: Progress = no_progress
    ) -> None:
        self.path, self.file = path, read_file(path, progress)
        self.warnings = list(self.file.warnings)
        self._given_hz = frequency_hz
        self._measured_hz: float | None = None
        self.plans: list[to_records.Plan] = []
        root, seconds = file_stem(path.stem), Counter[str]()
        with failures_of(path), np.errstate(all="ignore"):
            if not all(self.frequency_hz(o) for o in self.file.observations if o.channels):
                self._measure_frequency()
            for observation in self.file.observations:
                plan = to_records.plan(observation, self.frequency_hz(observation))
                if plan.groups:
                    _name_groups(root, plan, seconds)
                self.plans.append(plan)

    def frequency_hz(self, observation: Observation) -> float | None:
        return self._given_hz or observation.frequency_hz or self._measured_hz

    def record(self, plan: to_records.Plan, group: to_records.Group) -> Record:
        with failures_of(self.path), np.errstate(all="ignore"):
            hz = self.frequency_hz(plan.observation)
            return to_records.build(self.file, plan.observation, group, hz)

    def skipped(self) -> Iterator[str]:
        for plan in self.plans:
            each = plan.observation
            name = f" {quoted(each.name)}" if each.name else ""
            title = f"{'part of ' if plan.groups else ''}observation {each.number}{name}"
            yield from (f"{title}: {reason}" for reason in plan.skipped)

    def _measure_frequency(self) -> None:
        hz = self._measured_hz = to_records.measured_frequency(self.file)
        note = f"taken as {hz:g} Hz from the waveforms" if hz else "give it with --frequency"
        self.warnings.append(f"{self.path.name}: the line frequency is not stated; {note}")


def _name_groups(root: str, plan: to_records.Plan, seconds: Counter[str]) -> None:
    # Stamps that passed through a floating-point count of days fall just short of the second.
    second = re.sub(r"[-:]", "", iso((plan.observation.start_ns or 0) + 500)[:19])
    seconds[second] += 1
    stem = root + second + (f"-{seconds[second]}" if seconds[second] > 1 else "")
    kinds, done = Counter(group.quantity_type for group in plan.groups), Counter[str]()
    for group in plan.groups:
        kind = group.quantity_type
        instance = f"_{done[kind]}" if kind == "WAVEFORM" or kinds[kind] > 1 else ""
        done[kind] += 1
        group.name = stem if len(plan.groups) == 1 else f"{_PREFIXES[kind]}{stem}{instance}"
