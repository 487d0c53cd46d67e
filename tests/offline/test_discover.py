"""`recorder discover` on captures and SCL files. Whatever it prints is loaded, and mostly run."""

import json
import re

import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

from recorder.cli import app
from recorder.config.load import known_streams, load
from recorder.core.errors import RecorderError
from recorder.offline.discover import configuration
from recorder.sources import source_types
from tests import goose_wire as gw
from tests import needs, pmu_wire, scl_files, site, wire


@pytest.fixture
def discover(tmp_path):
    def run(origin, *options):
        """Take a path or packets. Leave site.yaml, and return the JSON."""
        if isinstance(origin, list):
            (tmp_path / "bus.pcap").write_bytes(wire.pcap(origin))
            origin = tmp_path / "bus.pcap"
        arguments = ["discover", "--json", *map(str, (origin, *options))]
        told = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
        (tmp_path / "site.yaml").write_text(told["config"] + "clock: kernel\n", "utf-8")
        told["settings"] = load(tmp_path / "site.yaml", source_types())
        told["yaml"] = yaml.load(told["config"], yaml.BaseLoader)
        return told

    return run


def heard(told):
    return [each for each in told["settings"].sources.values() if each.type != "phasors"]


def recorded(folder, capture="bus.pcap"):
    return site.run(folder / "site.yaml", folder / capture)


def test_capture_of_a_fault_gives_a_configuration_that_records_it(tmp_path, discover):
    counts = wire.three_phase(3, 4800, 60, faults=[(1, 1.8, 3000), (1.8, 3, 0)])
    counts[:, 3] = 0
    packets = wire.Unit(rate=4800, asdus=2).send(counts)
    del packets[100:103]
    relay = gw.Relay().hold(0, 1.02, False, 7).hold(1.02, 3, True, 7)
    told = discover(wire.merged(packets, relay.packets))
    sv, goose = told["streams"]
    assert (sv["rate"], sv["synchronisation"], sv["lost"]) == (4800, "global", 3)
    values = [channel["value"] for channel in sv["analog"]]
    assert values == pytest.approx([100, 100, 100, 0, 63500, 63500, 63500, 0], rel=1e-3)
    assert (goose["id"], goose["status"]) == (gw.REFERENCE, [{"name": "D1", "value": True}])
    assert told["frequency"] == 60
    triggers = told["yaml"]["triggers"]
    assert triggers["MU01_overcurrent"]["above"] == "200 A"
    assert triggers["MU01_undervoltage"]["below"] == "54 kV"
    outcome = recorded(tmp_path)
    record, phasors = sorted(outcome.records, key=lambda each: -len(each.counts))
    assert "MU01_phasors:P" in phasors.file.analog_channel_ids
    causes = {cause["trigger"] for cause in record.message["causes"]}
    assert causes == {"MU01_overcurrent", "IED1LD0_gcb1_event"}
    assert record.status("IED1LD0_gcb1.D1").argmax() + record.first == 4896


def test_table_goes_to_standard_error_and_check_accepts_the_rest(tmp_path):
    (tmp_path / "bus.pcap").write_bytes(wire.pcap(wire.Unit(asdus=8).send(wire.three_phase(1.2))))
    found = site.command("discover", tmp_path / "bus.pcap")
    assert found.returncode == 0
    assert re.search(r"sv +MU01 +0x4000 +4000/s +global +600 +0\n +IA 100 A", found.stderr)
    assert "PLACEHOLDER at interface" in found.stderr
    assert re.search(r"interface: eth0 +# PLACEHOLDER", found.stdout)
    (tmp_path / "site.yaml").write_text(found.stdout)
    checked = site.command("check", tmp_path / "site.yaml")
    assert (checked.returncode, checked.stderr) == (0, "")


def test_goose_alone_leaves_the_frequency_a_placeholder(discover):
    told = discover(gw.Relay().hold(0, 1, False).packets)
    assert told["frequency"] is None
    assert re.search(r"frequency: 50 +# PLACEHOLDER", told["config"])
    assert any("PLACEHOLDER at frequency" in warning for warning in told["warnings"])


def test_dead_line_gives_no_threshold_within_its_noise(tmp_path, discover):
    noise = np.random.default_rng(1).integers(-300, 300, (8000, 8))
    told = discover(wire.Unit(asdus=8).send(noise))
    assert told["frequency"] == 50
    assert list(told["yaml"]["triggers"]) == ["MU01_overcurrent"]
    assert any("MU01_overcurrent" in warning for warning in told["warnings"])
    assert recorded(tmp_path).records == []


@pytest.mark.parametrize("live", [True, False])
def test_phasors_are_offered_and_the_offer_works_once_uncommented(tmp_path, discover, live):
    told = discover(wire.Unit(asdus=8).send(wire.three_phase(1.2) * live))
    assert ("MU01_phasors" in told["settings"].sources) == live
    offer = r"# (?=serve:|archive:|MU01_phasors:|  type:|  of:|  sources:)"
    (tmp_path / "site.yaml").write_text(re.sub(offer, "", told["config"]))
    settings = load(tmp_path / "site.yaml", source_types())
    offered = settings.sources["MU01_phasors"]
    assert (offered.of, bool(offered.serve), bool(settings.archive)) == ("MU01", live, live)


