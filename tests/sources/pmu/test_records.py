"""What becomes of PMU streams in a capture: the records, and what is said of bad input."""

import logging
import random
import re
from datetime import datetime

import numpy as np
import pytest

from recorder.core.errors import RecorderError
from recorder.offline.extract import extract
from tests import needs, pmu_site, site, wire
from tests.pmu_site import archive, convert, leapsec, numbers, values
from tests.pmu_wire import NEW_YEAR_2017, Pmu, Reading, Station, ip, paced, segments, udp

FIGURE = r"\s*(-?\d+\.\d+)"
STAT_BITS = "TRG1 TRG2 TRG3 TRG4 UNLK1 UNLK2 SEC1 SEC2 SEC3 SEC4 CFGCH PMUTR SORT SYNC PMUERR DTVLD"


def warnings(caplog):
    return [each.getMessage() for each in caplog.records if each.levelno >= logging.WARNING]


def assert_equals_tshark(record, capture):
    """Compare every value, time and digital word. Return the rows for which tshark has no frame."""
    frames, file = pmu_site.dissected(capture), record.file
    channels, rate = file.cfg.analog_channels, file.cfg.sample_rates[0][0]
    table, status = np.array(file.analog).T, np.array(file.status).T
    sent = [n for n, channel in enumerate(channels) if not channel.name.endswith("_rect")]
    rectangular = table[:, len(sent) :]
    empty = set(range(file.total_samples))
    for frame in frames:
        second = re.search(r"SOC time stamp: (.*)\.0+ UTC", frame)[1]
        elapsed = datetime.strptime(second, "%b %d, %Y %H:%M:%S") - file.start_timestamp
        fraction_ms = float(re.search(r"Fraction of second: ([\d.]+)", frame)[1])
        row = (elapsed.total_seconds() + fraction_ms / 1000) * rate
        assert row == pytest.approx(round(row), abs=0.001)
        empty.remove(row := round(row))
        pattern = (
            rf'Phasor #\d+: ".*",{FIGURE}[VA] ∠{FIGURE}°|actual frequency:{FIGURE}'
            rf"|Actual frequency value:\s*([\d.]+)|change of frequency:\s*(-?[\d.]+)"
            rf'|Analog value #\d+: ".*",\s*(-?[\d.]+)'
        )
        figures = [float(x) for match in re.findall(pattern, frame) for x in match if x]
        # tshark prints three decimals, and a magnitude that is worked out is a 32-bit float.
        np.testing.assert_allclose(table[row, sent], figures, rtol=1e-7, atol=0.00051)
        if rectangular.size:
            pairs = np.array(re.findall(rf"alt{FIGURE}\+j{FIGURE}", frame), float).ravel()
            np.testing.assert_allclose(rectangular[row], pairs, rtol=0, atol=0.00051)
        words = [int(x, 16) for x in re.findall(r"Digital status word #\d+: (\w+)", frame)]
        ours = status[row].reshape(-1, 16) @ 2 ** np.arange(16)
        assert ours[len(ours) - len(words) :].tolist() == words
        assert (ours[1] >> 11 & 1) == ("Trigger detected: No trigger" not in frame)
    markers = [pmu_site.MISSING_FLOAT * channel.a for channel in channels]
    assert all(np.allclose(table[row], markers) for row in empty)
    return sorted(empty)


@pytest.mark.parametrize(
    ("name", "idcode", "missing"),
    [("1PMU_TCP", 241, []), ("1PMU_UDP", 60, []), ("4in1PMU_TCP", 60, list(range(794, 971)))],
)
def test_real_captures_give_the_values_that_tshark_decodes(tmp_path, name, idcode, missing):
    capture = needs.data(f"pmu/C37.118_{name}.pcap")
    assert site.command("convert", capture, tmp_path / "out.cff").returncode == 0
    converted = site.Opened(tmp_path / "out.cff")
    assert assert_equals_tshark(converted, capture) == missing
    assert (converted.tmq_code, leapsec(converted)) == ("0", 0)

    settings = {"triggers": {}, "archive": {"sources": ["pmu1"], "every": "1 h"}}
    config = site.write_config(tmp_path, sources={"pmu1": pmu_site.source(idcode)}, **settings)
    outcome = site.run(config, capture)
    [archived] = outcome.records
    assert np.array_equal(archived.file.analog, converted.file.analog)
    assert archived.message["missing_samples"] == len(missing)
    assert outcome.status["sources"]["pmu1"]["lost"] == len(missing)


