from dataclasses import replace

import pytest
from pydantic import ValidationError

from recorder.analysis.lines import parse_impedance
from recorder.analysis.summary import summarize
from recorder.comtrade import DataType
from recorder.config.sections.lines import LineSettings
from recorder.core.block import Stream
from tests.analysis.network import channels, fault_waves, record

BAY = Stream("bay1", channels(), (), DataType.FLOAT32, 50)
STREAMS = {
    "bay1": BAY,
    "cts": replace(BAY, analog=channels()[:3]),
    "pmu": replace(BAY, waveform=False),
    "lab": replace(BAY, keeps_names=True),
    "unheard": None,
}


def settings(**typed):
    usual = {"currents": "bay1", "length": "40 km", "z1": "4.8+16j", "z0": "12+52j ohm"}
    return LineSettings.model_validate(usual | typed)


@pytest.mark.parametrize(
    "typed",
    [
        "3+4j",
        "3 + j4 Ω",
        "3.0+4i Ohms",
        "5@53.1301",
        "5 ohm ∠ 53.1301°",
        ".3+.4j/km",
        "0.4828+0.64374j ohm/mi",
    ],
)
def test_spellings_of_an_impedance(typed):
    assert parse_impedance(typed, 10, "km") == pytest.approx(3 + 4j, 1e-4)


@pytest.mark.parametrize(
    "typed",
    [
        {"z1": "16"},
        {"z1": "4,8+16j"},
        {"z0": "3-4j"},
        {"z0": "3+4j ohm/s"},
        {"z0": "5@120"},
        {"length": "40"},
        {"length": "0 km"},
        {"length": ["40 km"]},
        {"currents": "bay1.IA"},
        {"voltages": ["bay1.VA", "bay1.VA", "bay1.VC"]},
    ],
)
def test_mistakes_are_pinned_on_their_key(typed):
    with pytest.raises(ValidationError) as caught:
        settings(**typed)
    [error] = caught.value.errors()
    assert (error["loc"] or (error["ctx"]["error"].key,))[0] in typed


@pytest.mark.parametrize(
    ("typed", "source"),
    [
        ({}, "bay1"),
        ({"currents": "bay1.IA, bay1.IB, bay1.IC", "voltages": "bay1"}, "bay1"),
        ({"currents": "lab"}, ""),
        ({"currents": ["lab.IA", "lab.IB", "lab.IC"]}, ""),
    ],
)
def test_a_configured_line_gives_a_distance(typed, source):
    section = settings(**typed)
    assert list(section.problems(STREAMS)) == []
    made = record(fault_waves("B-G", at=0.7), analog=channels(source))
    place = summarize(made, lines=[section.line("North", STREAMS)]).location
    assert (place.line, round(place.distance)) == ("North", 28)


@pytest.mark.parametrize(
    ("typed", "key", "message"),
    [
        ({"currents": "bay9"}, "currents", "names no source"),
        ({"currents": "cts"}, "currents", "Name three channels under `voltages`"),
        ({"voltages": "pmu"}, "voltages", "gives no waveforms"),
        ({"currents": "bay1.Ia,bay1.IB,bay1.IC"}, "currents", 'Did you mean "bay1.IA"?'),
        ({"voltages": "bay1.IA,bay1.IB,bay1.IC"}, "voltages", "is not a voltage"),
    ],
)
def test_channels_are_checked_against_the_streams(typed, key, message):
    [(where, why)] = settings(**typed).problems(STREAMS)
    assert where == key
    assert message in why


def test_a_source_not_yet_heard_is_taken_on_trust():
    assert list(settings(currents="unheard").problems(STREAMS)) == []
