"""The blocks of an export as the rows of a table, with a row of nulls for each sample lost."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade import Config
from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.frames.model import Batch, batch_rows, primary_values
from recorder.core.block import Block
from recorder.timing.scale import TimeScale


class Batches:
    """Can be read once. `last_ns` and `missing_samples` then tell of what it gave."""

    def __init__(self, blocks: Iterable[Block], config: Config, scale: TimeScale) -> None:
        self._blocks, self._config, self._scale = blocks, config, scale
        self.last_ns = self.missing_samples = 0

    def __iter__(self) -> Iterator[Batch]:
        analog, step = self._config.analog, batch_rows(self._config)
        before: Block | None = None
        for block in self._blocks:
            if before and before.grid:
                for start in range(before.stop, block.index, step):
                    times_ns = before.grid.times(start, min(step, block.index - start))
                    self.missing_samples += len(times_ns)
                    nothing = np.full((len(times_ns), len(analog)), np.nan)
                    yield Batch(self._unix_ns(times_ns), nothing, None)
            for start in range(block.index, block.stop, step):
                part = block.cut(start, start + step)
                missing = part.raw == MISSING[part.stream.data_type]
                self.missing_samples += int(missing.any(axis=1).sum())
                values = primary_values(analog, part.raw, missing)
                yield Batch(self._unix_ns(part.times()), values, part.status)
            before, self.last_ns = block, block.time(-1)

    def _unix_ns(self, times_ns: NDArray[np.int64]) -> NDArray[np.int64]:
        first_ns, scale = int(times_ns[0]), self._scale
        if scale.leap_within(first_ns, int(times_ns[-1])):
            return np.array([scale.to_unix(each) for each in times_ns.tolist()], np.int64)
        return times_ns + (scale.to_unix(first_ns) - first_ns)