@pytest.mark.parametrize(("cfg", "form"), [(2, 0), (2, 1), (2, 14), (2, 15), (3, 1), (3, 15)])
def test_tshark_agrees_on_formats_that_the_real_captures_lack(tmp_path, cfg, form):
    pmu = Pmu(stations=[Station(form=form, analog_scale=1)])
    readings = [
        Reading(((60_000 + 900 * n, 17 * n - 170), (99, 12)), 49.5 + n / 8, n - 3, digital=n * 999)
        for n in range(20)
    ]
    frames = [pmu.cfg2()] if cfg == 2 else pmu.cfg3()
    frames += [pmu.data(n, reading) for n, reading in enumerate(readings)]
    [record] = convert(tmp_path, pmu.packets(frames))
    assert assert_equals_tshark(record, tmp_path / "pmu.pcap") == []
    assert record.file.ft == ("BINARY32" if form == 1 else "FLOAT32")


def test_the_layout_is_that_of_annex_h(tmp_path):
    stations = [Station("North", phasors=("VA",)), Station("South", 2, 0, ("IB",), (), ())]
    pmu = Pmu(stations=stations)
    frames = [pmu.data(n, Reading(digital=1), Reading(stat=0x0805), flags=0x25) for n in range(9)]
    [record] = convert(tmp_path, pmu.packets([pmu.cfg2(), *frames]))
    assert [(c.name, c.ph, c.uu) for c in record.file.cfg.analog_channels] == [
        *(("North:VA", "Am", "V"), ("North:VA", "Aa", "deg"), ("North:Frequency", "F", "Hz")),
        *(("North:df/dt", "df", "Hz/s"), ("North:count", "", "NONE")),
        *(("South:IB", "Bm", "A"), ("South:IB", "Ba", "deg"), ("South:Frequency", "F", "Hz")),
        ("South:df/dt", "df", "Hz/s"),
        *(("South:IB_rect", "Br", "A"), ("South:IB_rect", "Bi", "A")),
    ]
    names = record.file.status_channel_ids
    assert names[3:9] == ["TQ_CNT3", "TQ_LSPND", "TQ_LSOCC", "TQ_LSDIR", "TQ_RSV", "RESV1"]
    assert names[16:48] == [f"{s}_{bit}" for s in ("North", "South") for bit in STAT_BITS.split()]
    assert names[48:51] == ["North:trip", "North:closed", "North:spare2(UNUSED)"]
    assert [channel.y for channel in record.file.cfg.status_channels[48:50]] == [0, 1]
    assert [name for name in names if record.status(name).all()] == [
        *("TQ_CNT0", "TQ_CNT2", "TQ_LSOCC"),
        *("South_TRG1", "South_TRG3", "South_PMUTR", "North:trip"),
    ]


def test_cfg3_factors_apply_to_counts_and_rectangular_parts_can_be_left_out(tmp_path):
    pmu = Pmu(stations=[Station(form=0, scale=2.5, turn_rad=np.pi / 6, analog_scale=-2)])
    frames = [pmu.data(n, Reading(((50_000, 90),))) for n in range(30)]
    packets = pmu.packets([*pmu.cfg3(4), *frames[:15], pmu.cfg2(), *frames[15:]])
    [record] = archive(tmp_path, packets, keep_rectangular=False).records
    assert values(record, "Yard:VA", "m") == pytest.approx(50_000)
    assert values(record, "Yard:VA", "a") == pytest.approx(60, abs=1e-4)
    assert numbers(record) == list(range(0, -60, -2))
    assert record.file.analog_count == 9


