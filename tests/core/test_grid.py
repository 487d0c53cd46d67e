from fractions import Fraction

from hypothesis import example, given
from hypothesis import strategies as st

from recorder.core import SECOND
from recorder.core.block import Grid

RATES = st.builds(Fraction, st.integers(1, 10**9), st.integers(1, 10**7))


@given(RATES.filter(lambda rate: rate > 0.01), st.integers(-(10**6), 10**6), st.integers(0, 2000))
@example(Fraction(60), 7, 0)
@example(Fraction(60), 7, 1)
@example(Fraction(4_800_000_001, 10**6), 1, 4610)  # the longest run that 64 bits hold as it is
@example(Fraction(4_800_000_001, 10**6), 1, 20_000)
def test_times_of_a_run_are_exact_to_the_nanosecond(rate_hz, index, count):
    origin_ns = 1_700_000_000 * SECOND
    expected = [origin_ns + (n - 3) * SECOND // rate_hz for n in range(index, index + count)]
    assert Grid(rate_hz, origin_ns, 3).times(index, count).tolist() == expected
