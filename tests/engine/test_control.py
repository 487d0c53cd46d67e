"""Commands, new settings, and streams of states."""

from dataclasses import replace

import numpy as np
import pytest

from recorder.comtrade.model import AnalogChannel, DataType, StatusChannel
from recorder.core.alarms import Alarms
from recorder.core.block import Block, Stream
from recorder.core.quality import TimeQuality
from recorder.engine.commands import End
from recorder.engine.engine import Engine
from recorder.engine.events.settings import Windows
from recorder.engine.setup import Setup
from tests import wire
from tests.engine.bench import MISSING, RATE, blocks, level, run, sine, triggers
from tests.engine.events.test_windows import ABOVE, SECOND, pulses

MS = SECOND // 1000


def drive(engine, stream):
    orders = []
    for block in stream:
        engine.feed(block)
        orders += engine.tick(block.time(-1))
    return [order for order in orders if isinstance(order, End)]


def test_late_command_gets_its_whole_window_and_a_stale_one_nothing():
    engine = Engine(Setup(["bay"], [], Windows(reach_ns=5 * SECOND)), str, Alarms())
    with pytest.raises(ValueError, match="no source is delivering"):
        engine.command("manual", "me", None, None)
    stream = blocks(level(20))
    drive(engine, stream[:150])
    for seconds in (9.8, 21):
        with pytest.raises(ValueError, match="too far from"):
            engine.command("group", "other", round(seconds * SECOND), "old")
    engine.command("group", "other", round(10.1 * SECOND), "theirs")
    [end] = drive(engine, stream[150:])
    assert (end.layout.event_id, end.layout.start_ns, end.rows) == ("theirs", 9100 * MS, 12001)


def test_command_without_a_time_records_sources_whose_times_are_unrelated():
    engine, ends = Engine(Setup(["replay", "live"], [], Windows()), str, Alarms()), []
    replay, live = blocks(level(6), source="replay"), blocks(level(6), source="live")
    for n, (old, new) in enumerate(zip(replay, live, strict=True)):
        engine.feed(old)
        engine.feed(replace(new, timing=replace(new.grid, origin_ns=1000 * SECOND)))
        ends += [each for each in engine.tick(old.time(-1)) if isinstance(each, End)]
        if n == 19:
            engine.command("manual", "me", None, None)
    rows = {stream.source: end.rows for end in ends for stream in end.layout.streams}
    assert rows == {"replay": 3 * RATE + 1, "live": 3 * RATE + 1}


