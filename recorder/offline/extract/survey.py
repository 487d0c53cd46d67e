"""A first reading of a capture, which settles what goes into each file before any is begun."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from recorder.comtrade.cycles import FREQUENCY_OF_RATE, LINE_FREQUENCIES_HZ
from recorder.core.block import Block, Grid
from recorder.dsp.phasor import fit_sine
from recorder.engine.archive import LONGEST_GAP_NS
from recorder.offline.extract.goose import History
from recorder.offline.extract.streams import StreamKey


@dataclass
class Stretch:
    """Samples of one stream, from the block `first` up to index `stop`, with no long outage."""

    key: StreamKey
    first: Block
    grid: Grid
    stop: int
    #: Where the stream takes up again after each index at which it pauses.
    resumes: dict[int, int] = field(default_factory=dict)

    def gap_ns(self, time_ns: int) -> int:
        """Return how long after the stretch's next sample was due a time is."""
        return time_ns - self.grid.time(self.stop)


class Survey:
    def __init__(self, blocks: Iterable[tuple[StreamKey, Block]]) -> None:
        self.stretches: list[Stretch] = []
        self.histories: dict[StreamKey, History] = {}
        self._measured_hz: dict[str, float] = {}
        newest: dict[StreamKey, Stretch] = {}
        for key, block in blocks:
            if block.grid is None:
                if key not in self.histories:  # a new dataset gets channels of its own
                    name = key[0] if key[1] == 1 else f"{key[0]}_{key[1]}"
                    self.histories[key] = History(name, block)
                self.histories[key].add(block)
                continue
            stretch = newest.get(key)
            if stretch is None or stretch.gap_ns(stretch.grid.time(block.index)) > LONGEST_GAP_NS:
                stretch = newest[key] = Stretch(key, block, block.grid, block.index)
                self.stretches.append(stretch)
            if block.index - stretch.stop > block.grid.rate_hz:
                stretch.resumes[stretch.stop] = block.index
            stretch.stop = block.stop
            unknown = not block.stream.frequency_hz and key[0] not in self._measured_hz
            if unknown and (found := _line_frequency(block, float(block.grid.rate_hz))):
                self._measured_hz[key[0]] = found

    def frequency_hz(self, members: list[Stretch]) -> float | None:
        """Return a file's nominal frequency: stated, measured, or implied by the rate."""
        candidates = [
            *(member.first.stream.frequency_hz for member in members),
            *(self._measured_hz.get(member.key[0]) for member in members),
            *self._measured_hz.values(),
            *(each.first.stream.frequency_hz for each in self.stretches),
            *(FREQUENCY_OF_RATE.get(int(each.grid.rate_hz)) for each in members + self.stretches),
        ]
        return next(filter(None, candidates), None)

    def files(self) -> list[list[Stretch]]:
        """Group the stretches that share a time axis and overlap, or nearly."""
        files: list[list[Stretch]] = []
        for stretch in sorted(self.stretches, key=lambda each: each.first.time(0)):
            members = next((members for members in files if _belongs(stretch, members)), None)
            if members is None:
                files.append([stretch])
            elif earlier := next((each for each in members if each.key == stretch.key), None):
                earlier.resumes |= {earlier.stop: stretch.first.index} | stretch.resumes
                earlier.stop = stretch.stop
            else:
                members.append(stretch)
        return [sorted(members, key=lambda each: each.key) for members in files]


def _belongs(stretch: Stretch, members: list[Stretch]) -> bool:
    ours, theirs = stretch.first.stream, members[0].first.stream
    return (
        (ours.data_type, ours.simulated) == (theirs.data_type, theirs.simulated)
        and members[0].grid.offset_to(stretch.grid) is not None
        and min(each.gap_ns(stretch.first.time(0)) for each in members) <= LONGEST_GAP_NS
        and all(each.key == stretch.key or each.key[0] != stretch.key[0] for each in members)
    )


def _line_frequency(block: Block, rate_hz: float) -> float | None:
    """Return the line frequency whose sine explains nearly all of a channel, if there is one."""
    rows = np.arange(min(len(block), round(rate_hz / 10)))
    if block.unusable is not None:
        rows = rows[~block.unusable[rows].all(axis=1)]
    if len(rows) < rate_hz / 50:
        return None
    seconds, samples = rows / rate_hz, block.raw[rows].T.astype(np.float64)
    fits = {hz: fit_sine(samples, seconds, hz) for hz in LINE_FREQUENCIES_HZ}
    explained = {hz: fit.explained.max(initial=0) for hz, fit in fits.items()}
    best = max(explained, key=explained.__getitem__)
    return best if explained[best] > 0.75 else None
