"""`run --pcap` and `convert` on captures, real and made up."""

import gzip
import subprocess
from datetime import UTC, datetime

import numpy as np
import pytest

from recorder.core.errors import RecorderError, UsageError
from recorder.offline.extract import extract
from tests import needs, site, wire
from tests.wire import Unit

FAULT = wire.three_phase(5, faults=[(2, 2.1, 2000)])
PICKUP = wire.first_rms_above(FAULT[:, 0], 80, 500_000)


def tshark_samples(capture, *more):
    """Return each sample's values, and the columns of any further fields."""
    fields = [f"-esv.{field}" for field in ("meas_value", *more)]
    options = ["-o", "sv.decode_data_as_phsmeas:TRUE", "-Y", "sv", "-Tfields", *fields]
    text = subprocess.check_output([needs.program("tshark"), "-r", capture, *options], text=True)
    values, *rest = zip(*(line.split("\t") for line in text.splitlines()), strict=True)
    return np.array(",".join(values).split(","), int).reshape(-1, 8), *rest


@pytest.mark.parametrize(
    ("name", "start"),
    [("clean", "2023-11-06 09:58:49.239750"), ("harmonics", "2023-11-06 09:52:29.994750")],
)
def test_real_merging_unit_gives_the_samples_that_tshark_decodes(tmp_path, name, start):
    capture = needs.data(f"sv/le80_50hz_abb_rex640_{name}.pcapng")
    [expected] = tshark_samples(capture)
    assert site.command("convert", capture, tmp_path / "whole.cff").returncode == 0
    config = site.write_config(
        tmp_path,
        sources={"bay1": site.sv("A1MU0101")},
        triggers={"dip": {"channels": "bay1.IA", "measure": "value", "below": "-600 A"}},
    )
    assert site.command("run", config, "--pcap", capture).returncode == 0
    paths = sorted(tmp_path.rglob("*.cff"))
    assert len(paths) == 2
    for record in map(site.Opened, paths):
        assert np.array_equal(record.counts, expected)
        assert str(record.file.start_timestamp) == start
        assert (record.file.frequency, record.file.cfg.sample_rates[0][0]) == (50, 4000)
        assert record.tmq_code == "F"
        assert record.status(
            "A1MU0101.local clock" if "whole" in record.path.name else "bay1.local clock"
        ).all()


def test_fault_becomes_a_record_with_true_codes(tmp_path):
    [record] = site.record(tmp_path, Unit().send(FAULT), timezone="Asia/Kathmandu").records
    assert (record.first, record.trigger) == (PICKUP - 4000, PICKUP)
    assert np.array_equal(record.counts, FAULT[PICKUP - 4000 : PICKUP + 8001])
    cfg = record.file.cfg
    assert (cfg._time_code, cfg._local_code, cfg._tmq_code, cfg._leap_second) == (
        "0",
        "+5h45",
        "0",
        "0",
    )
    assert (record.file.ft, record.inf["Trigger_Sample"]) == ("BINARY32", "4001")
    assert "capturing host" in record.inf["Time_Basis"]
    assert "trigger overcurrent, bay1.IA at 5" in record.file.hdr
    assert np.flatnonzero(record.status("overcurrent"))[0] == 4000
    assert (
        record.message["trigger"]
        == datetime.fromtimestamp(wire.T0 + PICKUP / 4000, UTC).isoformat()
    )
    assert record.message["bytes"] == record.path.stat().st_size
    assert [path.name for path in record.path.parent.iterdir()] == [record.path.name]


def test_lost_frames_are_markers_in_their_place_and_are_counted(tmp_path):
    packets = Unit(asdus=2).send(FAULT)
    del packets[4500:4503]
    outcome = site.record(tmp_path, packets)
    [record] = outcome.records
    lost = np.flatnonzero(np.isnan(record.counts).all(axis=1)) + record.first
    assert lost.tolist() == list(range(9000, 9006))
    assert record.inf["Gap_1"] == f"bay1,{9001 - record.first},{9006 - record.first}"
    assert (record.message["missing_samples"], outcome.status["sources"]["bay1"]["lost"]) == (6, 3)


@pytest.mark.parametrize(
    ("word", "channel", "fires"),
    [
        (0x0001, "bay1.IA invalid", False),
        (0x0042, "bay1.IA invalid", False),
        (0x0005, "bay1.IA invalid", True),
        (0x000B, "bay1.questionable", True),
        (0x0800, "bay1.test", True),
    ],
)
def test_flagged_values_are_recorded_as_sent_and_only_invalid_ones_do_not_count(
    tmp_path, word, channel, fires
):
    unit = Unit(quality={n: [word] + [0] * 7 for n in range(8000, 8400)})
    outcome = site.record(tmp_path, unit.send(FAULT), archive={})
    kinds = {record.message["kind"]: record for record in outcome.records}
    assert ("event" in kinds) == fires
    assert np.array_equal(kinds["archive"].counts, FAULT)
    assert np.flatnonzero(kinds["archive"].status(channel)).tolist() == list(range(8000, 8400))


