"""Source `raw`, and through it what all converters share: calibration, clipping and settings."""

import os
import socket
import struct
import threading
import time
from contextlib import ExitStack

import numpy as np
import pytest

from recorder.config.load import load
from recorder.core.errors import RecorderError, UsageError
from recorder.sources import source_types
from tests import needs, site
from tests.services import free_port
from tests.sources.adc_bench import MS, Bench, Converter, settings, written_rate
from tests.sources.adc_rigs import CHANNELS, FifoRig, Rig

START = "2026-01-01T00:00:00Z"


def raw(**keys):
    return {"type": "raw", "rate": 4000, "channels": CHANNELS, **keys}


def from_file(folder, data, above=1000, **keys):
    (folder / "in.bin").write_bytes(data)
    return site.run(settings(folder, raw(**{"path": "in.bin", "start": START} | keys), above))


def packed(counts, name, order):
    if name.startswith("float"):
        code = {"big": ">", "little": "<"}[order] + {"float32": "f", "float64": "d"}[name]
        return b"".join(struct.pack(code, value) for value in counts)
    size = int(name.rpartition("t")[2]) // 8
    return b"".join(value.to_bytes(size, order, signed=name[0] == "i") for value in counts)


def test_a_file_with_a_start_gives_exact_times_through_the_command(tmp_path):
    converter = Converter(ppm=0, fault_s=1.25)
    converter.counts(0, 16000).astype("<i2").tofile(tmp_path / "in.bin")
    done = site.command("run", settings(tmp_path, raw(path="in.bin", start=START)))
    assert done.returncode == 0, done.stderr
    [record] = map(site.Opened, tmp_path.rglob("*.cff"))
    converter.check(record)
    assert str(record.file.start_timestamp) == "2026-01-01 00:00:00.250000"
    assert str(record.file.trigger_timestamp) == "2026-01-01 00:00:01.250000"
    assert (len(record.counts), written_rate(record)) == (12001, 4000)
    assert record.tmq_code == "F"


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize(
    ("name", "low", "high", "data_type"),
    [
        ("int8", -128, 127, "BINARY"),
        ("uint8", 0, 255, "BINARY"),
        ("int16", -32768, 32767, "BINARY32"),
        ("uint16", 0, 65535, "BINARY32"),
        ("int24", -(2**23), 2**23 - 1, "BINARY32"),
        ("uint24", 0, 2**24 - 1, "BINARY32"),
        ("int32", -(2**31), 2**31 - 1, "BINARY32"),
        ("uint32", 0, 2**32 - 1, "BINARY32"),
    ],
)
def test_both_rails_of_every_format_are_recorded_and_flagged(
    tmp_path, name, low, high, data_type, order
):
    counts = [5, 6, high, 7, low, 8, 9, low + 2, high - 1, 10]
    keys = {"format": name, "byte_order": order, "channels": [{"name": "IA"}]}
    outcome = from_file(tmp_path, packed(counts, name, order), 100, **keys)
    [record] = outcome.records
    counts[4] += "32" in name  # the very lowest count of 32 bits is the missing-value marker
    assert list(record.file.analog[0]) == counts
    assert record.file.ft == data_type
    assert np.flatnonzero(record.status("adc.IA clipped")).tolist() == [2, 4]
    assert record.message["missing_samples"] == 0
    assert outcome.status["sources"]["adc"]["clipped"] == 2
    assert any(alarm.startswith("adc: IA is clipped") for alarm in outcome.status["alarms"])


@pytest.mark.parametrize("name", ["float32", "float64"])
def test_floats_that_are_not_numbers_are_missing_and_make_no_edge(tmp_path, name):
    values = [0.5, 1500.25, float("nan"), 1600, float("-inf"), -1.5]
    channels = [{"name": "IA", "clip": [-1500, 1500]}]
    [record] = from_file(
        tmp_path, packed(values, name, "little"), format=name, channels=channels
    ).records
    assert record.message["missing_samples"] == 2
    assert [record.file.analog[0][n] for n in (0, 1, 3, 5)] == [0.5, 1500.25, 1600, -1.5]
    assert record.status("adc.IA clipped").tolist() == [False, True, True, True, True, False]


