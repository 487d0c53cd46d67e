"""How a stream of sampled values follows the host's clock over long times."""

import numpy as np
import pytest

from recorder.protocols.sv.samples import (
    ARRIVAL,
    COLUMNS,
    COUNT,
    FRAME_START,
    REFRESH,
    SYNCH,
    Samples,
)
from recorder.sources.sv.receiver import Receiver
from recorder.sources.sv.settings import SvSettings
from recorder.timing.clock import ClockState
from recorder.timing.stamps import Stamping
from tests.timing.host import MS, US, table
from tests.wire import SECOND, T0

START_NS = (T0 + 11) * SECOND  # T0 on the continuous scale of `table`
GOOD = ClockState(100 * US, "simulated")


def follow(arrival_ns, synch, rate=4000, batch=4000, host=GOOD, refresh_ns=None, modulus=None):
    """Feed samples that arrive at these times since T0. Return their times, codes and notes."""
    meta = np.zeros((len(arrival_ns), COLUMNS), np.int64)
    meta[:, ARRIVAL], meta[:, SYNCH], meta[:, FRAME_START] = START_NS + arrival_ns, synch, 1
    meta[:, COUNT] = np.arange(len(meta)) % (modulus or rate)
    if refresh_ns is not None:
        whole, part = np.divmod(refresh_ns, SECOND)
        meta[:, REFRESH] = (T0 + whole) << 32 | (part << 24) // SECOND << 8
    samples = Samples(meta, np.arange(len(meta), dtype=">i4").view(np.uint8).reshape(-1, 4))
    channels = {"channels": {"name": "N", "unit": "A"}, "quality": False}
    described = SvSettings(type="sv", interface="eth1", sv_id="MU01", **channels)
    receiver = Receiver(
        lambda: described.dataset("bay1", 50), rate, table(), lambda _: Stamping(host)
    )
    blocks = [
        b for at in range(0, len(meta), batch) for b in receiver.feed(samples[at : at + batch])
    ]
    blocks += receiver.flush(final=True)
    assert np.array_equal(np.concatenate([b.raw[:, 0] for b in blocks]), np.arange(len(meta)))
    assert blocks[-1].stop - blocks[0].index == len(meta)
    times_ns = np.concatenate([block.times() for block in blocks]) - START_NS
    return times_ns, [b.quality.code for b in blocks], [note for b in blocks for note in b.notes]


def instants(seconds, rate=4000, ppm=0):
    return np.rint(np.arange(seconds * rate) * (SECOND / rate * (1 + ppm / 1e6))).astype(np.int64)


def jitter(count):
    return np.random.default_rng(5).integers(0, 100 * US, count)


@pytest.mark.parametrize("ppm", [50, -50])
def test_free_running_unit_stays_within_a_millisecond_of_the_host(ppm):
    true_ns = 300 * MS + instants(400, ppm=ppm)
    times_ns, codes, notes = follow(true_ns + jitter(len(true_ns)), synch=0)
    assert np.abs(times_ns - true_ns).max() < MS
    assert (set(codes), notes) == ({0x7}, [])


def test_drift_of_whole_seconds_is_followed_without_a_lost_sample():
    true_ns = 300 * MS + instants(8000, rate=50, ppm=-190)
    times_ns, _, _ = follow(true_ns, synch=0, rate=50, batch=500)
    assert true_ns[-1] - 8000 * SECOND < -SECOND
    assert np.abs(times_ns - true_ns).max() < 22 * MS  # a sample period, and ten seconds of drift


def test_corrections_do_not_depend_on_batches():
    arrival_ns = 300 * MS + instants(30, ppm=80) + jitter(120_000)
    whole, cut = (follow(arrival_ns, 0, batch=batch)[0] for batch in (10**6, 333))
    assert np.array_equal(whole, cut)
    assert len(set(np.diff(whole))) > 1


def test_unsynchronised_test_set_keeps_its_alignment_while_it_is_near_the_second():
    true_ns = instants(120, ppm=50)
    times_ns, _, _ = follow(true_ns + 500 * US, synch=0)
    assert np.array_equal(times_ns[: 80 * 4000], instants(80))
    assert abs(times_ns[-1] - true_ns[-1]) < MS


@pytest.mark.parametrize("synch", [0, 2])
@pytest.mark.parametrize("ppm", [1000, 4000, 200_000])
def test_slow_publisher_keeps_following_its_counter(ppm, synch):
    times_ns, codes, _ = follow(instants(200, ppm=ppm), synch)
    assert np.array_equal(times_ns, instants(200))
    assert codes[-1] >= 0xA


def test_synchronised_counter_takes_the_right_second_once_the_host_has_slewed():
    true_ns = instants(60)
    behind_ns = (3 * SECOND - true_ns // 12).clip(0)  # chrony's fastest slew
    times_ns, codes, notes = follow(true_ns - behind_ns + MS, synch=2)
    assert (times_ns[0], times_ns[-1]) == (-3 * SECOND, true_ns[-1])
    assert notes == ["the host's clock was corrected; times moved by +3.000000 s"]
    assert codes[-1] == 0


@pytest.mark.parametrize("error_ns", [None, 4 * SECOND])
def test_host_in_doubt_does_not_overrule_a_synchronised_counter(error_ns):
    true_ns = instants(60)
    arrival_ns = true_ns + (true_ns // 12).clip(0, 3 * SECOND)
    times_ns, codes, _ = follow(arrival_ns, synch=2, host=ClockState(error_ns, "simulated"))
    assert np.array_equal(times_ns, true_ns)
    assert codes[-1] == (0xB if error_ns else 0xF)


def test_refr_tm_names_the_second_of_a_unit_that_gains_its_clock():
    true_ns = instants(4)
    synch = 2 * (true_ns >= 2 * SECOND)
    times_ns, codes, _ = follow(true_ns - 3600_300 * MS, synch, refresh_ns=true_ns)
    assert np.array_equal(times_ns[8000:], true_ns[8000:])
    assert codes[-1] == 0


def test_refr_tm_that_is_stuck_moves_nothing():
    true_ns = instants(4)
    times_ns, _, notes = follow(true_ns + MS, 2, batch=240, refresh_ns=0 * true_ns)
    assert np.array_equal(times_ns, true_ns)
    assert notes == []


def test_counter_that_does_not_restart_each_second_is_never_locked():
    true_ns = instants(40)
    _, codes, _ = follow(true_ns + 2 * MS, synch=2, refresh_ns=true_ns, modulus=65536)
    assert set(codes) == {0x7}
