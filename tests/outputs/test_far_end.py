"""Two daemons at the ends of modelled lines, with mosquitto between them."""

import json
import socket
import subprocess
import threading
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from recorder import comtrade
from recorder.config.load import load
from recorder.core.errors import UsageError
from recorder.outputs.far_end.messages import parse
from recorder.sources import source_types
from tests import needs, rig, site
from tests.analysis.long_line import System
from tests.analysis.network import record, waves
from tests.services import Broker, free_port, payloads, wait_for

LINE = {"currents": "lab", "length": "200 km", "z1": "6+66j", "z0": "50+210j"}
NAMES = ("North", "South")


def configure(folder, end, port, **more):
    home = folder / NAMES[end]
    (home / "inbox").mkdir(parents=True, exist_ok=True)
    settings = {
        "station": NAMES[end],
        "sources": {"lab": {"type": "folder", "path": "inbox", "settle": "0.1 s"}},
        "triggers": {"overcurrent": {"channels": "lab.I[ABC]", "above": "1100 A"}},
        "lines": {f"to {NAMES[1 - end]}": LINE | {"far_end": f"{NAMES[1 - end]}/REC1"}},
        "mqtt": {"url": f"mqtt://127.0.0.1:{port}", "group": "line 7"},
    }
    return site.write_config(home, **settings | more)


def faults(end, shares, minute, ahead=0.0):
    """Return one end's record of faults half a second apart, each of which dies out by itself."""
    states = [(0, healthy := System().phasors(False)[end])]
    for n, share in enumerate(shares):
        states += [(0.3 + n / 2, System(at=share).phasors(True)[end]), (0.38 + n / 2, healthy)]
    made = record(waves(states, seconds=0.3 + len(shares) / 2, noise=0.002, seed=end))
    start_ns = made.config.start_ns + round((60 * minute + ahead) * 1e9)
    config = replace(made.config, start_ns=start_ns, trigger_ns=start_ns, tmq_code=6)
    return replace(made, config=config)


def drop(folder, end, shares, minute, ahead=0.0):
    comtrade.write(faults(end, shares, minute, ahead), folder / NAMES[end] / f"inbox/{minute}.cff")


def locations(subscriber, end, count):
    return payloads(subscriber, f"recorder/{NAMES[end]}/REC1/location", count)


def forward(port, target):
    """Pass the next connection to a port on to the broker."""

    def pump(source, sink):
        with suppress(OSError), source:
            while data := source.recv(65536):
                sink.sendall(data)

    with socket.create_server(("127.0.0.1", port)) as server:
        server.settimeout(30)
        near, far = server.accept()[0], socket.create_connection(("127.0.0.1", target))
    for pair in ((near, far), (far, near)):
        threading.Thread(target=pump, args=pair, daemon=True).start()


def test_both_ends_locate_each_of_two_faults_whatever_else_the_group_sends(tmp_path, start):
    broker = Broker(start, tmp_path).start()
    subscriber = broker.subscribe()
    daemons = [start(*site.RECORDER, "run", configure(tmp_path, e, broker.port)) for e in (0, 1)]
    broker.process.expect("recorder-group/line 7/phasors (QoS 1)", 2)
    where = ["-h", "127.0.0.1", "-p", str(broker.port), "-t", "recorder-group/line 7/phasors"]
    for junk in (b" " * 600_000, b"[" * 5000, b'{"kind": "reply"}', b"\xff"):
        subprocess.run([needs.program("mosquitto_pub"), *where, "-s"], input=junk, check=True)
    daemons[0].expect("on the phasors topic is ignored: it is over")
    for end in (0, 1):
        drop(tmp_path, end, [0.3, 0.6], 0, ahead=0.013 * end)

    for end, kms in enumerate([(60, 120), (140, 80)]):
        found = sorted(locations(subscriber, end, 2), key=lambda each: each["inception_time"])
        [stored] = rig.announced(daemons[end], 1)
        assert [each["location"]["distance"] for each in found] == pytest.approx(kms, abs=1.5)
        for each in found:
            assert (each["id"], each["line"]) == (stored["id"], f"to {NAMES[1 - end]}")
            assert (each["verdict"], each["fault"], each["ends"]) == ("located", "A-G", 2)
            assert each["clock_offset"] == pytest.approx(0.013 * (1 - 2 * end), abs=2e-4)
    files = [next((tmp_path / name).glob("records/events/*/*.cff")) for name in NAMES[::-1]]
    by_hand = json.loads(site.command("locate", *files, "--json").stdout)
    assert by_hand.keys() <= found[0].keys()
    assert found[0]["location"]["distance"] == pytest.approx(
        by_hand["location"]["distance"], abs=0.1
    )


