"""A converter's inputs as a record's channels: the counts as they are, the calibration beside."""

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import COUNT_DTYPE, MISSING
from recorder.comtrade.model import AnalogChannel, DataType
from recorder.core.block import Stream
from recorder.core.errors import RecorderError, UsageError
from recorder.core.units import Quantity
from recorder.sources.adc.driver import Input, Setup
from recorder.sources.adc.settings import (
    AdcChannelSettings,
    DriverSettings,
    choose_inputs,
    clip_flags,
)

_LARGEST_FLOAT = 3.4028235e38
_INT32 = 2**31


class Channels:
    def __init__(
        self, source: str, settings: DriverSettings, setup: Setup, frequency_hz: float
    ) -> None:
        self._width = len(setup.inputs)
        self._columns = choose_inputs(settings, [each.name for each in setup.inputs])
        inputs = [setup.inputs[column] for column in self._columns]
        wanted = settings.channels or [AdcChannelSettings(name=_label(i.name)) for i in inputs]
        data_type = _data_type(inputs)
        self._dtype, self.marker = COUNT_DTYPE[data_type], MISSING[data_type]
        self._whole = data_type != DataType.FLOAT32
        limits = [each.limits or (-np.inf, np.inf) for each in inputs]
        self._limits = np.array(limits, float).T
        # Unsigned 32-bit counts fit a file only when moved down, and `b` moves them back.
        self._bias = np.where(self._whole & (self._limits[1] >= _INT32), np.int64(_INT32), 0)
        clips = [c.clip or i.clip or at for c, i, at in zip(wanted, inputs, limits, strict=True)]
        self._clip_low, self._clip_high = np.array(clips, float).T - self._bias
        ranges = np.tile([[-_LARGEST_FLOAT], [_LARGEST_FLOAT]], len(inputs))
        if self._whole:
            ranges = np.maximum(self._limits - self._bias, self.marker + 1)
            self._clip_low = np.maximum(self._clip_low, self.marker + 1)
        calibrated = [_calibrated(source, *pair) for pair in zip(wanted, inputs, strict=True)]
        analog = tuple(
            replace(c, b=c.b + c.a * bias, min=low, max=high)
            for c, bias, low, high in zip(
                calibrated, self._bias.tolist(), *ranges.tolist(), strict=True
            )
        )
        self.stream = Stream(
            source,
            analog,
            clip_flags(analog),
            data_type,
            frequency_hz,
            about=setup.about or f"a source of type {settings.type}",
            simulated=settings.simulated,
        )
        self._clipped = np.zeros(len(analog), bool)

    def stored(self, counts: NDArray[Any]) -> NDArray[Any]:
        """Return the chosen columns as a file holds them."""
        if not len(counts):
            return np.empty((0, len(self._columns)), self._dtype)
        if counts.ndim != 2 or counts.shape[1] != self._width:
            raise RecorderError(
                f"the driver gave counts of shape {counts.shape}, not a row for each sample with "
                f"{self._width} columns. Tell its author."
            )
        counts = counts[:, self._columns]
        if not self._whole:
            with np.errstate(over="ignore"):
                values = counts.astype(self._dtype)
            return np.where(np.isfinite(values), values, self._dtype.type(self.marker))
        if not ((counts >= self._limits[0]) & (counts <= self._limits[1])).all():
            raise RecorderError("the driver gave counts beyond its own limits. Tell its author.")
        # The negative rail of 32 bits is the missing-value marker. A clipped peak is not a gap.
        raw: NDArray[Any] = np.maximum(counts.astype(np.int64) - self._bias, self.marker + 1)
        return raw.astype(self._dtype)

    def flags(self, raw: NDArray[Any]) -> tuple[NDArray[np.bool_], NDArray[np.bool_] | None]:
        """Return which of the next stored values are clipped, and which are missing, if any."""
        clipped = (raw <= self._clip_low) | (raw >= self._clip_high)
        missing = raw == self.marker
        if lacking := missing.any():
            # A hole takes the flag before it, so that it makes no edge.
            rows = np.where(missing, 0, np.arange(1, len(raw) + 1)[:, None])
            known = np.vstack([self._clipped, clipped])
            clipped = np.take_along_axis(known, np.maximum.accumulate(rows), axis=0)
        self._clipped = clipped[-1]
        return clipped, missing if lacking else None


def _label(name: str) -> str:
    return f"CH{name}" if name.isdigit() else name


def _data_type(inputs: Sequence[Input]) -> DataType:
    limits = [each.limits for each in inputs if each.limits]
    if len(limits) < len(inputs):
        return DataType.FLOAT32
    if all(low > MISSING[DataType.BINARY] and high < 2**15 for low, high in limits):
        return DataType.BINARY
    fit = all(
        high < (2 * _INT32 if low >= 0 else _INT32) and low >= -_INT32 for low, high in limits
    )
    return DataType.BINARY32 if fit else DataType.FLOAT32


def _calibrated(source: str, wanted: AdcChannelSettings, given: Input) -> AnalogChannel:
    unit = wanted.unit if wanted.states_unit else given.unit
    a, b = wanted.scale or 1.0, wanted.offset
    if wanted.scale is None:
        own_unit = "" if given.unit == "NONE" else given.unit
        gain = wanted.gain or Quantity(Decimal(1), own_unit).to(unit)
        if gain is None:
            raise UsageError(
                f'channel "{wanted.name}" is in {unit}, but its input measures {own_unit}. Give '
                f"`gain`, in {unit} for each {own_unit} at the input."
            )
        a, b = gain * given.scale, gain * given.offset + wanted.offset
    if not (a and isfinite(a) and isfinite(b)):
        raise UsageError(f'channel "{wanted.name}" comes to a scale of {a:g}. Give it a `scale`.')
    skew_ns = given.skew_ns if wanted.skew is None else wanted.skew
    return replace(wanted.channel(source), unit=unit, a=a, b=b, skew_us=skew_ns / 1000)
