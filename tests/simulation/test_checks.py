"""The simulation's checks can fail: each catches a result that has been tampered with."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from tests.simulation.adapter import Alarm
from tests.simulation.draw import draw
from tests.simulation.known_limits import known_limit
from tests.simulation.outcome import simulate
from tests.simulation.scenario import WORDS, Fault, Limits, Mishap, Scenario, Source
from tests.simulation.truth import NEVER, ns
from tests.simulation.verdict import judge, report

SOURCES = (
    Source("sv1", "sv", 800, "global", rate_is_given=True),
    Source("pmu2", "pmu", 50, "direct", 0.02),
    Source("goose3", "goose", 0, "stamp", 0.002),
    Source("adc4", "adc", 1000, "stamps"),
)
NAMES = [source.name for source in SOURCES]
ROW_ARRAYS = ("rows", "times_ns", "values", "serials", "publishers")


@pytest.fixture(scope="module")
def sound():
    faults = tuple(Fault(name, 3 + 3 * n) for n, name in enumerate(NAMES))
    return simulate(Scenario(SOURCES, faults, limits=Limits(1, 1), length_s=15))


@pytest.fixture
def outcome(sound):
    return deepcopy(sound)


def found(outcome):
    return {name for name, _ in judge(outcome)}


def stream_of(outcome, name):
    """Return a source's stream in the record of its own fault."""
    event = NAMES.index(name) + 1
    return next(s for s in outcome.streams if (s.source, s.event) == (name, event))


def keep_rows(stream, which):
    for name in ROW_ARRAYS:
        setattr(stream, name, getattr(stream, name)[which])


def delete_event(outcome, number):
    outcome.streams = [stream for stream in outcome.streams if stream.event != number]


def test_a_sound_run_passes_with_every_source_in_every_record(outcome):
    assert judge(outcome) == []
    assert len(outcome.streams) == 16


@pytest.mark.parametrize("event", [1, 2, 3, 4])
def test_a_missing_record_is_caught(outcome, event):
    delete_event(outcome, event)
    assert found(outcome) == {"missed"}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("end", [0, -1])
def test_a_short_window_is_caught(outcome, name, end):
    stream = stream_of(outcome, name)
    keep_rows(stream, abs(stream.times_ns - stream.times_ns[end]) > ns(0.75))
    assert found(outcome) == {"window"}


def test_a_source_that_is_left_out_of_anothers_record_is_caught(outcome):
    outcome.streams = [s for s in outcome.streams if (s.source, s.event) != ("pmu2", 1)]
    assert found(outcome) == {"window"}


@pytest.mark.parametrize(
    ("key", "at_s", "arrived", "excused"),
    [
        ("sv1.silent", 3.5, False, True),
        ("sv1.silent", 3.5, True, False),
        ("sv1.silent", 1, False, False),
        ("sv1.silent", 9, False, False),
        ("sv1.dataset", 3.5, False, False),
        ("adc4.silent", 3.5, False, False),
        ("chatter.sv1", 3.5, True, False),
        ("sv1.twins", 3.5, True, False),
    ],
)
def test_only_a_true_alarm_of_that_source_and_time_excuses(outcome, key, at_s, arrived, excused):
    delete_event(outcome, 1)
    outcome.publishers["sv1"][0].in_order[2000:3000] = arrived
    outcome.conduct.alarms = [Alarm(key, "", ns(at_s), ns(at_s + 0.2))]
    assert found(outcome) == (set() if excused else {"missed"})


@pytest.mark.parametrize("name", NAMES)
def test_an_altered_sample_is_caught(outcome, name):
    stream_of(outcome, name).values[10] += 1
    assert found(outcome) == {"altered"}


@pytest.mark.parametrize("name", NAMES)
def test_a_sample_of_another_publisher_is_caught(outcome, name):
    stream_of(outcome, name).publishers[10] = 2
    assert "mixed" in found(outcome)


def test_a_sample_that_never_came_is_caught(outcome):
    outcome.publishers["sv1"][0].arrival_ns[stream_of(outcome, "sv1").serials[10]] = NEVER
    assert "never sent" in found(outcome)


def test_a_repeated_sample_and_an_invented_gap_are_caught(outcome):
    stream = stream_of(outcome, "sv1")
    keep_rows(stream, np.sort(np.append(np.arange(len(stream.rows)), 10)))
    stream.rows[100:] += 7
    assert found(outcome) == {"out of order", "after an invented gap"}


@pytest.mark.parametrize(
    ("name", "out_s"), [("sv1", 5e-6), ("pmu2", -5e-6), ("goose3", 0.002), ("adc4", 0.2)]
)
def test_a_time_beyond_its_code_is_caught_and_one_within_it_is_not(outcome, name, out_s):
    stream = stream_of(outcome, name)
    stream.times_ns += ns(out_s)
    assert found(outcome) == {"time"}
    stream.tmq_code = 0xA
    assert found(outcome) == set()


def test_a_known_limit_covers_neither_a_miss_nor_a_time_nor_another_source(outcome):
    scenario = replace(outcome.scenario, mishaps=(Mishap("step", "pmu2", 0.3, 0, 2),))
    assert known_limit(scenario, [("window", "12 samples of pmu2")])
    assert not known_limit(outcome.scenario, [("window", "12 samples of pmu2")])
    assert not known_limit(scenario, [("window", "12 samples of sv1")])
    for name in ("missed", "time", "mixed", "altered"):
        assert not known_limit(scenario, [("window", "of pmu2"), (name, "of pmu2")])


def test_the_seeds_draw_every_mishap_for_every_kind_of_source():
    drawn = {(m.kind, m.source[:-1]) for seed in range(400) for m in draw(seed).mishaps}
    assert {kind for kind, _ in drawn} == WORDS.keys()
    assert {source for _, source in drawn} == {"", "sv", "pmu", "goose", "adc"}


def test_a_report_tells_the_scenario_and_how_to_repeat_it(outcome):
    scenario = replace(outcome.scenario, seed=12, mishaps=(Mishap("outage", "sv1", 2, 0.15),))
    text = report(scenario, [("missed", "the fault is in no record")])
    assert "at 2 s, nothing of sv1 arrives for 0.15 s." in text
    assert text.endswith("python -m tests.simulation 12")
