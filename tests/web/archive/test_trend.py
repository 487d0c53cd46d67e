"""The reduction of archived channels to a trend."""

from dataclasses import replace

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import DataType
from recorder.comtrade.head import read_head
from recorder.storage.export import ArchiveFile
from recorder.timing.scale import installed_time_scale
from recorder.web.archive.trend import Trend, channels_of
from tests.web import served
from tests.web.served import AMPS, MARKUP, RATE, START_NS, VOLTS

START = START_NS / 10**9


def trend(folder, starts_s, span_s, names, as_rms=True, pixels=100):
    """Each file has 20 s with a fault, a spike at 7 s, and one sample lost at 12 s."""
    record, scale = served.feeder(20, fault_amps=2000), installed_time_scale()
    record.raw[7 * RATE, 1], record.missing[12 * RATE] = 900_000, True
    config = replace(record.config, data_type=DataType.BINARY32)
    comtrade.write(replace(record, config=config), path := folder / "archived.cff")
    head, first_ns = read_head(path), scale.from_unix(START_NS)
    files = [
        ArchiveFile(
            "bay", path, head.data_offset, head.config, first_ns + s * 10**9, 20 * 10**9, False
        )
        for s in starts_s
    ]
    channels = {name: channels_of(head.config)[name] for name in names}
    reduced = Trend(files, channels, scale, tuple(START + s for s in span_s), pixels, as_rms)
    list(reduced.read())
    return {c["name"]: c for panel in reduced.as_json()["panels"] for c in panel["channels"]}


def test_a_day_keeps_a_fault_a_sag_and_every_gap(tmp_path):
    found = trend(tmp_path, [0, 20, 50_000], (-1000, 85_400), ["IA", "VA", MARKUP], pixels=4000)
    known = {n: [v for v in c["min"] + c["max"] if v is not None] for n, c in found.items()}
    assert max(known["IA"]) == pytest.approx(2000, rel=1e-3)
    assert (min(known["VA"]), max(known["VA"])) == pytest.approx((VOLTS / 2, VOLTS), rel=1e-3)
    assert set(known[MARKUP]) == {0, 1}
    gaps = np.array(found[MARKUP]["gaps"]) - START
    assert gaps == pytest.approx(np.array([[-1000, 0], [40, 50_000], [50_020, 85_400]]), abs=1e-3)
    assert found["IA"]["max"].count(None) == 3


def test_files_join_without_a_gap_and_one_lost_sample_is_one(tmp_path):
    found = trend(tmp_path, [0, 20], (10, 30), ["IB", "IC"])
    assert np.array(found["IC"]["gaps"]) - START == pytest.approx(np.array([[12, 12.02]]), abs=1e-3)
    assert found["IC"]["min"] == pytest.approx([AMPS] * 100, rel=1e-3)


def test_samples_keep_a_spike(tmp_path):
    assert max(trend(tmp_path, [0], (1, 11), ["IB"], as_rms=False)["IB"]["max"]) == 9000
