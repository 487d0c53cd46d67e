"""The sequence of events as `recorder soe` prints it, and logs to try it on."""

import json
from datetime import datetime

from typer.testing import CliRunner

from recorder.cli import app
from tests import goose_wire, site, wire
from tests.goose_wire import Relay

BREAKER = {"breaker": goose_wire.source(channels=["TRIP", "CLOSED"])}


def printed(folder, *options):
    done = CliRunner().invoke(
        app, ["soe", str(folder / "site.yaml"), *options], catch_exceptions=False
    )
    assert done.exit_code == 0, done.output
    return done


def listed(folder, *options, kind=None):
    rows = json.loads(printed(folder, "--json", *options).stdout)
    return [row for row in rows if kind in (None, row["kind"])]


def seconds(text):
    """Return a time as seconds after T0."""
    whole = datetime.fromisoformat(text).replace(microsecond=0).timestamp() - wire.T0
    return round(whole + int(text[20:26]) / 1e6, 6)


def brief(rows):
    return [(seconds(row["time"]), row["channel"], row["state"]) for row in rows]


def trip(start=0):
    """A relay trips at 1.000123 s, its breaker opens 40 ms later, and the trip resets at 1.2 s."""
    relay = Relay().hold(start, start + 1.000123, False, True)
    relay.hold(start + 1.000123, start + 1.04, True, True)
    relay.hold(start + 1.04, start + 1.2, True, False)
    return relay.hold(start + 1.2, start + 2, False, False)


TRIP = [(1.000123, "TRIP", 1), (1.04, "CLOSED", 0), (1.2, "TRIP", 0)]


def record(folder, packets, **settings):
    return site.record(folder, packets, **{"sources": BREAKER, "triggers": {}} | settings)
