"""`recorder test-triggers`, held against the daemon and against arithmetic."""

import json
import socket
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from recorder import comtrade
from recorder.cli import app
from recorder.comtrade import AnalogChannel, Config, Rate, Record, StatusChannel
from recorder.core.errors import RecorderError
from tests import goose_wire, needs, site, wire

TRIGGERS = {
    "high": {"channels": "bay1.I[ABC]", "above": "1.2 kA"},
    "higher": {"channels": "bay1.I[ABC]", "above": "4 kA"},
    "slow": {"channels": "bay1.IA", "above": "1 kA", "for": "300 ms"},
    "peak": {"channels": "bay1.IA", "measure": "value", "above": "4 kA"},
    "unbalanced": {"channels": "bay1.I[ABC]", "measure": "negative_sequence", "above": 300},
    "low": {"channels": "bay1.V[ABC]", "below": "20 kV"},
    "both": {"all": ["high", "not low"]},
}
FIRING = {"high", "peak", "unbalanced", "both"}


def answer(config, *arguments):
    done = CliRunner().invoke(app, ["test-triggers", *map(str, (config, *arguments)), "--json"])
    if done.exception:
        raise done.exception
    found = json.loads(done.stdout)
    return found | {each["trigger"]: each for each in found["triggers"]}


def results(found):
    return {each["trigger"]: each["result"] for each in found["triggers"]}


def assert_agrees_with_daemon(found, folder, packets, first_s=0):
    """Run the daemon on frames, and compare its events, their times and all their causes."""
    [record] = site.record(folder, packets, triggers=TRIGGERS).records
    fired = {cause["trigger"] for cause in record.message["causes"]}
    assert fired == FIRING == {name for name, each in results(found).items() if each == "fires"}
    assert {*results(found).values()} == {"fires", "does_not_fire"}
    [event] = found["events"]
    assert round((event["time"] + first_s) * 4000) == record.trigger
    assert event["causes"][0] == record.message["causes"][0]
    return record


def test_capture_and_its_record_give_what_the_daemon_records(tmp_path):
    packets = wire.Unit().send(wire.three_phase(1.5, faults=[(1.0, 1.1, 3000)]))
    (capture := tmp_path / "fault.pcap").write_bytes(wire.pcap(packets))
    config = site.write_config(tmp_path, triggers=TRIGGERS)
    found = answer(config, capture)
    assert not (tmp_path / "records").exists()
    record = assert_agrees_with_daemon(found, tmp_path, packets)
    again = answer(config, record.path)
    assert results(again) == results(found)
    assert round(again["events"][0]["time"] * 4000) == record.trigger - record.first
    for each in (found, again):
        assert each["higher"]["extreme"] == pytest.approx(3, rel=1e-3)
        assert each["peak"]["extreme"] == pytest.approx(3 * 2**0.5, rel=1e-3)
        assert each["low"]["extreme"] == pytest.approx(63.5, rel=1e-3)
        assert 0.1 < each["slow"]["past"] < 0.12


def test_modelled_fault_gives_what_the_daemon_records_and_touches_nothing(tmp_path, monkeypatch):
    sources = {"bay1": site.sv(), "pmu": {"type": "phasors", "of": "bay1"}}
    sources["pmu"]["serve"] = "tcp://127.0.0.1:4712"
    outputs = {"mqtt": {"url": "mqtt://127.0.0.1"}, "upload": {"url": "copies"}, "archive": {}}
    config = site.write_config(
        tmp_path, sources=sources, triggers=TRIGGERS, clock="auto", **outputs
    )
    with monkeypatch.context() as patch:
        for method in ("bind", "connect", "connect_ex", "sendto"):
            patch.setattr(socket.socket, method, lambda *_: pytest.fail("it used a socket"))
        found = answer(config, "--current", "3kA", "--voltage", "110kV")
    assert [path.name for path in tmp_path.iterdir()] == ["site.yaml"]

    t = np.arange(8400)[:, None] / 4000
    angle = 2 * np.pi * (50 * t - np.arange(3) / 3)
    faulted = (t >= 1) & (t < 1.1) & (np.arange(3) == 0)
    amps = np.where(
        faulted, 3000 * np.sin(angle - np.radians(80)), 100 * np.sin(angle - np.radians(20))
    )
    amps, volts = amps * (t < 1.1), np.where(faulted, 0.5, 1) * 110e3 / 3**0.5 * np.sin(angle)
    table = np.column_stack([amps * 1000, amps.sum(1) * 1000, volts * 100, volts.sum(1) * 100])
    packets = wire.Unit().send(np.rint(2**0.5 * table).astype(np.int32))
    assert_agrees_with_daemon(found, tmp_path, packets)


def test_capture_of_another_stream_tests_nothing_unless_it_is_taken_as_a_record(tmp_path):
    packets = wire.Unit("OTHER").send(wire.three_phase(0.3, faults=[(0.2, 0.25, 3000)]))
    (capture := tmp_path / "fault.pcap").write_bytes(wire.pcap(packets))
    config = site.write_config(tmp_path)
    with pytest.raises(RecorderError, match=r"No trigger was tested\. .*--as-record"):
        answer(config, capture)
    assert results(answer(config, capture, "--as-record")) == {"overcurrent": "fires"}


