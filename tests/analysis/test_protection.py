"""Modelled trips whose times are known, and the names of status channels."""

from dataclasses import replace

import numpy as np
import pytest

from recorder.analysis.lines import Line
from recorder.analysis.protection.names import role_of
from recorder.analysis.summary import summarize
from recorder.comtrade import StatusChannel
from tests.analysis.network import RADIAL, channels, record, waves

RATE, START, TRIP, PART, BACK = 4000, 0.2, 0.225, 0.262, 0.7
LOAD, FAULT = RADIAL.phasors(), RADIAL.phasors("A-G", 0.5, 0.01)
THREE_OPEN, A_OPEN = LOAD * [0, 0, 0, 1, 1, 1], LOAD * [0, 1, 1, 1, 1, 1]
T = np.arange(round(1.1 * RATE)) / RATE


def samples(*states, load=LOAD, noise=0.002):
    return waves([(0, load), (START, FAULT), *states], seconds=1.1, noise=noise)


def end_of_current(*states, phase=0):
    """Return when the model cut a current, which is at its first zero after the contacts part."""
    amps = samples(*states, noise=0)[:, phase]
    return T[(T > START + 0.01) & (np.abs(amps) < 1e-6)][0]


def pulse(start, stop=np.inf):
    return (start <= T) & (stop > T)


def protection(values, status=None, lines=(), **more):
    status = {"TRIP": pulse(TRIP, 0.3)} if status is None else status
    return summarize(record(values, status=status, **more), lines=lines).protection


def ms(seconds):
    return pytest.approx(seconds, abs=0.001)


@pytest.mark.parametrize(("opened", "poles"), [(THREE_OPEN, "ABC"), (A_OPEN, "A")])
@pytest.mark.parametrize("held", [True, False])
def test_trip_and_reclose(opened, poles, held):
    after = [(BACK, LOAD)] if held else [(BACK, FAULT), (BACK + 0.06, THREE_OPEN)]
    found = protection(samples((PART, opened), *after))
    ends = {p: end_of_current((PART, opened), phase="ABC".index(p)) for p in poles}
    assert found.relay_time == ms(TRIP - START)
    assert found.breaker_time == ms(ends["A"] - TRIP)
    assert found.dead_time == ms(BACK - ends["A"])
    assert found.clearing_times == {p: ms(ends[p] - START) if p in ends else None for p in "ABC"}
    assert (found.reclose, found.breaker_failure) == ("successful" if held else "failed", False)
    assert {step.pole for step in found.timeline if step.event == "reclose"} == set(poles)


def test_json_and_text():
    status = {"Z1 pickup": pulse(0.21), "TRIP": pulse(TRIP, 0.3), "52A": ~pulse(0.28, BACK - 0.01)}
    summary = summarize(record(samples((PART, A_OPEN), (BACK, LOAD)), status=status))
    rows = summary.as_json()["protection"]["timeline"]
    assert [row["event"] for row in rows] == [
        *("inception", "pickup", "trip", "pole_open", "breaker_open", "breaker_closed", "reclose")
    ]
    assert rows[2] == {"time": TRIP, "event": "trip", "pole": None, "channel": "TRIP"}
    assert "Reclose of pole A: successful, after a dead time of 43" in summary.text()


@pytest.mark.parametrize("tail", ["subsidence", "ringing", "induced", "offset"])
@pytest.mark.parametrize("recloses", [True, False])
def test_what_an_open_pole_reads_is_neither_current_nor_a_reclose(tail, recloses):
    values = samples((PART, THREE_OPEN), *[(BACK, LOAD)] * recloses)
    end, peak = end_of_current((PART, THREE_OPEN)), 2**0.5 * abs(LOAD[0])
    t = T - end
    beat = (np.sin(2 * np.pi * 43 * t) + np.sin(2 * np.pi * 46 * t)) * np.exp(-t / 0.8)
    values[:, 0] += (
        pulse(end, BACK if recloses else 9)
        * peak
        * {
            "subsidence": 2 * np.exp(-t / 0.06),
            "ringing": 0.2 * beat,
            "induced": 0.1 * np.sin(2 * np.pi * 50 * t),
            "offset": 0.2,
        }[tail]
    )
    found = protection(values)
    assert found.breaker_time == pytest.approx(end - TRIP, abs=0.002)
    expected = (ms(BACK - end), "successful") if recloses else (None, None)
    assert (found.dead_time, found.reclose) == expected


def test_reclose_that_takes_only_charging_current():
    found = protection(samples((PART, THREE_OPEN), (BACK, LOAD * [0.1j, 0.1j, 0.1j, 1, 1, 1])))
    assert found.reclose == "successful"
    assert found.dead_time == ms(BACK - end_of_current((PART, THREE_OPEN)))


