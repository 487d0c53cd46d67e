import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from recorder.protocols.c37118.stamps import quality_keys, quality_runs

WORDS = st.integers(0, 0xFFFF)
STRETCHES = st.tuples(st.integers(0, 255), st.tuples(WORDS, WORDS), st.integers(1, 5))


@given(st.lists(STRETCHES, min_size=1, max_size=3))
def test_runs_of_time_quality_give_each_frame_its_own(stretches):
    codes, words, lengths = zip(*stretches, strict=True)
    time_quality = np.repeat(np.array(codes, np.uint8), lengths)
    stat = np.repeat(np.array(words, np.uint16), lengths, axis=0)
    spread = [
        key for start, stop, key in quality_runs(time_quality, stat) for _ in range(start, stop)
    ]
    assert spread == quality_keys(time_quality, stat).tolist()
