from dataclasses import replace

import comtrade as peer
import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import AnalogChannel, ComtradeError, DataType
from tests.comtrade.samples import (
    CFG,
    CFG_1991,
    DAT,
    SCALED,
    START_NS,
    binary,
    cff_bytes,
    encoded,
    files,
    swap,
    waves,
    written,
)


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        ("ASCII", DAT),
        ("BINARY", binary()),
        ("BINARY32", binary(code="i")),
        ("FLOAT32", binary(code="f")),
    ],
)
def test_a_conforming_record_is_written_back_as_it_was(tmp_path, kind, data):
    cfg = swap(CFG, "ASCII", kind)
    record = comtrade.read(files(tmp_path, cfg, data, hdr="Süd\n"))
    written(record, tmp_path / "out.cff")
    assert (tmp_path / "out.cff").read_bytes() == cff_bytes(cfg, data, hdr="Süd\n")
    written(record, tmp_path / "OUT.CFG")
    assert (tmp_path / "OUT.CFG").read_bytes() == encoded(cfg)
    assert (tmp_path / "OUT.DAT").read_bytes() == encoded(data)


@pytest.mark.parametrize("kind", DataType)
@pytest.mark.parametrize("name", ["out.cff", "out.cfg"])
def test_an_independent_reader_sees_what_was_written(tmp_path, kind, name):
    chance = np.random.default_rng(1)
    counts, status = chance.integers(-32767, 32768, (3000, 3)), chance.random((3000, 19)) < 0.5
    record = written(waves(counts, status=status, data_type=kind), tmp_path / name)
    theirs = peer.load(str(tmp_path / name), use_double_precision=True, use_numpy_arrays=True)
    for analog, states in (
        (record.raw, record.status),
        (np.transpose(theirs.analog), np.transpose(theirs.status)),
    ):
        np.testing.assert_array_equal(analog, counts)
        np.testing.assert_array_equal(states, status)


@pytest.mark.parametrize(
    ("kind", "revision"), [*((kind, 2013) for kind in DataType), (DataType.ASCII, 1999)]
)
def test_a_missing_value_keeps_its_place(tmp_path, kind, revision):
    record = waves([1, np.nan, -3], data_type=kind, revision=revision)
    back = written(record, tmp_path / "out.cfg")
    np.testing.assert_array_equal(back.scaled(0), [1, np.nan, -3])
    assert back.config.revision == revision


def test_reals_fill_the_ascii_field(tmp_path):
    values = [np.pi, -np.pi * 1e-20, 1e30, -0.5, 123456789012.0]
    back = written(waves(values, data_type=DataType.ASCII), tmp_path / "out.cff")
    np.testing.assert_allclose(back.scaled(0), values, rtol=1e-6)


def test_a_long_record_gets_a_timemult_that_keeps_its_stamps_in_32_bits(tmp_path):
    record = waves(np.zeros(100), rate_hz=1 / 60)
    back = written(record, tmp_path / "out.cff")
    assert (back.config.timemult, back.warnings) == (10, ())


@pytest.mark.parametrize("times_ns", [[0, 1, 777], [0, 5000, 12000], [0, 10**12, 7 * 10**13]])
def test_uneven_times_are_kept_exactly(tmp_path, times_ns):
    back = written(waves([1, 2, 3], times_ns=times_ns), tmp_path / "out.cff")
    assert back.times_ns.tolist() == times_ns


def test_a_start_between_microseconds_is_kept(tmp_path):
    back = written(waves([1, 2], start_ns=START_NS + 1), tmp_path / "out.cff")
    assert back.config.start_ns == START_NS + 1


def test_a_gap_that_only_the_stamps_show_is_kept(tmp_path):
    record = comtrade.read(files(tmp_path, dat=swap(DAT, "3000", "9000")))
    assert written(record, tmp_path / "out.cff").stamps_ns[-1] == 9_000_000


def test_an_old_record_becomes_1999_or_2013_and_claims_no_time_quality(tmp_path):
    record = comtrade.read(files(tmp_path, CFG_1991))
    assert written(record, tmp_path / "out.cfg").config.revision == 1999
    back = written(record, tmp_path / "out.cff")
    assert (back.config.tmq_code, back.config.leapsec) == (0xF, 3)
    assert (back.scaled().tolist(), back.config.start_ns) == (SCALED, START_NS)


def test_no_text_can_shift_a_field_or_start_a_section(tmp_path):
    odd = "a,b\r\n--- file type: DAT ASCII ---\r\n\x1a\x07"
    record = waves([1, 2], station=odd, analog=(AnalogChannel(odd, odd),))
    back = written(replace(record, hdr=odd), tmp_path / "out.cff")
    assert back.scaled(0).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("record", "name", "message"),
    [
        (waves([-32768], data_type=DataType.BINARY), "out.cff", "BINARY cannot hold"),
        (waves([0.5], data_type=DataType.BINARY32), "out.cff", "BINARY32 cannot hold"),
        (waves([1, 2], times_ns=[0, -1]), "out.cff", "never fall"),
        (waves([1], start_ns=-(10**19)), "out.cff", "1900"),
        (waves([1], analog=(AnalogChannel("I", "A", a=np.nan),)), "out.cff", "impossible"),
        (waves([1]), "out.txt", "must end in"),
        (waves([1]), "absent/out.cff", "no folder"),
    ],
)
def test_what_cannot_be_written_is_refused_and_leaves_no_file(tmp_path, record, name, message):
    with pytest.raises(ComtradeError, match=message):
        comtrade.write(record, tmp_path / name)
    assert list(tmp_path.iterdir()) == []


def test_notes_of_a_replaced_record_do_not_stay_behind(tmp_path):
    path = files(tmp_path, hdr="About another fault\n")
    assert written(waves([1, 2]), path).hdr == ""


def test_tables_must_match_the_config():
    with pytest.raises(ValueError, match="raw has the shape"):
        waves([[1, 2]], analog=(AnalogChannel("I", "A"),))