@pytest.mark.parametrize(
    ("flags", "stat", "code"),
    [
        *((0, 0, "0"), (5, 0, "5"), (0xF, 0, "F"), (0xD, 0, "F"), (0, 0x0080, "0")),
        *((0, 0x2000, "F"), (0, 0x2100, "6"), (9, 0x2100, "9"), (0, 0x1000, "F")),
        *((0, 0x00C0, "5"), (0, 0x0140, "7"), (0, 0x01C0, "F"), (8, 0x0140, "8"), (2, 0x0080, "4")),
        *((0, 0x0010, "F"), (0, 0x0130, "6"), (6, 0x0020, "F"), (0, 0x1040, "F"), (0, 0x2040, "3")),
    ],
)
def test_tmq_code_is_the_worst_that_the_frames_state(tmp_path, flags, stat, code):
    pmu = Pmu(stations=[Station("Other"), Station()])
    frames = [pmu.data(n) for n in range(40)]
    frames[25] = pmu.data(25, Reading(), Reading(stat=stat), flags=flags)
    [record] = convert(tmp_path, pmu.packets([pmu.cfg2(), *frames]))
    assert record.tmq_code == code


@pytest.mark.parametrize(
    ("style", "midnight", "code"),
    [
        *(("c37.118", NEW_YEAR_2017, 1), ("ntp", NEW_YEAR_2017, 1)),
        *((style, 1_656_633_600, 1) for style in ("c37.118", "ntp")),  # July 2022 had none
        ("deleted", 1_656_633_600, 2),
        ("deleted", 4_102_444_800, 2),  # 2100, past any table
    ],
)
def test_records_across_a_leap_second_keep_every_frame(tmp_path, style, midnight, code):
    pmu = Pmu(second=midnight)
    packets = pmu.packets([pmu.cfg2(), *pmu.across_leap(style)], delay_s=-3)
    [whole] = convert(tmp_path, packets)
    assert (numbers(whole), leapsec(whole), whole.tmq_code) == (list(range(-150, 200)), code, "0")

    outcome = site.record(
        tmp_path,
        packets,
        sources={"pmu1": pmu_site.source()},
        triggers={"late": {"channels": "pmu1.count", "above": 74.5}},
        record={"pre": "4 s", "post": "1 s"},
        archive={"sources": ["pmu1"], "every": "1 min"},
    )
    before, after, event = sorted(outcome.records, key=lambda record: record.path)
    assert (numbers(event), leapsec(event)) == (list(range(-125, 126)), code)
    assert f"{event.file.start_timestamp:%T.%f}" == "23:59:57.500000"
    assert f"{event.file.trigger_timestamp:%T.%f}" == f"00:00:0{0 if code == 1 else 2}.500000"
    first_of_day = 50 if code == 1 else -50
    assert numbers(before) == list(range(-150, first_of_day))
    assert numbers(after) == list(range(first_of_day, 200))
    assert f"{after.file.start_timestamp:%T.%f}" == "00:00:00.000000"


def test_a_flag_from_a_leap_second_that_is_over_does_not_mark_the_record(tmp_path):
    pmu = Pmu(second=NEW_YEAR_2017 + 3600)
    frames = [pmu.data(n, flags=0x20) for n in range(20)]
    [record] = convert(tmp_path, pmu.packets([pmu.cfg2(), *frames]))
    assert leapsec(record) == 0


@pytest.mark.parametrize("seconds", [5, 90])
def test_a_pmu_slower_than_a_frame_a_second_is_not_silent(tmp_path, caplog, seconds):
    pmu = Pmu(rate=-seconds, second=1_700_002_800)
    frames = [None if n == 6 and seconds == 5 else pmu.data(n) for n in range(12)]
    ticking = [(pmu.second * wire.SECOND + n * wire.SECOND, bytes(60)) for n in range(11 * seconds)]
    packets = wire.merged(pmu.packets([pmu.cfg2(), *frames], first=-1), ticking)
    for [record] in (archive(tmp_path, packets).records, convert(tmp_path, packets)):
        assert numbers(record) == [frame and n for n, frame in enumerate(frames)]
        assert record.file.cfg.sample_rates[0][0] == pytest.approx(1 / seconds)
    assert warnings(caplog) == []


