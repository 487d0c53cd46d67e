"""Records of sampled values across leap seconds, steps and changes of daylight saving.

Live runs are the whole daemon on a simulated kernel and packet ring.
Channel IN numbers the samples.
"""

import asyncio
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np
import pytest

from recorder import daemon
from recorder.config.load import load
from recorder.config.sections import clock as clock_settings
from recorder.sources import source_types
from recorder.sources.bus import network
from recorder.timing.monitors.base import Reading
from recorder.timing.scale import Leap
from tests import site, wire
from tests.timing.host import (
    HOUR,
    JULY_2031,
    MS,
    NEW_YEAR_2017,
    US,
    Host,
    ScriptedDaemon,
    SimulatedKernel,
    SimulatedRing,
    table,
)
from tests.wire import SECOND, T0, Unit

RATE = 1000
SOURCES = {"bay1": site.sv(rate=RATE)}
WINDOWS = {"pre": "1 s", "post": "2 s"}
DELAY_NS = 200 * US
LOST = Reading(None, "not synchronised")


def following(leap=0):
    return Reading(100 * US, "following 192.0.2.1", traceable=True, leap=leap)


@cache
def bus(seconds, faults, synch=2, refresh=None, sv_id="MU01"):
    """Return the time since the start and the frame of each sample, and each fault's pickup.

    `refresh` gives refrTm for a time since the start.
    """
    values = wire.three_phase(seconds, RATE, faults=[(at, at + 0.1, 2000) for at in faults])
    unit, packets = Unit(sv_id, RATE, synch=synch, dated=bool(refresh)), []
    for n, row in enumerate(values):
        data = np.column_stack([row, 0 * row]).astype(">i4").tobytes()
        asdu = unit.asdu(n % RATE, data, refresh(n * MS) if refresh else 0)
        packets.append((n * MS + DELAY_NS, unit.frame([asdu])))
    starts = [round(at * RATE) - 100 for at in faults]
    return packets, [n + wire.first_rms_above(values[n:, 0], 20, 500_000) for n in starts]


@pytest.fixture
def live(tmp_path, monkeypatch):
    """Run the daemon on a simulated host. `script` is called with the time, at each read."""

    def run(host, packets, script=lambda elapsed_ns: None, lost=0, **settings):
        def on_read(elapsed_ns, done):
            script(elapsed_ns)
            host.wait(0)
            if done:
                recorder.stop()

        async def stay_simulated():
            pass

        ring = SimulatedRing(host.kernel, packets, on_read)
        monkeypatch.setattr(network, "PacketRing", lambda *_: ring)
        monkeypatch.setattr("recorder.daemon.service._pause_s", lambda _: 0)
        monkeypatch.setattr(host.clock, "open", stay_simulated)
        config = site.write_config(tmp_path, **{"sources": SOURCES, "record": WINDOWS} | settings)
        recorder = daemon.Daemon(load(config, source_types()), clock=host.clock)
        messages = []
        recorder.notifier.listeners.append(lambda *message: messages.append(message))
        asyncio.run(recorder.run())
        counts = recorder.status()["sources"].values()
        totals = [sum(each[key] for each in counts) for key in ("frames", "lost", "late")]
        assert totals == [len(packets), lost, 0]
        return [
            site.Opened(tmp_path / "records" / m["file"], m) for t, m in messages if t == "record"
        ]

    return run


def captured(folder, kernel, packets, **settings):
    stamped = [(kernel.stamp(time_ns), frame) for time_ns, frame in packets]
    settings = {"sources": SOURCES, "record": WINDOWS, "clock": "kernel"} | settings
    return site.record(folder, stamped, **settings).records


def utc(unix_s, ms=0):
    return (datetime.fromtimestamp(unix_s, UTC) + timedelta(milliseconds=ms)).replace(tzinfo=None)


def assert_whole(record, pickup):
    """The record holds each sample of its windows once, in order, evenly spaced."""
    assert record.counts[:, 3].tolist() == list(range(pickup - 1000, pickup + 2001))
    assert record.file.cfg.sample_rates == [[RATE, 3001]]
    assert (record.inf["Trigger_Sample"], record.inf["Cut_Short"]) == ("1001", "no")


def codes(record):
    return record.tmq_code, int(record.file.cfg._leap_second)


