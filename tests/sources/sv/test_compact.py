"""Compact samples and plain ones give the same blocks, counts, alarms and records."""

import re
import shutil
from unittest.mock import patch

import pytest

from recorder.protocols.sv.batch import SvDecoder
from recorder.protocols.sv.timeline import Timeline
from recorder.sources.bus import capture_file
from tests import site, wire
from tests.sources.sv.random_bus import MISHAPS, MS, RandomBus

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


CASES = list(enumerate([(), *({each} for each in MISHAPS), None, None]))


@pytest.mark.parametrize(
    ("seed", "mishaps"), [*CASES, (30, {"stall", "loss"}), (36, {"synch", "loss"})]
)
def test_every_poll_gives_what_plain_samples_give(seed, mishaps, tmp_path, monkeypatch):
    bus = RandomBus(seed, mishaps)
    batched, share = polled(bus, tmp_path, seed)
    assert share == 1 if mishaps == () else share > 0.5
    assert any(blocks for blocks, _, _ in batched)
    monkeypatch.setattr(SvDecoder, "compacts", False)
    assert polled(bus, tmp_path, seed) == (batched, 0)


def test_lone_losses_and_repeats_do_not_need_the_general_rules(tmp_path):
    bus = RandomBus(4, mishaps={"loss", "repeats"})
    with patch.object(Timeline, "feed", autospec=True, side_effect=Timeline.feed) as general:
        polls, _ = polled(bus, tmp_path, 4)
    counts = polls[-1][1][1:]
    assert min(sum(each[key] for each in counts) for key in ("lost", "duplicates")) > 10
    assert general.call_count <= 2 * len(bus.sources)  # each needs them for its first samples


def recorded(bus, folder):
    record = {"pre": "1.5 s", "post": "0.5 s"}
    config = site.write_config(folder, sources=bus.sources, record=record)
    outcome = site.run(config, folder / "bus.pcap")
    files = {each.path.name: RANDOM_ID.sub(b"", each.path.read_bytes()) for each in outcome.records}
    shutil.rmtree(folder / "records")
    return files, outcome.status["sources"], outcome.status["alarms"]


@pytest.mark.parametrize(
    ("seed", "mishaps", "form", "batch_ms"),
    [(100, (), wire.pcap, 250), (101, None, wire.pcapng, 70), (102, None, wire.pcap, 330)],
)
def test_records_are_equal_byte_for_byte(seed, mishaps, form, batch_ms, tmp_path, monkeypatch):
    bus = RandomBus(seed, mishaps)
    monkeypatch.setattr(capture_file, "_BATCH_NS", batch_ms * MS)
    (tmp_path / "bus.pcap").write_bytes(form(bus.packets))
    batched = recorded(bus, tmp_path)
    assert batched[0]
    monkeypatch.setattr(SvDecoder, "compacts", False)
    assert recorded(bus, tmp_path) == batched
