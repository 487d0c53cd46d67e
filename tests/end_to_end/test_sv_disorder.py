"""Records of faults on a stream whose clock is stepped, or that loses most of its frames."""

import numpy as np
import pytest

from tests import site, wire

SETTINGS = {
    "triggers": {"overcurrent": {"channels": "bay1.IA", "above": "1200 A"}},
    "record": {"pre": "0.5 s", "post": "0.7 s"},
}
VALUES = wire.three_phase(3.5, faults=[(2, 2.08, 3000)])


@pytest.mark.parametrize("step_at", [7200, 8160, 10_000])
@pytest.mark.parametrize("jump", [700, -700])
def test_clock_step_near_a_fault_leaves_no_sample_missing(tmp_path, jump, step_at):
    free = wire.Unit(synch=0, asdus=2).send(VALUES[:step_at], -jump, 500_000 + jump * 250_000)
    locked = wire.Unit(asdus=2).send(VALUES[step_at:], step_at)
    [record] = site.record(tmp_path, free + locked, **SETTINGS).records
    first = int(record.counts[0, 3])
    assert np.array_equal(record.counts, VALUES[first : first + 4801])
    assert abs(first - 6000) < 40
    assert f"smpCnt jumped by {jump:+d}" in record.file.inf + record.file.hdr
    assert record.tmq_code == "F"  # nothing is known of the capturing host's clock


@pytest.mark.parametrize(("every", "from_sample"), [(2, 0), (3, 0), (3, 5000), (4, 0), (10, 0)])
def test_fault_among_sparse_frames_is_recorded_with_an_alarm(tmp_path, every, from_sample):
    kept = [n for n in range(len(VALUES)) if n < from_sample or n % every == 1]
    packets = wire.Unit().send(VALUES)
    outcome = site.record(tmp_path, [packets[n] for n in kept], **SETTINGS)
    [record] = outcome.records
    rows = np.flatnonzero(~np.isnan(record.counts[:, 0]))
    assert (record.first + rows).tolist() == [n for n in kept if 0 <= n - record.first <= 4800]
    assert np.array_equal(record.counts[rows], VALUES[record.first + rows])
    assert any("heavy loss" in alarm for alarm in outcome.status["alarms"])
