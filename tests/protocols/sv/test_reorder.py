import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from recorder.protocols.sv.reorder import Reorderer
from recorder.protocols.sv.samples import COLUMNS, Samples

WINDOW = 12


class Plain:
    """The same rules, a sample at a time."""

    def __init__(self):
        self.seen, self.held, self.wanted, self.duplicates, self.late = {}, {}, 0, 0, 0

    def add(self, arrivals):
        taken = 0
        for number, value in arrivals:
            if self.seen.get(number, value) != value:
                break
            taken += 1
            if number in self.seen:
                self.duplicates += 1
            elif number < self.wanted:
                self.late += 1
            else:
                self.seen[number] = self.held[number] = value
        ready = []
        for number in sorted(self.held):
            if number > self.wanted and number > max(self.seen) - WINDOW:
                break
            ready.append((number, self.held.pop(number)))
            self.wanted = number + 1
        return taken, ready


@settings(max_examples=300)
@given(
    steps=st.lists(st.sampled_from([1] * 8 + [0, 0, 2, 5, -1, -2, -4, -9]), max_size=80),
    changed=st.sets(st.integers(1, 80), max_size=2),
    batch=st.integers(1, 30),
)
def test_samples_come_out_as_from_sorting_them_one_by_one(steps, changed, batch):
    numbers = [0]
    for step in steps:
        numbers.append(max(max(numbers) + step, 0))
    arrivals = [(number, number % 100 + 100 * (n in changed)) for n, number in enumerate(numbers)]
    fast, plain, top = Reorderer(WINDOW), Plain(), -1
    for at in range(0, len(arrivals), batch):
        index, values = np.array(arrivals[at : at + batch], np.int64).T
        meta = np.ones((len(index), COLUMNS), np.int64)
        behind = np.flatnonzero(index <= np.maximum.accumulate([top, *index[:-1]]))
        samples = Samples(meta, values.astype(np.uint8)[:, None])
        taken, (ready, out) = fast.add(index, samples, behind)
        found = list(zip(ready.tolist(), out.data[:, 0].tolist(), strict=True))
        assert (taken, found) == plain.add(arrivals[at : at + batch])
        assert (fast.duplicates, fast.late) == (plain.duplicates, plain.late)
        top = max([top, *index[:taken]])
        if taken < len(index):
            break
