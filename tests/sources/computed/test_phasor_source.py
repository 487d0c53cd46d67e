"""A `phasors` source in the recorder: its settings, triggers, records, archive and export."""

import socket

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import Config, Rate, Record
from recorder.config.load import load
from recorder.core.errors import RecorderError, UsageError
from recorder.sources import source_types
from tests import site, wire
from tests.pmu_site import values
from tests.sources.computed.test_phasors import START_NS, waves

LINE = {"type": "phasors", "of": "bay1"}
SOURCES = {"bay1": site.sv(), "line1": LINE}


def phasor_records(outcome):
    return [each for each in outcome.records if "line1:V1" in each.file.analog_channel_ids]


def test_triggers_records_archive_and_export_work_as_on_a_pmu(tmp_path):
    counts = wire.three_phase(3, faults=[(2.0, 3, 400)])
    turned = np.vstack([counts[:8800], counts[8810:], counts[:10]])  # by 45 degrees, at 2.2 s
    packets = wire.merged(wire.Unit().send(counts), wire.Unit("MU02", appid=2).send(turned))
    sources = SOURCES | {"bay2": site.sv("MU02"), "line2": LINE | {"of": "bay2"}}
    triggers = {
        "power": {"channels": "line1.P", "above": "25 MW"},
        "apart": {"channels": "line1.V1", "reference": "line2.V1", "above": "30 deg"},
        "slow": {"channels": "line1.Frequency", "below": "49.9 Hz"},
    }
    outcome = site.record(
        tmp_path,
        packets,
        sources=sources,
        triggers=triggers,
        record={"pre": "0.5 s", "post": "0.5 s"},
        archive={"sources": "line1", "every": "1 h"},
    )
    event, archived = sorted(phasor_records(outcome), key=lambda each: len(each.counts))
    causes = event.message["causes"]
    assert [(c["trigger"], c["channel"]) for c in causes] == [
        ("power", "line1.line1:P"),
        ("apart", "line1.line1:V1"),
    ]
    assert (event.trigger, int(event.tmq_code, 16)) == (100, 0)
    assert values(event, "line1:P")[[0, -1]] == pytest.approx([19.05e6, 38.1e6], rel=1e-3)
    assert values(event, "line1:VA", "Aa") == pytest.approx(-90, abs=0.01)
    assert not event.status("line1_DTVLD").any()
    assert (archived.first, len(archived.counts)) == (2, 146)
    span = "--from", "2023-11-14T22:13:21Z", "--to", "2023-11-14T22:13:21.9Z"
    done = site.command("export", tmp_path / "site.yaml", *span, tmp_path / "out.cff")
    assert done.returncode == 0, done.stderr
    exported = values(site.Opened(tmp_path / "out.cff"), "line1:I1", "Pm")
    assert exported == pytest.approx([100] * 45, rel=1e-4)


@pytest.mark.parametrize("trouble", ["dead line", "gap"])
def test_frequency_trigger_is_blind_over_a_gap_but_not_on_a_dead_line(tmp_path, trouble):
    counts = wire.three_phase(2.5)
    counts[6000:] *= trouble == "gap"
    packets = wire.Unit().send(counts)
    packets = packets[:7000] + packets[7010:] if trouble == "gap" else packets
    slow = {"channels": "line1.Frequency", "below": "49.9 Hz"}
    outcome = site.record(tmp_path, packets, sources=SOURCES, triggers={"slow": slow})
    assert outcome.records == []
    assert any("line1" in alarm for alarm in outcome.status["alarms"]) == (trouble == "gap")


def test_phasors_of_a_replayed_record_end_with_it(tmp_path):
    block = waves(1.001)  # its last block is too short to complete a report
    rates = (Rate(4000, len(block)),)
    config = Config("S", "D", block.stream.analog, (), 50, rates, START_NS, START_NS, time_code="0")
    comtrade.write(Record.from_counts(config, block.raw), tmp_path / "in.cff")
    sources = SOURCES | {"bay1": {"type": "replay", "file": "in.cff", "speed": "max"}}
    outcome = site.run(site.write_config(tmp_path, sources=sources, archive={"sources": "line1"}))
    [record] = outcome.records
    assert values(record, "line1:Q") == pytest.approx(150_000, rel=1e-4)
    assert record.status("line1_SYNC").all()
    assert (record.inf["Cut_Short"], int(record.tmq_code, 16)) == ("the input ended", 15)


@pytest.mark.parametrize(
    ("keys", "trigger", "message"),
    [
        ({}, "line1.Frequenzy", "Did you mean .line1.*Frequency"),
        ({"rate": 12.5}, "line1.P", "rate: must be a whole number"),
        ({"class": "X"}, "line1.P", "class: must be 'p' or 'm'"),
        ({"channels": "U?"}, "line1.P", 'bay1 has no channel "U.". There are: IA'),
        ({"channels": "V?"}, "line1.P", 'no channel matches "line1.P"'),
        ({"serve": "udp://127.0.0.1"}, "line1.P", "serve: needs TCP"),
        ({"of": "far"}, "line1.P", "far has no waveforms"),
        ({"of": "bay"}, "line1.P", 'there is no source "bay"'),
        ({"of": "line1"}, "line1.P", "leads back to this source"),
    ],
)
def test_mistakes_are_found_before_anything_is_heard(tmp_path, keys, trigger, message):
    far = {"type": "pmu", "url": "tcp://127.0.0.1", "idcode": 1}
    sources = {"line1": LINE | keys, "bay1": site.sv(), "far": far}
    triggers = {"t": {"channels": trigger, "above": 1}}
    with pytest.raises(UsageError, match=message):
        load(site.write_config(tmp_path, sources=sources, triggers=triggers), source_types())


def test_port_that_is_taken_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        line = LINE | {"serve": f"tcp://127.0.0.1:{taken.getsockname()[1]}"}
        with pytest.raises(RecorderError, match=r"line1: cannot serve on .* already in use"):
            site.record(tmp_path, [], sources=SOURCES | {"line1": line})