@pytest.mark.parametrize("size", [7, 100, 1460])
def test_tcp_segments_are_put_together_whatever_befell_them(tmp_path, size):
    pmu, chance = Pmu(), random.Random(size)
    packets = segments(pmu.cfg2() + b"".join(map(pmu.data, range(200))), size, 2**32 - 3000)
    for _ in range(5):
        at = chance.randrange(1, len(packets) - 2)
        packets[at : at + 2] = packets[at + 1], packets[at], packets[at + 1]
    [record] = convert(tmp_path, paced(packets, 10_000))
    assert numbers(record) == list(range(200))


def test_a_segment_missing_from_the_capture_costs_only_its_frames(tmp_path):
    pmu = Pmu()
    size = len(pmu.data(0))
    packets = segments(b"".join(map(pmu.data, range(100))), 2 * size, 5000 + len(pmu.cfg2()))
    del packets[40]
    [record] = convert(tmp_path, paced([*segments(pmu.cfg2(), 999, 5000), *packets]))
    assert numbers(record) == [None if n in (80, 81) else n for n in range(100)]


def test_damage_is_skipped_counted_and_reported_once(tmp_path, caplog):
    pmu = Pmu()
    frames = [pmu.data(n) for n in range(300)]
    frames[50] = frames[50][:20] + b"\xff" + frames[50][21:]
    frames[120] = b"\xaa\x01\xff\xff rubbish" + frames[120]
    frames[200] = frames[200][:30]
    outcome = archive(tmp_path, paced(segments(pmu.cfg2() + b"".join(frames), 150), 40_000_000))
    assert numbers(outcome.records[0]) == [None if n in (50, 200) else n for n in range(300)]
    counts = outcome.status["sources"]["pmu1"]
    assert (counts["frames"], counts["lost"], counts["damaged"]) == (298, 2, 3)
    assert counts["skipped_bytes"] == len(frames[0]) + 12 + 30
    [message] = warnings(caplog)
    assert "damaged" in message


@pytest.mark.parametrize("years", [-40, 20])
@pytest.mark.parametrize("wild", [0, 100, 199])
def test_a_frame_stamped_years_away_makes_no_huge_file(tmp_path, caplog, years, wild):
    pmu = Pmu()
    frames = [pmu.data(n, shift=years * 31_536_000 * (n == wild)) for n in range(200)]
    packets = pmu.packets([pmu.cfg2(), *frames])
    expected = [None if n == wild else n for n in range(wild == 0, 200 - (wild == 199))]
    [archived] = archive(tmp_path, packets).records
    [message] = warnings(caplog)
    assert "time stamps" in message
    [converted] = convert(tmp_path, packets)
    assert numbers(archived) == numbers(converted) == expected


@pytest.mark.parametrize("step", [-20, 86400])
def test_a_clock_that_is_set_starts_a_new_file_and_loses_nothing(tmp_path, step):
    pmu = Pmu()
    frames = [pmu.data(n, shift=step * (n >= 100)) for n in range(200)]
    packets = pmu.packets([pmu.cfg2(), *frames])
    for records in (archive(tmp_path, packets).records, convert(tmp_path, packets)):
        assert sorted(map(numbers, records)) == [list(range(100)), list(range(100, 200))]


@pytest.mark.parametrize("phasors", [("VA", "VB", "IC"), ("VA",)], ids=["same size", "other size"])
@pytest.mark.parametrize(
    ("flagged", "sent_before"),
    [(range(60, 100), 100), (range(60, 100), 105), (range(100, 160), 105), ((), 100)],
    ids=["2011, at once", "2011, late", "2005", "unflagged"],
)
def test_a_new_configuration_starts_a_new_file_at_the_right_frame(
    tmp_path, phasors, flagged, sent_before
):
    old, new = Pmu(), Pmu(stations=[Station(phasors=phasors, change_count=1)])
    frames = [
        (old if n < 100 else new).data(n, Reading(stat=0x400 * (n in flagged))) for n in range(200)
    ]
    frames.insert(sent_before, new.cfg2())
    packets = old.packets([old.cfg2(), *frames[:30], old.cfg2(), *frames[30:]])
    first, second = archive(tmp_path, packets).records
    assert (numbers(first), numbers(second)) == (list(range(100)), list(range(100, 200)))
    assert second.file.analog_channel_ids[-4] == f"Yard:{phasors[-1]}"


