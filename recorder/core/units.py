"""Quantities as people type them: `1.2 kA`, `1200A`, `500 ms`, `0.5 Hz/s`, `20 GB`."""

import re
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache

_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*([^\d\s.,+-].*)?")
_PREFIXES = {"": 0, "u": -6, "µ": -6, "μ": -6, "m": -3, "k": 3, "K": 3, "M": 6, "G": 9}
_BASES = ("va", "var", "hz", "a", "v", "w", "ohm")
_NANOSECONDS = {
    name: factor
    for names, factor in (
        ("ns", 1),
        ("us µs μs", 10**3),
        ("ms msec", 10**6),
        ("s sec second seconds", 10**9),
        ("min minute minutes", 60 * 10**9),
        ("h hour hours", 3600 * 10**9),
        ("d day days", 86400 * 10**9),
    )
    for name in names.split()
}


@dataclass(frozen=True)
class Quantity:
    """A number with the unit that was typed, or with none."""

    value: Decimal
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.value} {self.unit}".strip()

    def to(self, unit: str) -> float | None:
        """Return the value in `unit`, or None if that measures something else."""
        if not self.unit:
            return float(self.value)
        (base, power), (wanted, wanted_power) = _split(self.unit), _split(unit)
        return float(self.value.scaleb(power - wanted_power)) if base == wanted else None


def parse_quantity(text: str) -> Quantity:
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    match = _NUMBER_AND_UNIT.fullmatch(text) if len(text) <= 64 else None
    if match is None:
        hint = (
            "a decimal point and no thousands separator" if "," in text else "a number and a unit"
        )
        raise ValueError(f'cannot read "{text[:64]}". Write {hint}, such as 1.2 kA or 500 ms')
    return Quantity(Decimal(match[1]), match[2] or "")


def parse_duration_ns(text: str) -> int:
    """Read a length of time; a bare number is in seconds."""
    quantity = parse_quantity(text)
    factor = _NANOSECONDS.get(quantity.unit.lower() or "s")
    if factor is None:
        raise ValueError(f'"{text}" is not a time. Use us, ms, s, min, h or d')
    if quantity.value < 0:
        raise ValueError(f'"{text}" is negative. A length of time is 0 or more')
    return int(quantity.value * factor)


def parse_size(text: str) -> int:
    """Read a number of bytes: 1 kB is 1000 of them, and 1 KiB is 1024."""
    quantity = parse_quantity(text)
    match = re.fullmatch(r"(?:([kmgt])(i?))?b?", quantity.unit.lower())
    if match is None or quantity.value < 0:
        raise ValueError(f'"{text}" is not a size. Write one such as 500 MB or 20 GB')
    return int(quantity.value * (1024 if match[2] else 1000) ** " kmgt".index(match[1] or " "))


@lru_cache(maxsize=256)
def _split(unit: str) -> tuple[str, int]:
    """Return a unit's base and its power of ten. Only the prefix's case matters: mV is not MV."""
    name, slash, per = unit.replace(" ", "").partition("/")
    name = re.sub(r"(?i)(?<=[av])(rms|peak)$", "", name)
    name = re.sub("(?i:ohms)$|[\u03a9\u2126]$", "ohm", name)
    for base in _BASES:
        prefix = name[: len(name) - len(base)]
        if name.lower().endswith(base) and prefix in _PREFIXES:
            return base + slash + per.lower(), _PREFIXES[prefix]
    return (name.replace("°", "deg") + slash + per).lower(), 0