def leaping(midnight_s, step=1, late_ns=0):
    """Return a kernel that starts three seconds before the midnight of a leap second."""
    return SimulatedKernel(
        midnight_s - 3, [((3 if step == 1 else 2) * SECOND + late_ns, -step * SECOND)]
    )


@pytest.mark.parametrize(("synch", "late_ns", "code"), [(2, 0, "0"), (2, 4 * MS, "0"), (0, 0, "F")])
def test_capture_across_the_leap_second_of_2016(tmp_path, synch, late_ns, code):
    packets, pickups = bus(9, (2.5, 6.5), synch)
    across, after = captured(tmp_path, leaping(NEW_YEAR_2017, 1, late_ns), packets)
    assert_whole(across, pickups[0])
    assert across.file.trigger_timestamp == utc(NEW_YEAR_2017 - 3, pickups[0])
    assert after.file.trigger_timestamp == utc(NEW_YEAR_2017 - 4, pickups[1])
    assert (codes(across), codes(after)) == ((code, 1), (code, 0))


@pytest.mark.parametrize("repeats_from_s", [3, 4])
def test_refr_tm_keeps_its_lock_whichever_second_it_repeats(tmp_path, repeats_from_s):
    unit_clock = SimulatedKernel(NEW_YEAR_2017 - 3, [(repeats_from_s * SECOND, -SECOND)])
    packets, [pickup] = bus(7, (4.6,), refresh=unit_clock.stamp)
    [record] = captured(tmp_path, SimulatedKernel(T0 + 0.3), packets)
    assert_whole(record, pickup)
    assert record.file.trigger_timestamp == utc(NEW_YEAR_2017 - 4, pickup)
    assert (codes(record), "Note_1" in record.inf) == (("0", 1), False)


@pytest.mark.parametrize("fault_s", [3.2, 3.9])
def test_trigger_within_the_inserted_second_repeats_second_59(tmp_path, fault_s):
    packets, [pickup] = bus(6, (fault_s,))
    [record] = captured(tmp_path, leaping(NEW_YEAR_2017), packets)
    assert_whole(record, pickup)
    assert record.file.trigger_timestamp == utc(NEW_YEAR_2017 - 4, pickup)
    assert codes(record) == ("0", 1)


@pytest.mark.parametrize(("synch", "code"), [(2, "0"), (0, "7")])
def test_live_record_across_the_leap_second_of_2016(live, caplog, synch, code):
    packets, pickups = bus(9, (2.5, 6.5), synch)
    host = Host(kernel=leaping(NEW_YEAR_2017, 1, 4 * MS), fixed_ns=100 * US)
    across, after = live(host, packets)
    assert_whole(across, pickups[0])
    assert across.file.trigger_timestamp == utc(NEW_YEAR_2017 - 3, pickups[0])
    assert after.file.trigger_timestamp == utc(NEW_YEAR_2017 - 4, pickups[1])
    assert (codes(across), codes(after)) == ((code, 1), (code, 0))
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(("step", "leapsec"), [(1, 1), (-1, 2)])
def test_live_leap_second_that_only_the_daemon_announces(live, step, leapsec):
    kernel = leaping(JULY_2031, step)
    kernel.elapsed_ns = -4 * SECOND
    host = Host(ScriptedDaemon(following(step)), kernel=kernel, scale=table())
    kernel.elapsed_ns = 0
    packets, [pickup] = bus(4, (1.5,))
    [record] = live(host, packets)
    assert_whole(record, pickup)
    assert record.file.trigger_timestamp == utc(JULY_2031 - 3, pickup)
    assert codes(record) == ("0", leapsec)


def test_capture_across_a_deleted_second(tmp_path, monkeypatch):
    scale = table(Leap(JULY_2031, -1), expires_s=2**32)
    monkeypatch.setattr(clock_settings, "installed_time_scale", lambda: scale)
    packets, [pickup] = bus(5, (2.5,))
    [record] = captured(tmp_path, leaping(JULY_2031, -1, 4 * MS), packets)
    assert_whole(record, pickup)
    assert (record.file.trigger_timestamp, codes(record)) == (utc(JULY_2031 - 2, pickup), ("0", 2))


