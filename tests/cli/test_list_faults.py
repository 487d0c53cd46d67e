import json

import numpy as np
import pytest

from tests import site, wire
from tests.analysis.network import fault_waves
from tests.comtrade.command import run


def counts(fault, at, lasts=0.08):
    values = fault_waves(fault, at=at, lasts=lasts, seconds=0.6)
    amps, volts = values[:, :3] * 1000, values[:, 3:] * 100
    return np.rint(np.column_stack([amps, amps.sum(axis=1), volts, volts.sum(axis=1)])).astype(int)


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """A recorder that has stored A-G at 10 km on North, and B-C at 30 km on South."""
    folder = tmp_path_factory.mktemp("listed")
    data = {"length": "40 km", "z1": "4.8+16j", "z0": "12+52j"}
    settings = {
        "sources": {"bay1": site.sv("MU01"), "bay2": site.sv("MU02")},
        "triggers": {"high": {"channels": "*.I[ABC]", "above": "1 kA"}},
        "record": {"pre": "0.1 s", "post": "0.2 s"},
        "lines": {"North": {"currents": "bay1", **data}, "South": {"currents": "bay2", **data}},
    }
    for n, (unit, fault, at) in enumerate([("MU01", "A-G", 0.25), ("MU02", "B-C", 0.75)]):
        packets = wire.Unit(sv_id=unit).send(counts(fault, at), second=wire.T0 + 10 * n)
        site.record(folder, packets, **settings)
    return folder / "site.yaml"


def test_table_has_type_circuit_and_distance(config):
    _, first, second = run("list", config)[1].splitlines()
    assert first.split()[4:6] == ["A-G", "North"]
    assert float(second.split()[6]) == pytest.approx(30, abs=0.5)


@pytest.mark.parametrize(
    ("options", "types"),
    [
        (("--type", "ag"), ["A-G"]),
        (("--type", "C-B,A-B-C"), ["B-C"]),
        (("--type", "fault"), ["A-G", "B-C"]),
        (("--type", "none"), []),
        (("--circuit", "south"), ["B-C"]),
        (("--circuit", "bay1"), ["A-G"]),
        (("--circuit", "bay*", "--min-distance", "10mi"), ["B-C"]),
        (("--min-distance", "0", "--max-distance", "20 km"), ["A-G"]),
    ],
)
def test_filters(config, options, types):
    found = json.loads(run("list", config, "--json", *options)[1])
    assert [each["summary"]["fault"] for each in found] == types


@pytest.mark.parametrize("options", [("--type", "X-G"), ("--type", "A"), ("--max-distance", "5")])
def test_a_filter_that_cannot_be_read_is_named(config, options):
    status, _, err = run("list", config, *options)
    assert (status, err.startswith(options[0])) == (2, True)


def test_analyze_finds_the_distances_again_from_the_stored_lines(config):
    found = json.loads(run("analyze", config.parent, "--json")[1])
    places = [(each["location"]["line"], each["location"]["distance"]) for each in found]
    assert places == [("North", pytest.approx(10, abs=0.5)), ("South", pytest.approx(30, abs=0.5))]
    assert not any("the recorder found" in note for each in found for note in each["notes"])
