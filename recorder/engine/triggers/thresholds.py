"""A threshold as typed (primary, secondary or per cent of nominal), in its measure's own terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Literal

from recorder.comtrade.model import AnalogChannel
from recorder.comtrade.phases import measured
from recorder.core.units import Quantity


class NotApplicable(ValueError):
    """Why a setting cannot apply to a channel, in words that follow the channel's name."""


@dataclass(frozen=True)
class Terms:
    """The keys `nominal`, `values` and `ratio`, which say how a trigger's levels are stated."""

    nominal: Quantity | None = None
    #: None for the side that the channel's own values are on.
    side: Literal["primary", "secondary"] | None = None
    #: Primary over secondary, in place of the channel's own.
    ratio: float | None = None

    def level(self, typed: Quantity, unit: str, nominal_hz: float) -> float:
        """Return a level in `unit`, still on the side that it was typed for."""
        if (level := typed.to(unit)) is not None:
            return level
        base, per = (unit[:-2], "/s") if unit.endswith("/s") else (unit, "")
        if (per_cent := typed.to(f"%{per}")) is None:
            raise NotApplicable(
                f"is measured in {unit} here, so {typed} cannot apply. Give it in {unit}."
            )
        if self.nominal is None:
            if base != "Hz":
                raise NotApplicable(
                    f"needs `nominal` to say what {typed} is of. Add it, in {base}."
                )
            return nominal_hz * per_cent / 100
        nominal = self.nominal.to(base) or (self.nominal.to("VA") if base in ("W", "var") else None)
        if nominal is None:
            raise NotApplicable(
                f"is measured in {base} here, so its nominal cannot be {self.nominal}."
            )
        return nominal * per_cent / 100

    def factor(
        self, channels: Sequence[AnalogChannel], are_primary: bool, exponents: Sequence[int] = (1,)
    ) -> float:
        """Return what takes a typed level to the side that a measure is on.

        The measure's unit is the product of these channels' units, each to its exponent.
        """
        if self.side is None or (self.side == "primary") == are_primary:
            return 1.0
        if self.ratio is None and any(c.primary == c.secondary for c in channels):
            remedy = "Add `ratio`, such as 1200/5" if len(channels) == 1 else "Use primary values"
            raise NotApplicable(
                f"has no transformer ratio, so {self.side} values cannot apply. {remedy}."
            )
        ratio = self.ratio or prod(map(pow, map(_ratio, channels), exponents))
        return ratio if are_primary else 1 / ratio


def in_primary(channel: AnalogChannel) -> float:
    """Return the primary volts or amperes in one unit of a channel."""
    _, size = measured(channel.unit) or ("", 1.0)
    return size * (1.0 if channel.is_primary else _ratio(channel))


def _ratio(channel: AnalogChannel) -> float:
    return channel.primary / channel.secondary if channel.primary * channel.secondary > 0 else 1.0
