"""Numbers the compact samples of a running stream without looking at each.

It serves a batch in which smpCnt only goes up by one, but for a few frames that were lost or came
twice in a row. It changes nothing, and gives up at anything else. The timeline's general rules then
apply, and they would have given the same result here.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from recorder.protocols.net.packed import Ints, highest
from recorder.protocols.sv.position import Position
from recorder.protocols.sv.samples import ARRIVAL, COUNT, Samples

_MOST_ODD_STEPS = 24


class Numbered(NamedTuple):
    indices: Ints
    samples: Samples
    #: How many frames were left out because they came twice.
    repeats: int


def number(position: Position, samples: Samples) -> Numbered | None:
    counts, first = samples.table[:, COUNT], position.newest + 1
    if position.follow(counts):
        return Numbered(_consecutive(first, len(counts)), samples, 0)
    odd = ((counts[1:] - counts[:-1] != 1).nonzero()[0] + 1).tolist()
    if len(odd) > _MOST_ODD_STEPS or highest(counts) >= position.modulus:
        return None
    indices, kept = [], [0]  # the first and the stop of each range of rows that is kept
    newest, newest_count, half = position.newest, position.newest_count, position.modulus // 2
    for start, stop in zip([0, *odd], [*odd, len(counts)], strict=True):
        gain = (counts.item(start) - newest_count + half) % position.modulus - half
        if abs(gain) > position.window:
            return None
        if gain > 1 and position.is_early(newest + gain, samples.table.item(start, ARRIVAL)):
            return None
        if gain < 1:
            after = start + 1 - gain
            if after > stop or 2 * start - after < kept[-1] or not _repeats(samples, start, after):
                return None
            kept += start, after
            start, gain = after, 1
        indices.append(np.arange(newest + gain, newest + gain + stop - start, dtype=np.int64))
        newest, newest_count = newest + gain + stop - start - 1, counts.item(stop - 1)
    parts = [samples[a:b] for a, b in zip(kept[::2], [*kept[1::2], len(counts)], strict=True)]
    return Numbered(np.concatenate(indices), Samples.join(parts), len(parts) - 1)


@lru_cache(maxsize=16)
def _consecutive(first: int, count: int) -> Ints:
    """Return one array for all the streams that are in step."""
    indices = np.arange(first, first + count, dtype=np.int64)
    indices.flags.writeable = False
    return indices


def _repeats(samples: Samples, start: int, stop: int) -> bool:
    """Say whether some rows are one frame, with the counts and values of the rows just before."""
    again, before = samples[start:stop], samples[2 * start - stop : start]
    return (
        again.frames == 1
        and again.table.item(0, ARRIVAL) == again.table.item(-1, ARRIVAL)
        and again.table[:, COUNT].tobytes() == before.table[:, COUNT].tobytes()
        and again.body.tobytes() == before.body.tobytes()
    )
