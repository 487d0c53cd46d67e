"""The served stream, as independent clients read it, and with clients that misbehave."""

import asyncio
import json
import re
import socket
import struct
import subprocess
import sys
from binascii import crc_hqx
from dataclasses import replace

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import Config, Rate, Record
from recorder.core.quality import TimeQuality
from recorder.protocols.c37118.encode import Encoder
from recorder.sources.address import Address
from recorder.sources.computed.phasors.layout import lay_out
from recorder.sources.computed.phasors.server import MOST_CLIENTS, Server
from recorder.timing.scale import Leap, TimeScale
from tests import needs, rig, site
from tests.pmu_site import values
from tests.services import free_port, wait_for
from tests.sources.computed.test_phasors import BAY, GRID, SECOND, START_NS, Reports, waves

DATA_OFF, DATA_ON, HEADER, CFG1, CFG2, CFG3 = range(1, 7)

PYPMU = """
import collections, collections.abc, json, logging, sys
collections.Sequence = collections.abc.Sequence
from synchrophasor.pdc import Pdc
logging.disable(logging.INFO)
pdc = Pdc(pdc_id=7, pmu_ip="127.0.0.1", pmu_port=int(sys.argv[1]))
pdc.run()
found = {"header": pdc.get_header().get_header(), "cfg1": pdc.get_config("cfg1").get_data_rate()}
found["names"] = [name.strip() for name in pdc.get_config().get_channel_names()]
pdc.start()
frames = []
while len(frames) < 10:
    if hasattr(frame := pdc.get(), "get_measurements"):  # it loses frames that come in one read
        frames.append(frame.get_measurements())
print(json.dumps(found | {"frames": frames}))
"""


def command(code, idcode=7):
    frame = struct.pack(">HHHIIH", 0xAA41, 18, idcode, 0, 0, code)
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


def encoder(block, leaps=()):
    layout = lay_out("line", block.stream, None, 50, "P", 7)
    return Encoder(layout.configuration, "P", 0.08, "about", TimeScale(leaps, 0))


def served_site(folder, **keys):
    """A looped second at 49 Hz, served as `line`."""
    block = waves(hertz=49)
    rates, fields = (Rate(4000, 4000),), {"time_code": "0", "tmq_code": 7}
    config = Config("S", "D", block.stream.analog, (), 50, rates, START_NS, START_NS, **fields)
    if not (folder / "loop.cff").exists():
        comtrade.write(Record.from_counts(config, block.raw), folder / "loop.cff")
    lab = {"type": "replay", "file": "loop.cff", "loop": True, "speed": 1}
    sources = {"lab": lab, "line": {"type": "phasors", "of": "lab", "idcode": 7} | keys}
    return site.write_config(folder, sources=sources, triggers={})


def test_independent_client_and_our_own_read_the_stream_across_a_reload(tmp_path, start):
    pytest.importorskip("synchrophasor")
    url = f"tcp://127.0.0.1:{(port := free_port())}"
    config = served_site(tmp_path, serve=url)
    rig.launch(start, config)
    said = subprocess.check_output([sys.executable, "-c", PYPMU, str(port)], timeout=30)
    found = json.loads(said)
    assert "P class, computed from lab" in found["header"]
    assert (found["cfg1"], found["names"]) == (50, [*BAY, "V1", "I1", "P", "Q"])
    for frame in found["frames"]:
        [each] = frame["measurements"]
        size, angle = each["phasors"][3]
        true = 1000 * np.exp(-2j * np.pi * (frame["time"] % 1))
        assert size * np.exp(1j * angle) == pytest.approx(true, rel=1e-3)
        assert (each["stat"], each["frequency"]) == ("ok", 49)
        assert each["analog"] == pytest.approx([259_808, 150_000], rel=1e-3)

    served_site(tmp_path, serve=url, rate=25, **{"class": "M"})
    wait_for(lambda: rig.status(config)["sources"]["line"].get("rate") == 25)
    (other := tmp_path / "other").mkdir()
    sources = {"far": {"type": "pmu", "url": url, "idcode": 7, "cfg": 3}}
    client = site.write_config(other, sources=sources, triggers={}, archive={"every": "1 h"})
    reading = rig.launch(start, client)
    wait_for(lambda: rig.status(client)["sources"]["far"]["frames"] >= 25)
    assert reading.stop() == 0
    [record] = map(site.Opened, other.rglob("*.cff"))
    assert (record.file.cfg.sample_rates[0][0], int(record.tmq_code, 16)) == (25, 7)
    assert values(record, "line:V1", "Pm") == pytest.approx(1000, rel=1e-3)
    assert values(record, "line:Frequency") == pytest.approx(49, abs=1e-3)


