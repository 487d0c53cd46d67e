"""Archived channels over hours or days, reduced to the least and greatest value of each pixel.

The files are read a few megabytes at a time, so memory does not follow the span. Times are Unix
seconds.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recorder.analysis.plots.colours import colours
from recorder.comtrade import Config
from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.frames.model import primary_values
from recorder.comtrade.names import ChannelNames
from recorder.comtrade.phases import Role
from recorder.core import SECOND
from recorder.dsp.arrays import Floats
from recorder.storage.export import ArchiveFile, rows_of
from recorder.timing.scale import TimeScale
from recorder.web.exchange import listed
from recorder.web.panels import arrange

#: Samples that lie further apart than so many of their intervals have a gap between them.
_GAP = 1.5
_LEAST_PER_CYCLE = 4


@dataclass(frozen=True)
class Channel:
    """`position` counts through the analog channels, then the status channels."""

    position: int
    title: str
    unit: str = ""
    factor: float = 1.0
    phase: str | None = None
    is_waveform: bool = False


def channels_of(config: Config) -> dict[str, Channel]:
    """Return a file's channels by their own names, panel by panel."""
    names, panels = ChannelNames(config.analog, config.status).own, arrange(config.analog)
    is_fast = config.rates[0].hz >= _LEAST_PER_CYCLE * config.frequency_hz > 0

    def analog(n: int, role: Role, panel: dict[str, Any]) -> Channel:
        is_waveform = is_fast and bool(role.quantity) and role.part is None
        return Channel(n, panel["title"], panel["unit"], panels.factors[n], role.phase, is_waveform)

    found = {
        names[n]: analog(n, panels.roles[n], panel)
        for columns, panel in zip(panels.columns, panels.as_json(), strict=True)
        for n in columns
    }
    return found | {names[n]: Channel(n, "Status") for n in range(len(config.analog), len(names))}


class _Trace:
    """One channel's extremes in each pixel, and the gaps that begin there."""

    def __init__(self, span: tuple[float, float], pixels: int) -> None:
        self._span, self._pixels = span, pixels
        self.low, self.high, self.times, self._gap_from, self._gap_to = np.full((5, pixels), np.nan)
        self._reached, self._interval = span[0], 0.0

    def pixel(self, times: Floats) -> np.ndarray:
        shares = (times - self._span[0]) / (self._span[1] - self._span[0])
        return np.clip(shares * self._pixels, 0, self._pixels - 1).astype(int)

    def add(self, times: Floats, values: Floats, interval: float) -> None:
        usable = (times >= self._reached) & (times < self._span[1]) & (np.abs(values) < 1e100)
        times, values = times[usable], values[usable]
        if not len(times):
            return
        self._note_gaps(times, max(interval, self._interval))
        self._reached, self._interval = times[-1], interval
        pixels = self.pixel(times)
        firsts = np.flatnonzero(np.diff(pixels, prepend=-1))
        pixels = pixels[firsts]
        self.low[pixels] = np.fmin(self.low[pixels], np.minimum.reduceat(values, firsts))
        self.high[pixels] = np.fmax(self.high[pixels], np.maximum.reduceat(values, firsts))
        self.times[pixels] = np.fmin(self.times[pixels], times[firsts])

    def finish(self) -> None:
        self._note_gaps(np.array(self._span[1:]), self._interval)

    def _note_gaps(self, times: Floats, interval: float) -> None:
        edges = np.append(self._reached, times)
        gaps = np.flatnonzero(np.diff(edges) > _GAP * interval)
        np.fmin.at(self._gap_from, self.pixel(edges[gaps]), edges[gaps])
        np.fmax.at(self._gap_to, self.pixel(edges[gaps]), edges[gaps + 1])

    @property
    def gaps(self) -> Floats:
        """The last sample before each gap, and the first after it."""
        known = ~np.isnan(self._gap_from)
        return np.column_stack([self._gap_from[known], self._gap_to[known]])


class _CycleRms:
    """sqrt(sum(w * x ** 2) / N) over the last N samples, N being a nominal cycle.

    N is seldom whole, so the oldest sample has the weight of its fraction. The others have 1.
    """

    def __init__(self) -> None:
        self._squares, self._last = np.empty(0), -math.inf

    def __call__(self, times: Floats, values: Floats, interval: float, hz: float) -> Floats:
        cycle = round(1 / (interval * hz), 6)
        whole = math.ceil(cycle) - 1
        follows = abs(times[0] - self._last) < _GAP * interval and len(self._squares) == whole
        squares = np.append(self._squares if follows else np.full(whole, np.nan), values**2)
        self._squares, self._last = squares[-whole:], times[-1]
        lost = ~np.isfinite(squares)
        sums, losses = np.cumsum(np.where(lost, 0, squares)), np.cumsum(lost)
        total = sums[whole:] - sums[:-whole] + (cycle - whole) * squares[:-whole]
        return np.where(losses[whole:] > losses[:-whole], np.nan, np.sqrt(total / cycle))


