"""Faults through each converter source and the whole recorder, in simulated time."""

import os

import numpy as np
import pytest

from tests.simulated_clock import UNKNOWN, SimulatedClock
from tests.sources.adc_bench import (
    MS,
    SECOND,
    Converter,
    ns,
    promised_ns,
    trigger_row,
    written_rate,
)
from tests.sources.adc_rigs import RIGS

NEW_YEAR_2017 = 1483228800


@pytest.fixture(params=RIGS)
def rig(request, tmp_path, monkeypatch):
    return lambda **options: RIGS[request.param](Converter(**options), tmp_path, monkeypatch)


def stall(rig, seconds):
    return lambda: rig.converter.clock.advance(ns(seconds))


def assert_unbent(record):
    """Hold the DAT's own stamps against the rate in the CFG."""
    data = record.path.read_bytes().partition(b"--- file type: DAT")[2].partition(b"\r\n")[2]
    rows = len(record.counts)
    table = np.frombuffer(data, np.uint8, len(data) // rows * rows).reshape(rows, -1)
    stamps_us = table[:, 4:8].copy().view("<u4")[:, 0]
    assert np.abs(stamps_us - np.arange(rows) * 1e6 / written_rate(record)).max() < 1


def test_a_fault_gives_its_samples_and_its_time(rig):
    rig = rig()
    bench = rig.bench()
    [record] = bench.record(6)
    rig.converter.check(record, rig.offset)
    assert abs(trigger_row(record) - 4000) <= 1
    assert abs(len(record.counts) - 12001) <= 2
    assert rig.converter.trigger_error_ns(record) < MS
    assert promised_ns(record) <= 100 * MS
    assert not record.message["cut_short"]
    assert (bench.source["lost"], bench.alarms_seen) == (0, set())


def test_a_host_clock_of_unknown_state_promises_nothing(rig):
    [record] = rig(clock=SimulatedClock(state=UNKNOWN), fault_s=0.6).bench().record(1)
    assert record.message["tmq_code"] == "F"


def test_a_record_across_the_leap_second_of_2016_keeps_every_sample(rig):
    rig = rig(clock=SimulatedClock(NEW_YEAR_2017 - 3), fault_s=2.5)
    [record] = rig.bench().record(5.5)
    rig.converter.check(record, rig.offset)
    assert abs(len(record.counts) - 12001) <= 2
    assert record.file.cfg._leap_second == "1"
    assert record.message["trigger"].startswith(
        ("2016-12-31T23:59:59.50", "2016-12-31T23:59:59.49")
    )
    assert rig.converter.trigger_error_ns(record) < MS
    assert_unbent(record)


def test_a_fault_after_the_leap_second_is_not_a_second_off(rig):
    rig = rig(clock=SimulatedClock(NEW_YEAR_2017 - 1), fault_s=3.25)
    [record] = rig.bench().record(3.5)
    assert record.message["trigger"].startswith(
        ("2017-01-01T00:00:01.25", "2017-01-01T00:00:01.24")
    )
    assert record.message["leapsec"] == 0


@pytest.mark.parametrize("step_s", [400 * 86400, -0.7])
def test_a_step_before_a_fault_fires_nothing_and_the_fault_has_the_new_time(rig, step_s):
    rig = rig(fault_s=3.5)
    triggers = {
        "fault": {"channels": "adc.IA", "measure": "value", "above": 1000 + rig.offset},
        "sag": {"channels": "adc.IA", "below": 150},
        "swing": {"channels": "adc.IA", "measure": "frequency", "above": "50.1 Hz"},
    }
    bench = rig.bench([(1.5, lambda: rig.converter.clock.step(ns(step_s)))], triggers=triggers)
    [record] = bench.record(4)
    assert [cause["trigger"] for cause in record.message["causes"]] == ["fault"]
    rig.converter.check(record, rig.offset)
    assert rig.converter.trigger_error_ns(record, ns(step_s)) < MS
    assert bench.source["lost"] == 0


@pytest.mark.parametrize("step_s", [3600, -0.7])
def test_a_step_inside_a_record_leaves_its_axis_straight(rig, step_s):
    rig = rig(fault_s=1.5)
    [record] = rig.bench([(2.3, lambda: rig.converter.clock.step(ns(step_s)))]).record(4)
    rig.converter.check(record, rig.offset)
    assert abs(len(record.counts) - 12001) <= 2
    assert rig.converter.trigger_error_ns(record) < MS
    assert_unbent(record)
    assert f"the host's clock was stepped by {step_s:+.2f}" in record.file.hdr


def test_a_stall_that_the_buffer_absorbs_loses_nothing(rig):
    rig = rig()
    [record] = rig.bench([(2.5, stall(rig, 0.25))]).record(5.5)
    rig.converter.check(record, rig.offset)
    assert rig.converter.trigger_error_ns(record) < MS


LOST_AND_BLIND = [
    "adc: samples were lost. They are marked as missing.",
    "adc: trigger fault is blind on adc.IA at times or throughout, because samples are missing, "
    "invalid or marked as a test. A fault could be missed.",
]


@pytest.mark.parametrize("kind", [kind for kind in RIGS if kind != "raw"])
def test_an_overrun_is_missing_samples_of_the_right_length(kind, tmp_path, monkeypatch):
    rig = RIGS[kind](Converter(fault_s=10.5), tmp_path, monkeypatch)
    bench = rig.bench([(4, stall(rig, 5))], record={"pre": "8 s", "post": "0.2 s"})
    [record] = bench.record(11)
    lost = [n for n in rig.lost if n > 100]
    assert len(lost) > 3000
    # Stamps count the loss exactly. Without them, the clock measures it to half a millisecond.
    rig.converter.check(record, rig.offset, lost, within=0 if kind == "iio" else 2)
    assert record.message["missing_samples"] == bench.source["lost"]
    assert rig.converter.trigger_error_ns(record) < MS
    assert bench.alarms_seen == set(LOST_AND_BLIND)


def test_a_device_that_vanishes_is_taken_up_again_after_a_gap_of_the_right_length(rig):
    rig = rig(fault_s=6.5)
    bench = rig.bench([(3, rig.unplug), (4.2, rig.plug)], record={"pre": "4 s", "post": "0.2 s"})
    [record] = bench.record(7)
    lost = [n for n in rig.lost if n > 100]
    assert len(lost) > 4000
    rig.converter.check(record, rig.offset, lost, within=2)
    assert rig.converter.trigger_error_ns(record) < MS
    assert bench.states[-1] == "receiving"
    assert bench.status()["alarms"] == LOST_AND_BLIND


def test_after_a_day_at_50_ppm_a_trigger_is_within_1_ms(tmp_path, monkeypatch):
    """To be quick, all but the last minutes are polled seldom, unless RECORDER_FULL_DAY is set."""
    rig = RIGS["daqhats"](Converter(rate=200, ppm=50, fault_s=86400), tmp_path, monkeypatch)
    bench = rig.bench([(86200, lambda: setattr(bench, "poll_ns", 60 * MS))])
    if not os.environ.get("RECORDER_FULL_DAY"):
        bench.poll_ns = 30 * SECOND
    [record] = bench.record(86403)
    rig.converter.check(record, rig.offset)
    error_ns, ppm = rig.converter.trigger_error_ns(record), (written_rate(record) / 200 - 1) * 1e6
    print(f"trigger time off by {error_ns / 1000:.0f} us; rate written {ppm:+.2f} ppm from nominal")
    assert error_ns < MS
    assert ppm == pytest.approx(50, abs=5)
    assert "the rate is measured" in record.inf["Time_Basis"]
    assert bench.source["lost"] == 0