def test_new_settings_keep_the_state_of_unchanged_triggers_and_arm_new_ones_at_once():
    slow = {"above": "500", "for": "1 s"}
    engine = Engine(
        Setup(["bay"], triggers(slow=slow, gone={"below": "1"}), Windows()), str, Alarms()
    )
    wave = sine(7, steps=[(1.5, 1000), (2, 9000)])
    stream = blocks(wave)
    drive(engine, stream[:20])
    engine.reconfigure(Setup(["bay"], triggers(new={"above": "1100"}, slow=slow), Windows()), [])
    [end] = drive(engine, stream[20:])
    assert [(c.trigger, c.time_ns // 250_000) for c in end.causes] == [
        ("slow", wire.first_rms_above(wave, 80, 500)),
        ("new", wire.first_rms_above(wave, 80, 1100)),
    ]


def states(seconds, *changes, source="breaker", muted=False):
    """Return a row every 100 ms and at each change, which is (seconds, trip, number)."""
    analog, status = (
        (AnalogChannel("amps", "A"),),
        (StatusChannel("trip"), StatusChannel("expired")),
    )
    stream = Stream(
        source,
        analog,
        status,
        DataType.FLOAT32,
        50,
        waveform=False,
        events=True,
        flags=frozenset({"expired"}),
    )
    changed = {round(at * SECOND): rest for at, *rest in changes}
    trip, number, found = False, 1.5, []
    for n, time_ns in enumerate(sorted({*range(0, seconds * SECOND, 100 * MS), *changed})):
        trip, number = changed.get(time_ns, (trip, number))
        raw, bits = np.array([[number]], np.float32), np.array([[trip, time_ns > SECOND]], bool)
        quality = TimeQuality(0xF, "arrival")
        found.append(
            Block(stream, n, np.array([time_ns]), raw, bits, quality, muted=np.array([muted]))
        )
    return found


def bit(file, column):
    on = np.unpackbits(file.rows["status"], axis=1, bitorder="little")[:, column]
    return (np.flatnonzero(on) + file.window[0]).tolist()


TRIP = {"channels": "breaker.*", "edge": "rising"}


def test_states_join_the_waveforms_file_each_change_on_the_next_sample():
    breaker = states(
        6, (2.00010, True, 250.125), (2.00110, False, 1e9), (3.00001, True, 2), (3.00002, False, 2)
    )
    file, numbers = run(breaker + blocks(sine(6)), {"retrigger": "no"}, trip=TRIP).files
    assert [stream.source for stream in file.end.layout.streams] == ["breaker", "bay"]
    assert (file.end.layout.trigger_ns, file.window) == (2_000_100_000, (4001, 8001, 16000))
    assert bit(file, 0) == [8001, 8002, 8003, 8004, 12001]
    amps = file.rows["analog"][:, 0]
    a = file.end.layout.streams[0].analog[0].a
    assert (amps[[0, 4000, -1]] * a).tolist() == pytest.approx([1.5, 250.125, 2])
    assert (amps[4004], numbers.rows["analog"][4004, 0]) == (MISSING, 1e9)
    assert file.end.quality.code == 0
    notes = [(note.row, note.text) for note in file.end.notes]
    assert (8000, "breaker.trip became 0 at +0.999920 s from the trigger") in notes


def test_trip_after_the_waveforms_have_stopped_is_in_the_record():
    [file] = run(states(9, (3, True, 0), (3.1, False, 0)) + blocks(pulses(2.5, 2)), t=ABOVE).files
    assert bit(file, 0) == list(range(3 * RATE, 3 * RATE + 400))
    assert (file.window[2], file.data.missing_samples) == (4 * RATE, 6001)


def test_number_that_changes_after_the_waveforms_have_stopped_is_in_the_record():
    [file] = run(states(9, (3, False, 7)) + blocks(pulses(2.5, 2)), t=ABOVE).files
    assert file.values(file.end.layout.streams[0].analog[0].name)[-1] == pytest.approx(7)


def test_states_with_no_waveform_make_a_record_of_their_own():
    [file] = run(states(6, (2.0005, True, 7)) + states(6, source="other"), trip=TRIP).files
    assert (float(file.end.layout.grid.rate_hz), file.window) == (1000, (1001, 2001, 4000))
    assert (len(file.end.layout.streams), file.end.quality.code, file.end.cut_short) == (
        2,
        0xF,
        None,
    )
    assert bit(file, 0) == list(range(2001, 4001))


@pytest.mark.parametrize(("length", "fires"), [(0.004, False), (0.006, True)])
def test_state_that_lasts_long_enough_fires_with_no_row_in_between(length, fires):
    breaker = states(5, (2.01, True, 0), (2.01 + length, False, 0))
    assert len(run(breaker, trip=TRIP | {"for": "5 ms"}).files) == fires


def test_muted_rows_fire_nothing_and_a_flag_fires_only_by_its_name():
    assert run(states(5, (2, True, 0), muted=True), trip=TRIP).files == []
    assert run(states(5), trip=TRIP).files == []
    assert len(run(states(5), lost=TRIP | {"channels": "breaker.expired"}).files) == 1


def test_stream_that_was_replaced_adds_no_empty_channels_to_the_next_event():
    ghost = [replace(block, index=block.index + 86400 * RATE) for block in blocks(level(0.5))]
    stream = blocks(pulses(4, 0.6), cuts=[3000])
    order = {id(block): n for n, block in enumerate(ghost + stream)}
    [file] = run(ghost[-1:] + stream, arrival=lambda block: order.get(id(block), 0), t=ABOVE).files
    assert [each.source for each in file.end.layout.streams] == ["bay"]
