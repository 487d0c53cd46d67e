"""A gateway's work: it imports the ICD, browses the model, takes reports and fetches records."""

import os
import signal
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import comtrade as their_comtrade
import numpy as np
import pytest
from open61850 import scl
from open61850.data import BoolData, IntData
from open61850.mms import DataAccessError
from open61850.mms.control import operate

from recorder import comtrade
from recorder.comtrade import Rate, Record
from recorder.protocols.scl.substation import parse
from tests import needs, rig, site
from tests.outputs.mms.gateway import DEVICE, Reports, Station, configure, download, listing
from tests.services import wait_for
from tests.web.served import feeder

FAULT_NUMBER = f"{DEVICE}/RDRE1.FltNum.stVal"


def load(cfg):
    options = {"use_double_precision": True, "use_numpy_arrays": True, "ignore_warnings": True}
    return their_comtrade.load(str(cfg), **options)


def stored_file(station, cfg):
    lines = cfg.with_suffix(".inf").read_text("utf-8").splitlines()
    [name] = [line.removeprefix("File=") for line in lines if line.startswith("File=")]
    return station.root / name


def test_libiec61850_collects_a_live_fault_and_tshark_has_no_warning(start, tmp_path):
    needs.root()
    whole = feeder()
    config = replace(whole.config, rates=(Rate(1000, 1000),))
    comtrade.write(
        Record.from_counts(config, whole.raw[::4], whole.status[::4]), tmp_path / "b.cff"
    )
    sources = {
        name: {"type": "replay", "file": file, "loop": True}
        for name, file in (("bay", "feeder.cff"), ("slow", "b.cff"))
    }
    station = Station.start(start, tmp_path, {"commands": True}, fault_amps=3000, sources=sources)
    capture, port = tmp_path / "mms.pcap", f"tcp port {station.port}"
    options = ("-Zroot", "-ilo", "-B16384", "-U", "--immediate-mode")
    tcpdump = start(needs.program("tcpdump"), *options, "-w", capture, port)
    tcpdump.expect("listening on")

    with station.connect() as watcher, station.libiec61850() as client:
        reports = Reports(watcher, 1)
        assert client.get_server_identity().vendor == "comtrade-recorder"
        assert client.get_logical_devices() == [DEVICE]
        assert sorted(client.get_logical_nodes(DEVICE)) == ["LLN0", "LPHD1", "RDRE1"]
        objects = {"RcdStr", "RcdMade", "FltNum", "MemUsed", "PreTmms", "PstTmms"}
        assert objects < set(client.get_data_objects(DEVICE, "RDRE1"))
        before = client.read_value(FAULT_NUMBER)
        wait_for(lambda: client.read_value(FAULT_NUMBER) > before + 1)
        fetched = download(client, tmp_path / "fetched")
        with pytest.raises(Exception, match="failed"):
            client.download_file("COMTRADE/none.cfg", str(tmp_path / "none"))
        wait_for(lambda: reports.made.count(True) >= 4)  # once for each sibling
        operate(watcher, f"{DEVICE}/RDRE1.RcdTrg", True)
        station.process.expect('"channel": "MMS 127.0.0.1"')
    station.end()

    assert {load(cfg).cfg.sample_rates[0][0] for cfg in fetched} == {1000, 4000}
    for cfg in fetched:
        ours, stored = load(cfg), load(stored_file(station, cfg))
        assert np.array_equal(ours.analog, stored.analog)
        assert np.array_equal(ours.status, stored.status)
        assert np.array_equal(ours.time, stored.time)
        assert ours.analog_channel_ids == stored.analog_channel_ids
        assert ours.trigger_timestamp == stored.trigger_timestamp
        assert (ours.hdr.split(), ours.inf.split()) == (stored.hdr.split(), stored.inf.split())
        assert [f for f in comtrade.validate(cfg) if f.severity == "error"] == []

    tcpdump.stop()
    decode = [needs.program("tshark"), "-r", capture, "-d", f"tcp.port=={station.port},tpkt"]
    decoded = subprocess.run([*decode, "-V"], capture_output=True, text=True, check=True).stdout
    for word in ("getNameList", "informationReport", "fileDirectory", "fileRead", "fileClose"):
        assert word in decoded
    notes = [line for line in decoded.splitlines() if "Expert Info" in line or "Malformed" in line]
    # The group Sequence tells of TCP's own doings, such as a full window.
    assert [line for line in notes if "/Sequence)" not in line] == []


def test_a_client_that_was_away_gets_the_reports_that_it_missed(station):
    with station.connect() as client:
        reports, seen = Reports(client, 2), station.record()["fault_number"]
        wait_for(lambda: seen in reports.fault_numbers)
        assert reports.fault_numbers[0] == 1  # from before the block was first enabled
        last = reports[-1].entry_id
    missed = [station.record()["fault_number"] for _ in range(2)]

    with station.connect() as client:
        reports = Reports(client, 2, after=last)
        wait_for(lambda: missed[-1] in reports.fault_numbers)
        assert reports.fault_numbers == missed
        assert (reports.started, reports.made) == ([True, False] * 2, [False, True] * 2)
    with station.connect() as client:  # one that keeps no EntryID gets all
        reports = Reports(client, 2)
        wait_for(lambda: reports.fault_numbers == list(range(1, missed[-1] + 1)))