def test_unknown_dataset_is_watched_as_bare_counts(tmp_path, discover):
    counts = wire.three_phase(2, faults=[(1.5, 1.6, 2000)])[:, :3]
    told = discover(wire.Unit(asdus=8).send(counts))
    assert any("PLACEHOLDER at MU01.channels" in warning for warning in told["warnings"])
    outcome = recorded(tmp_path)
    assert [cause["channel"] for cause in outcome.records[0].message["causes"]] == ["MU01.CH1"]
    assert outcome.status["alarms"] == []


def test_capture_too_short_for_a_rate_gets_a_placeholder(discover):
    told = discover(wire.Unit().send(wire.three_phase(0.005)))
    assert any("PLACEHOLDER at MU01.rate" in warning for warning in told["warnings"])


def test_streams_of_one_name_are_told_apart(tmp_path, discover):
    units = wire.Unit(asdus=8), wire.Unit(asdus=8, appid=7), wire.Unit(asdus=8, simulated=True)
    told = discover(wire.merged(*(unit.send(wire.three_phase(1.2)) for unit in units)))
    chosen = {(each.appid, each.simulated) for each in heard(told)}
    assert chosen == {(7, False), (0x4000, False), (None, True)}
    assert recorded(tmp_path).status["alarms"] == []


@pytest.mark.parametrize(
    "name", ["a: b #c", "*x.[1]", "x\nmqtt: {}\x1b[2J", "变电站\xa0\x85", "~", "<<"]
)
def test_names_from_the_wire_stay_text(discover, name):
    sampled = wire.Unit(name, asdus=8).send(wire.three_phase(0.2))
    told = discover(wire.merged(sampled, gw.Relay(name).hold(0, 0.2, True).packets))
    sv, goose = heard(told)
    assert sv.sv_id == goose.gocb_ref == name
    assert told["settings"].mqtt is None


def test_scl_names_what_is_heard_unless_it_disagrees(tmp_path, discover):
    sampled = wire.Unit(asdus=8, conf_rev=3).send(wire.three_phase(1.2)[:, (4, 0)])
    relay = gw.Relay(conf_rev=2).hold(0, 1, *scl_files.values())
    told = discover(wire.merged(sampled, relay.packets), "--scl", scl_files.write(tmp_path))
    analog = told["streams"][0]["analog"]
    assert [(c["name"], round(c["value"])) for c in analog] == [
        ("TVTR1", 317500),
        ("I01ATCTR1", 200),
    ]
    assert [each.scl is not None for each in heard(told)] == [True, False]
    assert "confRev 2, not 1" in told["warnings"][0]
    assert recorded(tmp_path).status["alarms"] == []


def test_scl_file_gives_a_configuration_that_records_its_streams(tmp_path, discover):
    told = discover(scl_files.write(tmp_path))
    assert (told["yaml"]["station"], told["yaml"]["sources"]["MU01"]["rate"]) == (
        "Süd Yard",
        "4000",
    )
    assert told["yaml"]["triggers"]["MU01_overcurrent"]["above"] == "900 A"
    relay = gw.Relay().hold(0, 1.5, *scl_files.values()).hold(1.5, 2, *scl_files.values(True))
    sampled = wire.Unit(asdus=8, conf_rev=3).send(wire.three_phase(2)[:, (4, 0)])
    (tmp_path / "bus.pcap").write_bytes(wire.pcap(wire.merged(sampled, relay.packets)))
    outcome = recorded(tmp_path)
    [record] = outcome.records
    assert record.file.analog_channel_ids[:2] == ["MU01.TVTR1", "MU01.I01ATCTR1"]
    assert record.status("IED1_gcb1.PTRC1.Tr.general").argmax() + record.first == 6000
    assert outcome.status["alarms"] == []


def test_large_station_points_at_its_file_and_says_what_it_leaves_out(
    tmp_path, discover, monkeypatch
):
    ieds = "".join(re.sub(r'"(MU1|IED1|MU01)"', rf'"\1_{n}"', scl_files.IEDS) for n in range(12))
    path = scl_files.write(tmp_path, scl_files.text(ieds))
    listed = known_streams(discover(path)["settings"])
    monkeypatch.setattr(configuration, "LARGEST_FILE", 24_000)
    monkeypatch.setattr(configuration, "MOST_SOURCES", 20)
    told = discover(path)
    assert all("scl" in source for source in told["yaml"]["sources"].values())
    for name, stream in known_streams(told["settings"]).items():
        assert vars(stream) == vars(listed[name])
    assert any("the last 4 streams are left out" in warning for warning in told["warnings"])
    assert list(discover(path, "--ied", "*_3")["yaml"]["sources"]) == ["MU01_3", "IED1_3_gcb1"]


