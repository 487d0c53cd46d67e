"""Captures that are damaged or that stall, through each command that reads one."""

import gzip
import json
import os

import numpy as np
import pytest

from recorder.sources.bus.capture_file import CaptureFile
from tests import rig, site, wire
from tests.services import wait_for

FAULT = wire.three_phase(2, faults=[(1.2, 1.28, 3000)])
PACKETS = wire.Unit().send(FAULT)


def test_each_command_warns_once_of_zeros_at_the_end_and_keeps_all_frames(tmp_path):
    capture, whole = tmp_path / "crash.pcap", wire.pcap(PACKETS)
    capture.write_bytes(whole + bytes(30_000_000))
    results = [
        site.command("run", site.write_config(tmp_path), "--pcap", capture),
        site.command("convert", capture, tmp_path / "whole.cff"),
        site.command("discover", capture, "--json"),
    ]
    for result in results:
        assert result.returncode == 0, result.stderr
        assert result.stderr.count(f"from byte {len(whole)}: the last 30000000 bytes") == 1
    [record] = map(site.Opened, (tmp_path / "records").rglob("*.cff"))
    assert np.array_equal(record.counts, FAULT[-len(record.counts) :])
    assert np.array_equal(site.Opened(tmp_path / "whole.cff").counts, FAULT)
    assert json.loads(results[2].stdout)["streams"][0]["frames"] == len(PACKETS)


def test_fault_after_a_hole_in_the_capture_is_recorded(tmp_path):
    capture, data = tmp_path / "hole.pcapng", bytearray(wire.pcapng(PACKETS))
    data[40960:45056] = bytes(4096)
    capture.write_bytes(data)
    result = site.command("run", site.write_config(tmp_path), "--pcap", capture)
    assert "bytes were skipped" in result.stderr
    [record] = map(site.Opened, (tmp_path / "records").rglob("*.cff"))
    assert np.array_equal(record.counts[-4000:], FAULT[-4000:])


@pytest.mark.parametrize("share", [1, 0.5])
def test_zeros_after_a_gzipped_capture_are_not_taken_for_data(share, tmp_path, caplog):
    packed = gzip.compress(wire.pcap(PACKETS), 1)
    (tmp_path / "c.gz").write_bytes(packed[: int(share * len(packed))] + bytes(5_000_000))
    file = CaptureFile(tmp_path / "c.gz")
    stamps = [stamp for frames in file for stamp in frames.arrival_ns.tolist()]
    file.close()
    assert stamps == [time_ns for time_ns, _ in PACKETS[: len(stamps)]]
    assert len(stamps) == pytest.approx(share * len(PACKETS), abs=0 if share == 1 else 200)
    assert "bytes are zeros" in caplog.text


def test_pipe_that_falls_silent_holds_up_neither_status_nor_a_stop(tmp_path, start):
    os.mkfifo(pipe := tmp_path / "pipe")
    config = site.write_config(tmp_path)
    daemon = start(*site.RECORDER, "run", config, "--pcap", pipe)
    with pipe.open("wb") as writer:
        writer.write(wire.pcap(PACKETS))
        writer.flush()
        daemon.expect("INFO trigger {")
        wait_for(lambda: rig.status(config)["sources"]["bay1"]["frames"] == len(PACKETS))
        assert daemon.stop() == 0
    [record] = map(site.Opened, (tmp_path / "records").rglob("*.cff"))
    assert np.array_equal(record.counts, FAULT[-len(record.counts) :])
