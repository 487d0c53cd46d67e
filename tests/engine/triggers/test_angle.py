"""Triggers on PMU channels and on the angle between phasors, and events shared with waveforms."""

import numpy as np
import pytest

from recorder.config.load import load
from recorder.core.errors import UsageError
from recorder.sources import source_types
from tests import pmu_site, site, wire
from tests.pmu_site import numbers
from tests.pmu_wire import Pmu, Reading, Station

ONE = {"pmu1": pmu_site.source(7)}
TWO = ONE | {"pmu2": pmu_site.source(8)}
SPLIT = {"channels": "pmu1.VA", "reference": "pmu2.VA", "above": "30 deg"}


def run(folder, packets, sources=ONE, record=None, **trigger):
    windows = record or {"pre": "1 s", "post": "1 s"}
    return site.record(folder, packets, sources=sources, triggers={"t": trigger}, record=windows)


def fired(outcome):
    """Return the seconds from the start, the channel and the value of each cause."""
    return [
        (round(float(m["time"][17:26]) - 20, 6), c["channel"], pytest.approx(c["value"], abs=0.01))
        for topic, m in outcome.messages
        if topic == "trigger"
        for c in m["causes"]
    ]


def stepping(after, before=None, at=100):
    return lambda n: after if n >= at else before or Reading()


def turning(lead=lambda n: 0, rate=50, stat=0):
    """A system at 50.4 Hz, whose angles pass 180 degrees every two and a half seconds."""
    return lambda n: Reading(((63_500, 0.4 * 360 * n / rate + lead(n)),), stat=stat)


@pytest.mark.parametrize("form", [0, 15], ids=["integer rectangular", "float polar"])
@pytest.mark.parametrize(
    ("trigger", "after", "channel", "value"),
    [
        ({"channels": "pmu1.Frequency", "below": "49.5 Hz"}, Reading(hz=49.4), "Frequency", 49.4),
        ({"channels": "pmu1.*", "above": "50.2 Hz"}, Reading(hz=50.3), "Frequency", 50.3),
        (
            {"channels": "pmu1.V?", "measure": "frequency", "below": 49.5},
            Reading(hz=49),
            "Frequency",
            49,
        ),
        ({"channels": "pmu1.*", "rate_above": "1 Hz/s"}, Reading(hz=49.7), "Frequency", -1.5),
        ({"channels": "pmu1.df/dt", "below": "-1 Hz/s"}, Reading(rocof=-2), "df/dt", -2),
        ({"channels": "pmu1.*VA*", "below": "50 kV"}, Reading(((40_000, 0),)), "VA", 40_000),
        ({"channels": "pmu1.Yard:VA", "below": 50_000}, Reading(((40_000, 0),)), "VA", 40_000),
        (
            {"channels": "pmu1.*", "measure": "rms", "above": "70 kA"},
            Reading(((80_000, 0),)),
            "IA",
            80_000,
        ),
        ({"channels": "pmu1.VB", "above": "60 deg"}, Reading(((63_500, 90),)), "VB", 90),
        ({"channels": "pmu1.trip", "edge": "rising"}, Reading(digital=1), "trip", 1),
        ({"channels": "pmu1.spare4", "edge": "both"}, Reading(digital=16), "spare4(UNUSED)", 1),
        ({"channels": "pmu1.PMUTR", "edge": "rising"}, Reading(stat=0x800), "_PMUTR", 1),
    ],
)
def test_each_kind_of_trigger_fires_on_the_first_frame_past_it(
    tmp_path, form, trigger, after, channel, value
):
    outcome = run(
        tmp_path, Pmu(stations=[Station(form=form)]).send(200, stepping(after)), **trigger
    )
    name = f"pmu1.Yard{channel}" if channel[0] == "_" else f"pmu1.Yard:{channel}"
    assert fired(outcome) == [(2, name, value)]
    [record] = outcome.records
    assert numbers(record) == [n * (1 if form else 3) for n in range(50, 151)]
    assert record.status("t").argmax() == 50
    assert outcome.status["triggers"]["t"]["true_from_start"] == []


