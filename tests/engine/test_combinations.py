"""Combinations, periodic records, and what each trigger records."""

from dataclasses import replace

import numpy as np
import pytest

from recorder.core.alarms import Alarms
from recorder.engine.engine import Engine
from recorder.engine.events.settings import Windows
from recorder.engine.setup import Setup
from tests.engine.bench import MISSING, RATE, blocks, level, run, triggers
from tests.engine.events.test_windows import ABOVE, SECOND, pulses, windows
from tests.engine.test_control import drive, states

SHORT = {"pre": "100 ms", "post": "100 ms"}
INPUTS = {name: ABOVE | {"channels": f"{name}.*", "record": "false"} for name in "ab"}


def on(source, *spans, seconds=9):
    steps = [step for start, stop in spans for step in ((start, 600), (stop, 0))]
    return blocks(level(seconds, *steps), source=source)


def pickups(result):
    return [announced.time_ns / SECOND for announced in result.announced]


@pytest.mark.parametrize("late", ["a", "b"])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"all": ["a", "b"]}, [2, 7]),
        ({"any": ["a", "b"]}, [1, 5, 7]),
        ({"all": ["a", "not b"]}, [1, 5]),
        ({"all": [{"not": "a"}, "b"]}, [3, 5.5]),
        ({"any": ["not a"]}, [3, 5.5, 7.25]),
        ({"all": ["a", "b"], "for": "500 ms"}, [2]),
        ({"any": ["a", "b"], "for": "2.5 s"}, [1]),
    ],
)
def test_combination_across_sources_whichever_comes_first(keys, expected, late):
    # At 5.5 s one drops out as the other picks up, and at 7 s both pick up at once.
    streams = on("a", (1, 3), (5, 5.5), (7, 7.25)) + on("b", (2, 4), (5.5, 6), (7, 7.25))

    def arrival(block):
        return block.time(-1) + (block.stream.source == late) * SECOND * 7 // 10

    result = run(streams, SHORT, arrival, **INPUTS, t=keys)
    assert pickups(result) == expected
    for file, at in zip(result.files, expected, strict=True):
        assert [cause.trigger for cause in file.end.causes] == ["t"]
        assert file.state("t")[0] == at * RATE
        assert file.window == tuple(round((at + by) * RATE) for by in (-0.1, 0, 0.1))
        assert MISSING not in file.rows["analog"]


def test_input_counts_once_its_own_delay_has_run_out_and_combinations_nest():
    result = run(
        on("a", (1, 1.1), (3, 5)) + on("b", (4, 6)),
        SHORT,
        outer={"all": ["inner", "not b"], "sustain": "true"},
        inner={"any": "a", "record": "false"},
        a=INPUTS["a"] | {"for": "250 ms"},
        b=INPUTS["b"],
    )
    assert windows(result) == [(3.15, 3.25, 4.1)]
    assert result.files[0].end.causes[0].channel == "inner and not b"


def test_combination_that_is_true_from_the_start_does_not_fire():
    result = run(on("a", (0, 9)) + on("b", (0, 9)), **INPUTS, t={"all": ["a", "b"]})
    assert result.files == []
    assert result.engine.true_at_start() == {"a": [], "b": [], "t": ["a and b"]}
    assert [r.on for r in result.engine.readings() if r.trigger == "t"] == [True]


@pytest.mark.parametrize("heard_s", [0, 1])
def test_blocking_source_that_is_silent_does_not_keep_a_fault_from_its_record(heard_s):
    engine = Engine(
        Setup(["a", "b"], triggers(**INPUTS, t={"all": ["a", "not b"]}), Windows()), str, Alarms()
    )
    streams = on("a", (4, 5)) + on("b")[: 10 * heard_s]
    ends = drive(engine, sorted(streams, key=lambda block: block.time(-1)))
    assert [(end.layout.start_ns, end.rows) for end in ends] == [(3 * SECOND, 12001)]


@pytest.mark.parametrize(("edge", "expected"), [("rising", [2.0101, 5]), ("both", [2.0101])])
def test_states_are_inputs(edge, expected):
    breaker = states(9, (2.0101, 1, 0), (7, 0, 0))
    trip = {"channels": "breaker.trip", "edge": edge, "record": "false"}
    result = run(
        on("a", (2, 3), (5, 6)) + breaker, SHORT, a=INPUTS["a"], trip=trip, t={"all": ["a", "trip"]}
    )
    assert pickups(result) == expected
    assert [s.source for s in result.files[0].end.layout.streams] == ["a", "breaker"]


