"""A real meter's file, against the figures that are listed with it."""

import csv
from datetime import datetime
from uuid import UUID

import comtrade as peer
import numpy as np
import pytest

from recorder import comtrade, pqdif
from recorder.pqdif import ids
from tests.comtrade.command import run
from tests.needs import data
from tests.pqdif import meter


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("real")
    status, _, err = run("convert", data("pqdif/secha_example.pqd"), folder)
    assert (status, "skipped" in err) == (0, False)
    return folder


def test_the_listed_waveform(converted):
    path = converted / "w_secha_example19990601T132412_0.cfg"
    other = peer.load(str(path), use_double_precision=True)
    assert (other.analog_channel_ids[0], other.total_samples) == ("Waveform VAB", 1536)
    assert other.start_timestamp == datetime(1999, 6, 1, 13, 24, 12)
    assert other.trigger_timestamp == datetime(1999, 6, 1, 13, 24, 12, 17512)
    assert other.time[1] == pytest.approx(6.510417e-05)
    assert (min(other.analog[0]), max(other.analog[0])) == pytest.approx(
        (-49565.935, 50672.855), abs=1e-3
    )
    record = comtrade.read(path)
    assert record.raw[:3, 0].tolist() == [-13002, -10562, -15945]
    assert (record.config.analog[0].a, record.config.frequency_hz) == (1.5835762023925781, 60)


def test_every_record_conforms_and_another_reader_finds_every_value(converted):
    paths = sorted(converted.glob("*.cfg"))
    assert [finding for path in paths for finding in comtrade.validate(path)] == []
    found = [
        list(channel)
        for path in paths
        for channel in peer.load(str(path), use_double_precision=True).analog
    ]
    stored = [
        (series["SeriesValues"] * series["SeriesScale"] + series["SeriesOffset"]).tolist()
        for _, members in meter.parsed(data("pqdif/secha_example.pqd").read_bytes())
        for channel in members.get("ChannelInstances", ())
        for series in channel["SeriesInstances"][1:]
    ]
    assert len(found) == 120 + 3 * (162 + 30)
    assert sorted(found) == sorted(stored)


def test_the_records_go_back_into_one_file(tmp_path):
    records = pqdif.read(data("pqdif/secha_example.pqd")).records.values()
    pqdif.write(records, tmp_path / "again.pqd")
    for back, record in zip(
        pqdif.read(tmp_path / "again.pqd").records.values(), records, strict=True
    ):
        np.testing.assert_array_equal(back.scaled(), record.scaled())
    kinds = {
        (channel["QuantityTypeID"], channel["SeriesDefns"][1]["ValueTypeID"])
        for _, members in meter.parsed((tmp_path / "again.pqd").read_bytes())
        for channel in members.get("ChannelDefns", ())
    }
    traces = {(kind, each) for kind in ("PHASOR", "VALUELOG") for each in ("MIN", "MAX", "AVG")}
    assert kinds == {("WAVEFORM", "VAL"), *traces}


def test_the_published_identifiers_are_all_known():
    listing = data("../facts/pqdif-ids.tsv").read_text().splitlines()
    tables = {
        "record": [tag.value for tag in ids.Tag],
        "tag": [tag.value for tag in ids.Tag],
        "quantity_type": ids.QUANTITY_TYPES.values(),
        "value_type": ids.VALUE_TYPES.values(),
        "characteristic": ids.CHARACTERISTICS.values(),
    }
    rows = [row for row in csv.DictReader(listing, delimiter="\t") if row["group"] in tables]
    assert [r["name"] for r in rows if UUID(r["value"]).bytes_le not in tables[r["group"]]] == []
