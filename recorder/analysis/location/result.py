"""A fault's place on a line, as JSON and as text."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Location:
    line: str
    distance: float
    unit: str
    percent: float

    def text(self) -> str:
        digits = ".0f" if self.distance >= 99.95 else "#.3g" if self.distance >= 0.01 else ".2g"
        return f"{self.distance:{digits}} {self.unit}, {self.percent:.1f} % of {self.line}"
