"""Captures as they are saved: compressed, rotated, renamed, and mangled."""

import bz2
import csv
import gzip
import json
import lzma
import random
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from datetime import datetime

import numpy as np
import pytest

from recorder.cli.formats import is_capture
from recorder.core.errors import RecorderError
from recorder.offline.discover import live
from recorder.offline.extract import extract
from recorder.sources.bus import capture_file
from tests import goose_wire, needs, pmu_wire, site, tunnel_wire, wire

COUNTS = wire.three_phase(0.6)
PACKETS = wire.Unit().send(COUNTS)


def piped(program):
    return lambda data: (
        subprocess.run(
            [needs.program(program), "-c"], input=data, capture_output=True, check=True
        ).stdout
    )


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": piped("zstd"),
    "lz4": piped("lz4"),
}


def saved(folder, name, data):
    (folder / name).write_bytes(data)
    return folder / name


def counts(capture, folder):
    [path] = extract(capture, folder / "out.cff", force=True)
    return site.Opened(path).counts


@pytest.mark.parametrize("kind", PACKERS)
def test_compressed_capture_is_known_by_its_content(kind, tmp_path, caplog):
    data, pack = wire.pcapng(PACKETS, ">"), PACKERS[kind]
    capture = saved(tmp_path, "bus.cfg", pack(data[:1001]) + pack(data[1001:]))
    assert is_capture(capture)
    assert not is_capture(saved(tmp_path, "text", pack(b"Yard,REC1,2013\n")))
    assert np.array_equal(counts(capture, tmp_path), COUNTS)
    assert "damaged" not in caplog.text

    cut = saved(tmp_path, "cut", pack(data[:200_000]) + pack(data[200_000:])[:-40])
    found = counts(cut, tmp_path)
    assert len(found) > 1000
    assert np.array_equal(found, COUNTS[: len(found)])
    assert f"the {kind} data is damaged or cut off" in caplog.text


@pytest.mark.parametrize("kind", ["gzip", "zstd"])
def test_file_that_expands_past_the_limit_is_refused(kind, tmp_path):
    pack, empty = PACKERS[kind], wire.pcap([(PACKETS[9][0], b"")])[24:]
    bomb = saved(tmp_path, "bomb", pack(wire.pcap(PACKETS[:9])) + pack(empty * 2**19) * 2000)
    with pytest.raises(RecorderError, match="over 128 MiB and over 200 times its size"):
        extract(bomb, tmp_path / "out.cff")


def test_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "lz4.frame", None)
    with pytest.raises(RecorderError, match=r"comtrade-recorder\[compression\]"):
        is_capture(saved(tmp_path, "bus", PACKERS["lz4"](wire.pcap(PACKETS))))


def test_modified_pcap_is_read_in_either_byte_order_and_past_damage(tmp_path):
    plain, modified = saved(tmp_path, "plain", wire.pcap(PACKETS)), tmp_path / "modified"
    subprocess.run([needs.program("editcap"), "-F", "modpcap", plain, modified], check=True)
    assert np.array_equal(counts(modified, tmp_path), COUNTS)
    turned = b"\xa1\xb2\xcd\x34" + wire.pcap([], ">")[4:]
    records = (wire.pcap([packet], ">", nano=False)[24:] for packet in PACKETS)
    turned += b"".join(each[:16] + bytes(8) + each[16:] for each in records)
    assert np.array_equal(counts(saved(tmp_path, "turned", turned), tmp_path), COUNTS)
    holed = saved(tmp_path, "holed", turned[:8192] + bytes(4096) + turned[12288:])
    assert np.array_equal(counts(holed, tmp_path)[100:], COUNTS[100:])


def test_rotated_files_are_one_capture_in_every_command(tmp_path):
    files = [
        saved(tmp_path, "bus.pcap0", wire.pcap(PACKETS[1700:])),
        saved(tmp_path, "bus.pcap1", b""),
        saved(tmp_path, "bus.pcap10.gz", gzip.compress(wire.pcapng(PACKETS[900:1700]))),
        saved(tmp_path, "bus.pcap2", wire.pcap(PACKETS[:900], ">")),
    ]
    config = site.write_config(tmp_path, triggers={}, archive={"every": "1 h"})
    results = [
        site.command("convert", *files, files[0], tmp_path / "whole.cff"),
        site.command("run", config, "--pcap", files[0], "--pcap", *files[1:]),
        site.command("discover", *files, "--json"),
    ]
    assert [each.returncode for each in results] == [0] * 3, [each.stderr for each in results]
    for path in (tmp_path / "whole.cff", *(tmp_path / "records").rglob("*.cff")):
        assert np.array_equal(site.Opened(path).counts, COUNTS)
    assert site.Opened(tmp_path / "whole.cff").file.station_name == "bus"
    assert json.loads(results[2].stdout)["streams"][0]["frames"] == len(PACKETS)
    result = site.command("convert", files[0], config, tmp_path / "no.cff")
    assert "site.yaml: not a capture" in result.stderr


