"""Summarises records with the options that were typed, laid over the line data stored in them."""

from dataclasses import dataclass, replace
from pathlib import Path

from recorder import comtrade
from recorder.analysis.circuits import Circuits
from recorder.analysis.lines import Line, parse_impedance, parse_length
from recorder.analysis.report import Summary
from recorder.analysis.stored_lines import stored_lines, stored_location
from recorder.analysis.summary import summarize
from recorder.analysis.two_ends.records import Channels
from recorder.cli.fault_columns import TYPED_LINE
from recorder.cli.terminal import reading
from recorder.comtrade import Record
from recorder.core.errors import UsageError

_BLANK = Line(TYPED_LINE, 1.0, "km", 1j, 1j)


@dataclass(frozen=True)
class AnalysisOptions:
    """The line's options as they were typed. One that cannot be read raises UsageError at once."""

    length: str | None = None
    z1: str | None = None
    z0: str | None = None
    radial: bool = False
    #: The currents and the voltages that were named.
    named: Channels = (None, None)

    def __post_init__(self) -> None:
        self._laid_over(_BLANK)

    def read(self, file: Path) -> tuple[Record, Summary]:
        record = comtrade.read(file)
        known, (amps, volts) = self.for_record(record), self.named
        summary = summarize(record, currents=amps, voltages=volts, lines=known)
        # Early records hold no line data, but only the distance that was found with it.
        as_recorded = summary.verdict == "fault" and not (known or amps or volts)
        if as_recorded and (place := stored_location(record)):
            note = "the distance is the one that the recorder found when it made the record"
            summary = replace(summary, location=place, notes=(*summary.notes, note))
        return record, summary

    def alone(self) -> list[Line]:
        """Return the line that the options describe by themselves, or none if none was typed."""
        if self == AnalysisOptions(named=self.named):
            return []
        if not self._whole:
            raise UsageError("a distance needs all of --length, --z1 and --z0.")
        return [self._laid_over(_BLANK)]

    def for_record(self, record: Record) -> list[Line]:
        """Return the stored lines that go with the chosen channels, and then the typed one."""
        lines, (currents, voltages) = stored_lines(record), self.named
        if currents is not None:
            circuits = Circuits(record.config.analog)
            chosen = set(circuits.chosen("I", currents).columns)
            sets = (circuits.of_line("I", line.currents or ()) for line in lines)
            ours = (a for a, b in zip(lines, sets, strict=True) if b and set(b.columns) == chosen)
            lines = [replace(line, currents=None) for line in ours]
        if voltages is not None:
            lines = [replace(line, voltages=None) for line in lines]
        typed = self.alone() if self._whole or not lines else []
        return [*map(self._laid_over, lines), *typed]

    @property
    def _whole(self) -> bool:
        return None not in (self.length, self.z1, self.z0)

    def _laid_over(self, line: Line) -> Line:
        with reading("--length"):
            size = (line.length, line.unit) if self.length is None else parse_length(self.length)
        with reading("--z1"):
            z1 = line.z1 if self.z1 is None else parse_impedance(self.z1, *size)
        with reading("--z0"):
            z0 = line.z0 if self.z0 is None else parse_impedance(self.z0, *size)
        radial = line.radial or self.radial
        return replace(line, length=size[0], unit=size[1], z1=z1, z0=z0, radial=radial)
