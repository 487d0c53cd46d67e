"""Which rows the log gets, from captures and records that share no code with the recorder."""

import asyncio

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import AnalogChannel, Config, Rate, Record, StatusChannel
from recorder.config.load import load
from recorder.daemon import Daemon
from recorder.sources import source_types
from recorder.timing.clock import ClockState
from tests import goose_wire, pmu_site, rig, site, wire
from tests.goose_wire import GOOD, MS, TEST, Relay
from tests.pmu_wire import NEW_YEAR_2017, Pmu, Reading, Station
from tests.simulated_clock import WITHIN_100_US, SimulatedClock
from tests.soe.rows import BREAKER, TRIP, brief, listed, printed, record, seconds, trip

INVALID = 0x8000
PMU = {"pmu1": pmu_site.source()}


def test_each_change_has_the_publishers_stamp_though_no_record_is_made(tmp_path):
    outcome = record(tmp_path, trip().packets)
    rows = listed(tmp_path)
    assert not outcome.records
    assert brief(rows) == TRIP
    # The stamps claim 10 bits, which is within a millisecond.
    assert {(row["source"], row["tmq_code"], row["since"]) for row in rows} == {
        ("breaker", "7", None)
    }
    assert [row for t, message in outcome.messages if t == "soe" for row in message["rows"]] == rows


def test_the_same_capture_twice_is_stored_once(tmp_path):
    record(tmp_path, trip().packets)
    [file] = (tmp_path / "records/soe").glob("*.log")
    before = file.read_bytes()
    record(tmp_path, trip().packets)
    assert file.read_bytes() == before


def test_a_change_that_comes_too_late_for_the_record_keeps_its_own_stamp(tmp_path):
    relay = Relay(longest_ms=50).hold(0, 2, False, True)
    relay.delay_ns = 900 * MS
    packets = [each for each in relay.packets if each[0] < goose_wire.at(1)]
    relay.packets, relay.delay_ns, relay.first_sq_num = [], 900 * MS, 5
    packets += relay.hold(1.000007, 1.5, True, True).packets
    record(tmp_path, packets)
    assert brief(listed(tmp_path, "--channels", "TRIP")) == [(1.000007, "TRIP", 1)]


@pytest.mark.parametrize("killed", [False, True])
def test_a_change_across_a_restart_says_since_when_it_was_not_seen(tmp_path, killed):
    record(tmp_path, Relay().hold(-9, -8, False, True).packets)
    states = tmp_path / "records/soe/states.v1.json"
    saved = states.read_bytes()
    record(tmp_path, trip().packets)
    if killed:
        states.write_bytes(saved)
    record(tmp_path, Relay().hold(60, 61, False, True).packets)
    *earlier, row = listed(tmp_path)
    assert brief(earlier) == TRIP
    assert brief([row]) == [(60.002, "CLOSED", 1)]
    assert 1.04 <= seconds(row["since"]) <= 2
    assert (row["tmq_code"], row["note"]) == ("F", "changed while it was not recorded")


def test_a_change_across_a_new_dataset_is_only_bounded(tmp_path):
    relay = Relay().hold(0, 1, False)
    relay.conf_rev = 2
    record(tmp_path, relay.hold(1, 2, True, True).packets, sources={"b": goose_wire.source()})
    [row] = listed(tmp_path)
    assert (row["channel"], row["state"]) == ("D1", 1)
    assert seconds(row["since"]) < 1 <= seconds(row["time"])


def test_changes_under_test_are_marked_and_a_real_one_beside_them_is_not(tmp_path):
    relay = Relay().hold(0, 1, False, TEST, False, GOOD).hold(1, 2, True, TEST, False, GOOD)
    relay.hold(2, 3, True, TEST, True, GOOD)
    relay.simulation = True
    relay.hold(3, 4, True, TEST, False, GOOD)
    record(tmp_path, relay.packets, sources={"b": goose_wire.source()})
    rows = listed(tmp_path, "--channels", "D?")
    assert [(r["channel"], r["test"]) for r in rows] == [("D1", True), ("D3", False), ("D3", True)]
    assert printed(tmp_path, "--csv").stdout.splitlines()[1].endswith(",b.D1,On (test)")


def test_a_goose_publisher_is_lost_when_its_time_to_live_runs_out(tmp_path):
    relay = Relay().hold(0, 1, False, True)
    last_s = (relay.packets[-1][0] - goose_wire.at(0)) / 1e9
    record(tmp_path, relay.hold(9, 10, True, True).packets)
    lost, back = listed(tmp_path, kind="source")
    assert brief([lost, back]) == [(round(last_s + 1, 6), "receiving", 0), (9, "receiving", 1)]