def test_an_absent_end_is_named_and_a_late_one_is_used_even_after_a_restart(tmp_path, start):
    broker = Broker(start, tmp_path).start()
    subscriber, link = broker.subscribe(), free_port()
    configs = [configure(tmp_path, 0, broker.port), configure(tmp_path, 1, link)]
    for end in (0, 1):
        drop(tmp_path, end, [0.3], 0)
    north, south = (start(*site.RECORDER, "run", config) for config in configs)
    rig.announced(north, 1)
    [alone] = locations(subscriber, 0, 1)
    assert (alone["verdict"], alone["ends"], alone["location"]) == ("unclear", 1, None)
    assert alone["reason"] == "South/REC1 does not answer"
    assert "South/REC1 does not answer" in str(rig.status(configs[0])["alarms"])
    south.expect("this recorder has no connection to the broker")

    north.stop()
    north = rig.launch(start, configs[0])
    forward(link, broker.port)
    for end, km in enumerate((60, 140)):
        wait_for(lambda end=end: locations(subscriber, end, 1)[-1]["ends"] == 2)
        assert locations(subscriber, end, 2)[-1]["location"]["distance"] == pytest.approx(km, abs=1)
    assert locations(subscriber, 0, 2)[-1]["id"] == alone["id"]
    assert "does not answer" not in str(rig.status(configs[0])["alarms"])

    north.stop()
    drop(tmp_path, 0, [0.6], 5)
    drop(tmp_path, 1, [0.6], 5)
    north = rig.launch(start, configs[0])
    north.expect('"verdict": "located"')
    north.stop()
    [only] = north.expect("INFO location {")
    assert alone["id"] not in only


@pytest.mark.parametrize(
    ("far_end", "mqtt", "complaint"),
    [
        ("South/REC1", {"url": "mqtt://127.0.0.1"}, "needs an MQTT group"),
        ("South", {"url": "mqtt://127.0.0.1", "group": "g"}, "write it as STATION/DEVICE"),
        ("North/REC1", {"url": "mqtt://127.0.0.1", "group": "g"}, "is this recorder"),
    ],
)
def test_a_far_end_that_cannot_work_is_refused(tmp_path, far_end, mqtt, complaint):
    config = configure(tmp_path, 0, 0, lines={"L": LINE | {"far_end": far_end}}, mqtt=mqtt)
    with pytest.raises(UsageError, match=f"lines.L.far_end: {complaint}"):
        load(config, source_types())


@pytest.mark.parametrize(
    "spoilt", [{"phasors": {"version": 1}}, {"age": np.nan}, {"ohms": 0}, {"line": "a\nb"}]
)
def test_a_reply_is_refused_if_any_part_of_it_is_wrong(spoilt):
    stated = {"line": "L", "ohms": 66.0, "time": "2026-03-01T12:00:00Z", "synchronised": True}
    stated |= {"age": 1.0, "age_error": 0.1, "spread": 0.04, "phasors": None, "lacks": "no fault"}
    reply = {"kind": "reply", "origin": "A/1", "to": "B/1", "token": "t", "lines": 1}
    assert parse(json.dumps(reply | {"observations": [stated]}).encode()).lines == 1
    with pytest.raises(ValueError, match=r"^[\w.]+: "):
        parse(json.dumps(reply | {"observations": [stated | spoilt]}).encode())