def test_a_configuration_by_tcp_keeps_its_place_among_data_by_udp(tmp_path):
    old, new = Pmu(), Pmu(stations=[Station(phasors=("VA", "VB", "IC"))])
    first, second = segments(old.cfg2() + new.cfg2(), len(old.cfg2()))
    data = [ip(17, udp(old.data(n))) for n in range(60)]
    records = convert(tmp_path, paced([first, *data[:30], second, *data[30:]]))
    assert [(each.file.analog_channel_ids[4], numbers(each)) for each in records] == [
        ("Yard:IA", list(range(30))),
        ("Yard:IC", list(range(30, 60))),
    ]


def test_data_that_comes_before_its_configuration_is_not_lost(tmp_path, caplog):
    pmu = Pmu()
    frames = [pmu.data(n) for n in range(500)]
    outcome = archive(tmp_path, pmu.packets([*frames[:400], pmu.cfg2(), *frames[400:]]))
    assert numbers(outcome.records[0]) == list(range(500))
    assert (len(warnings(caplog)), outcome.status["alarms"]) == (1, [])


@pytest.mark.parametrize(
    ("pmu", "first", "words"),
    [
        (Pmu(), b"", "without a configuration frame"),
        (Pmu(), Pmu(stations=[Station(analogs=())]).cfg2(), "have 56 bytes"),
        (Pmu(), Pmu(time_base=0).cfg2(), "TIME_BASE is 0"),
        (Pmu(idcode=9), Pmu(idcode=9).cfg2(), "IDCODE 7 is not heard"),
    ],
    ids=["no configuration", "wrong configuration", "impossible configuration", "wrong idcode"],
)
def test_a_stream_that_cannot_be_recorded_gets_one_message(tmp_path, caplog, pmu, first, words):
    outcome = archive(tmp_path, pmu.packets([first, *map(pmu.data, range(1000))]))
    [message] = warnings(caplog)
    assert words in message
    assert outcome.records == []
    if pmu.idcode == 7:
        assert outcome.status["sources"]["pmu1"]["undecoded"] == 1000
        with pytest.raises(RecorderError, match=words):
            extract(tmp_path / "bus.pcap", tmp_path / "out.cff")


@pytest.mark.parametrize("good", [0, 100])
def test_a_clock_that_stands_still_is_named_as_the_cause(tmp_path, caplog, good):
    pmu = Pmu()
    archive(tmp_path, pmu.packets([pmu.cfg2(), *(pmu.data(min(n, good)) for n in range(900))]))
    [message] = warnings(caplog)
    assert "do not advance. Check the PMU's clock" in message


def test_two_pmus_with_one_idcode_are_never_mixed(tmp_path, caplog):
    ours, twin = Pmu(), Pmu(stations=[Station("Twin")])
    late_twin = twin.send(100, host="192.0.2.11", delay_s=0.025)
    packets = [(late_twin[0][0] - 10**8, late_twin[0][1]), *wire.merged(ours.send(100), late_twin)]
    [record] = archive(tmp_path, packets).records
    assert numbers(record) == list(range(100))
    [message] = warnings(caplog)
    assert "only 192.0.2.10 is recorded" in message
    converted = convert(tmp_path, packets)
    assert sorted(each.file.analog_channel_ids[0] for each in converted) == ["Twin:VA", "Yard:VA"]


def test_a_mixed_capture_gives_a_record_for_each_kind_of_stream(tmp_path):
    pmu = Pmu(stations=[Station(name, n) for n, name in enumerate(["Yard", "B", "C", "D"])])
    datagram = udp(pmu.cfg2())
    fragments = [ip(17, datagram[at : at + 1480], "2001:db8::a", at, at == 0) for at in (1480, 0)]
    foreign = segments(random.Random(1).randbytes(300_000), 1460, host="192.0.2.99")
    packets = wire.merged(
        paced(fragments),
        pmu.packets(map(pmu.data, range(60)), host="2001:db8::a"),
        wire.Unit().send(wire.three_phase(1.2)),
        paced(foreign),
    )
    waveforms, phasors = sorted(convert(tmp_path, packets), key=lambda each: each.file.ft)
    assert (waveforms.file.total_samples, numbers(phasors)) == (4800, list(range(60)))