def test_input_that_lags_by_seconds_is_waited_for_and_the_record_is_whole():
    trip = {"channels": "breaker.trip", "edge": "rising", "record": "false"}
    result = run(
        on("a", (12, 13), (15, 16), seconds=30) + states(30, (11.5, 1, 0), (14, 0, 0)),
        SHORT,
        lambda block: block.time(-1) + (block.stream.source == "breaker") * (block.time(0) // 2),
        a=INPUTS["a"],
        trip=trip,
        t={"all": ["a", "not trip"]},
    )
    assert windows(result) == [(14.9, 15, 15.1)]


def test_new_combination_takes_the_present_state_of_its_inputs():
    engine = Engine(Setup(["a", "b"], triggers(**INPUTS), Windows()), str, Alarms())
    streams = sorted(on("a", (1, 8)) + on("b", (4, 5)), key=lambda block: block.time(-1))
    drive(engine, streams[:40])
    new = triggers(**INPUTS, both={"all": ["a", "b"]}, already={"any": ["a"]})
    engine.reconfigure(Setup(["a", "b"], new, Windows()), [])
    [end] = drive(engine, streams[40:])
    assert [(cause.trigger, cause.time_ns) for cause in end.causes] == [("both", 4 * SECOND)]


def test_replaced_stream_gives_up_its_state_without_firing():
    old, new = on("a", (1, 9))[:30], on("a", (6, 7))[30:]
    result = run(old + new, SHORT, a=INPUTS["a"], t={"all": "not a"})
    assert pickups(result) == [7]


def test_periodic_records_are_at_multiples_in_utc_and_not_held_back():
    engine = Engine(
        Setup(
            ["a", "b"],
            triggers(t={"every": "2 s"}),
            Windows(SECOND // 10, SECOND // 10, rate_limit=1),
            to_unix=lambda time_ns: time_ns - 37 * SECOND,
        ),
        str,
        Alarms(),
    )
    ends = drive(engine, sorted(on("a") + on("b"), key=lambda block: block.time(-1)))
    assert [end.layout.trigger_ns / SECOND for end in ends] == [1, 3, 5, 7]


def test_periodic_trigger_can_be_an_input_and_a_fault_does_not_join_its_record():
    timer = {"every": "2 s", "record": "false"}
    result = run(on("a", (3, 7)), SHORT, a=INPUTS["a"], timer=timer, t={"all": ["timer", "a"]})
    assert pickups(result) == [4, 6]
    assert pickups(run(on("a", (5.5, 6)), timer={"every": "5 s"}, t=ABOVE)) == [0, 5, 5.5]


def test_trigger_records_its_own_sources_in_its_own_window():
    own = {"sources": "b", "pre": "5 s", "post": "70 s"}
    streams = on("a", (6, 7), seconds=77) + on("b", seconds=77)
    [file] = run(streams, t=ABOVE | {"record": own}).files
    assert file.window == (RATE, 6 * RATE, 76 * RATE)
    assert [stream.source for stream in file.end.layout.streams] == ["b"]
    assert (file.end.notes, file.data.missing_samples) == ((), 0)


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ({"post": "4 s"}, [(2, 3, 8)]),
        ({"pre": "2 s", "sources": "a"}, [(2, 3, 6)]),
        ({"pre": "3 s"}, [(2, 3, 5), (1, 4, 6)]),
    ],
)
def test_trigger_joins_a_record_only_if_that_holds_all_it_asks_for(own, expected):
    first, second = ABOVE | {"channels": "a.*"}, ABOVE | {"channels": "b.*", "record": own}
    assert windows(run(on("a", (3, 4)) + on("b", (4, 5)), a=first, b=second)) == expected


def test_trigger_for_all_sources_does_not_join_a_record_of_some():
    first = ABOVE | {"channels": "a.*", "record": {"sources": "a"}}
    result = run(on("a", (3, 4)) + on("b", (4, 5)), a=first, b=ABOVE | {"channels": "b.*"})
    assert [len(file.end.layout.streams) for file in result.files] == [1, 2]


def test_own_holdoff():
    result = run(blocks(pulses(9, 1, 3, 7)), SHORT, t=ABOVE | {"record": {"holdoff": "5 s"}})
    assert pickups(result) == [1, 7]


@pytest.mark.parametrize("step_s", [-86400, 86400])
def test_combination_works_after_the_clock_is_set(step_s):
    stream = [
        replace(b, timing=replace(b.timing, origin_ns=step_s * SECOND)) if n >= 30 else b
        for n, b in enumerate(on("a", (1, 2), (6, 7)))
    ]
    result = run(stream, SHORT, lambda b: b.stop * 250_000, a=INPUTS["a"], t={"all": "a"})
    assert pickups(result) == [1, 6 + step_s]
    assert np.array_equal(result.files[1].state("t"), np.arange(24000, 24401))
