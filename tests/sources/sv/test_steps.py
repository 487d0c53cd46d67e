"""Steps of a merging unit's clock, sparse frames and lagging publishers, against the truth."""

import numpy as np
import pytest

from recorder.protocols.sv.samples import ARRIVAL, COLUMNS, COUNT, FRAME_START, SYNCH, Samples
from recorder.sources.sv.receiver import Receiver
from recorder.sources.sv.settings import SvSettings
from recorder.timing.clock import ClockState
from recorder.timing.stamps import Stamping
from tests.timing.host import MS, US, table
from tests.wire import SECOND, T0

START_NS = (T0 + 11) * SECOND  # T0 on the continuous scale of `table`
HOST = ClockState(100 * US, "simulated")
SETTINGS = SvSettings(
    type="sv", interface="eth1", sv_id="MU01", channels={"name": "N", "unit": "A"}, quality=False
)


class Stream:
    """Sample `n` is taken `n` periods after T0, and its value is `n`."""

    def __init__(self, seconds, rate=4000):
        self.rate, self.n = rate, np.arange(round(seconds * rate))
        self.counts, self.synch = self.n.copy(), np.full(len(self.n), 2)
        self.true_ns = self.n * SECOND // rate
        jitter_ns = np.random.default_rng(3).integers(0, 60 * US, len(self.n))
        self.arrival_ns = self.true_ns + 400 * US + jitter_ns
        self.kept = np.ones(len(self.n), bool)

    def step(self, at, jump, before=2, after=2):
        """Put the counter right at a sample, so that it jumps by so many counts."""
        self.counts[:at] -= jump
        self.synch[:at], self.synch[at:] = before, after
        return self

    def lose(self, at, count):
        self.kept[at : at + count] = False
        return self

    def receive(self, batch=800, second_lan_ns=None, rate=None):
        rows = np.flatnonzero(self.kept)
        arrival_ns = self.arrival_ns[rows]
        if second_lan_ns:
            rows, arrival_ns = np.tile(rows, 2), np.append(arrival_ns, arrival_ns + second_lan_ns)
        order = arrival_ns.argsort(kind="stable")
        rows, meta = rows[order], np.zeros((len(rows), COLUMNS), np.int64)
        meta[:, ARRIVAL], meta[:, FRAME_START] = START_NS + arrival_ns[order], 1
        meta[:, COUNT], meta[:, SYNCH] = self.counts[rows] % self.rate, self.synch[rows]
        samples = Samples(meta, rows.astype(">i4").view(np.uint8).reshape(-1, 4))
        dataset = SETTINGS.dataset("bay1", 50)
        receiver = Receiver(lambda: dataset, rate, table(), lambda _: Stamping(HOST))
        starts = range(0, len(rows), batch)
        blocks = [block for at in starts for block in receiver.feed(samples[at : at + batch])]
        blocks += receiver.flush(final=True)
        raw = np.concatenate([block.raw[:, 0] for block in blocks])
        present, sizes = raw >= 0, [len(block) for block in blocks]
        self.sent = raw[present]
        index = np.concatenate([np.arange(b.index, b.stop) for b in blocks])[present]
        self.places = index - index[0] + self.sent[0]
        times_ns = np.concatenate([block.times() for block in blocks])[present] - START_NS
        self.errors_ns = np.abs(times_ns - self.true_ns[self.sent])
        self.codes = np.repeat([block.quality.code for block in blocks], sizes)[present]
        self.notes = [note for block in blocks for note in block.notes]
        return self

    def assert_all_in_place(self):
        assert np.array_equal(self.sent, np.flatnonzero(self.kept))
        assert np.array_equal(self.places, self.sent)

    def assert_codes_hold(self, first=0):
        bounds_ns = np.where(self.codes == 0, 1000, 10.0 ** (self.codes - 1))
        assert not np.any((self.errors_ns > bounds_ns) & (self.codes != 0xF) & (self.sent >= first))


@pytest.mark.parametrize("batch", [530, 10**6])
@pytest.mark.parametrize("jump", [700, -700, 1, -1, 9, -9, 1500, -1500])
@pytest.mark.parametrize(("before", "after"), [(0, 2), (2, 0), (1, 2)])
def test_step_with_a_change_of_smp_synch_loses_nothing_and_is_stated(before, after, jump, batch):
    got = Stream(4).step(9000, jump, before, after)
    got.counts += jump * (before == 2)  # it is the counter with smpSynch 2 that is right
    got.receive(batch).assert_all_in_place()
    got.assert_codes_hold()
    assert f"from {before} to {after}: smpCnt jumped by {jump:+d}" in got.notes[0]


@pytest.mark.parametrize("second_lan_ns", [None, 300 * US, 30 * MS])
@pytest.mark.parametrize("jump", [700, -700, 12, -12, 1500])
@pytest.mark.parametrize("synch", [0, 1, 2])
def test_step_with_no_change_of_smp_synch_too(synch, jump, second_lan_ns):
    got = Stream(4).step(9000, jump, synch, synch).receive(second_lan_ns=second_lan_ns)
    got.assert_all_in_place()
    got.assert_codes_hold(first=9000 if synch == 2 else 0)  # until then the unit's word is taken
    assert [f"smpCnt jumped by {jump:+d}" in note for note in got.notes] == [True]


