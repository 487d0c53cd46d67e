"""What the protection did, as JSON and as the sentences of a trip report."""

from dataclasses import dataclass, field
from typing import Literal

Reclose = Literal["successful", "failed"]


@dataclass(frozen=True)
class Step:
    """A row of the time line. `time` is in seconds from the first sample."""

    time: float
    event: str
    pole: str | None = None
    channel: str | None = None


@dataclass(frozen=True)
class Protection:
    """Durations are seconds, and None where the record does not show them.

    docs/protection.md describes each field.
    """

    relay_time: float | None = None
    breaker_time: float | None = None
    dead_time: float | None = None
    reclose: Reclose | None = None
    breaker_failure: bool | None = None
    trip_channel: str | None = None
    clearing_times: dict[str, float | None] = field(default_factory=lambda: dict.fromkeys("ABC"))
    timeline: tuple[Step, ...] = ()

    def text(self) -> list[str]:
        """Return a line for each thing that is known."""
        lines = []
        if self.trip_channel:
            after = "" if self.relay_time is None else f", {_ms(self.relay_time)} after inception"
            lines.append(f"Trip: {self.trip_channel}{after}")
        if self.breaker_failure:
            ending = "did not end within the record"
            if self.breaker_time is not None:
                ending = f"went on for {_ms(self.breaker_time)} after the trip"
            lines.append(f"Breaker failure: the fault current {ending}")
        elif self.breaker_time is not None:
            lines.append(
                f"Breaker time: {_ms(self.breaker_time)} from the trip to the end of current"
            )
        if poles := [f"{p} {_ms(s)}" for p, s in self.clearing_times.items() if s is not None]:
            lines.append(f"Clearing time by pole: {', '.join(poles)}")
        if self.reclose or self.dead_time is not None:
            outcome = self.reclose or "the record ends too soon to tell if it held"
            dead = "" if self.dead_time is None else f", after a dead time of {_ms(self.dead_time)}"
            lines.append(f"Reclose{self._reclosed_poles()}: {outcome}{dead}")
        return lines

    def _reclosed_poles(self) -> str:
        poles = {step.pole for step in self.timeline if step.event == "reclose"}
        return (
            f" of pole {poles.pop()}" if len(poles) == 1 else " of three poles" * (len(poles) == 3)
        )


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.1f} ms" if seconds < 1 else f"{seconds:.3f} s"
