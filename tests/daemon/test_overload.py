"""The order in which streams are shed, and the whole daemon on a ring that says it is filling."""

import asyncio

import numpy as np
import pytest
from prometheus_client import generate_latest

from recorder.config.load import load
from recorder.core.errors import UsageError
from recorder.daemon import Daemon
from recorder.daemon.overload import keeping_order
from recorder.sources import source_types
from recorder.sources.bus import network
from recorder.sources.bus.shedding import Fill
from recorder.web.live.metrics import collector
from tests import site, wire
from tests.timing.host import MS, Host, SimulatedKernel, SimulatedRing
from tests.wire import SECOND, T0, Unit

SOURCES = {name: site.sv(name.upper()) for name in ("spare", "bay1", "bay2", "bus")} | {
    "line": {"type": "phasors", "of": "bus"},
    "copy": site.sv("BAY2", interface="eth2"),
    "relay": {"type": "goose", "interface": "eth1", "gocb_ref": "A$gcb"},
}
TRIGGERS = {
    "overcurrent": {"channels": "bay?.IA", "above": "500 A"},
    "frequency": {"channels": "line.Frequency", "below": "49 Hz"},
}


def order(folder, **more):
    config = site.write_config(folder, sources=SOURCES, triggers=TRIGGERS, **more)
    return list(keeping_order(load(config, source_types())).values())


def test_streams_without_a_trigger_are_shed_first_then_the_last_in_the_file(tmp_path):
    assert order(tmp_path) == [["bay1"], ["bay2", "copy"], ["bus"], ["spare"]]


def test_listed_sources_are_kept_longest(tmp_path):
    kept = order(tmp_path, overload={"keep": ["spare", "c*"]})
    assert kept == [["spare"], ["copy", "bay2"], ["bay1"], ["bus"]]
    said = site.command("check", tmp_path / "site.yaml").stdout
    assert "shed from the end of: spare, copy and bay2, bay1, bus\n" in said


@pytest.mark.parametrize("name", ["bay3", "relay", "bay1.IA"])
def test_only_sampled_values_can_be_listed(tmp_path, name):
    with pytest.raises(UsageError, match=f'overload.keep: there is no `sv` source "{name}"'):
        order(tmp_path, overload={"keep": name})


def test_shed_stream_is_told_of_everywhere_and_returns_with_its_right_time(tmp_path, monkeypatch):
    rate, host, seen = 1000, Host(kernel=SimulatedKernel(T0)), {}
    values = wire.three_phase(17, rate, faults=[(5, 5.1, 2000), (15, 15.1, 2000)])
    sent = wire.merged(*(Unit(sv_id, rate).send(values) for sv_id in ("MU01", "MU02")))
    filling = [Fill(0.7, 0.6), Fill(0.5, 0.4)]

    def on_read(elapsed_ns, done):
        ring.fill = filling.pop() if filling and elapsed_ns > 2 * SECOND else Fill()
        if 6 * SECOND < elapsed_ns <= 6 * SECOND + 60 * MS:
            seen.update(recorder.status())
        host.wait(0)
        if done:
            recorder.stop()

    async def stay_simulated():
        pass

    ring = SimulatedRing(host.kernel, [(at - T0 * SECOND, frame) for at, frame in sent], on_read)
    monkeypatch.setattr(network, "PacketRing", lambda *_: ring)
    monkeypatch.setattr("recorder.daemon.service._pause_s", lambda _: 0)
    monkeypatch.setattr("recorder.sources.bus.shedding._TOO_BUSY", 2)  # simulated reads never rest
    monkeypatch.setattr(host.clock, "open", stay_simulated)
    sources = {"bay1": site.sv("MU01", rate=rate), "bay2": site.sv("MU02", rate=rate)}
    config = site.write_config(tmp_path, sources=sources, record={"pre": "1 s", "post": "1 s"})
    recorder = Daemon(load(config, source_types()), clock=host.clock)
    asyncio.run(recorder.run())

    assert [each["state"] for each in seen["sources"].values()] == ["receiving", "shed"]
    assert (seen["ready"], seen["silent"]) == (False, ["bay2"])
    assert seen["triggers"]["overcurrent"]["blind"] == ["bay2.IA", "bay2.IB", "bay2.IC"]
    [alarm] = [each for each in seen["alarms"] if "bay2" in each]
    assert "1 of 2 streams are shed" in alarm
    assert b'recorder_source_shed{source="bay2"} 1.0' in generate_latest(collector(seen, []))
    assert not [each for each in recorder.status()["alarms"] if "overload" in each]

    during, after = map(site.Opened, sorted((tmp_path / "records").rglob("*.cff")))
    assert "their triggers were blind: bay2." in during.file.hdr
    assert np.array_equal(during.counts[:, :8], values[during.first :][:2001])
    assert np.isnan(during.counts[:, 8:]).all()
    assert "overload" not in after.file.hdr
    assert np.array_equal(after.counts, np.tile(values[after.first :][:2001], 2))
