"""Seeds 0 to 99. `tools/soak.py` runs many more."""

from tests.simulation.batch import run_batch


def test_no_fault_is_missed_no_sample_invented_and_no_time_overstated():
    run_batch(0)
