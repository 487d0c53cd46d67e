"""`ready` is false wherever a fault would not be recorded."""

import shutil

import pytest

from tests import needs, pmu_site, rig, site, wire
from tests.services import wait_for

QUIET = {"never": {"channels": "lab.IA", "above": 1e6}}


def is_ready(folder, **settings):
    return site.run(rig.configure(folder, **settings), duration_ns=1).status["ready"]


@pytest.mark.parametrize(
    "settings", [{"triggers": QUIET}, {"triggers": {}, "archive": {}}, {"triggers": {}}]
)
def test_it_is_ready_with_a_trigger_with_an_archive_or_for_commands_alone(tmp_path, settings):
    assert is_ready(tmp_path, **settings) is True


def test_trigger_is_blind_on_a_source_whose_channels_have_lost_their_names(tmp_path):
    counts = wire.three_phase(0.3)
    packets = wire.merged(wire.Unit().send(counts), wire.Unit("MU02").send(counts[:, :6]))
    status = site.record(tmp_path, packets, sources={"a": site.sv(), "b": site.sv("MU02")}).status
    assert "*.I[ABC]" in status["triggers"]["overcurrent"]["blind"]


def test_trigger_is_blind_without_its_reference(tmp_path):
    angle = {"channels": "pmu.V*", "reference": "pmu.absent", "above": "30 deg"}
    sources = {"pmu": pmu_site.source(241)}
    config = site.write_config(tmp_path, sources=sources, triggers={"angle": angle})
    status = site.run(config, needs.data("pmu/C37.118_1PMU_TCP.pcap")).status
    assert status["triggers"]["angle"]["blind"] == ["pmu.absent"]


def test_a_disk_with_a_few_bytes_left_is_not_ready(tmp_path, start):
    config = rig.configure(tmp_path, triggers=QUIET)
    with rig.mounted(tmp_path / "records", "-t", "tmpfs", "-o", "size=2m", "none"):
        daemon = rig.launch(start, config)
        wait_for(
            lambda: rig.status(config)["ready"] and rig.status(config)["storage"]["free_bytes"]
        )
        other = tmp_path / "records" / "other"
        other.write_bytes(bytes(shutil.disk_usage(other.parent).free - 40_000))
        wait_for(lambda: not rig.status(config)["ready"])
        assert rig.status(config)["storage"]["free_bytes"] > 0
        other.unlink()
        wait_for(lambda: rig.status(config)["ready"])
        daemon.stop()