def test_a_short_lapse_is_no_loss_and_a_change_at_a_publishers_restart_is_only_bounded(tmp_path):
    relay = Relay().hold(0, 0.001, False, True).hold(0.1, 1, False, True)
    last_s, relay.st_num = (relay.packets[-1][0] - goose_wire.at(0)) / 1e9, 0
    record(tmp_path, relay.hold(1.5, 2, True, True).packets)
    *flags, row = listed(tmp_path)
    assert brief(flags) == [(0.01, "expired", 1), (0.1, "expired", 0)]
    assert (row["channel"], seconds(row["since"])) == ("TRIP", last_s)


def test_a_concentrators_zeros_for_an_absent_pmu_are_no_change(tmp_path):
    pmu = Pmu(stations=[Station("East"), Station("West", 2)])

    def frame(n):
        absent = n < 5 or 50 <= n < 75 or 100 <= n < 125
        east = Reading(stat=INVALID) if absent else Reading(digital=2 | (n >= 110))
        return pmu.data(n, east, Reading(digital=n >= 60))

    record(tmp_path, pmu.packets([pmu.cfg2(), *map(frame, range(150))], first=-1), sources=PMU)
    west, east = rows = listed(tmp_path, "--channels", "pmu1.trip,closed")
    assert brief(rows) == [(1.2, "West:trip", 1), (2.5, "East:trip", 1)]
    assert (west["since"], seconds(east["since"]), east["tmq_code"]) == (None, 1.98, "A")
    flags = brief(listed(tmp_path, "--channels", "*_DTVLD"))
    assert [(at, state) for at, _, state in flags] == [(0.1, 0), (1, 1), (1.5, 0), (2, 1), (2.5, 0)]


def test_a_change_and_a_pickup_after_lost_frames_are_only_bounded(tmp_path):
    pmu = Pmu()
    frames = [None if 50 <= n < 250 else pmu.data(n, Reading(digital=n > 99)) for n in range(300)]
    triggers = {"tripped": {"channels": "pmu1.trip", "edge": "rising"}}
    record(tmp_path, pmu.packets([pmu.cfg2(), *frames], first=-1), sources=PMU, triggers=triggers)
    rows = listed(tmp_path)
    assert brief(rows) == [
        (0.98, "receiving", 0),
        (5, "receiving", 1),
        (5, "Yard:trip", 1),
        (5, "tripped", 1),
    ]
    assert [(seconds(row["since"]), row["tmq_code"]) for row in rows[2:]] == [(0.98, "B")] * 2


def test_pickups_and_dropouts_of_inputs_and_combinations_and_quality_bits(tmp_path):
    counts = wire.three_phase(2, faults=[(1.3, 1.4, 2000)])
    unit = wire.Unit(quality={n: [0] * 7 + [1] for n in range(7000, 7100)})
    triggers = {
        "high": {"channels": "bay1.I[ABC]", "above": "500 A", "record": False},
        "tripped": {"channels": "breaker.TRIP", "edge": "rising", "record": False},
        "both": {"all": ["high", "tripped"]},
    }
    relay = Relay().hold(0, 1.35, False, True).hold(1.35, 1.5, True, True).hold(1.5, 2, False, True)
    packets = wire.merged(unit.send(counts), relay.packets)
    record(tmp_path, packets, sources={"bay1": site.sv()} | BREAKER, triggers=triggers)
    rows = listed(tmp_path, kind="trigger")
    assert [(r["source"], r["channel"], r["state"]) for r in rows] == [
        ("bay1", "high", 1),
        ("breaker", "tripped", 1),
        ("recorder", "both", 1),
        ("bay1", "high", 0),
        ("recorder", "both", 0),
        ("breaker", "tripped", 0),
    ]
    pickup_s = wire.first_rms_above(counts[:, 0], 80, 500_000) / 4000
    assert (seconds(rows[0]["time"]), rows[0]["input"]) == (pickup_s, "bay1.IA")
    flags = listed(tmp_path, "--channels", "bay1.*", kind="status")
    assert brief(flags) == [(1.75, "VN invalid", 1), (1.775, "VN invalid", 0)]


