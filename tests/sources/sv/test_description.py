"""Sampled values that an SCL file or `conf_rev` describes, and those heard only briefly."""

import numpy as np
import pytest

from tests import goose_wire as gw
from tests import scl_files, site, wire

ARCHIVE = {"triggers": {}, "archive": {"every": "1 h"}}


def archived(folder, packets, **keys):
    return site.record(folder, packets, sources={"bay1": site.sv(**keys)}, **ARCHIVE)


def send(first_s, seconds, columns=(4, 0), conf_rev=3):
    counts = wire.three_phase(seconds)[:, columns]
    return wire.Unit(asdus=8, conf_rev=conf_rev).send(counts, round(first_s * 4000))


def test_scl_gives_names_units_and_scales(tmp_path):
    outcome = archived(tmp_path, send(0, 1.2), scl=scl_files.write(tmp_path).name)
    [record] = outcome.records
    described = [(c.name, c.uu, c.a, c.ph, c.secondary) for c in record.file.cfg.analog_channels]
    assert described == [("bay1.TVTR1", "V", 0.05, "B", 1), ("bay1.I01ATCTR1", "A", 0.002, "A", 5)]
    assert np.array_equal(record.counts, wire.three_phase(1.2)[:, (4, 0)])
    assert outcome.status["alarms"] == []


@pytest.mark.parametrize(
    ("change", "why", "count"),
    [({"conf_rev": 4}, "confRev 4, not 3", 2), ({"columns": (4, 0, 1)}, "24 bytes a sample", 3)],
)
def test_stream_that_disagrees_with_scl_is_never_mislabelled(tmp_path, change, why, count):
    outcome = archived(tmp_path, send(0, 1.2, **change), scl=scl_files.write(tmp_path).name)
    [record] = outcome.records
    assert record.file.analog_channel_ids == [f"bay1.CH{n + 1}" for n in range(count)]
    [alarm] = outcome.status["alarms"]
    assert why in alarm
    assert "bring yard.scd up to date" in alarm


def test_labels_go_and_come_back_with_the_very_sample_at_which_conf_rev_changes(tmp_path):
    packets = send(0, 0.5) + send(0.5, 1, conf_rev=4) + send(1.5, 1.5)
    outcome = archived(tmp_path, packets, scl=scl_files.write(tmp_path).name)
    assert [(r.file.analog_channel_ids[0], r.first, len(r.counts)) for r in outcome.records] == [
        ("bay1.TVTR1", 0, 2000),
        ("bay1.CH1", 2000, 4000),
        ("bay1.TVTR1", 6000, 6000),
    ]
    assert outcome.status["alarms"] == []


@pytest.mark.parametrize(
    ("rate", "first", "released"),
    [(4000, 400, True), (4800, 400, True), (3000, 400, False), (4000, 20_000, False)],
)
def test_brief_stream_is_released_by_silence_if_it_shows_a_standard_rate(
    tmp_path, rate, first, released
):
    counts = wire.three_phase(0.4, rate, faults=[(0.2, 0.3, 2000)])
    burst = wire.Unit(rate=rate, asdus=8).send(counts, first, modulus=2**16)
    chatter = gw.Relay(longest_ms=100).hold(0, 12, False).packets
    (tmp_path / "bus.pcap").write_bytes(wire.pcap(wire.merged(burst, chatter)))
    outcome = site.run(site.write_config(tmp_path), tmp_path / "bus.pcap")
    cut_short = [record.message["cut_short"] for record in outcome.records]
    assert (cut_short == ["the stream fell silent"]) == released
    if released:
        assert outcome.records[0].file.cfg.sample_rates == [[rate, len(counts)]]
