"""Compact samples and plain ones give the same blocks, counts, alarms and records."""

import re
import shutil

import pytest

from recorder.protocols.sv.batch import SvDecoder
from recorder.sources.bus import capture_file
from tests import site, wire
from tests.sources.sv.random_bus import MS, RandomBus

RANDOM_ID = re.compile(rb"(?<=\.\d{6}Z-)[0-9a-f]{8}")


def polled(bus, folder, seed):
    """Return what each poll gave, and the share of the samples that were compact."""
    polls, compact, total = [], 0, 0
    for port, given in bus.polls(folder, seed):
        polls.append(given)
        for samples in (s for streams in port.sampled_values.values() for s in streams.values()):
            total += len(samples)
            compact += len(samples) * bool(samples.quality)
    return polls, compact / total


@pytest.mark.parametrize("seed", range(14))
def test_every_poll_gives_what_plain_samples_give(seed, tmp_path, monkeypatch):
    untidy = seed % 6 > 0
    bus = RandomBus(seed, untidy)
    batched, share = polled(bus, tmp_path, seed)
    assert share > 0.5 if untidy else share == 1
    assert any(blocks for blocks, _, _ in batched)
    monkeypatch.setattr(SvDecoder, "compacts", False)
    assert polled(bus, tmp_path, seed) == (batched, 0)


def recorded(bus, folder):
    record = {"pre": "1.5 s", "post": "0.5 s"}
    config = site.write_config(folder, sources=bus.sources, record=record)
    outcome = site.run(config, folder / "bus.pcap")
    files = {each.path.name: RANDOM_ID.sub(b"", each.path.read_bytes()) for each in outcome.records}
    shutil.rmtree(folder / "records")
    return files, outcome.status["sources"], outcome.status["alarms"]


@pytest.mark.parametrize(
    ("seed", "untidy", "form", "batch_ms"),
    [(100, False, wire.pcap, 250), (101, True, wire.pcapng, 70), (102, True, wire.pcap, 330)],
)
def test_records_are_equal_byte_for_byte(seed, untidy, form, batch_ms, tmp_path, monkeypatch):
    bus = RandomBus(seed, untidy)
    monkeypatch.setattr(capture_file, "_BATCH_NS", batch_ms * MS)
    (tmp_path / "bus.pcap").write_bytes(form(bus.packets))
    batched = recorded(bus, tmp_path)
    assert batched[0]
    monkeypatch.setattr(SvDecoder, "compacts", False)
    assert recorded(bus, tmp_path) == batched
