"""GOOSE from captures, through the whole daemon, into records that the PyPI reader opens."""

from functools import cache

import numpy as np
import pytest

from recorder import comtrade
from recorder.config.load import load
from recorder.core.errors import UsageError
from recorder.offline.extract import extract
from recorder.sources import source_types
from tests import goose_wire as gw
from tests import scl_files, site, wire
from tests.goose_wire import CLOSED, GOOD, INVALID, MOVING, MS, OPEN, TEST, Relay

ANY_RISE = {"trip": {"channels": "relay.*", "edge": "rising"}}
ANY_EDGE = {"trip": {"channels": "relay.*", "edge": "both"}}
WINDOWS = {"pre": "500 ms", "post": "500 ms"}


@cache
def waveforms():
    return wire.Unit(asdus=8).send(wire.three_phase(4), delay_ns=100_000)


def record(folder, *relays, triggers=ANY_RISE, sampled=True, windows=WINDOWS, **keys):
    sources = ({"bay1": site.sv()} if sampled else {}) | {"relay": gw.source(**keys)}
    streams = [getattr(each, "packets", each) for each in relays]
    packets = wire.merged(waveforms() if sampled else [], *streams)
    return site.record(folder, packets, sources=sources, triggers=triggers, record=windows)


def edges(opened, name):
    """Return the samples since T0 at which a status channel changes."""
    changes = np.flatnonzero(np.diff(opened.status(f"relay.{name}"))) + 1
    return (changes + opened.first).tolist()


def analog(opened, name):
    return opened.file.analog[opened.file.analog_channel_ids.index(f"relay.{name}")]


def tripping(start=2.0101, end=2.1, **more):
    return Relay(**more).hold(0, start, False).hold(start, end, True).hold(end, 4, False)


def test_members_of_every_kind_join_the_waveforms_file(tmp_path):
    relay = Relay().hold(0, 2.0101, False, GOOD, (CLOSED, GOOD, gw.STAMP), ((12.5,), -3), "text")
    relay.hold(2.0101, 2.05, True, GOOD, (MOVING, GOOD, gw.STAMP), ((900.25,), -3), "text")
    relay.hold(2.05, 4, True, GOOD, (OPEN, INVALID, gw.STAMP), ((0.0,), 7), "text")
    [opened] = record(tmp_path, relay).records
    assert edges(opened, "D1") == edges(opened, "D3_1 closed") == [8041]
    assert edges(opened, "D3_1 open") == edges(opened, "D3 invalid") == [8200]
    assert edges(opened, "D1 invalid") == edges(opened, "expired") == []
    rows = np.array([8040, 8041, 8200]) - opened.first
    assert analog(opened, "D4_1_1")[rows] == pytest.approx([12.5, 900.25, 0], abs=1e-3)
    assert analog(opened, "D4_2")[rows] == pytest.approx([-3, -3, 7])
    assert opened.counts[rows, 3].tolist() == [8040, 8041, 8200]  # IN numbers the samples
    causes = [cause["channel"] for cause in opened.message["causes"]]
    assert causes == ["relay.D1", "relay.D3_1 open"]  # a glob passes the quality by


def test_pulse_shorter_than_a_sample_is_kept_with_its_exact_times(tmp_path):
    [opened] = record(tmp_path, tripping(2.01005, 2.01015)).records
    assert edges(opened, "D1") == [8041, 8042]
    assert "+0.000100 s" in opened.file.inf
    assert opened.message["trigger"] == "2023-11-14T22:13:22.010050+00:00"


def test_goose_alone_makes_a_record_of_its_own(tmp_path):
    [opened] = record(tmp_path, tripping(2.01, 2.1), sampled=False).records
    times = np.array(opened.file.time)[opened.status("relay.D1")]
    assert (times[0], times[-1]) == pytest.approx((0.5, 0.59), abs=0.0011)


