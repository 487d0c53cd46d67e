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


@dataclass(frozen=True)
class ObservationPlan:
    """The groups of one observation, by record name, and why any other data is skipped."""

    observation: Observation
    groups: dict[str, to_records.Group]
    skipped: list[str]


def read(path: str | os.PathLike[str], frequency_hz: float | None = None) -> Contents:
    """Read a PQDIF file. `frequency_hz` takes the place of its line frequency."""
    opened = PlannedFile(Path(path), frequency_hz)
    records = {
        name: opened.record(outcome, name) for outcome in opened.outcomes for name in outcome.groups
    }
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
        self.outcomes: list[ObservationPlan] = []
        root, seconds = file_stem(path.stem), Counter[str]()
        with failures_of(path), np.errstate(all="ignore"):
            if not all(self.frequency_hz(o) for o in self.file.observations if o.channels):
                self._measure_frequency()
            for observation in self.file.observations:
                plan = to_records.plan(observation, self.frequency_hz(observation))
                names = _names(root, plan, seconds) if plan.groups else ()
                groups = dict(zip(names, plan.groups, strict=True))
                self.outcomes.append(ObservationPlan(observation, groups, plan.skipped))

    def frequency_hz(self, observation: Observation) -> float | None:
        return self._given_hz or observation.frequency_hz or self._measured_hz

    def record(self, outcome: ObservationPlan, name: str) -> Record:
        observation = outcome.observation
        with failures_of(self.path), np.errstate(all="ignore"):
            hz = self.frequency_hz(observation)
            return to_records.build(self.file, observation, outcome.groups[name], hz)

    def skipped(self) -> Iterator[str]:
        for outcome in self.outcomes:
            each = outcome.observation
            name = f" {quoted(each.name)}" if each.name else ""
            title = f"{'part of ' if outcome.groups else ''}observation {each.number}{name}"
            yield from (f"{title}: {reason}" for reason in outcome.skipped)

    def _measure_frequency(self) -> None:
        hz = self._measured_hz = to_records.measured_frequency(self.file)
        note = f"taken as {hz:g} Hz from the waveforms" if hz else "give it with --frequency"
        self.warnings.append(f"{self.path.name}: the line frequency is not stated; {note}")


def _names(root: str, plan: to_records.Plan, seconds: Counter[str]) -> Iterator[str]:
    # Stamps that passed through a floating-point count of days fall just short of the second.
    second = re.sub(r"[-:]", "", iso((plan.observation.start_ns or 0) + 500)[:19])
    seconds[second] += 1
    stem = root + second + (f"-{seconds[second]}" if seconds[second] > 1 else "")
    kinds, done = Counter(group.quantity_type for group in plan.groups), Counter[str]()
    for kind in (group.quantity_type for group in plan.groups):
        instance = f"_{done[kind]}" if kind == "WAVEFORM" or kinds[kind] > 1 else ""
        done[kind] += 1
        yield stem if len(plan.groups) == 1 else f"{_PREFIXES[kind]}{stem}{instance}"