def test_the_calibration_goes_to_the_cfg_and_the_counts_to_the_dat(tmp_path):
    channel = {"name": "IA", "unit": "A", "phase": "A", "scale": 0.25, "offset": -3}
    channel |= {"ratio": "1200/5", "values": "secondary", "skew": "-12.5 us"}
    [record] = from_file(
        tmp_path, packed([1, 2, 8000], "int16", "little"), channels=[channel]
    ).records
    assert b"1,adc.IA,A,adc,A,0.25,-3,-12.5,-32768,32767,1200,5,S\r\n" in record.path.read_bytes()
    assert record.counts.ravel().tolist() == [1, 2, 8000]
    assert record.message["causes"][0]["value"] == 1997


def test_a_file_cut_off_in_a_sample_gives_the_rest_and_a_warning(tmp_path, caplog):
    data = Converter(fault_s=0.1).counts(0, 900).astype("<i2").tobytes()
    [record] = from_file(tmp_path, data[:-1]).records
    assert (len(record.counts), record.message["cut_short"]) == (899, "the input ended")
    assert "ends 3 byte(s) into a sample" in caplog.text


def test_an_empty_file_ends_the_run_with_a_warning(tmp_path, caplog):
    assert from_file(tmp_path, b"").records == []
    assert "without one whole sample" in caplog.text


def test_two_files_with_one_start_stay_in_step_and_share_a_record(tmp_path):
    sources = {}
    for name, fault_s in (("adc", 20), ("other", 50)):
        Converter(ppm=0, fault_s=fault_s).counts(0, 100_000).astype("<i2").tofile(tmp_path / name)
        sources[name] = raw(path=name, start=START)
    triggers = {"fault": {"channels": "adc.IA", "measure": "value", "above": 1000}}
    [record] = site.run(site.write_config(tmp_path, sources=sources, triggers=triggers)).records
    ramp = np.arange(76000, 76000 + len(record.counts)) % 1999
    assert np.array_equal(record.counts[:, [1, 3]].T, [ramp, ramp])


def test_a_fifo_with_a_start_ends_with_its_writer(tmp_path, monkeypatch):
    rig = FifoRig(Converter(ppm=0, fault_s=0.5), tmp_path, monkeypatch)
    rig.source["start"] = "2017-01-01T00:59:59+01:00"
    bench = rig.bench([(3, rig.unplug)])
    [record] = bench.record(60)
    rig.converter.check(record)
    assert record.message["trigger"] == "2016-12-31T23:59:59.500000+00:00"
    assert (record.message["leapsec"], bench.source["state"]) == (1, "ended")


def test_a_file_waits_for_a_slower_fifo_with_the_same_start(tmp_path):
    counts = Converter(ppm=0, fault_s=15).counts(0, 80_000).astype("<i2")
    counts.tofile(tmp_path / "in.bin")
    os.mkfifo(tmp_path / "pipe")

    def pour():
        with (tmp_path / "pipe").open("wb", buffering=0) as pipe:
            for piece in np.split(counts, 20):
                pipe.write(piece.tobytes())
                time.sleep(0.05)

    threading.Thread(target=pour, daemon=True).start()
    sources = {"adc": raw(path="in.bin", start=START), "slow": raw(path="pipe", start=START)}
    triggers = {"tick": {"every": "15 s"}}
    records = site.run(site.write_config(tmp_path, sources=sources, triggers=triggers)).records
    ours, theirs = np.hsplit(records[-1].counts, 2)
    assert len(ours) > 4000
    assert (ours == theirs).all()