@pytest.mark.parametrize(
    ("relay", "keys", "sample"),
    [
        ({}, {}, 8041),
        ({"time_quality": 0}, {}, 8041),
        ({"delay_ns": 300 * MS}, {}, 8041),
        ({"clock_error_ns": 30 * MS}, {}, 8161),
        ({"clock_error_ns": 30 * MS}, {"time": "arrival"}, 8049),
        ({"clock_error_ns": 30 * MS, "time_quality": 0x20}, {}, 8049),
        ({"clock_error_ns": 30 * MS, "time_quality": 0x40}, {}, 8049),
        ({"clock_error_ns": 30 * MS, "time_quality": 0x03}, {}, 8049),
        ({"clock_error_ns": 37_000 * MS}, {}, 8049),
        ({"clock_error_ns": -3_600_000 * MS}, {}, 8049),
    ],
)
def test_own_stamp_is_used_where_it_can_be_believed(tmp_path, relay, keys, sample):
    [opened] = record(tmp_path, tripping(**relay), **keys).records
    assert edges(opened, "D1")[0] == sample
    assert ("timed by arrival" in opened.file.inf) == (sample == 8049 and not keys)


def test_every_record_says_that_its_edges_are_timed_by_arrival(tmp_path):
    relay = Relay(time_quality=0x20).hold(0, 1, False).hold(1, 1.1, True).hold(1.1, 3, False)
    records = record(tmp_path, relay.hold(3, 4, True)).records
    assert ["timed by arrival" in each.file.inf for each in records] == [True, True]


def test_trip_in_the_very_last_frame_is_in_the_record(tmp_path):
    relay = Relay(time_quality=0x20).hold(0, 2.0105, False).hold(2.0105, 2.011, True)
    [opened] = record(tmp_path, relay, sampled=False).records
    assert opened.status("relay.D1")[-1]


def test_change_whose_first_frames_were_lost_keeps_its_time(tmp_path):
    packets = tripping(end=3).packets
    outcome = record(tmp_path, [p for p in packets if not gw.at(2.01) < p[0] < gw.at(2.06)])
    assert edges(outcome.records[0], "D1") == [8041]
    assert outcome.status["sources"]["relay"]["lost"] > 0


def test_repeats_wraps_and_restarts_make_no_edge(tmp_path):
    relay = Relay(st_num=2**32 - 3, first_sq_num=2**32 - 3)
    for second in range(4):
        relay.hold(second, second + 1, True, CLOSED, GOOD, second).first_sq_num = 0
    relay.st_num = 0
    relay.hold(8, 8.5, True, MOVING, INVALID, 3).hold(8.5, 10, True, CLOSED, GOOD, 3)
    outcome = record(tmp_path, relay, triggers=ANY_EDGE, sampled=False)
    status = outcome.status["sources"]["relay"]
    assert outcome.records == []
    assert [status[key] for key in ("restarts", "changes", "lost", "expiries")] == [1, 4, 0, 1]


def test_trip_just_after_a_restart_is_not_taken_for_an_old_message(tmp_path):
    relay = Relay(st_num=500).hold(0, 1.9, False)
    relay.st_num = 0
    relay.hold(1.9, 2, False).hold(2, 4, True)
    [opened] = record(tmp_path, relay).records
    assert edges(opened, "D1") == [8000]


@pytest.mark.parametrize("lag_ms", [1, 150, 1300])
def test_lagging_second_lan_makes_no_edge(tmp_path, lag_ms):
    relay = tripping(1.0101, 1.1)
    copies = [(t + lag_ms * MS, frame) for t, frame in relay.packets if t < gw.at(2)]
    outcome = record(tmp_path, relay, copies, windows={"pre": "100 ms", "post": "2 s"})
    assert [edges(opened, "D1") for opened in outcome.records] == [[4041, 4400]]
    assert edges(outcome.records[0], "expired") == []


def test_pulse_that_comes_only_on_the_slower_lan_finds_its_place(tmp_path):
    relay = tripping(2.01, 2.013)
    fast = [p for p in relay.packets if p[0] != gw.at(2.012)]
    [opened] = record(tmp_path, fast, [(t + 20 * MS, f) for t, f in relay.packets]).records
    assert edges(opened, "D1") == [8040, 8052]


