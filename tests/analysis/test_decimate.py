import subprocess
import sys

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from recorder.analysis.plots import decimate


@given(st.integers(0, 2**32), st.integers(2, 400), st.integers(1, 60))
def test_columns_equal_a_plain_loop(seed, samples, pixels):
    rng = np.random.default_rng(seed)
    times, values = rng.uniform(1, 2, samples).cumsum(), rng.normal(size=samples)
    values[rng.random(samples) < 0.2] = np.nan
    plain = {}
    for time, value in zip(times, values, strict=True):
        pixel = min(int((time - times[0]) / (times[-1] - times[0]) * pixels), pixels - 1)
        plain.setdefault(pixel, []).append(value)
    present = [[value for value in each if not np.isnan(value)] for each in plain.values()]
    found = decimate.columns(times, values, pixels)
    np.testing.assert_equal(found.low, [min(each, default=np.nan) for each in present])
    np.testing.assert_equal(found.high, [max(each, default=np.nan) for each in present])
    assert found.broken.tolist() == [np.isnan(each).any() for each in plain.values()]


def test_a_jump_in_time_is_a_gap_and_a_lower_rate_is_not():
    times = np.array([0, 1, 2, 50, 51, 52, 72, 92, 112.0])
    _, y = decimate.trace(times, np.ones(9), 100)
    assert np.flatnonzero(np.isnan(y)).tolist() == [3]


def test_a_pulse_of_one_sample_keeps_its_bar_and_chatter_becomes_one():
    states = np.zeros(100_000, bool)
    states[7], states[50_000:60_000:2] = True, True
    assert decimate.spans(np.arange(100_000.0), states, 500).tolist() == [[7, 8], [50_000, 59_999]]


def test_only_the_figure_needs_matplotlib():
    modules = ", ".join(
        f"recorder.analysis.{m}"
        for m in ("summary", "plots.page", "plots.decimate", "plots.colours")
    )
    code = f"import sys, {modules}; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
