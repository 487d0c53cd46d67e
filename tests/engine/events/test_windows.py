from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from recorder.core.quality import within
from tests.engine.bench import MISSING, RATE, blocks, level, run, sine

ABOVE = {"measure": "value", "above": "500"}
SECOND = 10**9


def pulses(seconds, *starts):
    return level(seconds, *(step for at in starts for step in ((at, 600), (at + 0.05, 0))))


def windows(result):
    return [tuple(index / RATE for index in file.window) for file in result.files]


@pytest.mark.parametrize(
    ("starts", "record", "expected"),
    [
        ([2], {"pre": "250 ms", "post": "0.5"}, [(1.75, 2, 2.5)]),
        ([2], {"pre": "0", "post": "0"}, [(2, 2, 2)]),
        ([2, 3.5], {}, [(1, 2, 5.5)]),
        ([2, 3.5], {"retrigger": "false"}, [(1, 2, 4)]),
        ([2, 3.5], {"max": "4 s"}, [(1, 2, 4), (2.5, 3.5, 5.5)]),
        ([2, 3, 5.25], {"max": "4 s"}, [(1, 2, 5), (4.25, 5.25, 7.25)]),
        ([2, 3.9, 4.2, 5.98], {"max": "5 s"}, [(1, 2, 5.9), (3.2, 4.2, 7.98)]),
        ([2, 2.1], {"max": "3 s"}, [(1, 2, 4)]),
        ([2, 4.00025], {}, [(1, 2, 4), (3.00025, 4.00025, 6.00025)]),
        ([2, 3, 5, 7.5], {"holdoff": "5 s"}, [(1, 2, 4), (6.5, 7.5, 9.5)]),
    ],
)
def test_window_of_each_record(starts, record, expected):
    wave = pulses(10, *starts)
    result = run(blocks(wave), record, t=ABOVE)
    assert windows(result) == expected
    assert len(result.announced) == len(expected)
    for file in result.files:
        assert file.end.cut_short is None
        assert np.array_equal(
            file.rows["analog"][:, 0], wave[file.window[0] : file.window[2] + 1] * 1000
        )


@pytest.mark.parametrize(
    ("sustain", "record", "last"), [("no", {}, 4), ("yes", {}, 8), ("yes", {"max": "6 s"}, 7)]
)
def test_only_sustain_lets_a_standing_condition_lengthen_the_record(sustain, record, last):
    result = run(blocks(level(10, (2, 600), (6, 0))), record, t=ABOVE | {"sustain": sustain})
    assert windows(result) == [(1, 2, last)]
    assert result.files[0].end.cut_short == ("it reached `max`" if record else None)
    assert result.files[0].state("t").tolist() == list(
        range(2 * RATE, min(6 * RATE, last * RATE + 1))
    )


def test_record_that_the_input_cuts_short_says_so():
    [file] = run(blocks(pulses(3, 2)), t=ABOVE).files
    assert (file.window[2], file.end.cut_short) == (3 * RATE - 1, "the input ended")


def test_earliest_pickup_wins_though_its_stream_comes_later():
    streams = blocks(pulses(6, 2.01)) + blocks(pulses(6, 2), source="late")
    result = run(
        streams, arrival=lambda b: b.time(-1) + (b.stream.source == "late") * SECOND // 2, t=ABOVE
    )
    assert windows(result) == [(1, 2, 4.01)]
    assert [cause.channel for cause in result.announced[0].causes] == ["late.I1"]
    assert MISSING not in result.files[0].rows["analog"]


def test_stream_that_stops_leaves_markers_and_does_not_hold_back_the_record():
    [file] = run(blocks(pulses(9, 2)) + blocks(level(2.5), source="dead"), t=ABOVE).files
    assert file.window == (RATE, 2 * RATE, 4 * RATE)
    assert np.flatnonzero(file.rows["analog"][:, 1] == MISSING).tolist() == list(range(6000, 12001))
    assert (file.end.cut_short, file.data.missing_samples) == (None, 6001)
    assert file.ended_at_ns < 5.7 * SECOND


def test_record_ends_by_the_timer_when_its_only_stream_falls_silent():
    clock = blocks(level(9), source="other", rate=8000)
    result = run(
        blocks(pulses(2.5, 2))
        + [replace(b, timing=replace(b.timing, origin_ns=99 * SECOND)) for b in clock],
        arrival=lambda block: (
            (block.time(-1) - block.grid.origin_ns) * (1 + (block.stream.source == "other"))
        ),
        t=ABOVE,
    )
    [file] = result.files
    assert (file.window[2], file.end.cut_short) == (9999, "the stream fell silent")
    assert file.ended_at_ns < 5.8 * SECOND


def test_fault_on_a_stream_too_late_for_an_open_record_gets_its_own():
    streams = blocks(pulses(9, 2)) + blocks(pulses(9, 2.2), source="late")
    result = run(
        streams, arrival=lambda b: b.time(-1) + (b.stream.source == "late") * 2 * SECOND, t=ABOVE
    )
    late = [file.rows["analog"][:, -1] for file in result.files if file.window[1] == 2.2 * RATE]
    assert [np.count_nonzero(counts == 600_000) for counts in late] == [200]


