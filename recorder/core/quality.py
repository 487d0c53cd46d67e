"""How far a time stamp can be trusted, in the codes of C37.111-2013, 7.4.12."""

from dataclasses import dataclass, replace

LOCKED = 0x0
CLOCK_FAULT = 0xF
_LOCKED_NS = 1000  # code 0 states no bound; here it means a microsecond
_BOUNDS_NS = {code: 10 ** (code - 1) for code in range(0x1, 0xC)}


@dataclass(frozen=True)
class TimeQuality:
    """A `tmq_code`, and in plain words what it rests on.

    `leapsec` is the time source's own word on leap seconds, or None to leave it to the table.
    """

    code: int
    basis: str
    leapsec: int | None = None
    #: The bound that the code was rounded up from, where there is one.
    error_ns: int | None = None

    def widened(self, by_ns: int) -> "TimeQuality":
        """Return the quality of the same samples when their times may be `by_ns` further off."""
        if self.code == CLOCK_FAULT or by_ns == 0:
            return self
        known_ns = _BOUNDS_NS.get(self.code, _LOCKED_NS) if self.error_ns is None else self.error_ns
        if self.code == LOCKED and known_ns + by_ns <= _LOCKED_NS:
            return self
        return replace(self, code=tmq_code(known_ns + by_ns), error_ns=known_ns + by_ns)


def within(error_ns: int | None, basis: str) -> TimeQuality:
    """Return the quality of times with this error bound, or with an unknown one."""
    return TimeQuality(tmq_code(error_ns), basis, error_ns=error_ns)


def tmq_code(error_ns: int | None) -> int:
    """Return the smallest code whose bound is not below the error; None is an unknown error."""
    if error_ns is not None:
        for code, bound_ns in _BOUNDS_NS.items():
            if error_ns <= bound_ns:
                return code
    return CLOCK_FAULT


def describe(code: int) -> str:
    """Return what a code promises, in words."""
    if code == LOCKED:
        return "clock locked"
    if code not in _BOUNDS_NS:
        return "time not reliable"
    unit, power = divmod(code - 1, 3)
    return f"time within {10**power} {('ns', 'us', 'ms', 's')[unit]}"
