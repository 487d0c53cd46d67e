"""Streams that begin, come back or are replaced in the middle of a fault."""

from dataclasses import replace

import numpy as np
import pytest

from tests.engine.bench import RATE, blocks, level, run, sine
from tests.engine.events.test_windows import ABOVE, SECOND, pulses

OVER = {"above": "1200"}


@pytest.mark.parametrize(("lasts_s", "records"), [(0.06, 1), (1.9, 1), (2.2, 0)])
def test_condition_true_at_the_start_is_a_fault_if_it_drops_out_within_post(lasts_s, records):
    result = run(blocks(sine(6, 3000, steps=[(lasts_s, 100)])), t=OVER)
    assert len(result.files) == len(result.announced) == records
    for file in result.files:
        first, trigger, last = file.window
        assert (first, last - trigger, file.data.missing_samples) == (0, 2 * RATE, 0)
        assert trigger < 80
        assert [cause.channel for cause in file.end.causes] == ["bay.I1"]
        assert "began earlier than is recorded" in file.end.notes[0].text


def test_other_streams_keep_their_samples_while_the_start_is_in_doubt():
    ramp = np.arange(20 * RATE) / 1000
    late = blocks(level(20, (12, 0), start=600), source="late")[40:]
    files = run(blocks(ramp) + late, {"post": "9 s"}, t=ABOVE).files
    assert np.array_equal(files[0].rows["analog"][:, 0], np.arange(3 * RATE, 13 * RATE + 1))


def test_start_that_another_record_holds_is_one_more_cause_of_that():
    [file] = run(blocks(level(6, (0.6, 0), start=600), pulses(6, 0.7)), t=ABOVE).files
    assert file.window[1] == 0.7 * RATE
    assert [cause.channel for cause in file.end.causes] == ["bay.I2", "bay.I1"]


def test_start_shorter_than_for_is_no_fault():
    assert run(blocks(level(4, (0.01, 0), start=600)), t=ABOVE | {"for": "20 ms"}).files == []


@pytest.mark.parametrize(("edge", "start", "records"), [("rising", 1, 1), ("falling", 0, 0)])
def test_trip_signal_that_is_on_at_the_start_is_an_event_and_one_at_rest_is_not(
    edge, start, records
):
    stream = blocks(level(4), contact=level(4, (0.1, 1 - start), start=start))
    assert len(run(stream, t={"edge": edge}).files) == records


def test_lasting_condition_that_begins_as_a_stream_is_replaced_fires():
    wave = level(9, (3, 600))
    result = run(blocks(wave)[:30] + blocks(wave)[30:], t=ABOVE)
    assert [event.time_ns for event in result.announced] == [3 * SECOND]
    assert sum(file.end.rows - file.data.missing_samples for file in result.files) == 3 * RATE + 1


def test_next_input_after_one_that_ended_for_good_starts_afresh():
    wave = level(9, (3, 600))
    *first, last = blocks(wave)[:30]
    assert run([*first, replace(last, last=True), *blocks(wave)[30:]], t=ABOVE).files == []


def test_fault_soon_after_a_stream_is_replaced_has_its_pre_trigger_samples():
    wave = pulses(9, 3.5)
    old, new = run(blocks(wave)[:30] + blocks(wave)[30:], t=ABOVE).files
    assert (old.window[0], old.window[2] + 1, new.window[0]) == (2.5 * RATE, 3 * RATE, 3 * RATE)
    assert (old.end.cut_short, new.end.cut_short) == ("the stream changed", None)


def test_record_waits_for_a_source_that_is_slow_to_bring_its_first_samples():
    def arrival(block):
        return max(block.time(-1), 3 * SECOND * (block.stream.source == "slow"))

    streams = blocks(pulses(6, 0.5)) + blocks(level(6), source="slow", cuts=[3 * RATE])
    files = run(streams, {"post": "0.5 s"}, arrival, t=ABOVE).files
    assert [(file.end.layout.streams[0].source, file.end.rows) for file in files] == [
        ("bay", RATE + 1),
        ("slow", RATE + 1),
    ]