def test_locked_unit_that_steps_away_from_the_host_is_not_believed_until_it_steps_back():
    got = Stream(6)
    got.counts[9000:17000] += 40
    got.receive().assert_all_in_place()
    got.assert_codes_hold()
    assert got.codes[0] == got.codes[-1] == 0


@pytest.mark.parametrize("lost", [8, 300, 1300, 9000])
@pytest.mark.parametrize("jump", [700, -700])
def test_step_during_a_loss_leaves_a_gap_as_long_as_the_loss(jump, lost):
    got = Stream(6).step(9000, jump, 0, 2).lose(9000, lost).receive()
    got.assert_all_in_place()
    got.assert_codes_hold()
    assert f"smpCnt jumped by {jump:+d}" in got.notes[0]


@pytest.mark.parametrize("lost", [1, 12, 700, 1300])
@pytest.mark.parametrize("how", ["smpSynch", "queue", "long queue", "shorter path", "bursts"])
def test_real_loss_is_not_taken_for_a_step(how, lost):
    got = Stream(4).lose(9000, lost)
    if how == "smpSynch":
        got.synch[:9000] = 1
    elif how == "shorter path":
        got.arrival_ns[:9000] += 2 * MS if lost > 12 else 500 * US
    elif how == "bursts":
        got.arrival_ns += -got.arrival_ns % (200 * MS)
    else:  # frames wait, the queue overflows, and those on both sides of the loss come together
        start, end = (8900 if how == "queue" else 7000), 9000 + lost
        got.arrival_ns[start:end] = got.arrival_ns[start:end].clip(0) + lost * 250 * US
        got.arrival_ns = np.maximum.accumulate(np.where(got.kept, got.arrival_ns, 0))
    got.receive().assert_all_in_place()
    assert not any("jumped" in note for note in got.notes)


@pytest.mark.parametrize("batch", [100, 10**6])
@pytest.mark.parametrize(("rate", "jitter_ms"), [(800, 80), (4000, 3), (4000, 80)])
def test_frames_that_overtake_one_another_are_no_step(rate, jitter_ms, batch):
    got = Stream(4, rate)
    got.arrival_ns += np.random.default_rng(2).integers(0, jitter_ms * MS, len(got.n))
    got.receive(batch, rate=rate)
    assert np.array_equal(got.places, got.sent)
    assert set(got.sent) >= set(got.n[rate // 10 :])
    assert got.notes == []


def test_corrupt_count_a_little_ahead_costs_one_sample():
    got = Stream(4)
    got.counts[9000] += 300
    got.receive().lose(9000, 1).assert_all_in_place()
    assert got.notes == []


PATTERNS = {
    **{f"1 in {k}": lambda n, k=k: n % k == 1 for k in (2, 3, 4, 10, 37)},
    "random": lambda n: np.random.default_rng(1).random(len(n)) > 0.7,
    "bursts": lambda n: n % 170 < 50,
}


@pytest.mark.parametrize("from_s", [0, 1.6])
@pytest.mark.parametrize("rate", [4000, 14400, 1000])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_sparse_frames_keep_their_places_and_rate(pattern, rate, from_s):
    got = Stream(5, rate)
    got.kept = PATTERNS[pattern](got.n) | (got.n < from_s * rate)
    got.receive(batch=rate // 9).assert_all_in_place()
    assert (got.errors_ns.max(), set(got.codes), got.notes) == (0, {0}, [])


@pytest.mark.parametrize(("synch", "batch"), [(0, 800), (1, 800), (1, 8263)])
def test_step_back_into_a_gap_does_not_fill_it(synch, batch):
    got = Stream(4).step(9000, -600, synch, 1).lose(8200, 740).receive(batch)
    got.assert_all_in_place()
    got.assert_codes_hold()


@pytest.mark.parametrize("synch", [0, 1])
@pytest.mark.parametrize("jump", [700, -700])
def test_step_among_sparse_frames(jump, synch):
    got = Stream(4).step(9000, jump, synch, 1)
    got.kept = got.n % 3 == 0
    got.receive().assert_all_in_place()
    got.assert_codes_hold()


@pytest.mark.parametrize("lost", [1500, 4000, 13_000, 50_000])
@pytest.mark.parametrize("lagging_from", [0, 44_000, 52_000])
@pytest.mark.parametrize("slowness", [1.02, 2, 3.1])
def test_gap_of_a_lagging_publisher_never_leaves_a_time_that_claims_too_much(
    slowness, lagging_from, lost
):
    got = Stream(15 + lost / 4000).lose(52_000, lost)
    got.arrival_ns += np.rint((got.n - lagging_from).clip(0) * 250 * US * (slowness - 1)).astype(
        int
    )
    got.receive(batch=1700).assert_codes_hold()
    if lagging_from < 52_000 and lost % 4000:
        got.assert_all_in_place()
