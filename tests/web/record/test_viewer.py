"""`recorder view`, and the routes of one record."""

import csv
import io
import socket
import zipfile
from urllib.parse import unquote

import comtrade
import numpy as np
import pytest

from recorder.analysis.summary import summarize
from recorder.comtrade import read
from recorder.web.exchange import encoded
from recorder.web.record.viewer import RecordView
from tests import needs, site
from tests.web.served import AMPS, FORMULA, MARKUP, RATE


def test_description_has_the_summary_and_every_channel_in_a_panel(fault):
    record = fault.get("/api/record")
    assert (record["station"], record["samples"], record["trigger_at"]) == (MARKUP, 80_000, 0.5)
    assert record["summary"]["fault"] == "A-G"
    assert [(p["unit"], [c["name"] for c in p["channels"]]) for p in record["panels"]] == [
        ("A", ["IA", "IB", "IC"]),
        ("V", ["VA", "VB", "VC"]),
        ("<b>", [FORMULA]),
    ]
    assert record["suggested"]["from"] < 0.5 < 0.6 < record["suggested"]["to"] < 1


def test_extremes_per_pixel_keep_a_spike_of_one_sample_and_a_gap(fault):
    traces = fault.get("/api/record/traces", pixels=200, analog="2")
    times, [ib] = np.array(traces["times"]), traces["analog"]
    high = np.array(ib["max"], float)
    assert (traces["exact"], len(times), np.nanmax(high)) == (False, 200, 9000)
    assert 6.9 <= times[np.nanargmax(high)] <= 7
    assert times[np.isnan(high)] == pytest.approx(np.arange(12, 12.95, 0.1), abs=0.001)
    assert (ib["min"][50], ib["max"][50]) == pytest.approx(
        (-AMPS * 2**0.5, AMPS * 2**0.5), rel=0.002
    )
    assert traces["status"] == [{"number": 1, "on": [[0.5, 0.6]]}]


def test_a_short_interval_comes_sample_by_sample(fault):
    traces = fault.get("/api/record/traces", analog="7", **{"from": 1, "to": 1.01})
    assert traces["exact"]
    assert traces["analog"][0]["values"] == list(range(RATE - 1, RATE + 41))


def test_cursor_takes_the_nearest_sample_and_the_rms_of_the_cycle_before(fault):
    at = fault.get("/api/record/values", at=0.5551, analog="1")
    assert (at["sample"], at["time"]) == (2221, "2023-11-14T22:13:20.555000+00:00")
    [ia] = at["analog"]
    assert (ia["value"], ia["rms"]) == pytest.approx((-2000 * 2**0.5, 2000), rel=1e-4)
    assert at["status"] == [{"number": 1, "on": True}]
    assert fault.get("/api/record/values", at=-5)["analog"][0]["rms"] is None
    assert fault.get("/api/record/values", at=12.5)["analog"][0]["value"] is None


@pytest.mark.parametrize(
    ("path", "key", "value"),
    [
        ("traces", "from", "nan"),
        ("traces", "from", "99"),
        ("traces", "to", "soon"),
        ("traces", "pixels", "0"),
        ("traces", "pixels", "1000000"),
        ("traces", "analog", "8"),
        ("traces", "analog", "1," * 300),
        ("traces", "status", "²"),
        ("values", "at", ""),
        ("download", "format", "exe"),
    ],
)
def test_bad_parameter_is_named(fault, path, key, value):
    answer = fault.ask(f"/api/record/{path}", **{key: value})
    assert (answer.status, f"`{key}`" in answer.json["error"]) == (400, True)


def test_downloads_hold_the_same_samples(fault, tmp_path):
    answer = fault.ask("/api/record/download", format="cff")
    assert unquote(answer.headers["Content-Disposition"]).endswith("''Žďár fault.cff")
    (tmp_path / "a.cff").write_bytes(answer.body)
    assert comtrade.load(str(tmp_path / "a.cff")).analog[1][7 * RATE] == pytest.approx(9000)

    archive = zipfile.ZipFile(io.BytesIO(fault.ask("/api/record/download", format="zip").body))
    assert archive.namelist() == ["Žďár fault.cfg", "Žďár fault.dat"]
    assert all(archive.read(n) == (fault.folder / n).read_bytes() for n in archive.namelist())

    text = fault.ask("/api/record/download", format="csv").body.decode("utf-8-sig")
    header, *rows = csv.reader(io.StringIO(text))
    assert header[7] == f"'{FORMULA} (<b>)"
    assert (len(rows), rows[7 * RATE][2], rows[12 * RATE][2]) == (80_000, "9000", "")


def test_viewer_serves_no_other_file_and_no_route_of_the_daemon(fault):
    assert fault.get("/api/record", file="other.cff")["name"] == "Žďár fault.cfg"
    assert fault.ask("/api/trigger", "POST").status == fault.ask("/metrics").status == 404
    assert fault.ask("/api/record", headers={"Host": "other.example"}).status == 403


def test_missing_file_and_taken_port_get_one_message(fault):
    result = site.command("view", fault.folder / "absent.cff")
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = site.command("view", next(fault.folder.glob("*.cfg")), "--port", port)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "--port" in result.stderr


def test_real_faults_can_be_shown_with_their_peaks():
    folder = needs.data("comtrade")
    for line in (folder / "FAULTS.tsv").read_text().splitlines()[1:]:
        record = read(folder / line.split("\t")[0])
        viewed = RecordView(record, summarize(record))
        panels = viewed.description()["panels"]
        numbers = sorted(channel["number"] for panel in panels for channel in panel["channels"])
        assert numbers == list(range(1, len(record.config.analog) + 1))
        [trace] = viewed.traces(0, viewed.duration, 100, [0], [])["analog"]
        factor = 1000 if record.config.analog[0].unit.lower().startswith("k") else 1
        assert max(trace["max"]) == pytest.approx(factor * record.primary(0).max(), rel=1e-6)
        assert encoded(viewed.values(viewed.duration, [0], []))
