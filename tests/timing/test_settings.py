"""The `clock:` section."""

import pytest

from recorder.config.load import load
from recorder.core.errors import UsageError
from recorder.sources import source_types
from tests import site
from tests.timing.host import table


def policy(folder, clock):
    return load(site.write_config(folder, clock=clock), source_types()).clock.policy(table())


@pytest.mark.parametrize(
    ("clock", "asked", "automatic"),
    [
        ({}, ["chrony", "linuxptp"], True),
        ("auto", ["chrony", "linuxptp"], True),
        ("Chrony", ["chrony"], False),
        ({"monitor": "linuxptp", "ptp_domain": 254}, ["linuxptp"], False),
        ("kernel", [], False),
    ],
)
def test_monitor_is_chosen_by_a_word_or_a_section(tmp_path, clock, asked, automatic):
    got = policy(tmp_path, clock)
    assert ([each.name for each in got.monitors], got.automatic) == (asked, automatic)


def test_quantities_carry_their_units(tmp_path):
    fixed = policy(tmp_path, {"accuracy": "10 us"})
    assert (fixed.fixed_ns, fixed.monitors) == (10_000, [])
    other = policy(tmp_path, {"drift": "0.5 ppm", "smearing": True})
    assert (other.drift_ppm, other.smearing) == (0.5, True)


@pytest.mark.parametrize(
    ("clock", "said"),
    [
        ("ntp", 'clock: there is no monitor "ntp". Use auto, chrony'),
        ("fixed", "clock.accuracy: is required"),
        (["chrony"], "clock: must be a section"),
        ({"monitor": "gps"}, "clock.monitor: must be 'auto'"),
        ({"accuracy": "0"}, "clock.accuracy: must be above 0"),
        ({"accuracy": "1 A"}, 'clock.accuracy: "1 A" is not a time'),
        ({"accuracy": "1 ms", "monitor": "chrony"}, "clock.accuracy: has no meaning"),
        ({"monitor": "chrony", "ptp_domain": 1}, "clock.ptp_domain: has no meaning"),
        ({"drift": "5 %"}, "clock.drift: must be above 0"),
        ({"smear": True}, 'Did you mean "smearing"?'),
        ({"ptp_domain": 256}, "clock.ptp_domain: must be less than or equal to 255"),
        ({"chrony_port": 1, "chrony_socket": "s"}, "clock.chrony_port: cannot go with"),
    ],
)
def test_mistake_names_its_key_and_remedy(tmp_path, clock, said):
    with pytest.raises(UsageError) as refusal:
        policy(tmp_path, clock)
    assert said in str(refusal.value)
    assert "\n" not in str(refusal.value)