def test_a_file_poured_into_a_fifo_keeps_its_samples_and_its_rate(tmp_path, monkeypatch):
    rig = FifoRig(Converter(ppm=0, fault_s=6), tmp_path, monkeypatch)
    rig.plugged = False
    rig.pipe.write(rig.take(40_000).astype("<i2").tobytes())
    [record] = rig.bench([(0.1, rig.unplug)]).record(3)
    rig.converter.check(record)
    assert (len(record.counts), written_rate(record)) == (12001, 4000)
    assert record.message["tmq_code"] == "B"


class TcpRig(Rig):
    """Sends in pieces that split samples, as a server or as a client."""

    listen = False

    def build(self):
        self.address, self.sockets = ("127.0.0.1", free_port()), ExitStack()
        self.server = self.connection = None
        self.unsent = b""
        return raw(url=f"tcp://127.0.0.1:{self.address[1]}", listen=self.listen)

    def connect(self):
        if self.listen:
            return socket.create_connection(self.address)
        if self.server is None:
            self.server = self.sockets.enter_context(socket.create_server(self.address))
            self.server.setblocking(False)
        return self.server.accept()[0]

    def step(self):
        if not self.plugged:
            return
        if self.connection is None:
            try:
                self.connection = self.sockets.enter_context(self.connect())
            except BlockingIOError:
                return
            self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.skip()
        self.unsent += self.take(self.converter.taken()).astype("<i2").tobytes()
        self.connection.sendall(self.unsent[:-1])
        self.unsent = self.unsent[-1:]

    def unplug(self):
        self.sockets.close()
        self.next -= len(self.unsent)
        self.plugged, self.server, self.connection, self.unsent = False, None, None, b""


@pytest.mark.parametrize("listen", [False, True])
def test_a_tcp_sender_is_waited_for_and_taken_up_again(tmp_path, monkeypatch, listen):
    monkeypatch.setattr(TcpRig, "listen", listen)
    rig = TcpRig(Converter(fault_s=7), tmp_path, monkeypatch)
    bench = rig.bench([(4, rig.unplug), (5, rig.plug)], record={"pre": "4 s", "post": "0.2 s"})
    with rig.sockets:
        [record] = bench.record(7.5)
    rig.converter.check(record, lost=[n for n in rig.lost if n > 8000], within=2)
    assert rig.converter.trigger_error_ns(record) < MS
    assert listen or any("Start the sender" in alarm for alarm in bench.alarms_seen)


class UdpRig(Rig):
    """Sends 20 samples a datagram. `mangle` turns one into those that arrive."""

    counter = None

    def build(self):
        self.address = ("127.0.0.1", free_port(socket.SOCK_DGRAM))
        self.mangle = lambda _first, datagram: [datagram]
        return raw(url=f"udp://127.0.0.1:{self.address[1]}")

    def step(self):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            while (first := self.next) + 20 <= self.converter.taken():
                datagram = self.take(first + 20).astype("<i2").tobytes()
                if self.counter is not None:
                    datagram = struct.pack("<I", (self.counter + first) % 2**32) + datagram
                for each in self.mangle(first, datagram):
                    sender.sendto(each, self.address)


def test_udp_gives_a_fault_and_skips_foreign_datagrams(tmp_path, monkeypatch, caplog):
    rig = UdpRig(Converter(), tmp_path, monkeypatch)
    rig.mangle = lambda first, datagram: [datagram] + [b"hello", b""] * (first % 1000 == 0)
    [record] = rig.bench().record(5.5)
    rig.converter.check(record)
    assert rig.converter.trigger_error_ns(record) < MS
    assert caplog.text.count("was skipped") == 1


def test_a_counter_marks_lost_datagrams_and_drops_repeats_across_its_wrap(tmp_path, monkeypatch):
    rig = UdpRig(Converter(), tmp_path, monkeypatch)
    rig.counter, rig.source["counter"] = 2**32 - 9000, True
    rig.mangle = lambda first, datagram: [] if 8980 <= first < 9040 else [datagram] * 2
    [record] = rig.bench().record(5.5)
    rig.converter.check(record, lost=range(8980, 9040))


