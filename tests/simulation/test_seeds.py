"""A few hundred seeded runs of the whole recorder. `tools/soak.py` does many more."""

import pytest

from tests.simulation.cases import CASES
from tests.simulation.verdict import problems_of, verdict

RUNS, RUNS_A_TEST = 300, 100
#: About one run in a hundred meets a known limit. Many more would be a new fault hiding there.
MOST_AT_LIMITS = 4


@pytest.mark.parametrize("first", range(0, RUNS, RUNS_A_TEST))
def test_no_fault_is_missed_no_sample_invented_and_no_time_overstated(first):
    verdicts = [verdict(seed) for seed in range(first, first + RUNS_A_TEST)]
    too_many = sum(bool(limit) for _, limit in verdicts) > MOST_AT_LIMITS
    if reports := [text for text, limit in verdicts if text and (too_many or not limit)]:
        pytest.fail("\n\n".join(reports), pytrace=False)


@pytest.mark.parametrize("name", CASES)
def test_a_scenario_that_once_failed_is_sound(name):
    assert problems_of(CASES[name]) == []
