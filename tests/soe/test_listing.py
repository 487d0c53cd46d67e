"""The log as its readers get it: from the command, over HTTP and over MQTT."""

import csv
import json
import re
from datetime import UTC, datetime

import pytest

from recorder.config.load import load
from recorder.core.errors import UsageError
from recorder.sources import source_types
from tests import goose_wire, needs, site, wire
from tests.services import Broker
from tests.soe.rows import TRIP, brief, listed, printed, record, trip
from tests.web import served


def iso(at_s):
    return datetime.fromtimestamp(wire.T0 + at_s, UTC).isoformat()


def test_filters(tmp_path):
    record(tmp_path, trip().packets)
    assert brief(listed(tmp_path, "--from", iso(1.04), "--to", iso(1.2))) == TRIP[1:2]
    assert brief(listed(tmp_path, "--channels", "breaker.T*,nothing")) == TRIP[::2]
    assert listed(tmp_path, "--from", "2100-01-01") == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--from", "yesterday"], "--from: cannot read"),
        (["--from", "2026-02-01", "--to", "2026-01-01"], "must not be earlier"),
        (["--to", "0001-01-01T00:00+01:00"], "between the years"),
        (["--csv", "--json"], "either"),
    ],
)
def test_wrong_usage_names_its_cause(tmp_path, options, cause):
    site.write_config(tmp_path)
    with pytest.raises(UsageError, match=cause):
        printed(tmp_path, *options)


def test_csv_has_the_utilities_columns_in_local_time_and_names_stay_text(tmp_path):
    sources = {"=cmd": goose_wire.source(channels=["a,\x1b[2J;=1", "CLOSED"])}
    place = {"station": "@Yard", "timezone": "-3h30", "timestamps": "local"}
    words = {"states": {"*.CLOSED": ["Open", "Close"]}}
    record(tmp_path, trip().packets, sources=sources, soe=words, **place)
    head, first, second, _ = csv.reader(printed(tmp_path, "--csv").stdout.splitlines())
    assert head == ["Date", "Time", "Local Time Code", "Substation", "Device", "State"]
    local = datetime.fromtimestamp(wire.T0 + 1 - 3.5 * 3600, UTC)
    when = [f"{local:%m/%d/%y}", f"{local:%H:%M:%S}.040000", "-3.5"]
    assert second == [*when, "'@Yard", "'=cmd.CLOSED", "Open"]
    assert ";" not in first[4]
    table = printed(tmp_path).stdout
    assert "\x1b" not in table
    assert re.search(r"040000-03:30 +7 +=cmd.CLOSED +Open\n", table)


def test_rows_are_published_on_mqtt(tmp_path, start):
    broker = Broker(start, tmp_path).start()
    subscriber = broker.subscribe()
    record(tmp_path, trip().packets, mqtt={"url": f"mqtt://127.0.0.1:{broker.port}"})
    subscriber.expect('"online": false')
    lines = subscriber.expect("recorder/Yard/REC1/soe [")
    assert [row for line in lines for row in json.loads(line.split(" ", 1)[1])] == listed(tmp_path)


def test_the_api_pages_both_ways_behind_the_token(tmp_path, start):
    for start_s in (0, 7200):
        record(tmp_path, trip(start_s).packets)
    rows = listed(tmp_path, kind="status")
    station = served.recorder(start, tmp_path, {"token": served.TOKEN})

    def pages(**query):
        page = station.get("/api/soe", channels="breaker.*", limit=2, **query)
        return page["rows"] + (pages(**query | {"after": page["next"]}) if page["next"] else [])

    assert len(rows) == 7
    assert pages() == rows
    assert pages(order="newest") == rows[::-1]
    assert pages(**{"from": iso(1.04), "to": iso(7200)}) == rows[1:3]
    assert station.ask("/api/soe", headers={}).status == 401
    for wrong in ({"after": "é"}, {"order": "up"}, {"from": "x"}, {"limit": 1001}):
        assert station.ask("/api/soe", **wrong).status == 400
    station.end()


def test_the_example_beside_the_nerc_rules_loads(tmp_path):
    [text] = re.findall(r"(?s)```yaml\n(.*?)```", (needs.ROOT / "docs/nerc.md").read_text("utf-8"))
    (tmp_path / "site.yaml").write_text(text)
    settings = load(tmp_path / "site.yaml", source_types())
    assert {each.type for each in settings.sources.values()} == {"sv", "goose", "phasors"}
    assert settings.record.pre + settings.record.post >= 2 * 10**9
