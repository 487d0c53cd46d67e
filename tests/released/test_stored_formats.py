"""Today's code opens what the released commit 7d03467 wrote.

That commit made the folder `7d03467` from the signals of `tests.wire` and `tests.rig`. Never make
it again with later code. Fault 1 was announced and uploaded, and fault 2 only announced. The broker
was down for faults 3 and 4 and the archive file, and the recorder was killed during fault 5.
`list.json` and `list.txt` are what `recorder list` printed, and `fault.pqd` is fault 1 converted.
"""

import hashlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from recorder import comtrade
from recorder.config.load import load
from recorder.sources import source_types
from tests import rig, site, wire
from tests.services import Broker, payloads

RELEASED = Path(__file__).parent / "7d03467"
MESSAGES = json.loads((RELEASED / "list.json").read_text())
[FIRST] = (message for message in MESSAGES if message["fault_number"] == 1)


@pytest.fixture
def config(tmp_path):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    os.utime(tmp_path / "inbox" / "taken.cff", (wire.T0, wire.T0))  # git keeps no times
    return tmp_path / "site.yaml"


def test_list_prints_what_it_did_and_changes_nothing(config):
    assert site.command("list", config, "--json").stdout == (RELEASED / "list.json").read_text()
    rows = site.command("list", config).stdout.splitlines()
    without_fault_columns = [row[:78] + row[112:] for row in rows]
    assert without_fault_columns == (RELEASED / "list.txt").read_text().splitlines()
    name = "store/catalogue.db"
    assert (config.parent / name).read_bytes() == (RELEASED / name).read_bytes()


def test_inf_sections_give_the_same_messages_and_summaries(config):
    (config.parent / "store" / "catalogue.db").unlink()
    assert FIRST["summary"]
    assert json.loads(site.command("list", config, "--json").stdout) == MESSAGES


def test_daemon_takes_up_the_outbox_the_spool_the_numbers_and_the_ledger(config, start):
    folder, broker = config.parent, Broker(start, config.parent).start()
    subscriber = broker.subscribe()
    with config.open("a") as file:
        file.write(f"mqtt: {{url: 'mqtt://127.0.0.1:{broker.port}'}}\n")
        file.write(f"upload: {{url: '{(folder / 'copies').as_uri()}'}}\n")
    shutil.copy(folder / "inbox" / "taken.cff", folder / "inbox" / "new.cff")
    daemon = rig.launch(start, config)
    payloads(subscriber, "/record", 5)
    daemon.expect("uploaded events", 5)
    assert daemon.stop() == 0

    heard = payloads(subscriber, "/record", 5)
    assert [m["fault_number"] for m in heard] == [3, 4, None, 5, 6]
    assert all(message in MESSAGES for message in heard[:3])
    copies = (folder / "copies").glob("events/*/*.cff")
    assert sorted(site.Opened(path).inf["Fault_Number"] for path in copies) == list("23456")
    assert not any("taken.cff through" in line for line in daemon.lines)

    recovered = heard[3]
    assert recovered["causes"][0]["trigger"] == "spike"
    assert rig.counts_on(folder / "store" / recovered["file"])
    assert site.Opened(folder / "store" / recovered["file"]).counts[200].tolist() == [1000, 1001]
    for message in MESSAGES:
        data = (folder / "store" / message["file"]).read_bytes()
        assert hashlib.sha256(data).hexdigest() == message["sha256"]


def test_private_tag_of_a_pqdif_file_restores_the_record(tmp_path):
    assert site.command("convert", RELEASED / "fault.pqd", tmp_path / "back.cff").returncode == 0
    back, original = map(comtrade.read, (tmp_path / "back.cff", RELEASED / "store" / FIRST["file"]))
    assert (back.config, back.inf, back.hdr) == (original.config, original.inf, original.hdr)
    assert np.array_equal(back.raw, original.raw)


@pytest.mark.parametrize("path", sorted(RELEASED.glob("config/*.yaml")), ids=lambda path: path.stem)
def test_example_configurations_load(path):
    assert load(path, source_types()).sources