def test_a_killed_server_comes_back_with_its_reports_and_the_same_names(station):
    with station.connect() as client, station.libiec61850() as lister:
        reports = Reports(client, 3)
        last, before = wait_for(lambda: reports)[-1].entry_id, listing(lister)
    os.kill(station.server_pid, signal.SIGKILL)
    station.process.expect("mms: the server ended with status -9")
    number = station.record()["fault_number"]

    with station.connect() as client, station.libiec61850() as lister:
        with pytest.raises(DataAccessError):  # it must not pass for an entry of the new buffer
            Reports(client, 3, after=last)
        reports = Reports(client, 3)
        wait_for(lambda: reports.fault_numbers == list(range(1, number + 1)))
        assert listing(lister)[:-4] == before
    assert "mms (state serving, listen 127.0.0.1:" in site.command("status", station.config).stdout


def test_the_icd_agrees_with_the_server(station, tmp_path):
    printed = site.command("icd", station.config)
    assert (printed.returncode, printed.stderr) == (0, "")
    (path := tmp_path / "rec1.icd").write_text(printed.stdout, "utf-8")
    assert not parse(path.read_bytes()).sampled_values
    [ied] = scl.load_ieds(path)
    assert (ied.name, scl.find_ied([ied], "127.0.0.1")) == ("REC1", ied)

    root = ElementTree.parse(path).getroot()
    types = {each.get("id"): each for each in root.find("{*}DataTypeTemplates")}
    with station.libiec61850() as client, station.connect() as other:
        described = set()
        for node in root.find(".//{*}LDevice"):
            name = node.get("lnClass") + node.get("inst")
            for data in types[node.get("lnType")]:
                for each in types[data.get("type")]:
                    described.add(f"{name}${each.get('fc')}${data.get('name')}${each.get('name')}")
        served = [name for name in other.get_name_list(0, DEVICE) if name.count("$") == 3]
        assert described == {name for name in served if "$BR$" not in name}
        blocks = int(root.find(".//{*}RptEnabled").get("max"))
        assert sum(name.endswith("$RptEna") for name in served) == blocks
        for name, value in (("PreTmms", 300), ("PstTmms", 200)):
            assert root.findtext(f".//{{*}}DOI[@name='{name}']//{{*}}Val") == str(value)
            assert client.read_value(f"{DEVICE}/RDRE1.{name}.setVal", "SP") == value


def test_a_restart_in_revision_1999_with_an_alarm_and_a_reload(start, tmp_path):
    source = {"bay": {"type": "replay", "file": "feeder.cff"}}
    old = site.run(configure(tmp_path, None, 3000, sources=source)).records
    station = Station.start(start, tmp_path, {"revision": 1999}, clock={"accuracy": "1 ms"})
    with station.connect() as client, station.libiec61850() as fetcher:
        reports = Reports(client, 1)
        wait_for(lambda: reports.fault_numbers == [1])
        [cfg] = download(fetcher, tmp_path / "fetched")

        health, good = f"{DEVICE}/LLN0$ST$Health$stVal", station.config.read_text()
        station.config.write_text(good + "nonsense: 1\n")
        wait_for(lambda: any("nonsense" in a for a in rig.status(station.config)["alarms"]))
        wait_for(lambda: client.read(health) == IntData(2))
        station.config.write_text(good.replace("'0.3'", "'0.4'"))
        wait_for(lambda: client.read(f"{DEVICE}/RDRE1$SP$PreTmms$setVal") == IntData(400))
        wait_for(lambda: not rig.status(station.config)["alarms"])
        wait_for(lambda: client.read(health) == IntData(1))
        assert client.read(f"{DEVICE}/RDRE1$ST$RcdMade$stVal") == BoolData(True)
    station.end()

    ours, stored = load(cfg), old[0].file
    assert (ours.rev_year, ours.ft) == ("1999", "BINARY")
    assert ours.trigger_timestamp == stored.trigger_timestamp
    assert np.array_equal(ours.status, stored.status)
    for converted, original in zip(ours.analog, stored.analog, strict=True):
        assert np.abs(converted - original).max() <= 1.001 * np.ptp(original) / 65534 / 2
    assert np.array_equal(ours.analog[-1], stored.analog[-1])  # counts that fit are untouched
    assert [f for f in comtrade.validate(cfg) if f.severity == "error"] == []


def test_health_is_alarm_while_a_source_is_silent(start, tmp_path):
    os.mkfifo(tmp_path / "samples")
    channels = [{"name": "IA", "unit": "A", "scale": 1}]
    bay = {"type": "raw", "path": "samples", "format": "int16", "rate": 4000, "channels": channels}
    station = Station.start(start, tmp_path, sources={"bay": bay})
    with station.connect() as client:
        for name in ("LLN0$ST$Health", "LPHD1$ST$PhyHealth"):
            assert client.read(f"{DEVICE}/{name}$stVal") == IntData(3)
    station.end()


def test_the_units_capabilities_open_port_102(namespace):
    unit = (needs.ROOT / "systemd/recorder.service").read_text().splitlines()
    settings = dict(line.split("=", 1) for line in unit if "Capabilit" in line)
    ambient, bounding = (
        "-all," + ",".join(f"+{name[4:].lower()}" for name in settings[key].split())
        for key in ("AmbientCapabilities", "CapabilityBoundingSet")
    )
    script = (
        "from recorder.config.sections.mms import MmsSettings\n"
        "from recorder.outputs.child.listener import listen\n"
        "print(listen(MmsSettings().listen, 'MMS', '').getsockname())"
    )
    # With `noroot`, the user root has only the capabilities that it is given.
    limited = [*namespace, needs.program("setpriv"), "--securebits=+noroot"]
    granted = [f"--inh-caps={ambient}", f"--ambient-caps={ambient}", f"--bounding-set={bounding}"]
    with_them, without = (
        subprocess.run([*limited, *more, sys.executable, "-c", script], capture_output=True)
        for more in (granted, [])
    )
    assert with_them.stdout == b"('127.0.0.1', 102)\n", with_them.stderr
    assert b"CAP_NET_BIND_SERVICE" in without.stderr