@pytest.mark.parametrize(
    ("name", "sources"), [("siemens_6mu85_7ut85", 5), ("nr_pcs221s", 6), ("openscd_smv_fixture", 7)]
)
def test_real_scl_files(discover, name, sources):
    assert len(discover(needs.data(f"scl/{name}.scd"))["settings"].sources) == sources


def test_real_merging_unit_stays_quiet_under_its_own_triggers(tmp_path, discover):
    capture = needs.data("sv/le80_50hz_abb_rex640_clean.pcapng")
    told = discover(capture)
    [stream] = told["streams"]
    assert (stream["id"], stream["rate"], told["frequency"]) == ("A1MU0101", 4000, 50)
    assert len(told["settings"].triggers) == 7
    assert recorded(tmp_path, capture).records == []


def test_a_swing_keeps_its_phasors_and_gets_a_summary(tmp_path, discover):
    t = np.arange(14 * 4000) / 4000
    after = (t - 7).clip(0)
    swing = 1 + 0.4 * np.exp(-0.04 * 2 * np.pi * 1.2 * after) * np.sin(2 * np.pi * 1.2 * after)
    counts = wire.three_phase(14)
    counts[:, :3], counts[:, 3] = counts[:, :3] * swing[:, None], 0
    packets = wire.Unit(asdus=8).send(counts)
    triggers = discover(packets[:500])["yaml"]["triggers"]
    kept = {"sources": "MU01_phasors", "pre": "30 s", "post": "60 s"}
    assert triggers["MU01_underfrequency"]["record"] == triggers["MU01_swing"]["record"] == kept
    (tmp_path / "bus.pcap").write_bytes(wire.pcap(packets))
    [record] = recorded(tmp_path).records
    found = record.message["summary"]["oscillation"]
    assert record.message["duration"] > 13
    assert found["channel"] == "MU01_phasors:P"
    assert (found["frequency"], found["damping"]) == pytest.approx((1.2, 0.04), abs=0.005)
    assert found["amplitude"] == pytest.approx(0.4 * 3 * 63500 * 100, rel=0.15)


@pytest.mark.parametrize(
    ("name", "idcode", "url"),
    [("1PMU_TCP", 241, "tcp://192.168.0.241:4712"), ("1PMU_UDP", 60, "udp://192.168.0.60:4713")],
)
def test_real_pmus_get_their_addresses(tmp_path, discover, name, idcode, url):
    capture = needs.data(f"pmu/C37.118_{name}.pcap")
    [source] = discover(capture)["settings"].sources.values()
    assert (source.idcode, str(source.url)) == (idcode, url)
    outcome = recorded(tmp_path, capture)
    assert [record.message["kind"] for record in outcome.records] == ["archive"]
    assert outcome.status["alarms"] == []


def test_pmu_that_sends_unasked_is_listened_for_and_gives_the_frequency(discover):
    pmu = pmu_wire.Pmu()
    told = discover(pmu.packets([pmu.cfg2(), *map(pmu.data, range(60))]))
    assert told["yaml"]["sources"] == {
        "pmu7": {"type": "pmu", "idcode": "7", "listen": "udp://0.0.0.0:50000"}
    }
    assert (told["frequency"], told["streams"][0]["rate"]) == (50, 50)
    assert told["streams"][0]["frames"] == 60


def test_pmu_whose_configuration_was_not_captured_gets_a_source_and_a_warning(discover):
    pmu = pmu_wire.Pmu()
    told = discover(pmu.packets(map(pmu.data, range(60))))
    assert list(told["settings"].sources) == ["pmu7"]
    assert "Capture from before the connection" in told["warnings"][0]


@pytest.mark.parametrize(
    ("content", "options", "status", "message"),
    [
        (None, (), 2, "no such file or interface"),
        (b"hello", (), 1, "not a capture"),
        (wire.pcap([(0, bytes(60))]), (), 1, "no streams were found"),
        (b"<SCL/>", (), 1, "no streams were found"),
        (b"<!DOCTYPE SCL []><SCL/>", (), 1, "DOCTYPE"),
        (b"<SCL/>", ("--duration", "3s"), 2, "--duration goes with an interface"),
        (scl_files.text().encode(), ("--ied", "MU9"), 2, "There are: MU1, IED1"),
    ],
    ids=range(7),
)
def test_mistakes_get_one_message(tmp_path, discover, content, options, status, message):
    if content:
        (tmp_path / "input").write_bytes(content)
    with pytest.raises(RecorderError, match=message) as refusal:
        discover(tmp_path / "input", *options)
    assert refusal.value.exit_status == status


def test_advice_on_a_configuration_is_not_given_before_there_is_one(discover, caplog):
    caplog.set_level("INFO")
    told = discover(wire.Unit().send(wire.three_phase(1.2)[:, :3]))
    assert len(told["streams"][0]["analog"]) == 3
    assert [line for line in caplog.messages if "PLACEHOLDER" not in line] == []