@pytest.mark.parametrize(
    "trigger",
    [{"channels": "pmu1.VA", "below": "1 kV"}, {"channels": "pmu1.closed", "edge": "both"}],
)
def test_a_concentrators_filler_fires_nothing(tmp_path, trigger):
    filler, live = Reading(((0, 0),), stat=0x8000), Reading(digital=2)
    packets = Pmu().send(200, lambda n: filler if 80 <= n < 120 else live)
    assert run(tmp_path, packets, **trigger).records == []


def test_a_channel_that_the_pmu_lacks_raises_an_alarm(tmp_path):
    outcome = run(tmp_path, Pmu().send(50), channels="pmu1.Yard:Va", below="1 kV")
    assert outcome.status["alarms"] == [
        'triggers.t.channels: no channel matches "pmu1.Yard:Va". Did you mean "pmu1.Yard:VA"?'
    ]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_angle_between_two_phasors_of_a_pmu_wraps(tmp_path, sign):
    def reading(n):
        angle = 0.4 * 360 * n / 50
        return Reading(((63_500, angle + sign * (10.05 + n / 10)), (63_500, angle)), stat=0x2000)

    outcome = run(tmp_path, Pmu().send(400, reading), **SPLIT | {"reference": "pmu1.VB"})
    assert fired(outcome) == [(4, "pmu1.Yard:VA", 30.05)]


def test_the_rate_of_an_angle_is_not_fooled_by_its_wrap(tmp_path):
    packets = Pmu().send(400, turning(lambda n: 20 * (n >= 300)))
    outcome = run(tmp_path, packets, channels="pmu1.VA", rate_above="200 deg/s")
    assert fired(outcome) == [(6, "pmu1.Yard:VA", 144 + 20 / 0.2)]


@pytest.mark.parametrize(("first_s", "second_s"), [(0.02, 0.02), (4.3, 0.02), (0.02, 4.3)])
@pytest.mark.parametrize("rate", [50, 10])
def test_the_angle_between_two_sources_does_not_depend_on_which_is_late(
    tmp_path, first_s, second_s, rate
):
    packets = wire.merged(
        Pmu(7).send(600, turning(lambda n: 170 if n >= 402 else 20), first_s),
        Pmu(8, rate).send(12 * rate, turning(rate=rate), second_s, "192.0.2.11"),
    )
    outcome = run(tmp_path, packets, TWO, **SPLIT)
    at = 402 if rate == 50 else 405  # the first instant that both have
    assert fired(outcome) == [(at / 50, "pmu1.Yard:VA", 170)]
    ours, theirs = sorted(outcome.records, key=lambda record: record.message["sources"])
    assert numbers(ours) == list(range(at - 50, at + 51))
    assert numbers(theirs) == list(range(at * rate // 50 - rate, at * rate // 50 + rate + 1))
    assert ours.status("t").argmax() == 50
    assert outcome.status["alarms"] == []


def test_the_rate_of_a_difference_has_a_direction(tmp_path):
    def lead(n):
        return 175 + 10 * (n >= 100) - 20 * (n >= 300)

    packets = wire.merged(Pmu(7).send(400, turning(lead)), Pmu(8).send(400, turning()))
    slip = {"rate_above": "40 deg/s", "direction": "falling"}
    outcome = run(tmp_path, packets, TWO, channels="pmu1.VA", reference="pmu2.VA", **slip)
    assert fired(outcome) == [(6, "pmu1.Yard:VA", -100)]


@pytest.mark.parametrize(
    "other",
    [
        lambda pmu, n: pmu.data(n, Reading(stat=0x2000)),
        lambda pmu, n: pmu.data(n, flags=7),
        lambda pmu, n: pmu.data(n, shift=0.005),
        lambda pmu, n: pmu.data(n, Reading(((40, 0),))),
    ],
    ids=["out of sync", "a millisecond off", "other instants", "dead line"],
)
def test_angles_that_cannot_be_compared_raise_an_alarm_and_no_trigger(tmp_path, other):
    pmu = Pmu(8)
    packets = wire.merged(
        Pmu(7).send(600, stepping(Reading(((63_500, 90),)))),
        pmu.packets([pmu.cfg2(), *(other(pmu, n) for n in range(600))]),
    )
    outcome = run(tmp_path, packets, TWO, **SPLIT, least_magnitude="5 kV")
    [alarm] = outcome.status["alarms"]
    assert (outcome.records, "cannot compare pmu1 with pmu2.VA" in alarm) == ([], True)


def test_a_reference_that_is_not_one_phasor_raises_an_alarm(tmp_path):
    outcome = run(tmp_path, Pmu().send(50), **SPLIT | {"reference": "pmu1.V?"})
    [alarm] = outcome.status["alarms"]
    assert "matches pmu1.Yard:VA, pmu1.Yard:VB. Name one" in alarm


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"reference": "*.VA"}, "reference: .* must name one phasor"),
        ({"reference": "bay1.VA"}, "reference: .* is not a phasor"),
        ({"channels": "bay1.VA"}, "channels: .* is not a phasor"),
        ({"above": "200 deg"}, "above: must be between 0 and 180"),
        ({"above": "1 rad"}, "above: must be in deg"),
        ({"measure": "rms"}, "reference: goes only with the angle"),
        ({"least_magnitude": "5 Hz"}, "least_magnitude: must be 0 or more, in V or A"),
    ],
)
def test_a_mistaken_angle_trigger_is_refused_before_anything_starts(tmp_path, keys, words):
    sources = TWO | {"bay1": site.sv()}
    with pytest.raises(UsageError, match=rf"site.yaml:\d+: triggers.t.{words}"):
        load(
            site.write_config(tmp_path, sources=sources, triggers={"t": SPLIT | keys}),
            source_types(),
        )


