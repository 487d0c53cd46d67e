"""Reloads that fail, or that change a source during a record."""

import errno
import socket
import time

import pytest

from recorder.cli.run import load_settings
from tests import rig as live
from tests.daemon.test_operation import edit
from tests.services import free_port, wait_for
from tests.sources.adc.drivers.test_raw import UdpRig
from tests.sources.adc_bench import Converter, settings
from tests.sources.adc_rigs import CHANNELS, AlsaRig, FifoRig, HatRig, IioRig


class OneUserAlsaRig(AlsaRig):
    """Card 1 takes one user at a time, and another program has card 2."""

    in_use = False

    def _open(self, device, **more):
        if device == "hw:2" or (self.in_use and device in ("hw:1", "plughw:1,0")):
            self._fail(errno.EBUSY)
        if device not in ("hw:1", "plughw:1,0"):
            self._fail(errno.ENOENT)
        self.in_use = True
        return super()._open(**more)

    def close(self):
        self.in_use = False


def reload_during_record(rig, monkeypatch, changes, others=None):
    """Save new settings just after the fault. Time stands still until the reload has its answer."""
    monkeypatch.setattr("recorder.daemon.reload._QUIET_S", 0)
    record = {"pre": "0.5 s", "post": "1 s"}
    bench = rig.bench(record=record)
    daemon, config = bench._daemon, rig.folder / "site.yaml"
    reloader, pass_time = daemon.follow(config, load_settings), bench._pass_time
    stage, waits = "before", []
    monkeypatch.setattr("recorder.daemon.pipeline.log.info", lambda *line: waits.append(line))
    before, deadline = daemon.settings, time.monotonic() + 20

    def step():
        nonlocal stage
        refused = daemon.alarms.stands("config")
        if stage == "before" and rig.converter.elapsed_s > 1.3:
            settings(rig.folder, rig.source | changes, 1000 + rig.offset, record=record)
            if others:
                edit(config, sources={"adc": rig.source | changes} | others)
            stage = "asked"
            reloader.ask()
        elif stage == "asked" and (refused or waits):
            stage = "answered"
        elif stage == "asked" or not (
            refused or daemon.settings != before or rig.converter.elapsed_s < 2.4
        ):
            assert time.monotonic() < deadline
            time.sleep(0.005)
        elif "nominal_rate" in bench.source:  # and not while the source is closed
            pass_time()

    monkeypatch.setattr("recorder.core.watch._Handler.on_any_event", lambda *_: None)
    bench._pass_time = step
    [record] = bench.record(3)
    rig.converter.check(record, rig.offset)
    assert len(record.counts) > 5990
    return bench


UNKNOWN_INPUT = [{"name": "IA", "input": 77, "scale": 1}]


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        (OneUserAlsaRig, {"device": "hw:CARD=Typo"}, "No such file"),
        (OneUserAlsaRig, {"device": "hww:1"}, "No such file"),
        (OneUserAlsaRig, {"device": "hw:2"}, "busy"),
        (OneUserAlsaRig, {"format": "int32"}, "does not give int32"),
        (OneUserAlsaRig, {"channels": UNKNOWN_INPUT}, 'no input "77"'),
        (IioRig, {"device": "ad7607"}, "no IIO device"),
        (IioRig, {"trigger": "typo"}, "no IIO trigger"),
        (IioRig, {"trigger": "hrtimer", "configfs": "nowhere"}, "modprobe"),
        (IioRig, {"channels": [{"name": "IA", "unit": "A"}]}, "Give `gain`"),
        (HatRig, {"address": 5}, "no board has address 5"),
        (HatRig, {"rate": 60000}, "at most 50000"),
        (HatRig, {"range": "5 V"}, "no such `range`"),
        (FifoRig, {"path": "typo"}, "mkfifo"),
        (
            UdpRig,
            {"rate": 10**6, "channels": CHANNELS + [{"name": f"C{n}"} for n in range(20)]},
            "limits",
        ),
    ],
)
def test_a_reload_that_would_fail_leaves_the_source_alone(
    tmp_path, monkeypatch, kind, changes, message
):
    rig = kind(Converter(fault_s=1), tmp_path, monkeypatch)
    bench = reload_during_record(rig, monkeypatch, changes)
    [alarm] = bench.status()["alarms"]
    assert "is not loaded" in alarm
    assert message in alarm
    assert (bench.source["lost"], bench.source["frames"] > 11_000) == (0, True)


def test_a_mistake_in_another_source_is_found_before_any_is_closed(tmp_path, monkeypatch):
    rig = OneUserAlsaRig(Converter(fault_s=1), tmp_path, monkeypatch)
    others = {"bay": {"type": "sv", "interface": "no-such", "sv_id": "MU01"}}
    bench = reload_during_record(rig, monkeypatch, {"delay": "1 ms"}, others)
    assert "no such network interface" in str(bench.status()["alarms"])
    assert bench.source["frames"] > 11_000


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        (OneUserAlsaRig, {}),
        (OneUserAlsaRig, {"device": "plughw:1,0"}),
        (IioRig, {}),
        (HatRig, {}),
        (FifoRig, {}),
        (UdpRig, {}),
    ],
)
def test_a_change_to_a_source_waits_for_the_open_record(tmp_path, monkeypatch, kind, changes):
    rig = kind(Converter(fault_s=1), tmp_path, monkeypatch)
    bench = reload_during_record(rig, monkeypatch, changes | {"delay": "1 ms"})
    assert "not loaded" not in str(bench.status()["alarms"])
    assert bench.source["state"] == "receiving"
    assert 0 < bench.source["frames"] < 5000


def test_a_pmu_keeps_its_connection_through_a_refused_reload_and_can_move_its_port(tmp_path, start):
    port = free_port()
    pmu = {"type": "pmu", "idcode": 7, "listen": f"tcp://127.0.0.1:{port}", "timeout": "60 s"}
    config = live.configure(tmp_path, sources={"pmu": pmu}, triggers={})
    daemon = live.launch(start, config)
    with socket.create_connection(("127.0.0.1", port)) as link, socket.socket() as other:
        other.bind(("127.0.0.1", 0))
        other.listen()
        edit(config, sources={"pmu": pmu | {"listen": f"tcp://127.0.0.1:{other.getsockname()[1]}"}})
        daemon.expect("Another program has that port")
        link.setblocking(False)
        with pytest.raises(BlockingIOError):  # still open, after the commands that it was sent
            wait_for(lambda: not link.recv(999))
    raw = {"type": "raw", "url": pmu["listen"], "listen": True, "rate": 4000, "channels": CHANNELS}
    edit(config, sources={"a": raw, "b": raw})
    daemon.expect("another source has the same device or port")
    edit(config, sources={"a": raw})
    daemon.expect("is reloaded")
    assert list(live.status(config)["sources"]) == ["a"]


def test_a_source_is_opened_again_after_the_record_if_only_the_device_can_refuse(
    tmp_path, monkeypatch
):
    class Fussy(OneUserAlsaRig):
        def _open(self, rate, **more):
            if rate == 8000:
                self._fail(errno.EINVAL)
            return super()._open(**more)

    bench = reload_during_record(
        Fussy(Converter(fault_s=1), tmp_path, monkeypatch), monkeypatch, {"rate": 8000}
    )
    assert "Invalid argument" in str(bench.status()["alarms"])
    assert bench.source["state"] == "receiving"