def test_stream_and_the_one_that_replaces_it_never_share_a_file():
    result = run(blocks(pulses(6, 2))[:25] + blocks(pulses(6, 2))[25:], t=ABOVE)
    assert [len(file.end.layout.streams) for file in result.files] == [1, 1]


def test_other_rates_go_to_sibling_files():
    one, other = run(
        blocks(pulses(5, 2.001)) + blocks(sine(5, rate=4800), source="fast", rate=4800), t=ABOVE
    ).files
    assert one.end.layout.event_id == other.end.layout.event_id
    assert one.end.layout.trigger_ns == other.end.layout.trigger_ns == 2_001_000_000
    assert other.window == (4805, 9605, 19204)
    assert other.state("t")[0] == 9605


def test_stream_that_first_appears_during_a_record_gets_a_sibling():
    _, late = run(
        blocks(pulses(8, 3)) + blocks(level(8, start=1), source="late")[40:], t=ABOVE
    ).files
    assert late.window == (3 * RATE, 3 * RATE, 5 * RATE)
    assert late.data.missing_samples == RATE


def test_quality_is_the_worst_of_the_whole_record_and_its_changes_are_noted():
    errors = {5: 10**9, 15: 10**6, 30: 10**8}
    stream = [
        replace(block, quality=within(errors[n], "drift")) if n in errors else block
        for n, block in enumerate(blocks(pulses(5, 2)))
    ]
    [file] = run(stream, t=ABOVE).files
    assert file.end.quality.code == 9
    assert (8000, "bay: time quality became 9: time within 100 ms") in [
        (n.row, n.text) for n in file.end.notes
    ]


@pytest.mark.parametrize("step_s", [-86400, -0.4, 0.4, 86400])
@pytest.mark.parametrize("step_block", [25, 35])
def test_clock_that_is_set_before_or_during_a_record_does_not_bend_it(step_s, step_block):
    wave = pulses(6, 3) + np.arange(6 * RATE) / 1000
    stream = [
        replace(b, timing=replace(b.timing, origin_ns=round(step_s * SECOND)))
        if n >= step_block
        else b
        for n, b in enumerate(blocks(wave))
    ]
    [file] = run(stream, arrival=lambda block: block.stop * 250_000, t=ABOVE).files
    assert np.array_equal(file.rows["analog"][:, 0], np.rint(wave[8000:20001] * 1000))
    assert np.array_equal(file.rows["stamp"], np.arange(12001) * 250)
    before_trigger = step_block == 25
    assert file.end.layout.trigger_ns == round((3 + step_s * before_trigger) * SECOND)
    assert file.end.quality.code == (0xA if abs(step_s) < 1 else 0xF)


@given(
    cuts=st.lists(st.lists(st.integers(0, 3 * RATE), max_size=40), min_size=2, max_size=2),
    faults=st.lists(
        st.tuples(st.integers(0, 1), st.integers(0, 11000), st.integers(1, 900)),
        min_size=1,
        max_size=4,
    ),
    holes=st.lists(st.tuples(st.integers(0, 11000), st.integers(1, 100)), max_size=2),
    hold=st.sampled_from(["0", "5 ms", "100 ms"]),
    sustain=st.booleans(),
)
@example(cuts=[[], []], faults=[(1, 195, 371), (1, 218, 1)], holes=[], hold="100 ms", sustain=False)
def test_samples_and_trigger_instant_do_not_depend_on_how_the_input_is_cut(
    cuts, faults, holes, hold, sustain
):
    waves = [sine(3), sine(3, hertz=47.3)]
    for stream, start, length in faults:
        waves[stream][start : start + length] *= 9
    for start, length in holes:
        waves[0][start : start + length] = np.nan
    triggers = {
        "over": {"above": "400", "for": hold, "sustain": sustain},
        "step": {"rate_above": "30 kA/s"},
        "swing": {"measure": "frequency", "rate_above": "1"},
        "jump": {"measure": "step", "above": "300", "record": "false"},
        "second": {"measure": "harmonic", "order": "2", "above": "20 %", "record": "false"},
        "thd": {"channels": "a.*", "measure": "thd", "above": "30 %"},
        "high": {"channels": "b.*", "measure": "fundamental", "above": "250", "for": hold},
        "both": {"all": ["jump", "not high"], "for": hold, "sustain": sustain},
        "either": {"any": ["both", "second"], "record": {"sources": "b", "pre": "200 ms"}},
        "timer": {"every": "1.3 s"},
    }

    def outcome(cuts):
        # A block must come within the engine's patience, so none may be longer than a second.
        streams = [
            block
            for name, wave, own in zip("ab", waves, cuts, strict=True)
            for block in blocks(wave, source=name, cuts=[*own, RATE, 2 * RATE])
        ]
        result = run(streams, {"pre": "100 ms", "post": "200 ms", "max": "700 ms"}, **triggers)
        return [
            (f.window, f.rows.tobytes(), [(c.trigger, c.channel, c.time_ns) for c in f.end.causes])
            for f in sorted(result.files, key=lambda f: (f.window, f.end.causes[0].trigger))
        ]

    assert outcome(cuts) == outcome([range(0, 3 * RATE, 200)] * 2)