class Trend:
    """Some channels of one source's files. A file that lacks a channel, or its unit, is a gap."""

    def __init__(
        self,
        files: Sequence[ArchiveFile],
        channels: dict[str, Channel],
        scale: TimeScale,
        span: tuple[float, float],
        pixels: int,
        as_rms: bool,
    ) -> None:
        self._files, self._channels, self._scale = files, channels, scale
        self._span, self._pixels = span, pixels
        self._traces = {name: _Trace(span, pixels) for name in channels}
        self._rms = {name: _CycleRms() for name, c in channels.items() if as_rms and c.is_waveform}

    def read(self) -> Iterator[float]:
        """Read on a little at each step, and yield the time that has been reached."""
        config, found = None, {}
        for file in self._files:
            if _layout(file.config) != config:
                config, found = _layout(file.config), channels_of(file.config)
            try:
                yield from self._read(file, found)
            except FileNotFoundError:  # deleted meanwhile, to make room
                continue
        for trace in self._traces.values():
            trace.finish()

    def _read(self, file: ArchiveFile, found: dict[str, Channel]) -> Iterator[float]:
        config, start = file.config, self._scale.to_unix(file.start_ns) / SECOND
        rate_hz, hz = config.rates[0].hz, config.frequency_hz
        lead = 2 / hz if hz > 0 else 0  # for the first RMS value
        for first, rows in rows_of(file, max(int((self._span[0] - lead - start) * rate_hz), 0)):
            if not len(rows):
                break
            if rate_hz:
                times, interval = start + (first + np.arange(len(rows))) / rate_hz, 1 / rate_hz
            else:
                times = start + rows["stamp"] * (config.timemult / 1e6)
                interval = float(np.median(np.diff(times))) if len(rows) > 1 else 0.0
            for name, wanted in self._channels.items():
                own = found.get(name)
                if own and (own.unit, own.is_waveform) == (wanted.unit, wanted.is_waveform):
                    with np.errstate(all="ignore"):
                        values = _values(config, rows, own)
                        if name in self._rms:
                            values = self._rms[name](times, values, interval, hz)
                    self._traces[name].add(times, values, interval)
            yield float(times[-1])
            if times[-1] >= self._span[1]:
                break

    def as_json(self) -> dict[str, Any]:
        """An empty pixel is left out, unless it is in a gap and must break the line."""
        times = np.full(self._pixels, np.nan)
        for trace in self._traces.values():
            times = np.fmin(times, trace.times)
        for trace in self._traces.values():
            pixels = trace.pixel(middles := trace.gaps.mean(axis=1))
            times[pixels] = np.where(np.isnan(times[pixels]), middles, times[pixels])
        kept, panels = ~np.isnan(times), dict[tuple[str, str], list[str]]()
        for name, channel in self._channels.items():
            title = f"{channel.title}, RMS" if name in self._rms else channel.title
            panels.setdefault((title, channel.unit), []).append(name)

        def described(name: str, colour: str) -> dict[str, Any]:
            trace = self._traces[name]
            extremes = {"min": listed(trace.low[kept]), "max": listed(trace.high[kept])}
            return {"name": name, "colour": colour, "gaps": trace.gaps.round(6).tolist()} | extremes

        def coloured(names: list[str]) -> list[dict[str, Any]]:
            return list(map(described, names, colours([self._channels[n].phase for n in names])))

        return {
            "times": times[kept].round(6).tolist(),
            "panels": [
                {"title": title, "unit": unit, "channels": coloured(names)}
                for (title, unit), names in panels.items()
            ],
        }


def _layout(config: Config) -> object:
    """Return what `channels_of` depends on. Each file has limits of its own."""
    analog = [(each.name, each.phase, each.unit) for each in config.analog]
    return analog, config.status, round(config.rates[0].hz), config.frequency_hz


def _values(config: Config, rows: np.ndarray, channel: Channel) -> Floats:
    n = channel.position
    if (bit := n - len(config.analog)) >= 0:
        return np.asarray(rows["status"][:, bit // 8] >> bit % 8 & 1, float)
    raw = rows["analog"][:, [n]]
    values = primary_values([config.analog[n]], raw, raw == MISSING[config.data_type])
    return values[:, 0] * channel.factor