def test_expiry_is_flagged_and_fires_only_by_name(tmp_path):
    relay = Relay(longest_ms=100).hold(0, 1.5, True, 5).hold(2.5, 4, True, 5)
    last_ns = max(t for t, _ in relay.packets if t < gw.at(2))
    assert record(tmp_path, relay, triggers=ANY_EDGE).records == []
    lost = {"lost": {"channels": "relay.expired", "edge": "rising"}}
    [opened] = record(tmp_path, relay, triggers=lost, windows={"post": "1 s"}).records
    assert edges(opened, "expired") == [(last_ns + 200 * MS - gw.at(0)) // 250_000, 10000]
    assert opened.status("relay.D1").all()


def test_publisher_that_stops_or_is_never_heard_raises_an_alarm(tmp_path):
    stopped = record(tmp_path, Relay().hold(0, 1, True)).status
    assert stopped["sources"]["relay"]["state"] == "silent"
    assert "timeAllowedToLive has run out" in stopped["alarms"][0]
    unheard = record(tmp_path, Relay("Other/LLN0$GO$x", nds_com=True).hold(0, 1, True)).status
    assert "is not heard on" in unheard["alarms"][0]
    assert "Other/LLN0$GO$x" in unheard["alarms"][0]


def put_in_test(flag):
    """A relay that trips while it is in test, and once more for real."""
    relay = Relay().hold(0, 1, False, GOOD)
    relay.simulation, quality = flag == "simulated", TEST if flag == "test" else GOOD
    relay.hold(1, 1.2, False, quality).hold(1.2, 1.3, True, quality).hold(1.3, 1.5, False, quality)
    relay.simulation = False
    return relay.hold(1.5, 3, False, GOOD).hold(3, 4, True, GOOD)


@pytest.mark.parametrize("flag", ["test", "simulated"])
def test_test_messages_are_recorded_as_such_and_trigger_only_if_allowed(tmp_path, flag):
    [opened] = record(
        tmp_path, put_in_test(flag), windows={"pre": "2.5 s", "post": "0.5 s"}
    ).records
    assert opened.trigger == 12000
    assert edges(opened, "D1") == [4800, 5200, 12000]
    assert edges(opened, flag)[1] == 6000
    allowed = record(tmp_path, put_in_test(flag), trigger_on_test=True)
    assert [each.trigger for each in allowed.records] == [4800, 12000]


def test_function_under_test_does_not_hide_the_trip_of_another(tmp_path):
    relay = Relay().hold(0, 1, False, TEST, False, GOOD).hold(1, 2, True, TEST, False, GOOD)
    relay.hold(2, 4, True, TEST, True, GOOD)
    assert [opened.trigger for opened in record(tmp_path, relay).records] == [8000]


def test_test_set_never_hides_the_real_publisher(tmp_path):
    test_set = Relay(reserved=0x8000, st_num=40).hold(0.5, 1.5, False).hold(1.5, 4, True)
    [real] = record(tmp_path, tripping(), test_set, windows={"pre": "2 s"}).records
    assert (edges(real, "D1"), edges(real, "simulated")) == ([8041, 8400], [])
    assert "simulated messages come beside the real ones" in real.file.inf
    [simulated] = record(tmp_path, tripping(), test_set, simulated=True).records
    assert edges(simulated, "D1") == [6000]
    assert simulated.message["simulated"]


def test_two_publishers_of_one_name_are_not_mixed(tmp_path):
    relays = Relay().hold(0, 4, False), Relay(appid=2, st_num=7).hold(0.1, 4, True)
    outcome = record(tmp_path, *relays, triggers=ANY_EDGE)
    assert outcome.records == []
    assert "choose with `appid`" in outcome.status["alarms"][0]
    assert record(tmp_path, *relays, appid=2).status["alarms"] == []


def without(relay, start, end):
    return [packet for packet in relay.packets if not gw.at(start) < packet[0] < gw.at(end)]


def changes(opened):
    """Return the seconds from the trigger at which D1 changes, in a record of GOOSE alone."""
    times = np.array(opened.file.time)[1:][np.diff(opened.status("relay.D1"))]
    return (times - opened.file.trigger_time).round(3).tolist()


@pytest.mark.parametrize("gap_s", [0.15, 6])
@pytest.mark.parametrize(("start", "st_num"), [(0, 0), (0.1, 0), (0.1, 7)])
def test_twin_with_the_same_appid_never_fills_a_gap(tmp_path, gap_s, start, st_num):
    ours = Relay().hold(0, 9, False).hold(9, 9.1, True).hold(9.1, 10, False)
    twin = Relay(address=3, st_num=st_num, delay_ns=3 * MS).hold(start, 0.3, False)
    twin.hold(0.3, 2.1, True).hold(2.1, 4, False).hold(4, 10, True)
    outcome = record(tmp_path, without(ours, 2, 2 + gap_s), twin, triggers=ANY_EDGE, sampled=False)
    assert [changes(each) for each in outcome.records] == [[0, 0.1]]
    [alarm] = outcome.status["alarms"]
    assert "02:00:00:00:00:02 is recorded and 02:00:00:00:00:03 is not" in alarm


def test_replaced_relay_is_followed_from_its_first_message(tmp_path):
    new = Relay(address=3).hold(2.1, 2.4, False).hold(2.4, 2.5, True).hold(2.5, 5, False)
    outcome = record(tmp_path, Relay(st_num=9).hold(0, 2, False), new, sampled=False)
    [opened] = [each for each in outcome.records if each.status("relay.D1").any()]
    assert changes(opened) == [0, 0.1]
    assert opened.message["trigger"][17:23] == "22.400"
    assert ["taken over" in alarm for alarm in outcome.status["alarms"]] == [True]


def test_relay_with_an_address_for_each_lan_is_one_publisher(tmp_path):
    ports = [Relay(address=2), Relay(address=3, delay_ns=3 * MS)]
    for port in ports:
        port.hold(0, 1, False, 1).hold(1, 2, False, 2).hold(2, 2.1, True, 2).hold(2.1, 4, False, 2)
    outcome = record(tmp_path, without(ports[0], 1.9, 9), ports[1])
    assert [edges(each, "D1") for each in outcome.records] == [[8000, 8400]]
    assert outcome.status["alarms"] == []


@pytest.mark.parametrize("restarts", [False, True])
def test_pulse_that_is_lost_whole_raises_an_alarm(tmp_path, restarts):
    relay = Relay(st_num=50).hold(0, 1.9, False)
    relay.st_num *= not restarts
    relay.hold(1.9, 2, False).hold(2, 2.1, True).hold(2.1, 4, False)
    outcome = record(tmp_path, without(relay, 1.9, 2.1), sampled=False)
    assert ["stNum skips" in alarm for alarm in outcome.status["alarms"]] == [True]


def test_trip_is_seen_when_a_restart_resets_the_clock_just_after_a_change(tmp_path):
    relay = Relay(st_num=500).hold(0, 1.5, False, 1).hold(1.5, 1.9, False, 2)
    relay.st_num, relay.clock_error_ns = 0, -gw.at(0)
    relay.hold(1.9, 2, False, 2).hold(2, 2.1, True, 2).hold(2.1, 4, False, 2)
    [opened] = record(tmp_path, relay).records
    assert edges(opened, "D1") == [8008, 8408]  # by arrival


def test_listed_channels_name_and_scale_the_values(tmp_path):
    relay = Relay().hold(0, 2, False, GOOD, 120).hold(2, 4, False, GOOD, 700)
    channels = ["TRIP", "TRIP", {"name": "I", "unit": "A", "scale": 0.5}]
    over = {"over": {"channels": "relay.I", "above": "300 A"}}
    [opened] = record(tmp_path, relay, triggers=over, channels=channels).records
    assert opened.trigger == 8000
    assert analog(opened, "I")[[0, -1]] == pytest.approx([60, 350])
    assert {"relay.TRIP", "relay.TRIP invalid"} < set(opened.file.status_channel_ids)


def test_number_that_leaves_its_scale_after_the_trigger_is_kept_in_a_file_of_floats(tmp_path):
    relay = Relay().hold(0, 2, False, 0.0, 0.0, 0.0).hold(2, 2.1, True, 0.0, 0.0, 0.0)
    opened, exact = record(tmp_path, relay.hold(2.1, 4, True, 230000.0, 5e6, 3e-5)).records
    assert (exact.first, exact.message["id"]) == (opened.first, opened.message["id"])
    assert (exact.message["sources"], exact.message["missing_samples"]) == (["relay numbers"], 0)
    after = np.arange(len(opened.counts)) + opened.first >= 8400
    for name, value in (("D2", 230000), ("D3", 5e6), ("D4", 3e-5)):
        assert analog(exact, name) == pytest.approx(after * value, rel=1e-6)
    assert analog(opened, "D2")[-1] == pytest.approx(230000)
    text = opened.path.read_bytes()
    assert b"relay.D2 left" not in text
    assert b"relay.D3 left its channel's scale and became 5000000 at +0.1000" in text
    assert b"relay.D4 left its channel's scale and became 3e-05 at +0.1000" in text


def test_every_number_of_a_long_run_is_kept_and_so_is_one_too_small_from_the_start(tmp_path):
    relay = Relay().hold(0, 2, False, 0.0, 2e-6)
    for n in range(80):
        relay.hold(2 + n / 500, 2 + (n + 1) / 500, True, 1e7 + n, 2e-6)
    _, exact = record(tmp_path, relay.hold(2.16, 4, True, 0.0, 2e-6)).records
    assert np.unique(analog(exact, "D2")).tolist() == [0, *(1e7 + n for n in range(80))]
    assert analog(exact, "D3") == pytest.approx(2e-6, rel=1e-6)


def test_converted_capture_keeps_numbers_that_no_one_scale_holds(tmp_path):
    relay = Relay().hold(0, 2, False, 2**-12).hold(2, 4, True, 5e6)
    (tmp_path / "bus.pcap").write_bytes(wire.pcap(wire.merged(waveforms(), relay.packets)))
    counted, exact = map(comtrade.read, extract(tmp_path / "bus.pcap", tmp_path / "bus.cff"))
    assert np.array_equal(counted.times_ns, exact.times_ns)
    assert exact.primary(0)[[7999, 8000, -1]].tolist() == [2**-12, 5e6, 5e6]


def test_number_that_falls_between_two_samples_is_in_the_notes(tmp_path):
    relay = Relay().hold(0, 2.00005, False, 1.0).hold(2.00005, 2.00015, True, 77.0)
    [opened] = record(tmp_path, relay.hold(2.00015, 4, True, 1.0)).records
    assert b"relay.D2 was briefly 77 at" in opened.path.read_bytes()


def test_value_that_is_no_number_is_missing(tmp_path):
    relay = Relay().hold(0, 2, False, 1.0).hold(2, 4, True, float("nan"))
    [opened] = record(tmp_path, relay).records
    assert np.isnan(analog(opened, "D2")[[0, -1]]).tolist() == [False, True]


def test_scl_names_the_values(tmp_path):
    relay = Relay().hold(0, 2, *scl_files.values()).hold(2, 4, *scl_files.values(True, OPEN, 2.5))
    [opened] = record(tmp_path, relay, scl=scl_files.write(tmp_path).name).records
    assert edges(opened, "PTRC1.Tr.general") == edges(opened, "XCBR1.Pos open") == [8000]
    assert analog(opened, "MMXU1.A.phsA.cVal.mag")[[0, -1]] == pytest.approx([250, 2500])


@pytest.mark.parametrize(
    ("conf_rev", "change", "why"),
    [
        (2, lambda values: values, "confRev 2, not 1"),
        (1, lambda values: values[:-1], "8 values, not 9"),
        (1, lambda values: (*values[:-1], 4), "type number for value 9"),
    ],
)
def test_goose_that_disagrees_with_scl_is_never_mislabelled(tmp_path, conf_rev, change, why):
    relay = Relay().hold(0, 1, *scl_files.values())
    relay.conf_rev = conf_rev
    relay.hold(1, 3, *change(scl_files.values())).hold(3, 4, *change(scl_files.values(True)))
    outcome = record(tmp_path, relay, scl=scl_files.write(tmp_path).name)
    [opened] = outcome.records
    assert edges(opened, "D1") == [12000]
    assert not any("PTRC" in name for name in opened.file.status_channel_ids)
    assert why in outcome.status["alarms"][0]


def test_capture_with_a_long_silence_and_a_clock_set_back_is_read_on(tmp_path):
    packets = Relay().hold(0, 1, False).hold(10**8, 10**8 + 1, False).hold(5, 8, False)
    packets = packets.hold(8, 10, True).packets
    outcome = site.record(tmp_path, packets, sources={"relay": gw.source()}, triggers=ANY_RISE)
    assert [each.message["trigger"][11:23] for each in outcome.records] == ["22:13:28.000"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scl": "yard.scd", "gocb_ref": "IED1LD0/LLN0$GO$gcb"}, f'Did you mean "{gw.REFERENCE}"'),
        ({"scl": "yard.scd", "channels": ["A"]}, "channels: cannot go with `scl`"),
        ({"scl": "site.yaml"}, "not well-formed XML"),
        ({"scl": "none.scd"}, "there is no file"),
        ({"channels": [{"name": "A", "type": "boolean", "unit": "V"}]}, "has no effect"),
    ],
)
def test_mistakes_in_the_section_are_explained(tmp_path, keys, message):
    scl_files.write(tmp_path)
    config = site.write_config(tmp_path, sources={"relay": gw.source(**keys)}, triggers={})
    with pytest.raises(UsageError) as refusal:
        load(config, source_types())
    assert message in str(refusal.value)
