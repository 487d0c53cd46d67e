"""A fault's place on a line and how sure it is, as JSON and as text."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from recorder.analysis.lines import Line

#: Standard deviations of a distance, as shares of the line, by what causes each.
Errors = Mapping[str, float]
#: The cause of the errors that every distance has. It is never named as having widened one.
USUAL = "line data and instrument transformers"

_COVERAGE = 0.9
_PLACES = np.linspace(0, 1, 2001)
# Line data are never good enough to tell a fault this near a line's end from one just past it.
_MARGIN = 0.02
_VAGUE = 0.3
_ALWAYS_NAMED = ("saturation", "series capacitors", "a short window")


@dataclass(frozen=True)
class Location:
    """Nine faults in ten lie within `uncertainty` of `distance`. Both are in `unit`.

    `widened_by` names the causes of a wider range than usual, the largest first. Only a distance
    that an earlier version stored has no uncertainty.
    """

    line: str
    distance: float
    unit: str
    percent: float
    uncertainty: float | None = None
    widened_by: tuple[str, ...] = ()

    def as_json(self) -> dict[str, Any]:
        return {
            key: round(value, 6) if isinstance(value, float) else value
            for key, value in asdict(self).items()
        } | {"widened_by": list(self.widened_by)}

    def text(self) -> str:
        words = f"{_digits(self.distance, 3)} {self.unit}, {self.percent:.1f} % of {self.line}"
        if self.uncertainty is not None:
            words += f", give or take {_digits(self.uncertainty, 2)} {self.unit}"
        return words + f" (widened by {', '.join(self.widened_by)})" * bool(self.widened_by)


def deviation(errors: Errors) -> float:
    return math.hypot(*errors.values())


def off_the_line(share: float, errors: Errors) -> bool:
    """Tell whether a share is further past an end of the line than its errors can explain."""
    return max(-share, share - 1) > _MARGIN + 2.5 * deviation(errors)


def place_on(line: Line, share: float, errors: Errors) -> Location:
    """Return the place of a fault that is taken to be on the line.

    The error is normal, cut off at the line's ends. The place given is the likeliest, or the
    median where the error is so large that one place is about as likely as another.
    """
    sigma = deviation(errors)
    weights = np.exp(-0.5 * (z := ((_PLACES - share) / sigma) ** 2) + 0.5 * z.min())
    weights /= weights.sum()
    likeliest = min(max(share, 0.0), 1.0)
    if sigma > _VAGUE:
        likeliest = float(_PLACES[np.searchsorted(np.cumsum(weights), 0.5)])
    apart = np.abs(_PLACES - likeliest)
    order = np.argsort(apart)
    half_width = float(apart[order][np.searchsorted(np.cumsum(weights[order]), _COVERAGE)])
    # That a result falls past an end is no reason to trust it more than one on the line.
    half_width = max(half_width, min(1.28 * sigma, _VAGUE))
    least = max(0.6 * errors[USUAL], 0.3 * sigma)
    causes = sorted(errors.keys() - {USUAL}, key=lambda cause: -errors[cause])
    return Location(
        line.name,
        likeliest * line.length,
        line.unit,
        round(100 * likeliest, 2),
        half_width * line.length,
        tuple(cause for cause in causes if errors[cause] > least or cause in _ALWAYS_NAMED),
    )


def _digits(value: float, count: int) -> str:
    decimals = count - 1 - math.floor(math.log10(value)) if value > 0 else 0
    return f"{value:.{min(max(decimals, 0), 3)}f}"
