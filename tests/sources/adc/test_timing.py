"""The numbering and timing of a converter's samples, against the converter's own truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.sources.adc.driver import Reading, Setup
from recorder.sources.adc.settings import DriverSettings
from recorder.sources.adc.stamps import StampedGaps
from recorder.sources.adc.timeline import HostTimeline
from tests.simulated_clock import SimulatedClock
from tests.sources.adc_bench import MS, SECOND, ns

RATE = 4000
HOST_ERROR_NS = 100_000


class Feed:
    """Polls a converter whose samples are their own numbers, and keeps the true time of each."""

    def __init__(self, bunch=1, latency_ns=0, **keys):
        self.clock, self.bunch = SimulatedClock(), bunch
        settings = DriverSettings.model_validate({"type": "raw", **keys})
        setup = Setup(RATE, [], latency_ns=latency_ns)
        self.timeline = HostTimeline("adc", setup, settings, self.clock)
        self.random = np.random.default_rng(3)
        self.taken, self.next = 0.0, 0
        self.times_ns, self.phases = [self.clock.now_ns()], [0.0]
        self.runs = []

    def run(self, seconds, speed=1.0, deliver=True):
        """`speed` is the converter's true rate over its nominal one, or a function of time."""
        for poll in range(round(seconds / 0.061)):
            step_ns = 60 * MS + int(self.random.integers(2 * MS))
            self.clock.advance(step_ns)
            now = speed(poll * 0.061) if callable(speed) else speed
            self.taken += step_ns / SECOND * RATE * now
            self.times_ns.append(self.clock.now_ns())
            self.phases.append(self.taken)
            stop = (int(self.taken) + 1) // self.bunch * self.bunch if deliver else self.next
            readings = [Reading(np.arange(self.next, stop)[:, None])] if stop > self.next else []
            self.next = max(stop, self.next)
            self.runs += self.timeline.feed(readings, self.clock.monotonic_ns())
        return self

    def errors_ns(self):
        """Return how late each run says that its last sample is."""
        zero_ns = self.times_ns[0]
        numbers = [run.raw[-1, 0] for run in self.runs]
        true_ns = np.interp(numbers, self.phases, np.array(self.times_ns) - zero_ns)
        return [
            run.grid.time(run.index + len(run.raw) - 1) - zero_ns for run in self.runs
        ] - true_ns

    def assert_honest(self):
        claims_ns = np.array([run.quality.error_ns - HOST_ERROR_NS for run in self.runs])
        assert (np.abs(self.errors_ns()) <= claims_ns + 1000).all()

    def assert_whole(self):
        assert all(run.index == run.raw[0, 0] for run in self.runs)
        assert sum(len(run.raw) for run in self.runs) == self.next


@pytest.mark.parametrize("bunch", [1, 40, 250])
def test_a_crystal_that_warms_up_is_followed_and_no_claim_is_too_good(bunch):
    feed = Feed(bunch).run(400, lambda t: 1 + (50 + t / 60) * 1e-6)
    feed.assert_whole()
    feed.assert_honest()
    assert np.abs(feed.errors_ns()[2000:]).max() < MS
    assert (feed.timeline.rate_hz / RATE - 1) * 1e6 == pytest.approx(55, abs=4)


@pytest.mark.parametrize("ppm", [-50, 50])
def test_times_stay_close_while_the_rate_is_still_unsure(ppm):
    feed = Feed(bunch=250).run(90, 1 + ppm * 1e-6)
    assert np.abs(feed.errors_ns()[300:]).max() < 1.5 * MS


def test_samples_that_come_one_by_one_earn_a_millisecond():
    assert Feed().run(20, 1.00005).runs[-1].quality.code == 0x7


def test_an_unknown_delay_counts_against_the_quality_and_a_known_one_is_taken_off():
    unknown, known = Feed(latency_ns=8 * MS).run(5), Feed(latency_ns=8 * MS, delay="5 ms").run(5)
    assert (unknown.runs[-1].quality.code, known.runs[-1].quality.code) == (0x8, 0x7)
    assert known.errors_ns()[-1] - unknown.errors_ns()[-1] == pytest.approx(-5 * MS, abs=10)


