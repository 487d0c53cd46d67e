"""The scenarios in which the recorder once failed."""

import pytest

from tests.simulation.cases import CASES
from tests.simulation.verdict import problems_of


@pytest.mark.parametrize("name", CASES)
def test_a_scenario_that_once_failed_is_sound(name):
    assert problems_of(CASES[name]) == []