@pytest.mark.parametrize("counter", [-8000, 2**30])
def test_a_counter_that_starts_again_makes_no_huge_gap(tmp_path, monkeypatch, counter):
    rig = UdpRig(Converter(fault_s=5), tmp_path, monkeypatch)
    rig.counter, rig.source["counter"] = 0, True
    bench = rig.bench([(2.5, lambda: setattr(rig, "counter", counter))])
    [record] = bench.record(5.5)
    rig.converter.check(record)
    assert bench.source["lost"] < 200
    assert rig.converter.trigger_error_ns(record) < 5 * MS


def test_datagrams_that_the_kernel_dropped_are_missing_samples(tmp_path, monkeypatch):
    monkeypatch.setattr("recorder.sources.adc.drivers.raw_links._SOCKET_BYTES", 50_000)
    rig = UdpRig(Converter(fault_s=6), tmp_path, monkeypatch)
    stall = (3, lambda: rig.converter.clock.advance(2000 * MS))
    [record] = rig.bench([stall], record={"pre": "4 s", "post": "0.2 s"}).record(6.5)
    missing = np.flatnonzero(np.isnan(record.counts[:, 0]))
    assert len(missing) > 2000
    first = rig.converter.fault - int(record.inf["Trigger_Sample"]) + 1
    rig.converter.check(record, lost=first + missing)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "needs either `path`"),
        ({"path": "tcp://a:1"}, "Name the key `url`"),
        ({"url": "http://a:1"}, "write tcp://HOST:PORT"),
        ({"url": "tcp://a"}, "write tcp://HOST:PORT"),
        ({"url": "tcp://a:99999"}, "write tcp://HOST:PORT"),
        ({"url": "tcp://a:1", "counter": True}, "counter: applies only to a udp://"),
        ({"path": "x", "start": "2026-01-01 00:00"}, "start: write a time .* with its zone"),
        ({"path": "x", "start": "at noon"}, "start: write a time .* with its zone"),
        ({"path": "x", "start": "1970-06-01T00:00Z"}, "start: write a time from 1971 to 2199"),
        ({"path": "x", "start": "2200-01-01T00:00Z"}, "start: write a time from 1971 to 2199"),
        ({"path": "x", "start": START, "delay": "1 ms"}, "delay: has no effect"),
        ({"path": "x", "rate": "2 MHz"}, "rate: must be less than or equal to 1000000"),
        ({"path": "x", "format": "int12"}, "format: must be 'int8'"),
        ({"path": "x", "tolerance": 5}, "tolerance: write a share"),
        ({"path": "x", "channels": [{"name": "IA", "skew": 125}]}, "skew: .* Give the unit"),
        ({"path": "x", "channels": [{"name": "IA", "clip": [5, 1]}]}, "clip: write the lowest"),
        ({"path": "x", "channels": [{"name": "IA", "gain": 2, "scale": 2}]}, "gain: cannot go"),
        ({"path": "x", "channels": [{"name": "IB"}]}, 'no channel matches "adc.IA"'),
    ],
)
def test_a_mistake_names_its_line_and_key(tmp_path, keys, message):
    with pytest.raises(UsageError, match=rf"site.yaml:\d+: .*{message}"):
        load(settings(tmp_path, raw(**keys)), source_types())


@pytest.mark.parametrize(("path", "message"), [("none", "mkfifo"), (".", "is a folder")])
def test_a_path_that_cannot_be_read_gives_the_remedy(tmp_path, path, message):
    with pytest.raises(RecorderError, match=f"adc: .*{message}"):
        site.run(settings(tmp_path, raw(path=path)))


def test_a_port_in_use_gives_the_remedy(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        config = settings(tmp_path, raw(url=f"udp://127.0.0.1:{holder.getsockname()[1]}"))
        with pytest.raises(RecorderError, match="Stop the program that has this port"):
            Bench(config, Converter().clock).record(1)


@pytest.mark.parametrize("name", ["adc.yaml", "simulator.yaml"])
def test_the_example_configurations_load(name):
    assert load(needs.ROOT / "config" / name, source_types()).triggers