def test_what_the_model_cannot_show_is_not_called_quiet(tmp_path):
    sources = {"bay1": site.sv(), "bay2": site.sv("MU02"), "relay": goose_wire.source()}
    triggers = {
        "some": {"channels": "bay?.I[ABC]", "above": "9 kA"},
        "other bay": {"channels": "bay2.IA", "above": "1 kA"},
        "frequency": {"channels": "bay1.VA", "measure": "frequency", "below": "49 Hz"},
        "trip": {"channels": "relay.*", "edge": "rising"},
        "flag": {"channels": "bay1.test", "edge": "rising"},
        "hourly": {"every": "1 h"},
        "long": {"channels": "bay1.IA", "below": "10 A", "for": "5 s"},
        "between": {"channels": "bay1.IB", "above": "1 kA"},
        "earth": {"channels": "bay1.IN", "above": "1 A"},
        "load": {"channels": "bay1.VA", "above": "1 kV"},
        "untripped": {"all": ["between", "not trip"]},
        "either": {"any": ["between", "trip"]},
    }
    config = site.write_config(tmp_path, sources=sources, triggers=triggers)
    found = answer(config, "--source", "bay1", "--type", "B-C", "--voltage", "110kV")
    assert results(found) == dict.fromkeys(triggers, "not_tested") | {
        "some": "partly_tested",
        "between": "fires",
        "either": "fires",
        "earth": "does_not_fire",
        "load": "true_from_start",
    }
    assert all(each["untested"] for each in found["triggers"] if "tested" in each["result"])
    assert found["some"]["extreme"] == pytest.approx(5, rel=1e-3)


def relay_record(folder, hertz=50):
    """A relay's record in secondary amperes, with 2 kA in phase A and no phase C."""
    t = np.arange(500) / 1000
    wave = 2**0.5 * np.sin(2 * np.pi * hertz * t)
    ct = AnalogChannel("IL1", "A", 0.001, primary=400, secondary=1, is_primary=False)
    analog, status = (ct, replace(ct, name="IL2")), (StatusChannel("Gen trip"),)
    config = Config("S", "D", analog, status, hertz, (Rate(1000, 500),), 10**18, 10**18)
    counts = np.rint(np.column_stack([np.where(t < 0.2, 250, 5000) * wave, 250 * wave]))
    comtrade.write(Record.from_counts(config, counts, t[:, None] >= 0.25), folder / "relay.cff")
    return folder / "relay.cff"


def test_record_of_another_device_is_matched_by_phase_and_by_map(tmp_path):
    points = [{"name": "Trip", "type": "boolean"}, {"name": "Start", "type": "boolean"}]
    triggers = {
        "a": {"channels": "bay1.IA", "above": 2100},
        "b or c": {"channels": "bay1.I[BC]", "above": 500},
        "earth": {"channels": "bay1.IN", "above": 50},
        "trip": {"channels": "relay.Trip", "edge": "rising"},
        "start": {"channels": "relay.Start", "edge": "rising"},
    }
    sources = {"bay1": site.sv(), "relay": goose_wire.source(channels=points)}
    config = site.write_config(tmp_path, sources=sources, triggers=triggers)
    found = answer(config, relay_record(tmp_path), "--map", "relay.Trip=Gen trip")
    expected = ["does_not_fire", "partly_tested", "not_tested", "fires", "not_tested"]
    assert list(results(found).values()) == expected
    assert found["a"]["extreme"] == pytest.approx(2000, rel=2e-3)
    assert found["trip"]["time"] == 0.25


def test_a_line_takes_only_its_own_channels(tmp_path):
    line = {"currents": "bay2", "voltages": "bay1", "length": "9 km", "z1": "1+4j", "z0": "3+9j"}
    triggers = {name: {"channels": f"{name}.IA", "above": 900} for name in ("bay1", "bay2")}
    triggers["sag"] = {"channels": "bay1.VA", "below": "80 %", "nominal": "231 kV"}
    sources = {"bay1": site.sv(), "bay2": site.sv("MU02")}
    config = site.write_config(tmp_path, sources=sources, triggers=triggers, lines={"North": line})
    found = answer(config, "--line", "North", "--sag", "15%")
    assert list(results(found).values()) == ["not_tested", "fires", "does_not_fire"]
    assert (found["sag"]["extreme"], found["sag"]["unit"]) == (pytest.approx(85, abs=0.02), "%")


@pytest.mark.parametrize(
    "config", sorted((needs.ROOT / "config").glob("*.yaml")), ids=lambda p: p.name
)
def test_the_default_fault_fits_every_example(config):
    found = results(answer(config)).values()
    assert "fires" in found
    assert "true_from_start" not in found


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--line", ""], "an option is empty"),
        (["--type", "A"], "--type: give the phases"),
        (["--current", "5kV"], "--current: give from"),
        (["--duration", "100"], "--duration: give up to 60 s"),
        (["--source", "bay"], 'there is no "bay". There are: bay1'),
        (["relay.cff", "--sag", "5%"], "not both"),
        (["relay.cff"], "of a 60 Hz system"),
    ],
)
def test_mistakes_are_named(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(relay_record(tmp_path, hertz=60).parent)
    with pytest.raises(RecorderError, match=message) as raised:
        answer(site.write_config(tmp_path), *arguments)
    assert raised.value.exit_status == 2
