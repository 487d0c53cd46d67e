import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.protocols.iio import ScanLayout, parse_type


def table(data, size):
    return np.frombuffer(data, np.uint8).reshape(-1, size)


@st.composite
def stored_integers(draw):
    """A type, some values, and their bytes with noise in every unused bit."""
    storage = draw(st.sampled_from([8, 16, 24, 32, 64]))
    bits = draw(st.integers(1, storage))
    shift, repeat = draw(st.integers(0, storage - bits)), draw(st.integers(1, 4))
    sign, order = draw(st.sampled_from("su")), draw(st.sampled_from(["big", "little"]))
    low = -(2 ** (bits - 1)) if sign == "s" else 0
    high = low + 2**bits - 1
    values = [low] * repeat + [high] * repeat
    values += draw(st.lists(st.integers(low, high), min_size=2 * repeat, max_size=2 * repeat))
    noise = draw(st.integers(0, 2**storage - 1)) & ~((2**bits - 1) << shift)
    data = b"".join((v % 2**bits << shift | noise).to_bytes(storage // 8, order) for v in values)
    times = f"X{repeat}" if repeat > 1 else ""
    return f"{order[0]}e:{sign}{bits}/{storage}{times}>>{shift}", values, data


@given(stored_integers())
def test_every_integer_type_gives_back_its_values(case):
    text, values, data = case
    scan_type = parse_type(text)
    assert scan_type.decode(table(data, len(data) // 4)).ravel().tolist() == values
    assert scan_type.limits == (min(values), max(values))


@pytest.mark.parametrize(
    ("text", "code"), [("le:f32/32>>0", "<f"), ("be:f64/64", ">d"), ("be:f16/16>>0\n", ">e")]
)
def test_floating_point_types(text, code):
    data = struct.pack(code, -2.5)
    assert parse_type(text).decode(table(data, len(data))).tolist() == [[-2.5]]


@pytest.mark.parametrize(
    ("storages", "offsets", "size"),
    [
        (["16", "16", "16", "64"], [0, 2, 4, 8], 16),
        (["16", "16", "32", "16"], [0, 2, 4, 8], 12),
        (["8", "32", "8"], [0, 4, 8], 12),
        (["8", "16X4", "64"], [0, 8, 16], 24),
        (["16X3", "16"], [0, 8], 16),
        (["8"], [0], 1),
    ],
)
def test_elements_are_aligned_and_the_scan_is_padded(storages, offsets, size):
    layout = ScanLayout([parse_type(f"le:u8/{storage}>>0") for storage in storages])
    assert (layout.offsets, layout.size) == (offsets, size)


def test_a_scan_is_decoded_as_a_c_struct_lays_it_out():
    types = ["le:u8/8>>0", "le:s32/32>>0", "le:s16/16X2>>0", "le:s64/64>>0"]
    layout = ScanLayout([parse_type(text) for text in types])
    scan = struct.pack("<B3xi2h4xq", 200, -5, 7, -8, 2**62 + 1)
    decoded = layout.decode(table(scan, layout.size))
    assert [each.tolist() for each in decoded] == [[[200]], [[-5]], [[7, -8]], [[2**62 + 1]]]


@pytest.mark.parametrize(
    "text", ["", "s12/16", "le:s17/16>>0", "le:s12/16>>5", "le:s0/16", "le:s12/12", "le:f24/32>>0"]
)
def test_an_impossible_type_is_refused(text):
    with pytest.raises(ValueError, match="not a known type"):
        parse_type(text)