@pytest.mark.parametrize("kind", [3, 5], ids=["CFG-2", "CFG-3"])
def test_tshark_reads_the_frames(tmp_path, kind):
    block = waves(0.3, hertz=50.25)
    made, reports = encoder(block), Reports(block.cut(0, 1000), block.cut(1001, 1200))
    frames = [made.answer(kind, 0, START_NS), *(f for b in reports.blocks for f in made.data(b))]
    (tmp_path / "hex").write_text("".join(f"0000 {frame.hex(' ')}\n" for frame in frames))
    pack = [needs.program("text2pcap"), "-q", "-T", "4712,50000", "hex", "out.pcap"]
    subprocess.run(pack, cwd=tmp_path, check=True, capture_output=True)
    show = [needs.program("tshark"), "-r", "out.pcap", "-V", "-O", "synphasor"]
    text = subprocess.run(show, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    assert "Malformed" not in text
    assert text.count("Checksum Status: Good") == len(frames)
    first, *_, last = text.split("Synchrophasor Protocol, Data Frame")[1:]
    assert re.search(r'"VB *",\s+1000.0\d+V ∠-116.4\d+°', first)
    assert "actual frequency: 50.250Hz" in first
    assert "Good measurement data" in first
    assert "absent data" in last


def test_inserted_second_is_stamped_like_the_next_and_told_apart_by_its_flags():
    leaps = [Leap(midnight_s := 1_798_761_600, 1)]
    block = waves(3.2, timing=replace(GRID, origin_ns=(midnight_s + 9) * SECOND - SECOND // 10))
    [reports] = Reports(block, rate=1, leaps=leaps).blocks
    stamps = [struct.unpack_from(">II", frame, 6) for frame in encoder(block, leaps).data(reports)]
    pending, occurred = 0x10 << 24, 0x20 << 24
    assert stamps[:3] == [(midnight_s - 1, pending), (midnight_s, pending), (midnight_s, occurred)]


class Bench:
    """A server in this process, and its clients."""

    async def __aenter__(self):
        self.port, self.lines, self._writers = free_port(), [], []
        address = Address("tcp", "127.0.0.1", self.port)
        self.server = Server(address, 7, lambda _, line: self.lines.append(line), lambda: START_NS)
        await self.server.open()
        block = waves(4.1)
        self.encoder, [self.reports] = encoder(block), Reports(block).blocks
        return self

    async def __aexit__(self, *_):
        self.server.close()
        for writer in self._writers:
            writer.close()
        await asyncio.sleep(0)

    async def connect(self, *said):
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        self._writers.append(writer)
        writer.write(b"".join(said))
        return reader, writer

    async def subscribe(self, request=CFG3):
        reader, _ = await self.connect(command(DATA_ON), command(request))
        assert (await next_frame(reader))[1] == {CFG2: 0x31, CFG3: 0x52}[request]
        return reader


async def next_frame(reader):
    head = await reader.readexactly(4)
    return head + await reader.readexactly(int.from_bytes(head[2:]) - 4)


async def is_closed(reader):
    try:
        return await reader.read() == b""
    except ConnectionResetError:
        return True


def on_the_bench(test):
    async def run():
        async with asyncio.timeout(60), Bench() as bench:
            await test(bench)

    return lambda: asyncio.run(run())


@on_the_bench
async def test_requests_wait_for_the_input_and_only_good_commands_count(bench):
    damaged, foreign = command(CFG3)[:-1] + b"?", command(CFG3, idcode=8)
    reader, writer = await bench.connect(b"GET /", damaged, foreign, command(99), command(HEADER))
    while not bench.lines:
        await asyncio.sleep(0.01)
    assert "asks for IDCODE 8, but this is 7" in bench.lines[0]
    bench.server.configure(bench.encoder)
    assert (await next_frame(reader))[14:-2] == b"about"
    writer.write(command(DATA_ON) + command(DATA_OFF) + command(CFG1))
    assert (await next_frame(reader))[1] == 0x21
    bench.server.publish(bench.reports)
    writer.write(command(CFG3))
    assert (await next_frame(reader))[1] == 0x52


@on_the_bench
async def test_time_error_is_in_stat_for_a_client_that_asks_for_cfg3(bench):
    bench.server.configure(bench.encoder)
    readers = [await bench.subscribe(request) for request in (CFG2, CFG3)]
    bench.server.publish(Reports(replace(waves(), quality=TimeQuality(7, "by NTP"))).blocks[0])
    frames = [await next_frame(reader) for reader in readers]
    assert [(frame[10], frame[14:16].hex()) for frame in frames] == [(7, "2000"), (7, "2140")]
    assert [crc_hqx(frame, 0xFFFF) for frame in frames] == [0, 0]


@on_the_bench
async def test_stalled_and_flooding_clients_are_dropped_and_others_lose_nothing(bench):
    bench.server.configure(bench.encoder)
    reader, sent = await bench.subscribe(), bench.encoder.data(bench.reports)
    flooding, _ = await bench.connect(b"\xaa\x41" * 5000)
    assert await is_closed(flooding)
    with socket.socket() as stalled:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.connect(("127.0.0.1", bench.port))
        stalled.sendall(command(DATA_ON))
        received = asyncio.create_task(reader.read())
        batches = 0
        while bench.server.dropped < 2:
            bench.server.publish(bench.reports)
            batches += 1
            await asyncio.sleep(0.005)
    assert "does not read" in bench.lines[-1]
    bench.server.close()
    assert await received == b"".join(sent) * batches


@on_the_bench
async def test_idle_client_gives_way_and_one_too_many_is_turned_away(bench):
    bench.server.configure(bench.encoder)
    idle, _ = await bench.connect()
    readers = [await bench.subscribe() for _ in range(MOST_CLIENTS)]
    extra, _ = await bench.connect()
    assert await is_closed(idle)
    assert await is_closed(extra)
    bench.server.publish(bench.reports)
    assert len({await next_frame(reader) for reader in readers}) == 1


@on_the_bench
async def test_clients_stay_over_a_new_input_stream_unless_its_channels_differ(bench):
    bench.server.configure(bench.encoder)
    reader = await bench.subscribe()
    bench.server.configure(encoder(waves(0.1)))
    assert len(bench.server.clients) == 1
    bench.server.configure(encoder(waves(0.1, phasors={"U": (1, 0)})))
    assert await is_closed(reader)
    reader, _ = await bench.connect(command(CFG2))
    assert (await next_frame(reader))[-6:-4] == b"\0\1"  # CFGCNT