def test_host_that_does_not_leap_does_not_lead_a_synchronised_unit_astray(live):
    packets, pickups = bus(9, (2.5, 6.5))
    _, after = live(Host(kernel=SimulatedKernel(NEW_YEAR_2017 - 3), fixed_ns=100 * US), packets)
    assert_whole(after, pickups[1])
    assert (after.file.trigger_timestamp, after.tmq_code) == (
        utc(NEW_YEAR_2017 - 4, pickups[1]),
        "B",
    )


def test_archive_across_the_leap_second_holds_each_sample_once(live):
    host = Host(kernel=leaping(NEW_YEAR_2017), fixed_ns=100 * US)
    archive = {"sources": ["bay1"], "every": "1 min"}
    old, new = live(host, bus(6, ())[0], archive=archive)
    assert (old.counts[:, 3].tolist(), codes(old)) == (list(range(4000)), ("0", 1))
    assert (new.counts[:, 3].tolist(), codes(new)) == (list(range(4000, 6000)), ("0", 0))
    assert new.file.start_timestamp == utc(NEW_YEAR_2017)


@pytest.mark.parametrize(("daemons", "leapsec"), [((), 3), ((ScriptedDaemon(following()),), 0)])
def test_expired_table_makes_nothing_worse_but_leapsec(live, daemons, leapsec):
    host = Host(*daemons, scale=table(), fixed_ns=None if daemons else 100 * US)
    [record] = live(host, bus(4, (1.5,))[0])
    assert codes(record) == ("0", leapsec)


def booted_wrong(off_ns, stepped_at_ns):
    """Return a host whose clock is put right when chrony finds its source, and that script."""
    chrony = ScriptedDaemon(LOST)
    kernel = SimulatedKernel(T0, [(0, off_ns), (stepped_at_ns, -off_ns)])

    def script(elapsed_ns):
        chrony.answer = following() if elapsed_ns >= stepped_at_ns else LOST

    return Host(chrony, kernel=kernel), script


OFFSETS = [-72 * HOUR - 321 * MS, HOUR + 700 * MS, -SECOND, 40 * MS]


@pytest.mark.parametrize("off_ns", OFFSETS)
@pytest.mark.parametrize(("synch", "code"), [(2, "0"), (1, "7"), (0, "7")])
def test_after_a_step_times_follow_the_corrected_clock(live, caplog, synch, code, off_ns):
    host, script = booted_wrong(off_ns, 2017 * MS)
    packets, [pickup] = bus(6, (3.5,), synch)
    [record] = live(host, packets, script)
    assert_whole(record, pickup)
    assert (record.file.trigger_timestamp, record.tmq_code) == (utc(T0, pickup), code)
    assert f"the host's clock was stepped by {-off_ns / SECOND:+.6f} s" in caplog.text


@pytest.mark.parametrize("off_ns", OFFSETS[:2])
@pytest.mark.parametrize("synch", [2, 0])
@pytest.mark.parametrize("stepped_at_ms", [600, 2017])
def test_samples_from_before_a_step_do_not_inherit_the_later_quality(
    live, synch, off_ns, stepped_at_ms
):
    host, script = booted_wrong(off_ns, stepped_at_ms * MS)
    packets, [pickup] = bus(5, (2.5,), synch)
    [record] = live(host, packets, script, record={"pre": "2 s", "post": "1 s"})
    assert record.counts[:, 3].tolist() == list(range(pickup - 2000, pickup + 1001))
    assert (record.file.trigger_timestamp, record.tmq_code) == (utc(T0, pickup), "F")


@pytest.mark.parametrize("step_ns", [HOUR, -HOUR, -300 * MS])
@pytest.mark.parametrize("synch", [2, 0])
def test_step_within_a_record_does_not_bend_it(live, synch, step_ns):
    packets, pickups = bus(9, (2.5, 6.5), synch)
    host = Host(kernel=SimulatedKernel(T0, [(3300 * MS, step_ns)]), fixed_ns=100 * US)
    during, later = live(host, packets)
    assert_whole(during, pickups[0])
    assert during.file.trigger_timestamp == utc(T0, pickups[0])
    assert "time quality became" in during.file.inf
    assert_whole(later, pickups[1])
    moved_ms = round(step_ns / SECOND) * 1000 if synch else step_ns // MS
    assert later.file.trigger_timestamp == utc(T0, pickups[1] + moved_ms)


