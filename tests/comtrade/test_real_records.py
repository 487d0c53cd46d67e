"""Records from real devices, against values that other readers confirmed."""

import csv

import numpy as np
import pytest

from recorder import comtrade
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
    assert config.start_ns == np.datetime64(expected["start"], "ns").astype(int)
    assert record.times_ns[-1] / 1e9 == pytest.approx(float(expected["duration_s"]), rel=1e-5)
    values = record.scaled(int(expected["check_channel"]) - 1)
    assert np.nanmin(values) == pytest.approx(float(expected["check_min"]), rel=1e-6)
    assert np.nanmax(values) == pytest.approx(float(expected["check_max"]), rel=1e-6)
    text = expected["path"].read_bytes().decode(expected["encoding"], "replace")
    assert config.station in text
    assert all(channel.name in text for channel in config.analog)
