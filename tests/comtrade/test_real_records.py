"""Records from real devices, against values that other readers confirmed."""

import csv

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade.transform.conversion import Changes, convert
from tests.comtrade.samples import errors, written
from tests.needs import DATA, data

LISTING = DATA / "comtrade" / "EXPECTED.tsv"
ROWS = (
    list(csv.DictReader(LISTING.read_text().splitlines(), delimiter="\t"))
    if LISTING.exists()
    else []
)


@pytest.fixture(params=ROWS or [{"file": "EXPECTED.tsv"}], ids=lambda row: row["file"][:40])
def expected(request):
    return {**request.param, "path": data(f"comtrade/{request.param['file']}")}


def test_record_gives_its_listed_values(expected):
    record = comtrade.read(expected["path"])
    config = record.config
    assert (config.revision, config.data_type) == (int(expected["revision"]), expected["type"])
    assert record.raw.shape == (int(expected["samples"]), int(expected["analog"]))
    assert record.status.shape == (int(expected["samples"]), int(expected["status"]))
    assert config.start_ns == np.datetime64(expected["start"], "ns").astype(np.int64)
    assert record.times_ns[-1] / 1e9 == pytest.approx(float(expected["duration_s"]), rel=1e-5)
    values = record.scaled(int(expected["check_channel"]) - 1)
    assert np.nanmin(values) == pytest.approx(float(expected["check_min"]), rel=1e-6)
    assert np.nanmax(values) == pytest.approx(float(expected["check_max"]), rel=1e-6)
    text = expected["path"].read_bytes().decode(expected["encoding"], "replace")
    assert config.station in text
    assert all(channel.name in text for channel in config.analog)


def test_record_is_written_again_so_that_it_conforms_and_keeps_its_values(expected, tmp_path):
    record = comtrade.read(expected["path"])
    back = written(record, tmp_path / "out.cff")
    np.testing.assert_array_equal(back.scaled(), record.scaled())
    np.testing.assert_array_equal(back.status, record.status)
    np.testing.assert_array_equal(back.times_ns, record.times_ns)


def test_separate_files_come_back_from_a_cff_byte_for_byte(expected, tmp_path):
    convert(expected["path"], tmp_path / "first.cfg", Changes())
    convert(tmp_path / "first.cfg", tmp_path / "single.cff", Changes())
    files, _ = convert(tmp_path / "single.cff", tmp_path / "back.cfg", Changes())
    stem = (
        expected["path"].with_suffix("")
        if expected["path"].suffix != ".cff"
        else tmp_path / "first"
    )
    originals = {f.suffix.lower(): f.read_bytes() for f in stem.parent.glob(f"{stem.name}.*")}
    originals.pop(".cff", None)
    assert {file.suffix: file.read_bytes() for file in files} == originals


def test_record_resampled_for_an_old_test_set_conforms_and_keeps_its_length(expected, tmp_path):
    rate_hz = max(1000, 10 / float(expected["duration_s"]))
    convert(expected["path"], tmp_path / "out.cfg", Changes(revision=1999, rate_hz=rate_hz))
    assert errors(tmp_path / "out.cfg") == []
    seconds = comtrade.read(tmp_path / "out.cfg").times_ns[-1] / 1e9
    assert seconds == pytest.approx(float(expected["duration_s"]), abs=1.01 / rate_hz)