@pytest.mark.parametrize("speed", [1 - 1 / 12, 1 + 1 / 12])
def test_a_host_clock_slewed_by_a_second_makes_no_gap_and_no_false_rate(speed):
    feed = Feed().run(20).run(12, speed).run(15)
    feed.assert_whole()
    feed.assert_honest()
    assert all(abs(run.grid.rate_hz / RATE - 1) < 1e-4 for run in feed.runs)
    assert abs(feed.errors_ns()[-1]) < MS
    assert any("sample times were corrected" in note for run in feed.runs for note in run.notes)


@pytest.mark.parametrize("speed", [0.5, 0.98, 0.99, 1.02, 4])
def test_a_sender_that_does_not_keep_its_rate_is_counted_and_doubted(speed):
    feed = Feed().run(15, speed)
    feed.assert_whole()
    assert {run.grid.rate_hz for run in feed.runs} == {RATE}
    assert feed.timeline.off_rate_hz == pytest.approx(RATE * speed, rel=0.01)
    assert feed.runs[-1].quality.error_ns >= abs(feed.errors_ns()[-1]) > 50 * MS


@pytest.mark.parametrize("speed", [0.93, 0.98, 1.005])
def test_a_converter_without_a_crystal_is_followed_within_its_tolerance(speed):
    feed = Feed(tolerance="10 %").run(30, speed)
    feed.assert_whole()
    assert feed.timeline.rate_hz == pytest.approx(RATE * speed, rel=1e-5)
    assert abs(feed.errors_ns()[-1]) < MS


def test_samples_that_were_only_held_up_leave_no_gap():
    feed = Feed().run(6).run(2, deliver=False)
    feed.timeline.fell_silent()
    feed.run(2).assert_whole()


def test_a_sender_that_paused_and_did_not_catch_up_leaves_a_gap():
    feed = Feed().run(6).run(2, deliver=False)
    feed.timeline.fell_silent()
    feed.next = int(feed.taken)
    feed.run(2)
    assert all(abs(run.index - run.raw[0, 0]) <= 1 for run in feed.runs)
    assert feed.runs[-1].index > 9 * RATE


@given(
    st.dictionaries(st.integers(1, 7), st.integers(1, 50_000), max_size=4),
    st.lists(st.integers(1, 2399), max_size=8),
    st.integers(0, 2399),
)
def test_stamps_place_every_sample_however_they_are_cut(losses, cuts, hiccup):
    """One stamp is three periods late, and those behind it queue up, but nothing is lost there."""
    steps = np.ones(2400, np.int64)
    for place, length in losses.items():
        steps[place * 300] += length
    numbers = np.cumsum(steps) - 1
    period_ns = SECOND // RATE
    stamps_ns = ns(77) + numbers * period_ns + np.random.default_rng(0).integers(50_000, size=2400)
    if 0 < hiccup % 300 < 290:
        stamps_ns[hiccup] += 3 * period_ns
    stamps_ns = np.maximum.accumulate(stamps_ns)
    gaps, found = StampedGaps(RATE, -1), []
    for rows in np.split(np.arange(2400), sorted(set(cuts))):
        found += gaps.feed(Reading(numbers[rows, None], stamps_ns=stamps_ns[rows]), RATE, 0)
    found += gaps.flush(RATE)
    laid_out = np.concatenate([np.append(np.full(r.lost, -1), r.counts) for r in found])
    expected = np.full(numbers[-1] + 1, -1)
    expected[numbers] = numbers
    assert np.array_equal(laid_out, expected)


def test_samples_from_a_device_that_stopped_before_the_first_poll_may_be_that_old():
    feed = Feed()
    feed.clock.advance(150 * MS)
    readings = [Reading(np.arange(50)[:, None])]
    [run] = feed.timeline.feed(readings, feed.clock.monotonic_ns()) + feed.timeline.flush()
    assert abs(run.grid.time(0) - feed.times_ns[0]) <= run.quality.error_ns
