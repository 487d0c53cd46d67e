import pytest

from tests import site, wire

BAYS = {"bay1": site.sv("MU01"), "bay2": site.sv("MU02")}


def endings(folder, second_rate=4000, **settings):
    """Return the names' last fields, for a fault on the second of two bays."""
    quiet = wire.Unit(sv_id="MU01", rate=second_rate).send(wire.three_phase(0.7, second_rate))
    fault = wire.Unit(sv_id="MU02").send(wire.three_phase(0.7, faults=[(0.3, 0.4, 2000)]))
    settings = {"sources": BAYS, "record": {"pre": "0.1 s", "post": "0.2 s"}} | settings
    outcome = site.record(folder, wire.merged(quiet, fault), **settings)
    return sorted(each.path.stem.split(",", 6)[6] for each in outcome.records)


def test_name_has_the_source_that_triggered(tmp_path):
    assert endings(tmp_path) == ["bay2"]


def test_sibling_has_the_circuit_and_its_own_source(tmp_path):
    assert endings(tmp_path, second_rate=4800) == ["bay2", "bay2,bay1"]


@pytest.mark.parametrize("inputs", [["live", "high"], ["high", "live"]])
def test_combination_is_named_by_the_current_among_its_inputs(tmp_path, inputs):
    triggers = {
        "live": {"channels": "bay1.VA", "above": "1 kV", "record": False},
        "high": {"channels": "*.IA", "above": "500 A", "record": False},
        "both": {"all": inputs},
    }
    assert endings(tmp_path, triggers=triggers) == ["bay2"]


def test_periodic_record_has_its_first_source(tmp_path):
    assert set(endings(tmp_path, triggers={"tick": {"every": "1 s"}})) == {"bay1"}


def test_name_has_the_line_and_then_its_source(tmp_path):
    line = {"currents": "bay2", "length": "40 km", "z1": "4.8+16j", "z0": "12+52j"}
    assert endings(tmp_path, lines={"North/1": line}) == ["North_1,bay2"]
