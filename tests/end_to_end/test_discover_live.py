"""From a cable to a record with no editing, with `open61850` as merging unit and relay."""

import shutil
import subprocess
import sys
import time
from decimal import Decimal
from pathlib import Path

import numpy as np

from tests import goose_wire as gw
from tests import needs, site
from tests.end_to_end.test_live import fault_in, publisher

RELAY = shutil.which("open61850-goose", path=Path(sys.executable).parent)


def stamp_of_trip(capture):
    """Return the time in the first message of the trip, in seconds, as tshark finds it."""
    shown = ["-Y", "goose.stNum == 2", "-T", "pdml"]
    pdml = subprocess.check_output([needs.program("tshark"), "-r", capture, *shown], text=True)
    field = next(line for line in pdml.splitlines() if 'name="goose.t"' in line)
    return Decimal(int(field.split('value="')[1][:14], 16)) / 2**24


def test_discover_then_run_records_a_fault_with_its_trip(tmp_path, start, namespace):
    stream = publisher("a0", "MU01", "--rate", 4000, "--asdus", 1, "--v-peak", 10000)
    addresses = ["a0", "02:00:00:00:00:02", "01:0c:cd:01:00:01", gw.REFERENCE, "IED1LD0/LLN0$DS1"]
    arguments = [*namespace, RELAY, *addresses, "false,0", "--appid", "1", "--max-time", "200"]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, text=True) as relay:
        healthy = start(*namespace, *stream)
        listen = [*namespace, *site.RECORDER, "discover", "a1", "--duration", "3s"]
        found = subprocess.run(listen, capture_output=True, text=True, timeout=60, check=True)
        healthy.stop()
        assert "IA 70.71 A" in found.stderr
        (tmp_path / "site.yaml").write_text(found.stdout)

        capture = tmp_path / "goose.pcap"
        with capture.open("wb") as file:
            command = [needs.program("dumpcap"), "-qi", "a1", "-f", "ether proto 0x88b8", "-w-"]
            witness = subprocess.Popen([*namespace, *command], stdout=file)
        try:
            daemon = start(*namespace, *site.RECORDER, "run", tmp_path / "site.yaml")
            daemon.expect(f'GOOSE "{gw.REFERENCE}" with 2 values')
            fault, second = fault_in(4)
            start(*namespace, *stream, *fault)
            time.sleep(max(second + 0.28 - time.time(), 0))
            print("true,7", file=relay.stdin, flush=True)
            daemon.expect("INFO record {")
            assert daemon.stop() == 0
        finally:
            witness.terminate()
            witness.wait()

    found = map(site.Opened, (tmp_path / "records").rglob("*.cff"))
    phasors, record = sorted(found, key=lambda each: len(each.counts))
    assert any(name.endswith("_phasors:V1") for name in phasors.file.analog_channel_ids)
    first = record.sample_at(record.file.start_timestamp, second)
    amps = np.abs(record.file.analog[record.file.analog_channel_ids.index("MU01.IA")])
    assert 1000 <= first + np.argmax(amps > 101) <= 1001
    tripped = round((stamp_of_trip(capture) - second) * 10**6)
    trip = record.status("IED1LD0_gcb1.D1")
    assert (first + np.flatnonzero(np.diff(trip)) + 1).tolist() == [-(-tripped // 250)]
    number = record.file.analog[record.file.analog_channel_ids.index("IED1LD0_gcb1.D2")]
    assert np.allclose(number, 7 * trip)
