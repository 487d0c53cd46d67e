"""What a fault summary holds, as JSON and as text."""

from dataclasses import asdict, dataclass
from typing import Any

from recorder.analysis.location.result import Location
from recorder.analysis.protection.result import Protection
from recorder.analysis.swings.result import FrequencyEvent, Oscillation
from recorder.analysis.verdict import Verdict
from recorder.comtrade.cfg.write import one_line

VERSION = 1
_HEADINGS = {"none": "No fault", "unclear": "Cannot tell if there is a fault"}


@dataclass(frozen=True)
class Magnitudes:
    """Primary RMS values of the fundamental, for A, B and C. `numbers` count from 1."""

    channels: tuple[str, ...]
    numbers: tuple[int, ...]
    unit: str
    prefault: tuple[float, ...]
    fault: tuple[float, ...]
    residual: float | None
    peak: float


@dataclass(frozen=True)
class Sag:
    """The lowest one-cycle RMS value, and what share of the voltage before that is."""

    channel: str
    rms: float
    unit: str
    remaining_percent: float
    time: float


@dataclass(frozen=True)
class StatusChange:
    channel: str
    state: int
    time: float
    ms: float | None


@dataclass(frozen=True)
class LaterFault:
    fault: str | None
    inception: float
    duration: float | None
    currents: Magnitudes | None = None
    location: Location | None = None


@dataclass(frozen=True)
class Summary:
    """Times are seconds from the first sample. docs/analysis.md describes each field."""

    verdict: Verdict
    fault: str | None = None
    reason: str | None = None
    inception: float | None = None
    inception_time: str | None = None
    duration: float | None = None
    duration_at_least: float | None = None
    basis: str | None = None
    evolves_to: str | None = None
    frequency: float | None = None
    currents: Magnitudes | None = None
    voltages: Magnitudes | None = None
    sag: Sag | None = None
    location: Location | None = None
    later_faults: tuple[LaterFault, ...] = ()
    status_changes: tuple[StatusChange, ...] = ()
    status_changes_omitted: int = 0
    notes: tuple[str, ...] = ()
    onset: str | None = None
    end: float | None = None
    earth: bool | None = None
    evolves_at: float | None = None
    circuit: str | None = None
    protection: Protection | None = None
    oscillation: Oscillation | None = None
    frequency_event: FrequencyEvent | None = None

    def as_json(self) -> dict[str, Any]:
        return {"version": VERSION, **_plain(asdict(self))}

    def headline(self) -> str:
        if self.reason and (self.oscillation or self.frequency_event):
            return one_line(f"{self.reason[0].upper()}{self.reason[1:]}.")
        if self.verdict != "fault":
            return one_line(f"{_HEADINGS[self.verdict]}: {self.reason}.")
        unknown = "Earth fault on an unknown phase" if self.earth else "Fault of unknown type"
        kind = f"{self.fault} fault" if self.fault else unknown
        if self.evolves_to:
            kind += f", evolving to {self.evolves_to},"
        seen_ms = 1000 * (self.duration_at_least or 0)
        ending = f"still on after {seen_ms:.0f} ms, where the data ends or has a gap"
        if self.duration is not None:
            cycles = self.duration * (self.frequency or 0)
            ending = f"cleared after {1000 * self.duration:.1f} ms ({cycles:.1f} cycles)"
        if self.onset == "before the record":
            ending = ending if self.end is None else f"cleared {seen_ms:.0f} ms later"
            return f"{kind} already on at the first sample, {ending}."
        return f"{kind} at {self.inception:.4f} s, {ending}."

    def text(self, most_changes: int = 12) -> str:
        """Return a few lines, with no line end after the last."""
        lines = [self.headline()]
        if self.inception_time:
            lines.append(f"Inception: {self.inception_time}")
        if self.evolves_at is not None:
            after_ms = 1000 * (self.evolves_at - (self.inception or 0))
            lines.append(f"It spreads after {after_ms:.0f} ms. The values are those before that.")
        if each := self.currents:
            extra = f"peak {_size(each.peak, each.unit)}"
            if each.residual is not None:
                extra = f"residual {_size(each.residual, each.unit)}, {extra}"
            lines += [
                f"Currents: {', '.join(each.channels)}",
                f"{_before_and_during(each)}; {extra}",
            ]
        if each := self.voltages:
            lines += [f"Voltages: {', '.join(each.channels)}", _before_and_during(each)]
        if sag := self.sag:
            size = _size(sag.rms, sag.unit)
            lines.append(f"Deepest sag: {sag.channel} to {sag.remaining_percent:.0f} % ({size})")
        if place := self.location:
            lines.append(f"Distance: {place.text()}")
        for part in (self.protection, self.frequency_event, self.oscillation):
            lines += part.text() if part else []
        lines += [_later(fault, self.inception or 0) for fault in self.later_faults[:5]]
        lines += [f"Note: {note}." for note in self.notes]
        lines += self._changes(most_changes)
        return "\n".join("  " * line.startswith(" ") + one_line(line) for line in lines)

    def _changes(self, most: int) -> list[str]:
        if not (self.status_changes and most):
            return []
        origin = "the first sample" if self.inception is None else "inception"
        lines = [f"Status changes, in ms from {origin}:"]
        leading = sum((change.ms or 0) < 0 for change in self.status_changes)
        first = max(min(leading - most // 4, len(self.status_changes) - most), 0)
        shown = self.status_changes[first : first + most]
        for change in shown:
            ms = 1000 * change.time if change.ms is None else change.ms
            lines.append(f" {ms:+.1f} {change.channel} {'on' if change.state else 'off'}")
        more = len(self.status_changes) - len(shown) + self.status_changes_omitted
        return lines + [f" and {more} more"] * bool(more)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    return round(float(value), 6) if isinstance(value, float) else value


def _digits(value: float) -> str:
    return (
        f"{value:.0f}" if value >= 99.95 else f"{value:#.3g}" if value >= 0.01 else f"{value:.2g}"
    )


def _size(value: float, unit: str) -> str:
    return _sizes((value,), unit)


def _sizes(values: tuple[float, ...], unit: str) -> str:
    if unit in ("A", "V") and max(values) >= (10_000 if unit == "A" else 1000):
        values, unit = tuple(value / 1000 for value in values), f"k{unit}"
    decimals = len(_digits(max(values)).partition(".")[2][:6])
    return f"{', '.join(f'{value:.{decimals}f}' for value in values)} {unit}".strip()


def _before_and_during(each: Magnitudes) -> str:
    return f" before {_sizes(each.prefault, each.unit)}; during {_sizes(each.fault, each.unit)}"


def _later(fault: LaterFault, first: float) -> str:
    lasting = "not cleared" if fault.duration is None else f"for {1000 * fault.duration:.1f} ms"
    after = f"{1000 * (fault.inception - first):.0f} ms after the first"
    parts = [fault.fault or "unknown type", after, lasting]
    if fault.currents:
        parts.append(_size(max(fault.currents.fault), fault.currents.unit))
    if fault.location:
        parts.append(f"at {fault.location.text()}")
    return f"Another fault: {', '.join(parts)}"
