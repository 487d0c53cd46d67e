"""A whole record in memory."""

import warnings
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from recorder.comtrade.cfg.stamps import offset_minutes
from recorder.comtrade.dat.table import scale
from recorder.comtrade.dat.timebase import rate_times
from recorder.comtrade.model import Config, Rate
from recorder.comtrade.names import ChannelNames


@dataclass(frozen=True, eq=False)
class Record:
    """The samples of a record, one to a row, with the CFG that describes them.

    `raw` holds the stored counts, which mean nothing where `missing` is set. `times_ns` counts
    from the first sample. `stamps_ns` keeps the DAT's own time stamps where they disagree with the
    sample rates, and is otherwise None. `warnings` lists what had to be assumed.
    """

    config: Config
    raw: NDArray[Any] = field(repr=False)
    missing: NDArray[np.bool_] = field(repr=False)
    status: NDArray[np.bool_] = field(repr=False)
    times_ns: NDArray[np.int64] = field(repr=False)
    stamps_ns: NDArray[np.int64] | None = field(default=None, repr=False)
    inf: str = field(default="", repr=False)
    hdr: str = field(default="", repr=False)
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        samples, config = len(self.times_ns), self.config
        for name, shape in (
            ("raw", (samples, len(config.analog))),
            ("missing", (samples, len(config.analog))),
            ("status", (samples, len(config.status))),
            ("stamps_ns", (samples,)),
        ):
            if (array := getattr(self, name)) is not None and array.shape != shape:
                raise ValueError(f"{name} has the shape {array.shape}, but needs {shape}")
        if not config.rates or config.rates[-1].end_sample != samples:
            raise ValueError(f"config.rates must end with sample {samples}, the last one")

    @classmethod
    def from_counts(
        cls,
        config: Config,
        raw: ArrayLike | None = None,
        status: ArrayLike | None = None,
        times_ns: ArrayLike | None = None,
    ) -> "Record":
        """Make a record from (samples, channels) tables. NaN marks a missing count.

        `times_ns` is for samples that have no steady rate, and takes the place of `config.rates`.
        """
        if times_ns is not None:
            times = np.asarray(times_ns, np.int64)
            config = replace(config, rates=(Rate(0, len(times)),))
        elif config.rates and all(rate.hz > 0 for rate in config.rates):
            times = rate_times(config.rates)
        else:
            raise ValueError("a record with no sample rate needs times_ns")
        counts = np.empty((len(times), 0), np.int32) if raw is None else np.asarray(raw)
        states = np.empty((len(times), 0), bool) if status is None else np.asarray(status, bool)
        return cls(config, counts, ~np.isfinite(counts), states, times)

    def __len__(self) -> int:
        return len(self.times_ns)

    @property
    def names(self) -> tuple[str, ...]:
        """A name of its own for each analog channel, then for each status channel."""
        return tuple(self._names.own)

    def scaled(self, channel: str | int | None = None) -> NDArray[np.float64]:
        """Return `a * x + b`, NaN where missing, of all channels or of one by name or position."""
        return self._values(channel, primary=None)

    def primary(self, channel: str | int | None = None) -> NDArray[np.float64]:
        """Return the values on the primary side of the instrument transformers (7.4.4)."""
        return self._values(channel, primary=True)

    def secondary(self, channel: str | int | None = None) -> NDArray[np.float64]:
        """Return the values on the secondary side of the instrument transformers (7.4.4)."""
        return self._values(channel, primary=False)

    def states(self, channel: str | int) -> NDArray[np.bool_]:
        """Return one status channel, by name or position."""
        return self.status[:, self._position(channel, is_status=True)]

    def to_pandas(self, time_code: str | None = None) -> Any:
        """Return a DataFrame of primary values and states, with the time in UTC as its index.

        `time_code`, such as -5h30, gives the zone of the record's stamps in place of its own.
        """
        from recorder.comtrade.frames.model import frame_of, time_warnings
        from recorder.comtrade.frames.to_pandas import data_frame

        if time_code is not None and offset_minutes(time_code) is None:
            raise ValueError(f'"{time_code}" is not an offset from UTC like 0, -5 or +5h30')
        config = replace(self.config, time_code=time_code or self.config.time_code)
        table = data_frame(frame_of(config, self.times_ns, self.raw, self.missing, self.status))
        for note in time_warnings(config, "time_code"):
            warnings.warn(note, stacklevel=2)
        return table

    def _values(self, channel: str | int | None, primary: bool | None) -> NDArray[np.float64]:
        columns = slice(None)
        if channel is not None:
            position = self._position(channel, is_status=False)
            columns = slice(position, position + 1)
        channels = self.config.analog[columns]
        ratio = np.array([1.0 if primary is None else each.ratio_to(primary) for each in channels])
        a, b = np.array([each.a for each in channels]), np.array([each.b for each in channels])
        values = scale(self.raw[:, columns], a * ratio, b * ratio)
        if (missing := self.missing[:, columns]).any():
            values[missing] = np.nan
        return values if channel is None else values[:, 0]

    @cached_property
    def _names(self) -> ChannelNames:
        return ChannelNames(self.config.analog, self.config.status)

    def _position(self, wanted: str | int, is_status: bool) -> int:
        split = len(self.config.analog)
        among = range(split, split + len(self.config.status)) if is_status else range(split)
        if not isinstance(wanted, str):
            if not -len(among) <= wanted < len(among):
                raise IndexError(f"there is no channel at position {wanted} of {len(among)}")
            return wanted % len(among)
        own, found = self._names.own, self._names.named(wanted, among)
        positions = [n - among.start for n in found]
        if len(found) > 1:
            raise KeyError(
                f"the channels at {positions} are all named {wanted}; ask by position, or for "
                + " or ".join(own[n] for n in found[:8])
            )
        if not found:
            near = get_close_matches(wanted, own[among.start : among.stop], 1, 0.5)
            raise KeyError(
                f"no channel is named {wanted}" + (f"; did you mean {near[0]}?" if near else "")
            )
        return positions[0]
