"""All the measures of one stream, each computed once for whatever uses it."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from recorder.comtrade.phases import measured
from recorder.core.block import Block, Stream
from recorder.dsp.arrays import Phasors
from recorder.dsp.frequency import LOWEST_FREQUENCY
from recorder.dsp.tracking import DEEPEST_TURNS, TrackedWave
from recorder.engine.measures import Values
from recorder.engine.measures.measure import Inputs, Measure
from recorder.engine.measures.meter import History, Meter
from recorder.engine.measures.sets import Columns
from recorder.engine.measures.table import FREQUENCY, VALUE

#: A measure, and the channels that it is taken of.
Request = tuple[Measure, Columns]
#: The meter that has some requests' values, and their rows in its table.
Place = tuple[Meter, list[int] | slice]


def _calls(requests: Sequence[Request]) -> list[tuple[Measure, list[Columns]]]:
    """Return each call of a measure's function, with the rows of the waves that it is given.

    Channels that make up a set of another measure share its wave, which is computed once.
    """
    calls: list[tuple[Measure, list[Columns]]] = []
    sets = {rows[at : at + 3] for _, rows in requests if len(rows) > 2 for at in (0, len(rows) - 3)}
    for measure, rows in requests:
        half = len(rows) // 2
        calls.append(
            (measure, [rows[:half], rows[half:]] if measure.takes == "circuit" else [rows])
        )
        last = tuple(row for m, waves in calls[-3:] if m == measure for row in waves[0])
        if last in sets and calls[-3:] == [(measure, [(row,)]) for row in last]:
            calls[-3:] = [(measure, [last])]
    return calls


class _TrackingMeter(Meter):
    """Computes the measures that follow the frequency, and the frequency. A row for each request.

    A channel follows its own frequency; without one, that of the stream's first voltage; without
    that, the last that it had.
    """

    def __init__(self, requests: Sequence[Request], stream: Stream, first: Block) -> None:
        kinds = [(measured(channel.unit) or "?")[0] for channel in stream.analog]
        lead = kinds.index("V") if "V" in kinds else 0
        columns = list(dict.fromkeys([lead, *(c for _, inputs in requests for c in inputs)]))
        super().__init__(FREQUENCY, stream, columns, first, len(requests))
        self._calls = _calls([(m, tuple(map(columns.index, inputs))) for m, inputs in requests])
        self._tracked = {rows for m, waves in self._calls if not m.history for rows in waves}
        self._rate_hz = self.per_cycle * self._nominal_hz
        self._skews = np.array([[stream.analog[c].skew_us * 1e-6 * self._rate_hz] for c in columns])
        self._reach = int(DEEPEST_TURNS * (self.per_cycle / LOWEST_FREQUENCY + 3))
        self._samples = History(len(columns), self._reach)
        self._hertz = History(len(columns), self._reach)
        self._held = np.full((len(columns), 1), np.nan)
        self._seen = np.zeros((len(columns), 1), np.int64)
        self._next: int | None = None

    def _compute(self, index: int, samples: Values) -> Values:
        count, own = samples.shape[1], super()._compute(index, samples)
        if skipped := 0 if self._next is None else min(index - self._next, self._reach):
            self._hertz.extend(index - skipped, self._held.repeat(skipped, axis=1))
        self._next = index + count
        hertz = self._hertz.extend(index, self._follow(own, samples))
        unknown = np.isnan(hertz)
        steps = np.where(unknown, self._nominal_hz, hertz) / self._rate_hz
        joined = np.where(unknown, np.nan, self._samples.extend(index, self._sound(samples)))
        waves = {
            rows: TrackedWave(*(each.take(rows, axis=0) for each in (joined, steps, self._skews)))
            for rows in self._tracked
        }
        results = []
        for measure, parts in self._calls:
            if measure is FREQUENCY:
                results.append(own[list(parts[0])])
                continue
            given = [waves[rows] for rows in parts]
            x = Inputs(given[0].samples, self.per_cycle, self._nominal_hz, measure.settings, given)
            results.append(measure.compute(x)[..., -count:])
        return np.vstack(results)

    def _follow(self, own: Values, samples: Values) -> Values:
        """Return the frequency to follow: NaN until there has been time to measure one."""
        hertz = np.hstack([self._held, np.where(np.isnan(own), own[0], own)])
        if (unknown := np.isnan(hertz)).any():
            latest = np.maximum.accumulate(np.where(unknown, 0, np.arange(hertz.shape[1])), axis=1)
            hertz = np.take_along_axis(hertz, latest, axis=1)
            seen = self._seen + np.cumsum(np.cumsum(~np.isnan(samples), axis=1) + self._seen > 0, 1)
            waited = seen > 2 * self.depth
            hertz[:, 1:][np.isnan(hertz[:, 1:]) & waited] = self._nominal_hz
            self._seen = seen[:, -1:]
        self._held = hertz[:, -1:]
        return hertz[:, 1:]


class _PhasorMeter(Meter):
    """Computes the measures of circuits from a PMU's phasors, each a magnitude and then an angle.

    A phasor that stands for all three phases is a positive sequence.
    """

    def __init__(self, requests: Sequence[Request], stream: Stream, first: Block) -> None:
        super().__init__(VALUE, stream, requests[0][1], first)
        self._requests = requests

    def read(self, block: Block) -> Values:
        results = []
        for measure, inputs in self._requests:
            degrees = block.values([column + 1 for column in inputs])
            degrees -= [[120 * inputs[:n].count(column)] for n, column in enumerate(inputs)]
            phasors: Phasors = np.exp(1j * np.radians(degrees))
            phasors *= block.values(list(inputs))
            waves = [_Phasors(each, np.abs(each) ** 2) for each in np.split(phasors, 2)]
            x = Inputs(phasors.real, 1, self._nominal_hz, measure.settings, cast(Any, waves))
            results.append(measure.compute(x))
        return np.vstack(results)


class _Phasors(NamedTuple):
    """What a PMU tells of a `TrackedWave`."""

    phasor: Phasors
    power: Values


class Meters:
    """The meters for a stream. Equal measures of the same channels share a row."""

    def __init__(
        self,
        wanted: Iterable[Request],
        stream: Stream,
        first: Block,
        earlier: "Meters | None" = None,
    ) -> None:
        """A meter of `earlier` that has the same work is taken over, with its past."""
        requests = list(dict.fromkeys(wanted))
        tracking = any(not measure.history for measure, _ in requests)
        shares: dict[Measure | None, list[Request]] = {}
        for measure, inputs in requests:
            joins = not measure.history or (tracking and measure is FREQUENCY)
            shares.setdefault(None if joins else measure, []).append((measure, inputs))
        kept = {tuple(share): meter for meter, share in earlier._meters.items()} if earlier else {}
        self._meters: dict[Meter, list[Request]] = {}
        #: Those that have no past yet.
        self.new: list[Meter] = []
        for plain, share in shares.items():
            if (meter := kept.get(tuple(share))) is None:
                if plain:
                    meter = Meter(plain, stream, [inputs[0] for _, inputs in share], first)
                else:
                    meter = (_TrackingMeter if stream.waveform else _PhasorMeter)(
                        share, stream, first
                    )
                self.new.append(meter)
            self._meters[meter] = share

    def place(self, wanted: list[Request]) -> Place:
        """Return where the values of one trigger's requests are in what `read` returns."""
        meter, share = next(each for each in self._meters.items() if wanted[0] in each[1])
        return meter, slice(None) if wanted == share else [share.index(each) for each in wanted]

    def plain(self) -> list[Meter]:
        """Return those whose rows are one measure of each channel."""
        return [meter for meter in self._meters if type(meter) is Meter]

    def read(self, block: Block) -> dict[Meter, Values]:
        return {meter: meter.read(block) for meter in self._meters}
