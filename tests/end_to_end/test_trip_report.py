"""A fault in sampled values and a relay's GOOSE, through the daemon to the trip report."""

import pytest

from recorder.core.errors import UsageError
from tests import goose_wire, site, wire


def recorded(folder, **signals):
    relay = goose_wire.Relay()
    relay.hold(0, 0.425, False, True)
    relay.hold(0.425, 0.5, True, True)
    relay.hold(0.5, 1.2, False, False)
    counts = wire.three_phase(1.2, faults=[(0.4, 0.48, 2000)])
    counts[round(0.48 * 4000) :, :3] = 0
    line = {"currents": "bay1", "length": "40 km", "z1": "4.8+16j", "z0": "12+52j", **signals}
    outcome = site.record(
        folder,
        wire.merged(wire.Unit().send(counts), relay.packets),
        sources={"bay1": site.sv(), "relay": goose_wire.source(channels=["K1", "K2"])},
        triggers={"trip": site.OVERCURRENT["overcurrent"]},
        record={"pre": "0.2 s", "post": "0.4 s"},
        lines={"North": line},
    )
    return outcome.records[0].message["summary"]


def test_signals_that_the_line_names(tmp_path):
    summary = recorded(tmp_path, trip="relay.K1", breaker="relay.K2")
    found = summary["protection"]
    assert (summary["circuit"], found["trip_channel"]) == ("North", "relay.K1")
    times = (found["relay_time"], found["breaker_time"])
    assert times == pytest.approx((0.025, 0.055), abs=0.001)
    assert found["timeline"][-1]["event"] == "breaker_open"


def test_a_trigger_named_trip_is_no_trip(tmp_path):
    assert recorded(tmp_path)["protection"]["relay_time"] is None


def test_a_signal_of_no_source_is_refused(tmp_path):
    with pytest.raises(UsageError, match=r'lines.North.trip: write "K1" as SOURCE.CHANNEL'):
        recorded(tmp_path, trip="K1")
