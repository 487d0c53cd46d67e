import csv
import zlib
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder import comtrade, pqdif
from recorder.comtrade import AnalogChannel, Rate
from tests.comtrade.samples import INF, SCALED, START_NS, STATUS, files, waves, written
from tests.needs import DATA, data
from tests.pqdif import meter

LISTING = DATA / "comtrade" / "EXPECTED.tsv"
REAL = csv.DictReader(LISTING.read_text().splitlines(), delimiter="\t") if LISTING.exists() else ()


def parsed(records, folder):
    pqdif.write(records, folder / "out.pqd")
    return meter.parsed((folder / "out.pqd").read_bytes())


def there_and_back(record, folder):
    pqdif.write(record, folder / "out.pqd")
    [back] = pqdif.read(folder / "out.pqd").records.values()
    assert back.warnings == ()
    return back


def assert_same(back, record):
    np.testing.assert_array_equal(back.scaled(), record.scaled())
    np.testing.assert_array_equal(back.status, record.status)
    np.testing.assert_array_equal(back.times_ns, record.times_ns)
    np.testing.assert_array_equal(back.stamps_ns, record.stamps_ns)
    for field in ("rates", "start_ns", "trigger_ns", "time_code", "frequency_hz", "data_type"):
        assert getattr(back.config, field) == getattr(record.config, field)


def test_a_written_file_has_every_required_tag(tmp_path):
    records = parsed(comtrade.read(files(tmp_path)), tmp_path)
    kinds = [kind for kind, _ in records]
    assert kinds == ["Container", "RecDataSource", "RecMonitorSettings", "RecObservation"]
    container, source, settings, observation = (members for _, members in records)
    definitions, instances = source["ChannelDefns"], observation["ChannelInstances"]
    required = [
        ([container], "VersionInfo FileName Creation"),
        ([source], "DataSourceTypeID NameDS ChannelDefns Effective"),
        (definitions, "PhaseID QuantityMeasuredID QuantityTypeID SeriesDefns"),
        (
            [each for channel in definitions for each in channel["SeriesDefns"]],
            "ValueTypeID QuantityUnitsID QuantityCharacteristicID StorageMethodID",
        ),
        ([settings], "Effective TimeInstalled UseCalibration UseTransducer ChannelSettingsArray"),
        (settings["ChannelSettingsArray"], "ChannelDefnIdx"),
        ([observation], "ObservationName TimeCreate TimeStart TriggerMethodID ChannelInstances"),
        (instances, "ChannelDefnIdx SeriesInstances"),
        ([instances[0]["SeriesInstances"][0]], "SeriesValues"),
        ([channel["SeriesInstances"][1] for channel in instances], "SeriesValues"),
        (
            [channel["SeriesInstances"][0] for channel in instances[1:]],
            "SeriesShareChannelIdx SeriesShareSeriesIdx",
        ),
    ]
    for collections, tags in required:
        assert collections
        assert all(set(tags.split()) <= set(each) for each in collections), tags


def test_the_standard_tags_hold_primary_values_in_plain_units(tmp_path):
    _, (_, source), (_, settings), (_, seen) = parsed(comtrade.read(files(tmp_path)), tmp_path)
    described = [
        (c["ChannelName"], c["PhaseID"], c["QuantityMeasuredID"], s["QuantityUnitsID"])
        for c in source["ChannelDefns"]
        for s in c["SeriesDefns"][1:]
    ]
    assert described == [("IA", 1, 2, 7), ("VA", 1, 1, 6), ("Trip", 0, 17, 0), ("Closed", 0, 17, 0)]
    methods = [series["StorageMethodID"] for series in source["ChannelDefns"][0]["SeriesDefns"]]
    assert methods == [4, 3]
    series = [channel["SeriesInstances"][1] for channel in seen["ChannelInstances"]]
    analog = [s["SeriesValues"] * s["SeriesScale"] + s["SeriesOffset"] for s in series[:2]]
    np.testing.assert_allclose(np.transpose(analog), np.multiply(SCALED, [600 / 5, 1000]))
    assert np.transpose([s["SeriesValues"] for s in series[2:]]).tolist() == STATUS
    assert seen["ChannelInstances"][0]["SeriesInstances"][0]["SeriesValues"].tolist() == [
        1,
        4,
        1e-3,
    ]
    assert seen["TimeStart"] == datetime(2024, 2, 3, 10, 20, 30)
    assert seen["TimeTriggered"] == datetime(2024, 2, 3, 10, 20, 30, 2000)
    assert (source["TimeZoneDS"], settings["NominalFrequency"]) == ("UTC+01:00", 50)
    ratio = settings["ChannelSettingsArray"][0]
    assert (ratio["XDSystemSideRatio"], ratio["XDMonitorSideRatio"]) == (600, 5)
    assert not settings["UseTransducer"]