def test_streams_share_a_file_in_the_order_configured_unless_their_rates_differ(tmp_path):
    units = [
        Unit("B", tags=wire.VLAN, asdus=2),
        Unit("A", tags=wire.HSR),
        Unit("LONG ID", 12800, 8, trailer=wire.PRP),
    ]
    fast = wire.three_phase(5, 12800)
    packets = wire.merged(
        units[0].send(FAULT), units[1].send(FAULT[700:] // 100, 700, 3 * 10**6), units[2].send(fast)
    )
    sources = {"fast": site.sv("LONG ID"), "a": site.sv("A"), "b": site.sv("B")}
    first, second = site.record(tmp_path, packets, sources=sources).records
    assert np.array_equal(
        second.counts, np.hstack([FAULT // 100, FAULT])[PICKUP - 4000 : PICKUP + 8001]
    )
    assert np.array_equal(first.counts, fast[first.first :][: 38400 + (PICKUP % 5 == 0)])
    assert (first.message["id"], first.message["trigger"]) == (
        second.message["id"],
        second.message["trigger"],
    )


def test_simulated_frames_are_a_stream_of_their_own(tmp_path):
    packets = wire.merged(Unit(simulated=True).send(FAULT), Unit().send(wire.three_phase(5)))
    assert site.record(tmp_path, packets).records == []
    [record] = site.record(tmp_path, packets, sources={"bay1": site.sv(simulated=True)}).records
    assert (record.inf["Simulated"], record.message["simulated"]) == ("yes", True)


def test_two_streams_with_one_sv_id_are_not_mixed(tmp_path):
    packets = wire.merged(Unit().send(FAULT), Unit(appid=0x4001).send(FAULT // 7, 123, -30 * 10**6))
    outcome = site.record(
        tmp_path, packets, sources={"bay1": site.sv(appid="0x4000"), "any": site.sv()}, archive={}
    )
    whole = {
        r.message["sources"][0]: r.counts for r in outcome.records if r.message["kind"] == "archive"
    }
    assert np.array_equal(whole["bay1"], FAULT)
    assert np.array_equal(whole["any"], FAULT)
    assert "choose with `appid`" in outcome.status["alarms"][0]


def test_other_dataset_takes_its_channels_from_the_configuration(tmp_path):
    channels = [
        {"name": "IA", "unit": "A", "phase": "A", "ratio": "1200/5"},
        {"name": "Ub", "unit": "kV", "scale": 0.5, "ratio": "110 kV/100 V", "values": "secondary"},
    ]
    [record] = site.record(
        tmp_path, Unit().send(FAULT[:, :2]), sources={"bay1": site.sv(channels=channels)}
    ).records
    described = [
        (c.name, c.ph, c.uu, c.a, c.primary, c.secondary, c.pors)
        for c in record.file.cfg.analog_channels
    ]
    assert described == [
        ("bay1.IA", "A", "A", 0.001, 1200, 5, "P"),
        ("bay1.Ub", "", "kV", 0.5, 110000, 100, "S"),
    ]
    assert record.trigger == PICKUP


def test_float_values_without_quality_words(tmp_path):
    unit, amps = Unit(), (FAULT[:, :1] / 1000).astype(">f4")
    packets = [
        (t, unit.frame([unit.asdu(n % 4000, amps[n].tobytes())]))
        for n, (t, _) in enumerate(unit.send(FAULT))
    ]
    source = site.sv(format="float32", quality=False, channels=[{"name": "IA", "unit": "A"}])
    [record] = site.record(tmp_path, packets, sources={"bay1": source}).records
    assert np.array_equal(record.file.analog[0], amps[PICKUP - 4000 : PICKUP + 8001, 0])


def test_dataset_that_changes_size_is_kept_as_bare_counts_with_an_alarm(tmp_path):
    packets = Unit().send(FAULT[:6000]) + Unit(conf_rev=2).send(FAULT[6000:, :3], 6000)
    outcome = site.record(tmp_path, packets, archive={})
    before, after = outcome.records
    assert np.array_equal(before.counts, FAULT[:6000])
    assert np.array_equal(after.counts, FAULT[6000:, :3])
    assert after.file.analog_channel_ids == ["bay1.CH1", "bay1.CH2", "bay1.CH3"]
    assert any('no channel matches "*.I[ABC]"' in alarm for alarm in outcome.status["alarms"])


def test_stream_that_stops_and_returns_is_logged_and_recorded_again(tmp_path, caplog):
    caplog.set_level("INFO")
    packets = wire.merged(
        Unit().send(FAULT[:5000]), Unit().send(FAULT, 20000), Unit("B").send(wire.three_phase(10))
    )
    [record] = site.record(
        tmp_path, packets, sources={"bay1": site.sv(), "b": site.sv("B")}
    ).records
    assert record.trigger == 20000 + PICKUP
    assert record.message["missing_samples"] == 0
    assert 'bay1: stream "MU01" has stopped' in caplog.text
    assert "bay1: taken up again after 3.750 s" in caplog.text


def test_junk_is_counted_and_a_cut_off_capture_gives_what_it_holds(tmp_path):
    packets = Unit().send(FAULT[:12000])
    junk = [
        packets[0][1][:40],
        packets[0][1][:22] + bytes(90),
        bytes(12) + b"\x88\xf7" + bytes(44),
        b"",
    ]
    packets[100:100] = [(packets[100][0], frame) for frame in junk]
    packets.insert(9000, ((wire.T0 + 10**8) * 10**9, junk[2]))
    capture = tmp_path / "cut.pcap.gz"
    capture.write_bytes(gzip.compress(wire.pcapng(packets)[:-20], 1))
    result = site.command("run", site.write_config(tmp_path), "--pcap", capture)
    assert (result.returncode, result.stdout) == (0, "")
    assert "cut off in the middle of a packet" in result.stderr
    assert "foreign 3, malformed 2" in result.stderr
    [record] = map(site.Opened, tmp_path.rglob("*.cff"))
    assert np.array_equal(record.counts, FAULT[PICKUP - 4000 : 11999])
    assert "cut short: the input ended" in record.file.hdr


def test_stream_that_is_not_heard_lists_those_that_are(tmp_path):
    packets = wire.merged(Unit("0401").send(FAULT[:80]), Unit(simulated=True).send(FAULT[:80]))
    [alarm] = site.record(tmp_path, packets).status["alarms"]
    assert alarm.endswith(
        'there: "0401" (APPID 0x4000), "MU01" (APPID 0x4000, which needs `simulated: true`).'
    )


@pytest.mark.parametrize(
    ("content", "said"),
    [(None, "No such file"), (b"", "not a capture"), (b"station: x\n" * 9, "not a capture")],
)
def test_file_that_is_no_capture_gets_one_message(tmp_path, content, said):
    if content is not None:
        (tmp_path / "x.pcap").write_bytes(content)
    result = site.command("run", site.write_config(tmp_path), "--pcap", tmp_path / "x.pcap")
    assert result.returncode == 1
    assert said in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr


def test_duration_counts_the_captures_time(tmp_path):
    (tmp_path / "x.pcap").write_bytes(wire.pcap(Unit().send(FAULT)))
    [record] = site.run(site.write_config(tmp_path), tmp_path / "x.pcap", 3 * 10**9).records
    assert record.message["cut_short"] == "the recorder was stopped"
    assert record.first + len(record.counts) == pytest.approx(12500, abs=600)


def converted(folder, packets, **options):
    (folder / "in.pcap").write_bytes(wire.pcap(packets))
    return [
        site.Opened(path) for path in extract(folder / "in.pcap", folder / "out.cff", **options)
    ]


def test_convert_aligns_streams_that_start_late_pause_and_end_early(tmp_path):
    packets = wire.merged(
        Unit("A").send(FAULT[:6000]),
        Unit("A").send(FAULT[16000:], 16000),
        Unit("B").send(FAULT[9000:17000], 9000),
    )
    [record] = converted(tmp_path, packets)
    expected = np.hstack([FAULT, FAULT]).astype(float)
    expected[6000:16000, :8] = expected[:9000, 8:] = expected[17000:, 8:] = np.nan
    assert np.array_equal(record.counts, expected, equal_nan=True)
    assert record.path == tmp_path / "out.cff"


def test_convert_gives_a_folder_for_other_rates_and_long_outages(tmp_path):
    sixty = wire.three_phase(0.5, 4800, 60)
    packets = wire.merged(
        Unit("../A").send(FAULT[:5000]),
        Unit("../A").send(FAULT[:5000], 4000 * 3600),
        Unit("B", 4800).send(sixty),
    )
    records = converted(tmp_path, packets)
    assert {record.path.parent for record in records} == {tmp_path / "out"}
    assert sorted((r.file.frequency, len(r.counts)) for r in records) == [
        (50, 5000),
        (50, 5000),
        (60, 2400),
    ]
    with pytest.raises(RecorderError, match="--force"):
        converted(tmp_path, packets)


def test_convert_asks_for_what_the_capture_does_not_tell(tmp_path):
    packets = Unit(rate=4800).send(np.zeros((20, 8), int))
    with pytest.raises(UsageError, match="--sv-rate"):
        converted(tmp_path, packets)
    with pytest.raises(UsageError, match="--frequency"):
        converted(tmp_path, packets, sv_rate_hz=4800)
    result = site.command(
        "convert", tmp_path / "in.pcap", tmp_path / "out.cff", "--sv-rate", 4800, "--frequency", 60
    )
    assert result.returncode == 0
    assert site.Opened(tmp_path / "out.cff").file.cfg.sample_rates == [[4800, 20]]


def test_two_units_with_one_sv_id_and_appid_raise_an_alarm(tmp_path):
    other = [(t + 9000, f[:11] + b"\x02" + f[12:]) for t, f in Unit().send(FAULT)]
    outcome = site.record(tmp_path, wire.merged(Unit().send(wire.three_phase(5)), other))
    assert outcome.records == []
    assert (
        "02:00:00:00:00:01 is recorded and 02:00:00:00:00:02 is not" in outcome.status["alarms"][0]
    )
