"""Seeded properties: the fast parsers equal their plain twin; damage never gives a traceback."""

import contextlib
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recorder import comtrade
from recorder.comtrade.dat.ascii_read import parse_integers, parse_plain, parse_reals
from recorder.comtrade.errors import Log
from recorder.comtrade.transform.conversion import Changes, convert
from tests.comtrade.samples import CFG, CFG_1991, DAT, INF, binary, cff_bytes, errors, files, swap

WHOLE = st.one_of(st.integers(-99999, 99999), st.integers(-(10**15) + 1, 10**15 - 1))
FIELD = st.one_of(
    st.just(""), st.builds(format, WHOLE, st.sampled_from(["d", "+d", "07d", "9d", "<9d"]))
)
ODD_FIELD = st.one_of(FIELD, st.text("0123456789+-. eE,\r", max_size=5), st.just("1.5e3"))


def blocks(field, state):
    fields = (st.integers(0, 10**10).map(str), field, field, field, state, state)
    return st.lists(st.tuples(*fields).map(",".join).map(str.encode), min_size=1, max_size=4)


def assert_same_as_plain(table, rows):
    plain = parse_plain([row.strip() for row in rows], [0] * len(rows), 2, 2, Log(Path("x")))
    for name in ("numbers", "stamps", "raw", "missing", "status"):
        np.testing.assert_array_equal(getattr(table, name), getattr(plain, name), strict=True)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(blocks(FIELD, st.sampled_from("01")), st.sampled_from([b"\n", b"\r\n"]))
def test_fast_parsers_read_all_whole_numbers_as_the_plain_one_does(rows, end):
    assert_same_as_plain(parse_integers(end.join(rows) + end, 2, 2), rows)
    assert_same_as_plain(parse_reals(b"\n".join(rows) + b"\n", 2, 2), rows)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(blocks(ODD_FIELD, st.sampled_from(["0", "1", "0", "1", " 1", "2", ""])))
def test_fast_parsers_accept_nothing_that_the_plain_one_reads_otherwise(rows):
    for parse in (parse_integers, parse_reals):
        if (table := parse(b"\n".join(rows) + b"\n", 2, 2)) is not None:
            assert_same_as_plain(table, rows)


def damaged(data, chance):
    pieces = [
        b"",
        b",",
        b"\r\n",
        b"-",
        b"9" * 30,
        b"1E308",
        b"0",
        b"\0",
        b"\xff",
        b" ",
        b".",
        b"\x1a",
    ]
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(data) + 1)
        data = data[:at] + chance.choice(pieces) + data[at + chance.choice([0, 1, 1, 2, 9, 60]) :]
    return data


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "original",
    [
        cff_bytes(),
        cff_bytes(CFG_1991),
        cff_bytes(inf=INF),
        cff_bytes(swap(CFG, "1\n1000,4", "0\n0,4"), DAT),
        cff_bytes(swap(CFG, "ASCII", "FLOAT32"), binary(code="f")),
    ],
    ids=["ascii", "1991", "inf", "stamps", "float32"],
)
def test_a_damaged_record_is_read_or_refused_and_never_passes_if_refused(tmp_path, original):
    chance = random.Random(1)
    for _ in range(150):
        path = files(tmp_path, cff=damaged(original, chance))
        found = errors(path)
        try:
            comtrade.read(path).primary()
        except comtrade.ComtradeError:
            assert found, path.read_bytes()


@pytest.mark.filterwarnings("error")
def test_a_damaged_csv_is_converted_or_refused(tmp_path):
    chance, source = random.Random(1), tmp_path / "in.csv"
    for _ in range(150):
        source.write_bytes(damaged(b"time (s),IA (A),Trip\n0,1.5,0\n0.1,2,1\n0.2,-3,1\n", chance))
        with contextlib.suppress(comtrade.ComtradeError):
            convert(source, tmp_path / "out.cff", Changes())
            assert errors(tmp_path / "out.cff") == [], source.read_bytes()