def test_files_that_overlap_are_merged_as_mergecap_merges_them(tmp_path):
    chance = random.Random(1)
    lans = [chance.randrange(3) for _ in PACKETS]
    files = [
        saved(
            tmp_path,
            f"lan{lan}",
            wire.pcap(p for p, n in zip(PACKETS, lans, strict=True) if n != lan),
        )
        for lan in (0, 1)
    ]
    subprocess.run([needs.program("mergecap"), "-w", tmp_path / "merged", *files], check=True)
    assert np.array_equal(counts(files, tmp_path), counts(tmp_path / "merged", tmp_path))
    assert np.array_equal(counts(files, tmp_path), COUNTS)


def mangled(seed):
    """Return a small capture of every protocol and tunnel, with bytes changed, cut or repeated."""
    chance = random.Random(seed)
    relay = goose_wire.Relay().hold(0, 0.01, False, 1.5).hold(0.01, 0.02, True, 7.0)
    packets = []
    for time_ns, frame in wire.merged(PACKETS[:90], relay.packets, pmu_wire.Pmu().send(12)):
        forms = [frame, chance.choice(tunnel_wire.every_form(frame))]
        for piece in chance.choice([forms[:1], forms[1:], tunnel_wire.fragments(frame)]):
            piece = bytearray(piece)
            if chance.random() < 0.1:
                piece[chance.randrange(len(piece))] = chance.choice([0, 255, chance.randrange(256)])
            packets.append((time_ns, piece[: chance.randrange(200 if seed % 9 == 0 else 4000)]))
    data = chance.choice([wire.pcap, wire.pcapng])(packets, chance.choice("<>"))
    data = bytearray(chance.choice([bytes, bytes, bytes, *PACKERS.values()])(data))
    for _ in range(chance.randrange(6)):
        at = chance.randrange(chance.choice([100, len(data), len(data)]))
        data[at : at + chance.choice([0, 1, 1, 1, 50])] = chance.randbytes(chance.choice([1, 1, 9]))
    return data


@pytest.mark.parametrize("seed", range(20))
def test_mangled_capture_gives_records_or_a_clear_error(seed, tmp_path):
    files = [saved(tmp_path, f"part{n}", mangled(seed + 1000 * n)) for n in range(1 + seed % 2)]
    with suppress(RecorderError):
        assert all(path.exists() for path in extract(files, tmp_path / "out", sv_rate_hz=4000))
    with suppress(RecorderError):
        assert live.from_capture(files, None, lambda _: None).origin


@pytest.mark.parametrize(
    "name",
    [
        *("bus.pcap.gz", "bus.pcapng.gz", "bus.pcap3", "modified.pcap", "sv-erspan2.pcap"),
        *("sv-erspan3.pcap", "sv-qinq-9100.pcap", "sv-and-goose.pcap", "sv-int16.pcap"),
        *("sv-smpmod-as-tag4.pcap", "sv-smpmod-length4.pcap", "pmu-erspan2.pcap"),
        *("pmu-freq-deviation.pcap", "pmu-crowded-stamps.pcap"),
    ],
)
def test_captures_as_users_bring_them(name, tmp_path):
    folder = needs.data("as-users-bring")
    with (folder / "EXPECTED.tsv").open(encoding="utf-8") as table:
        rows = csv.DictReader(table, delimiter="\t", quoting=csv.QUOTE_NONE)
        [row] = [each for each in rows if each["file"] == name]
    right, words = json.loads(row["right"]), shlex.split(row["command"])
    assert is_capture(folder / name)
    if words[1] == "run":
        site.run(shutil.copy(folder / words[2], tmp_path / words[2]), folder / name)
    else:
        extract(folder / name, tmp_path / "OUT.cff")
    [record] = (site.Opened(path).file for path in tmp_path.rglob("*.cff"))
    assert record.total_samples == right["samples"]
    assert record.cfg.sample_rates[0][0] == right.get("rate", 50)
    assert all(map(str.__contains__, record.analog_channel_ids, right["analog"]))
    assert record.analog_count == len(right["analog"])
    if "start" in right:
        assert record.start_timestamp == datetime.fromisoformat(right["start"])
    for number, expected in right["values"].items():
        found = record.analog[int(number) - 1]
        within = 2e-5 * max(map(abs, expected))
        assert [found[0], found.min(), found.max()] == pytest.approx(expected, abs=within)
    if "rises_at" in right:
        assert [int(np.argmax(each)) for each in record.status if any(each)] == [right["rises_at"]]


@pytest.mark.parametrize("form", [wire.pcap, wire.pcapng])
def test_batches_hold_their_frames_though_the_memory_is_used_again(form, tmp_path, monkeypatch):
    for name, size in (("_PIECE_BYTES", 5000), ("_LEAST_BYTES", 12_000), ("_MOST_BYTES", 30_000)):
        monkeypatch.setattr(capture_file, name, size)
    values = wire.three_phase(0.3)
    packets = wire.merged(wire.Unit().send(values), wire.Unit("OTHER").send(values[:600]))
    (tmp_path / "bus").write_bytes(form(packets))
    batches = [
        [frames.buffer[a:b].tobytes() for a, b in zip(frames.start, frames.end, strict=True)]
        for frames in capture_file.CaptureFile(tmp_path / "bus")
    ]
    assert len(batches) > 5
    assert [each for batch in batches for each in batch] == [frame[14:] for _, frame in packets]