@pytest.fixture(scope="module")
def bus():
    counts = wire.three_phase(13, faults=[(7, 7.1, 2000)])
    return counts, wire.Unit().send(counts)


@pytest.mark.parametrize("latency_s", [0.02, 4.5])
@pytest.mark.parametrize("by", ["phasors", "waveforms", "both"])
def test_pmus_and_sampled_values_record_each_other_as_siblings(tmp_path, bus, latency_s, by):
    counts, samples = bus
    phasors = Pmu().send(425, stepping(Reading(hz=49), at=350), latency_s)
    triggers = site.OVERCURRENT if by != "phasors" else {}
    if by != "waveforms":
        triggers = triggers | {"low": {"channels": "pmu1.Frequency", "below": "49.5 Hz"}}
    outcome = site.record(
        tmp_path,
        wire.merged(samples, phasors),
        sources={"bay1": site.sv()} | ONE,
        triggers=triggers,
        record={"pre": "1 s", "post": "1 s", "retrigger": False},
    )
    waves, slow = sorted(outcome.records, key=lambda record: record.message["sources"])
    at = wire.first_rms_above(counts[:, 0], 80, 500_000) if by == "waveforms" else 28_000
    assert np.array_equal(waves.counts, counts[at - 4000 : at + 4001])
    assert numbers(slow) == list(range(300 + (by == "waveforms"), 401))
    for key in ("id", "trigger", "causes"):
        assert waves.message[key] == slow.message[key]
    assert len(slow.message["causes"]) == len(triggers)
    assert [waves.message["cut_short"], slow.message["cut_short"]] == [None, None]


def test_a_pmu_that_has_stopped_holds_back_no_record(tmp_path, bus):
    packets = wire.merged(bus[1], Pmu().send(200))
    outcome = site.record(tmp_path, packets, sources={"bay1": site.sv()} | ONE)
    [record] = outcome.records
    assert "pmu1: no samples in this event" in record.file.inf


def test_a_slow_pmu_triggers_and_is_waited_for_across_a_lost_frame(tmp_path):
    pmu = Pmu(rate=-5)
    frames = [None if n == 7 else pmu.data(n, Reading(hz=50 - (n >= 5))) for n in range(14)]
    ticking = [((wire.T0 * 2 + n) * wire.SECOND // 2, bytes(60)) for n in range(140)]
    packets = wire.merged(pmu.packets([pmu.cfg2(), *frames], first=-1), ticking)
    low = {"channels": "pmu1.Frequency", "below": "49.5 Hz", "for": "4 s"}
    [record] = run(tmp_path, packets, record={"pre": "15 s", "post": "15 s"}, **low).records
    assert (numbers(record), record.message["cut_short"]) == ([2, 3, 4, 5, 6, None, 8], None)