@pytest.mark.parametrize(
    ("channel", "expected"),
    [
        (AnalogChannel("UL1L2", "kV"), (5, 1, "WAVEFORM", 6, "VAL", 1e3)),
        (AnalogChannel("x", "mA", phase="N"), (4, 2, "WAVEFORM", 7, "VAL", 1e-3)),
        (AnalogChannel("Q", "MVAr"), (0, 3, "WAVEFORM", 10, "VAL", 1e6)),
        (AnalogChannel("IC", "A RMS"), (3, 2, "PHASOR", 7, "VAL", 1)),
        (AnalogChannel("rms_min", "V", phase="BN"), (2, 1, "PHASOR", 6, "MIN", 1)),
        (AnalogChannel("x", "Hz", circuit="valuelog_samp"), (0, 0, "VALUELOG", 15, "VAL", 1)),
        (AnalogChannel("x", "furlong"), (0, 0, "WAVEFORM", 0, "VAL", 1)),
    ],
)
def test_phase_quantity_and_unit_come_from_the_cfg(tmp_path, channel, expected):
    record = waves([1, 2], analog=(channel,))
    _, (_, source), _, (_, seen) = parsed(record, tmp_path)
    [defined], [instance] = source["ChannelDefns"], seen["ChannelInstances"]
    assert expected == (
        *(defined[tag] for tag in ("PhaseID", "QuantityMeasuredID", "QuantityTypeID")),
        *(defined["SeriesDefns"][1][tag] for tag in ("QuantityUnitsID", "ValueTypeID")),
        instance["SeriesInstances"][1]["SeriesScale"],
    )
    assert there_and_back(record, tmp_path).config.analog == (channel,)


def test_a_record_comes_back_whole(tmp_path):
    record = comtrade.read(files(tmp_path, inf=INF, hdr="Tree on the line\n"))
    back = there_and_back(record, tmp_path)
    assert_same(back, record)
    assert (back.config, back.inf, back.hdr) == (record.config, record.inf, record.hdr)


@pytest.mark.parametrize("change", ["removed", "stale"])
def test_the_standard_tags_decide_where_the_private_one_cannot(tmp_path, change):
    parsed(comtrade.read(files(tmp_path)), tmp_path)
    content = (tmp_path / "out.pqd").read_bytes()
    at = content.rindex(meter.IDS["Signature"])
    body = zlib.decompress(content[at + 64 :])
    if change == "removed":
        body = body.replace(meter.IDS["Origin"], meter.IDS["Vendor"])
    else:
        body = body.replace(b"kV,0.01,", b"kV,0.02,")
    body = zlib.compress(body)
    head = content[: at + 36] + len(body).to_bytes(4, "little") + content[at + 40 : at + 64]
    (tmp_path / "out.pqd").write_bytes(head + body)
    [back] = pqdif.read(tmp_path / "out.pqd").records.values()
    np.testing.assert_allclose(back.scaled(), np.multiply(SCALED, [120, 1000]))
    assert [(c.name, c.unit) for c in back.config.analog] == [("IA", "A"), ("VA", "V")]
    assert (back.status.tolist(), back.config.rates) == (STATUS, (Rate(1000, 4),))
    assert (back.config.start_ns, back.config.time_code) == (START_NS, "+1")
    assert any("ignored" in warning for warning in back.warnings) == (change == "stale")


@given(st.data())
def test_any_samples_and_times_come_back(tmp_path_factory, draws):
    rows = draws.draw(st.integers(2, 12))
    number = st.floats(width=32, allow_infinity=False)
    counts = np.array(draws.draw(st.lists(number, min_size=rows, max_size=rows)), np.float32)
    steps = draws.draw(st.lists(st.integers(1, 10**10), min_size=rows, max_size=rows))
    hz = st.floats(0.01, 1e6)
    start_ns = draws.draw(st.integers(0, 2**62))
    timing = draws.draw(
        st.sampled_from(
            [
                {"times_ns": np.cumsum(steps) - steps[0]},
                {"rates": (Rate(draws.draw(hz), rows),)},
                {"rates": (Rate(draws.draw(hz), 1), Rate(draws.draw(hz), rows))},
            ]
        )
    )
    times = {"start_ns": start_ns, "trigger_ns": start_ns + steps[0]}
    record = waves(counts, status=(counts > 0)[:, None], **timing, **times)
    assert_same(there_and_back(record, tmp_path_factory.mktemp("back")), record)


def test_like_records_share_a_data_source(tmp_path):
    first = waves([1, 2])
    later = replace(first, config=replace(first.config, start_ns=START_NS + 10**6))
    records = parsed([first, later, waves([1, 2], station="South")], tmp_path)
    kinds = "".join(kind.removeprefix("Rec")[0] for kind, _ in records)
    assert kinds == "CDMOODMO"


def test_missing_values_and_doubtful_channels_are_warned_of(tmp_path):
    warnings = pqdif.write(
        waves([1, np.nan], analog=(AnalogChannel("x", "A"),)), tmp_path / "a.pqd"
    )
    assert ["--draft-map" in warnings[0], "NaN" in warnings[1]] == [True, True]


@pytest.mark.parametrize("name", [row["file"] for row in REAL] or ["EXPECTED.tsv"])
def test_records_of_real_devices_come_back(tmp_path, name):
    record = comtrade.read(data(f"comtrade/{name}"))
    back = there_and_back(record, tmp_path)
    assert_same(back, record)
    direct, after = written(record, tmp_path / "a.cff"), written(back, tmp_path / "b.cff")
    assert (after.config.analog, after.config.status) == (
        direct.config.analog,
        direct.config.status,
    )