def replay(folder, status, names, start_s=wire.T0, rate=1000, **settings):
    channels = (AnalogChannel("IA", "A"),), tuple(map(StatusChannel, names))
    rates, start_ns = (Rate(rate, len(status)),), start_s * 10**9
    config = Config("S", "D", *channels, 50, rates, start_ns, start_ns, time_code="0", tmq_code=4)
    comtrade.write(Record.from_counts(config, np.ones((len(status), 1)), status), folder / "in.cff")
    sources = {"lab": {"type": "replay", "file": "in.cff", "speed": "max"}}
    return site.run(site.write_config(folder, sources=sources, triggers={}, **settings))


def test_a_chattering_contact_is_summarised_and_keeps_its_last_state(tmp_path):
    n = np.arange(30_000)
    chatter = np.where(n < 25_000, n // 2 % 2, n < 28_000)
    replay(tmp_path, np.column_stack([chatter, n >= 12_345]).astype(bool), ["bad", "good"])
    rows = listed(tmp_path, "--channels", "bad")
    assert sum(row["count"] for row in rows) == np.count_nonzero(np.diff(chatter))
    assert [row["count"] > 1 for row in rows] == [False] * 60 + [True] * 3 + [False]
    assert brief(rows[-2:]) == [(24.998, "bad", 1), (28, "bad", 0)]
    assert brief(listed(tmp_path, "--channels", "good")) == [(12.345, "good", 1)]


def test_channels_with_one_name_are_told_apart_and_other_records_are_no_change(tmp_path):
    status = np.array([[0, 0], [1, 1], [1, 1]], bool)
    for start_s in (wire.T0, wire.T0 + 5):
        replay(tmp_path, status, ["*", "*"], start_s)
    expected = [(at, name, 1) for at in (0.001, 5.001) for name in ("* #2", "*")]
    assert brief(listed(tmp_path)) == expected


def test_rows_keep_their_order_through_a_leap_second(tmp_path):
    status = np.isin(np.arange(3000), [900, 1100, 2100]).cumsum()[:, None] % 2 == 1
    replay(tmp_path, status, ["x"], NEW_YEAR_2017 - 1)
    assert [(row["time"][11:21], row["state"], row["note"]) for row in listed(tmp_path)] == [
        ("23:59:59.9", 1, None),
        ("23:59:59.1", 0, "in a leap second"),
        ("00:00:00.1", 1, None),
    ]


def test_loss_and_return_of_the_clock(tmp_path):
    clock, settings = SimulatedClock(), load(rig.configure(tmp_path, triggers={}), source_types())
    daemon, heard = Daemon(settings, None, clock), []
    daemon.notifier.listeners.append(lambda topic, _: heard.append(topic))

    async def run():
        running = asyncio.create_task(daemon.run())
        holdover = ClockState(200_000, "simulated", holdover=True, detail="no grandmaster")
        for state, topic, count in (
            (holdover, "status", 1),
            (WITHIN_100_US, "soe", 1),
            (None, "soe", 2),
        ):
            while heard.count(topic) < count:
                await asyncio.sleep(0.02)
            clock.advance(10**8)
            clock.known = state or clock.known
        daemon.stop()
        await running

    asyncio.run(asyncio.wait_for(run(), 30))
    rows = listed(tmp_path, kind="clock")
    assert brief(rows) == [(0.1, "synchronised", 0), (0.2, "synchronised", 1)]
    assert rows[0]["note"] == "no grandmaster"


def test_a_failure_of_the_log_is_an_alarm_and_the_record_is_still_made(tmp_path, monkeypatch):
    monkeypatch.setattr("recorder.soe.status.StatusWatcher.feed", lambda *_: 1 / 0)
    triggers = {"tripped": {"channels": "breaker.TRIP", "edge": "rising"}}
    outcome = record(tmp_path, trip().packets, triggers=triggers)
    assert len(outcome.records) == 1
    assert any("may have missed a change" in alarm for alarm in outcome.status["alarms"])


def test_a_trigger_that_is_off_in_a_replaced_stream_has_dropped_out(tmp_path):
    relay = Relay().hold(0, 1, False).hold(1, 2, True)
    relay.conf_rev = 2
    triggers = {"tripped": {"channels": "b.D1", "edge": "rising"}}
    record(
        tmp_path,
        relay.hold(2, 6, False).packets,
        sources={"b": goose_wire.source()},
        triggers=triggers,
    )
    _, dropout = rows = listed(tmp_path, kind="trigger")
    assert brief(rows) == [(1, "tripped", 1), (2, "tripped", 0)]
    assert seconds(dropout["since"]) < 2


def test_the_log_can_be_switched_off(tmp_path):
    record(tmp_path, trip().packets, soe={"enabled": False})
    assert not (tmp_path / "records/soe").exists()
    assert "`soe.enabled` is false" in printed(tmp_path).stderr
