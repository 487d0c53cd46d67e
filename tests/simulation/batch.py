"""A batch of seeded runs as a test. Each has a file of its own, since workers take whole files."""

import pytest

from tests.simulation.verdict import verdict

RUNS = 100
#: Under one run in a hundred meets a known limit. Many more would be a new fault hiding there.
MOST_AT_LIMITS = 4


def run_batch(first):
    verdicts = [verdict(seed) for seed in range(first, first + RUNS)]
    too_many = sum(bool(limit) for _, limit in verdicts) > MOST_AT_LIMITS
    if reports := [text for text, limit in verdicts if text and (too_many or not limit)]:
        pytest.fail("\n\n".join(reports), pytrace=False)