@pytest.mark.parametrize("synch", [2, 0])
def test_streams_move_together_and_still_share_a_file(live, synch):
    (first, [pickup]), (second, _) = bus(5, (2.15,), synch), bus(5, (), synch, sv_id="MU02")
    host, script = booted_wrong(OFFSETS[0], 2017 * MS)
    sources = SOURCES | {"bay2": site.sv("MU02", rate=RATE)}
    [record] = live(host, wire.merged(first, second), script, sources=sources)
    assert_whole(record, pickup)
    assert np.array_equal(record.counts[:, 3], record.counts[:, 11])


def test_step_does_not_move_a_stream_that_refr_tm_dates(live):
    packets, [pickup] = bus(5, (2.5,), refresh=SimulatedKernel().stamp)
    host, script = booted_wrong(-72 * HOUR, 2 * SECOND)
    [record] = live(host, packets, script)
    assert_whole(record, pickup)
    assert (record.file.trigger_timestamp, record.tmq_code) == (utc(T0, pickup), "0")


@pytest.mark.parametrize("synch", [2, 0])
def test_step_during_an_outage_leaves_the_gap_its_length(live, synch):
    packets, [pickup] = bus(9, (6.5,), synch)
    host, script = booted_wrong(-72 * HOUR, 3 * SECOND)
    [record] = live(host, packets[:2000] + packets[4000:], script, lost=2000)
    assert_whole(record, pickup)
    assert record.file.trigger_timestamp == utc(T0, pickup)


def test_step_back_to_the_same_instant_overwrites_no_file(live):
    packets, pickups = bus(9, (1.5, 6.5))
    host = Host(kernel=SimulatedKernel(T0, [(4500 * MS, -5 * SECOND)]), fixed_ns=100 * US)
    records = live(host, packets)
    assert records[0].file.trigger_timestamp == records[1].file.trigger_timestamp
    for record, pickup in zip(records, pickups, strict=True):
        assert_whole(record, pickup)


@pytest.mark.parametrize(
    ("zone", "code", "minutes"),
    [("Asia/Kathmandu", "+5h45", 345), ("-3h30", "-3h30", -210), ("UTC", "0", 0)],
)
@pytest.mark.parametrize("timestamps", ["local", "utc"])
def test_stamps_and_codes_of_a_zone(tmp_path, zone, code, minutes, timestamps):
    packets, [pickup] = bus(4, (1.5,))
    [record] = captured(tmp_path, SimulatedKernel(), packets, timezone=zone, timestamps=timestamps)
    local, cfg = timestamps == "local", record.file.cfg
    assert record.file.trigger_timestamp == utc(T0 + 60 * minutes * local, pickup)
    assert (cfg._time_code, cfg._local_code) == (code if local else "0", code)
    told = datetime.fromisoformat(record.message["trigger"])
    assert told == utc(T0, pickup).replace(tzinfo=UTC)


AUTUMN = int(datetime(2024, 10, 27, 1, tzinfo=UTC).timestamp())
SPRING = int(datetime(2024, 3, 31, 1, tzinfo=UTC).timestamp())
PRAGUE = {"timezone": "Europe/Prague", "timestamps": "local"}


@pytest.mark.parametrize(("change_s", "hours"), [(AUTUMN, 2), (SPRING, 1)])
def test_record_across_a_change_of_daylight_saving_keeps_its_first_offset(
    tmp_path, change_s, hours
):
    packets, [pickup] = bus(5, (2.5,))
    [record] = captured(tmp_path, SimulatedKernel(change_s - 2), packets, **PRAGUE)
    assert_whole(record, pickup)
    assert record.file.trigger_timestamp == utc(change_s - 2 + 3600 * hours, pickup)
    assert (record.file.cfg._time_code, record.file.cfg._local_code) == (f"+{hours}",) * 2


def test_records_in_the_hour_that_repeats_have_names_of_their_own(tmp_path):
    packets, [pickup] = bus(4, (1.5,))
    twice = packets + [(time_ns + HOUR, frame) for time_ns, frame in packets]
    records = captured(tmp_path, SimulatedKernel(AUTUMN - 1800), twice, **PRAGUE)
    stem = f"241027,023001{pickup - 1000}000"
    assert [record.path.name.split(",Yard")[0] for record in records] == [
        f"{stem},+2",
        f"{stem},+1",
    ]
