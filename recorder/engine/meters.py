"""All the measures of one stream, each computed once for whatever uses it."""

from collections.abc import Container, Iterable, Sequence

import numpy as np

from recorder.comtrade.phases import measured
from recorder.engine.block import Block, Stream
from recorder.engine.cycles import DEEPEST_TURNS, Tracked, Wave
from recorder.engine.measures import FREQUENCY, LOWEST_FREQUENCY, Measure, Values
from recorder.engine.meter import History, Meter
from recorder.engine.triggers import Binding

_Request = tuple[Measure | Tracked, tuple[int, ...]]
#: The meter that has some bindings' values, and their rows in its table.
Place = tuple[Meter, list[int] | slice]


class _TrackingMeter(Meter):
    """Gives a row for each request: a measure that follows the frequency, or that itself.

    A channel follows its own frequency; without one, that of the stream's first voltage; without
    that, the last that it had.
    """

    def __init__(self, requests: Sequence[_Request], stream: Stream, first: Block) -> None:
        kinds = [(measured(channel.unit) or "?")[0] for channel in stream.analog]
        lead = kinds.index("V") if "V" in kinds else 0
        columns = list(dict.fromkeys([lead, *(c for _, inputs in requests for c in inputs)]))
        super().__init__(FREQUENCY, stream, columns, first, len(requests))
        self._requests = [(m, [columns.index(c) for c in inputs]) for m, inputs in requests]
        self._followed = {r for m, rows in self._requests if isinstance(m, Tracked) for r in rows}
        self._rate_hz = self.per_cycle * self._nominal_hz
        self._skews = [stream.analog[c].skew_us * 1e-6 * self._rate_hz for c in columns]
        self._depth = int(DEEPEST_TURNS * (self.per_cycle / LOWEST_FREQUENCY + 3))
        self._samples = History(len(columns), self._depth)
        self._hertz = History(len(columns), self._depth)
        self._held = np.full((len(columns), 1), np.nan)
        self._seen = np.zeros((len(columns), 1), np.int64)
        self._next: int | None = None

    def _compute(self, index: int, samples: Values) -> Values:
        count, own = samples.shape[1], super()._compute(index, samples)
        if skipped := 0 if self._next is None else min(index - self._next, self._depth):
            self._hertz.extend(index - skipped, self._held.repeat(skipped, axis=1))
        self._next = index + count
        hertz = self._hertz.extend(index, self._follow(own, samples))
        unknown = np.isnan(hertz)
        steps = np.where(unknown, self._nominal_hz, hertz) / self._rate_hz
        joined = np.where(unknown, np.nan, self._samples.extend(index, samples))
        waves = {row: Wave(joined[row], steps[row], self._skews[row]) for row in self._followed}
        return np.array(
            [
                measure.compute([waves[row] for row in rows])[-count:]
                if isinstance(measure, Tracked)
                else own[rows[0]]
                for measure, rows in self._requests
            ]
        )

    def _follow(self, own: Values, samples: Values) -> Values:
        """Return the frequency to follow: NaN until there has been time to measure one."""
        hertz = np.hstack([self._held, np.where(np.isnan(own), own[0], own)])
        if (unknown := np.isnan(hertz)).any():
            latest = np.maximum.accumulate(np.where(unknown, 0, np.arange(hertz.shape[1])), axis=1)
            hertz = np.take_along_axis(hertz, latest, axis=1)
            seen = self._seen + np.cumsum(np.cumsum(~np.isnan(samples), axis=1) + self._seen > 0, 1)
            waited = seen > 2 * FREQUENCY.history(self.per_cycle)
            hertz[:, 1:][np.isnan(hertz[:, 1:]) & waited] = self._nominal_hz
            self._seen = seen[:, -1:]
        self._held = hertz[:, -1:]
        return hertz[:, 1:]


class Meters:
    def __init__(self, bindings: Iterable[Binding], stream: Stream, first: Block) -> None:
        requests = list(dict.fromkeys((b.measure, b.inputs) for b in bindings))
        tracking = any(isinstance(measure, Tracked) for measure, _ in requests)
        shares: dict[Measure | None, list[_Request]] = {}
        for measure, inputs in requests:
            joins = isinstance(measure, Tracked) or (tracking and measure is FREQUENCY)
            key = measure if isinstance(measure, Measure) and not joins else None
            shares.setdefault(key, []).append((measure, inputs))
        self._meters = {
            Meter(plain, stream, [inputs[0] for _, inputs in share], first)
            if plain
            else _TrackingMeter(share, stream, first): share
            for plain, share in shares.items()
        }

    def place(self, bindings: Sequence[Binding]) -> Place:
        """Return where the values of one trigger's bindings are in what `read` returns."""
        wanted = [(binding.measure, binding.inputs) for binding in bindings]
        meter, share = next(each for each in self._meters.items() if wanted[0] in each[1])
        return meter, slice(None) if wanted == share else [share.index(each) for each in wanted]

    def plain(self) -> list[Meter]:
        """Return those whose rows are one measure of each channel."""
        return [meter for meter in self._meters if not isinstance(meter, _TrackingMeter)]

    def read(self, block: Block, spared: Container[Meter] = ()) -> dict[Meter, Values]:
        return {meter: meter.read(block) for meter in self._meters if meter not in spared}