@pytest.mark.parametrize("share", [1, 0.2])
def test_fault_cleared_elsewhere_opens_no_pole(share):
    found = protection(samples((PART, LOAD * ([share] * 3 + [1] * 3))), {})
    assert [step.event for step in found.timeline] == ["inception"]
    assert (found.text(), found.breaker_failure) == ([], None)


def test_unloaded_circuit_is_known_to_have_opened_only_by_a_signal():
    fault = FAULT * [1, 0, 0, 1, 1, 1]
    values = waves([(0, THREE_OPEN), (START, fault), (PART, THREE_OPEN)], seconds=1.1)
    assert protection(values, {}).clearing_times["A"] is None
    found = protection(values, {"CB open": pulse(0.28, BACK)})
    assert found.clearing_times["A"] == pytest.approx(0.067, abs=0.006)
    assert (found.reclose, found.dead_time) == ("successful", None)


@pytest.mark.parametrize("after", [[], [(0.45, THREE_OPEN)]])
def test_breaker_failure(after):
    assert protection(samples(*after)).breaker_failure is True
    assert protection(samples(*after), {}).breaker_failure is None  # the relay may have been slow


def test_slow_relay_is_no_breaker_failure():
    found = protection(samples((0.85, THREE_OPEN)), {"TRIP": pulse(0.8)})
    assert (found.relay_time, found.breaker_failure) == (ms(0.6), False)


def test_record_that_ends_too_soon_gives_no_verdict():
    values = samples((PART, THREE_OPEN), (BACK, LOAD))
    assert protection(values[:2950], {}).reclose is None
    found = protection(samples()[:1200], {"TRIP": pulse(TRIP)[:1200]})
    assert (found.breaker_time, found.breaker_failure) == (None, None)


def test_reclose_within_a_gap_has_no_time():
    values = samples((PART, THREE_OPEN), (BACK, LOAD))
    values[pulse(0.6, 0.8)] = np.nan
    assert protection(values).dead_time is None


def test_own_triggers_and_other_bays_are_not_the_trip():
    status = {"trip": pulse(0.203), "bay2.TRIP": pulse(0.21), "bay1.TRIP": pulse(TRIP)}
    values = np.hstack([samples((PART, THREE_OPEN)), waves([(0, LOAD)], seconds=1.1)])
    made = record(values, status=status, analog=channels("bay1") + channels("bay2"))
    own = (StatusChannel("trip", circuit="trigger"), *made.config.status[1:])
    made = replace(made, config=replace(made.config, status=own))
    assert summarize(made).protection.trip_channel == "bay1.TRIP"


def test_a_line_names_its_signals():
    status = {"TRIP": pulse(0.21), "D1": pulse(TRIP), "D2": pulse(0.28)}
    line = Line("North", 40, "km", 4.8 + 16j, 12 + 52j, trip=("D1",), breaker=("D2",))
    found = protection(samples((PART, THREE_OPEN)), status, [line])
    assert [(step.event, step.channel) for step in found.timeline if step.channel] == [
        ("trip", "D1"),
        ("breaker_open", "D2"),
    ]


NAMES = {
    "trip": "TRIP|Trip_A|TripL1|TRIPB|GenTrip|Any Trip|LD0/PTRC1.Tr.general|PTRC1$ST$Tr$phsA|TPA|"
    "87L Tr Local|Trip coil 1|R01-Disp K86|Auslösung L1|Реле ОТКЛ 1|保护一_A相跳闸|B跳出口",
    "operate": "GND DIST Z1 OP|PDIS1.Op.general|Operate|Срабатывание МТЗ 1",
    "pickup": "GND DIST Z2 PKP|PTOC1.Str.general|87L Id>StartC|Пуск МТЗ 1",
    "failure": "50BF|Bfail1 Trip 3ph|Breaker failure trip|CBF TRIP|RBRF1.OpEx|失灵动作",
    "closed": "52A|52a_B|52AA1|CB closed|CB1_CLOSED|XCBR1.Pos.stVal closed|52-5_FECH_A  On|РПВ",
    "open": "52B|01-52b 31.5|BREAKER 1 OPEN|QA1 R Open|Q0 open|[Я1] РПО|214开关_A相分位",
    "position": "XCBR1.Pos.stVal|CB status|BKR 1|A_DJ704",
    None: "Trip circuit supervision|Trip circuit|TCS alarm|Block trip|TripBlocked|Trip coil fail|"
    "TRIPLED|AR FORCE 3P TRIP|VO_RXTRFTRIP On|BusCB StBF LC|BF initiate|CB RDY|CB close command|"
    "XSWI1.Pos closed|Q0 invalid|SYNC 1 SYNC OP|Strip heater|TR1 Buchholz|Door open|OSC TRIG|"
    "Trip enable|Отключение с УРОВ",
}


@pytest.mark.parametrize("role", NAMES)
def test_names(role):
    names = NAMES[role].split("|")
    assert {name: role_of(name) for name in names} == dict.fromkeys(names, role)
