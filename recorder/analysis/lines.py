"""A power line's data."""

import cmath
import math
import re
from dataclasses import dataclass

from recorder.analysis.circuits import Choice
from recorder.core.units import parse_quantity

_LENGTH_UNITS = {"km": "km", "m": "m", "mi": "mi", "mile": "mi", "miles": "mi", "ft": "ft"}
METRES = {"km": 1000.0, "m": 1.0, "mi": 1609.344, "ft": 0.3048}
#: In metres a second, between the phases of an overhead line.
_WAVE_SPEED = 2.94e8
_NUMBER = r"(\d+\.?\d*|\.\d+)"
_OHMS = r"(?:ohms?|ω)?(?:/([a-z]+))?"
_RECTANGULAR = re.compile(rf"{_NUMBER}\+(?:[ji]{_NUMBER}|{_NUMBER}[ji]){_OHMS}")
_POLAR = re.compile(rf"{_NUMBER}{_OHMS}(?:@|∠|at){_NUMBER}(?:deg|°)?{_OHMS}")

_SIEMENS = re.compile(rf"{_NUMBER}([uµμm])s(?:/([a-z]+))?")


@dataclass(frozen=True)
class Line:
    """`z1` and `z0` are primary ohms for the whole length.

    `currents` and `voltages` are three channels, or a source's name, or None for those that show
    the fault best. `radial` says that there is only load beyond the far end. `b1` is the
    whole line's positive-sequence susceptance in siemens, or 0 where it is not known.
    """

    name: str
    length: float
    unit: str
    z1: complex
    z0: complex
    currents: Choice | str | None = None
    voltages: Choice | str | None = None
    radial: bool = False
    series_capacitors: bool = False
    b1: float = 0.0
    #: The status channels of its trip and of its breaker, where their names do not tell.
    trip: tuple[str, ...] = ()
    breaker: tuple[str, ...] = ()

    def radians(self, hz: float) -> float:
        """Return the electrical length: from `b1`, or else that of an overhead line."""
        if self.b1:
            return math.sqrt(self.z1.imag * self.b1)
        return 2 * math.pi * hz * self.length * METRES[self.unit] / _WAVE_SPEED

    def siemens(self, hz: float) -> float:
        """Return the susceptance: `b1`, or else that of an overhead line."""
        return self.radians(hz) ** 2 / self.z1.imag


def parse_length(text: str) -> tuple[float, str]:
    """Read a length and its unit. Raises ValueError."""
    quantity = parse_quantity(text)
    unit = _LENGTH_UNITS.get(quantity.unit.lower())
    if unit is None or quantity.value <= 0:
        raise ValueError(f'"{text}" is not a length. Write one above 0 in km, m, mi or ft')
    return float(quantity.value), unit


def parse_impedance(text: str, length: float, unit: str) -> complex:
    """Read ohms, or ohms per length, as those of the whole line. Raises ValueError."""
    typed = "".join(text.lower().split()) if len(text) <= 64 else ""
    ohms, per = None, None
    if match := _RECTANGULAR.fullmatch(typed):
        ohms, per = complex(float(match[1]), float(match[2] or match[3])), match[4]
    elif (match := _POLAR.fullmatch(typed)) and float(match[3]) <= 90:
        ohms, per = cmath.rect(float(match[1]), math.radians(float(match[3]))), match[2] or match[4]
    if ohms is None or ohms.imag <= 0 or (per and per not in _LENGTH_UNITS):
        raise ValueError(
            f'cannot read "{text[:64]}" as a line\'s impedance. Write primary ohms with a decimal '
            "point and a reactance above 0, as 4.8+16j ohm, 16.7 ohm @ 73 deg or 0.12+0.4j ohm/km"
        )
    return ohms * _lengths(per, length, unit)


def parse_susceptance(text: str, length: float, unit: str) -> float:
    """Read uS or mS, or those per length, as the whole line's siemens. Raises ValueError."""
    match = _SIEMENS.fullmatch("".join(text.lower().split())) if len(text) <= 64 else None
    if not match or (match[3] and match[3] not in _LENGTH_UNITS):
        raise ValueError(
            f'cannot read "{text[:64]}" as a line\'s susceptance. Write it as 990 uS or 3.3 uS/km'
        )
    return float(match[1]) * (1e-3 if match[2] == "m" else 1e-6) * _lengths(match[3], length, unit)


def _lengths(per: str | None, length: float, unit: str) -> float:
    return length * METRES[unit] / METRES[_LENGTH_UNITS[per]] if per else 1
