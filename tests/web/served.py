"""Recorders and viewers on loopback, the signals that they show, and a plain HTTP client."""

import http.client
import json
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlencode

import numpy as np

from recorder import comtrade
from recorder.comtrade import AnalogChannel, Config, Rate, Record, StatusChannel
from tests import rig, site
from tests.services import Process, free_port, wait_for

RATE = 4000
START_NS = 1_700_000_000 * 10**9
TOKEN = "0123456789abcdef0123"
MARKUP = "<img src=x onerror=alert(1)>"
FORMULA = "=HYPERLINK(1)"
AMPS, VOLTS, LAG_DEG = 100, 63_500, 30


def feeder(seconds=1, fault_amps=None):
    """Return IA IB IC VA VB VC, and a counter named like a formula. A fault lasts 0.5 to 0.6 s."""
    t = np.arange(seconds * RATE) / RATE
    angles = 2 * np.pi * (50 * t[:, None] - np.arange(3) / 3)
    currents = AMPS * 2**0.5 * np.sin(angles - np.radians(LAG_DEG))
    voltages = VOLTS * 2**0.5 * np.sin(angles)
    during = (t >= 0.5) & (t < 0.6) & bool(fault_amps)
    currents[during, 0] = (fault_amps or 0) * 2**0.5 * np.sin(angles[during, 0])
    voltages[during, 0] /= 2
    analog = [AnalogChannel(q + p, u, a=0.01) for q, u in ("IA", "VV") for p in "ABC"]
    config = Config(
        MARKUP,
        "REC1",
        (*analog, AnalogChannel(FORMULA, "<b>")),
        (StatusChannel(MARKUP),),
        50,
        (Rate(RATE, len(t)),),
        START_NS,
        START_NS + 500_000_000,
        time_code="0",
        tmq_code=0,
    )
    counts = np.column_stack([100 * currents, 100 * voltages, np.arange(len(t))])
    return Record.from_counts(config, np.rint(counts), during[:, None])


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


@dataclass
class Served:
    process: Process
    port: int
    folder: Path
    token: str | None = None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/"

    def ask(self, path, method="GET", headers=None, **query):
        if headers is None:
            headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request(method, path + f"?{urlencode(query)}" * bool(query), None, headers)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
        finally:
            connection.close()

    def get(self, path, **query):
        answer = self.ask(path, **query)
        assert answer.status == 200, answer.body
        return answer.json

    def record(self):
        """Trigger, and return the message of the record."""
        answer = wait_for(lambda: self.ask("/api/trigger", "POST").json.get("id"))

        def made():
            return [
                m for m in self.ask("/api/records").json.get("records", ()) if m["id"] == answer
            ]

        return wait_for(made)[0]

    def end(self):
        assert self.process.stop() == 0
        assert "Traceback" not in "\n".join(self.process.lines)


def configure(folder, web, **settings):
    comtrade.write(feeder(), folder / "feeder.cff")
    base = {
        "sources": {"bay": {"type": "replay", "file": "feeder.cff", "loop": True}},
        "triggers": {"overcurrent": {"channels": "bay.I[ABC]", "above": "1.5 kA"}},
        "record": {"pre": "0.2", "post": "0.2"},
    }
    return site.write_config(folder, web=web, **base | settings)


def recorder(start, folder, web=None, **settings):
    web = {"listen": f"127.0.0.1:{(port := free_port())}"} | (web or {})
    process = rig.launch(start, configure(folder, web, **settings))
    return Served(process, port, folder, web.get("token"))


def viewer(start, path, *options):
    process = start(*site.RECORDER, "view", path, "--no-browser", *options)
    [line] = process.expect("http://127.0.0.1:")
    return Served(process, int(line.split(":")[2].split("/")[0]), path.parent)
