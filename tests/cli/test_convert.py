import os
import pty
import subprocess
import sys

import comtrade as peer
import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import Rate
from recorder.comtrade.container import cff
from recorder.offline.simulation import write_capture
from tests.comtrade.command import run
from tests.comtrade.samples import (
    BINARY,
    CFG,
    CFG_1991,
    DAT,
    INF,
    SCALED,
    START_NS,
    STATUS,
    binary,
    cff_bytes,
    encoded,
    errors,
    files,
    swap,
    waves,
    written,
)

SINE = 1000 * np.sin(2 * np.pi * np.arange(960) / 80)


def converted(source, target, *options):
    """Convert, hold the result to the standard, and return it with the warnings printed."""
    status, out, err = run("convert", source, target, *options)
    assert status == 0, err
    assert str(target) in out.splitlines()
    assert errors(target) == []
    return comtrade.read(target), err


def contents(folder, stem):
    return {file.suffix: file.read_bytes() for file in folder.glob(f"{stem}.*")}


@pytest.mark.parametrize(
    "original",
    [
        cff_bytes(inf=INF, hdr="Süd\n"),
        cff_bytes(BINARY, binary()),
        *(
            cff.format_head(encoded(BINARY), b"", b"", 56, n) + binary() + b"\x1a"
            for n in (900, 901)
        ),
    ],
    ids=["ascii", "binary", "padded", "padded by an odd byte"],
)
def test_a_cff_comes_back_from_separate_files_byte_for_byte(tmp_path, original):
    converted(files(tmp_path, cff=original), tmp_path / "parts.cfg")
    converted(tmp_path / "parts.cfg", tmp_path / "back.cff")
    assert (tmp_path / "back.cff").read_bytes() == original


@pytest.mark.parametrize(
    "originals",
    [
        {"inf": INF, "hdr": "no final line end"},
        {"cfg": BINARY, "dat": binary() + b"\x1a"},
        {
            "cfg": swap(CFG_1991, "North", "Süd").rstrip().encode("latin-1"),
            "dat": DAT[:-1].encode(),
        },
        {"cfg": "\ufeff" + CFG + "\x1a", "hdr": "notes".encode("utf-8-sig")},
    ],
    ids=["notes", "binary", "untidy", "marks"],
)
def test_separate_files_come_back_from_a_cff_byte_for_byte(tmp_path, originals):
    assert run("convert", files(tmp_path, **originals), tmp_path / "single.cff")[0] == 0
    assert comtrade.read(tmp_path / "single.cff").scaled().tolist() == SCALED
    assert run("convert", tmp_path / "single.cff", tmp_path / "back.cfg")[0] == 0
    assert contents(tmp_path, "back") == contents(tmp_path, "rec")


@pytest.mark.parametrize("size", [5000, 5001])
def test_a_separate_hdr_lacks_the_recorders_padding_and_the_cff_still_comes_back(tmp_path, size):
    inf = b"[Recorder Record]\r\nKind=event\r\n"
    original = cff.format_head(encoded(BINARY), inf, b"Notes.\r\n", 56, size) + binary() + b"\x1a"
    converted(files(tmp_path, cff=original), tmp_path / "parts.cfg")
    hdr = (tmp_path / "parts.hdr").read_bytes()
    assert [line.strip() for line in hdr.splitlines()] == [b"Notes.", b""]
    converted(tmp_path / "parts.cfg", tmp_path / "back.cff")
    assert (tmp_path / "back.cff").read_bytes() == original


def test_an_untidy_record_is_copied_as_it_is_unless_a_rewrite_is_asked_for(tmp_path):
    source = files(tmp_path, swap(CFG, "kV", ""))
    assert "add --revision 2013" in run("convert", source, tmp_path / "copy.cff")[2]
    converted(source, tmp_path / "tidy.cff", "--revision", 2013)


def test_utf_16_files_become_a_utf_8_cff(tmp_path):
    source = files(tmp_path, *(encoded(text).decode().encode("utf-16") for text in (CFG, DAT)))
    assert "UTF-8" in converted(source, tmp_path / "out.cff")[1]
    assert (tmp_path / "out.cff").read_bytes() == cff_bytes()


def test_a_note_that_looks_like_a_separator_is_not_put_in_a_cff(tmp_path):
    source = files(tmp_path, hdr="see\n--- file type: DAT ASCII ---\n")
    status, _, err = run("convert", source, tmp_path / "out.cff")
    assert status == 1
    assert "rec.hdr:2" in err


@pytest.mark.parametrize("kind", ["ascii", "binary", "BINARY32", "float32"])
def test_type_changes_and_values_do_not(tmp_path, kind):
    record, err = converted(files(tmp_path, inf=INF), tmp_path / "out.cff", "--type", kind)
    assert (record.config.data_type, err) == (kind.upper(), "")
    assert (record.scaled().tolist(), record.status.tolist()) == (SCALED, STATUS)
    assert ";File_Type=ASCII\n" in record.inf
    assert "\nCh1=20.5, -7\n" in record.inf


@pytest.mark.parametrize("options", [(), ("--type", "ascii")])
def test_down_to_1999_an_independent_reader_gets_the_values(tmp_path, options):
    written(waves(SINE, start_ns=START_NS + 7), tmp_path / "in.cff")
    _, err = converted(tmp_path / "in.cff", tmp_path / "old.cfg", "--revision", 1999, *options)
    theirs = peer.load(str(tmp_path / "old.cfg"), use_double_precision=True)
    assert theirs.rev_year == "1999"
    np.testing.assert_allclose(theirs.analog[0], SINE, atol=1000 / 32767)
    assert "loses precision" in err
    assert "start nanoseconds 000000007" in (tmp_path / "old.hdr").read_text()


def test_an_old_record_is_told_its_zone(tmp_path):
    source = files(tmp_path, CFG_1991)
    assert "zone is unknown" in converted(source, tmp_path / "a.cff", "--revision", 2013)[1]
    record, _ = converted(source, tmp_path / "b.cff", "--time-code", "-5h30")
    assert (record.config.time_code, record.config.start_ns) == ("-5h30", START_NS)


def test_rate_and_prefault_together(tmp_path):
    written(waves(SINE), tmp_path / "in.cff")
    options = ("--rate", "1.2kHz", "--prefault", "500 ms")
    record, _ = converted(tmp_path / "in.cff", tmp_path / "out.cff", *options)
    assert record.config.rates == (Rate(1200, 840),)
    assert record.states("SYNTHETIC").sum() == 600
    np.testing.assert_allclose(record.scaled(0), 1000 * np.sin(np.pi * np.arange(840) / 10), atol=1)


def test_to_csv_and_back(tmp_path):
    written(waves(SINE, status=SINE[:, None] > 0), tmp_path / "in.cff")
    assert run("convert", tmp_path / "in.cff", tmp_path / "table.csv")[0] == 0
    start = ("--start", "2024-02-03T10:20:30+01:00")
    record, _ = converted(tmp_path / "table.csv", tmp_path / "out.cff", *start)
    config = record.config
    assert (config.rates, config.frequency_hz) == ((Rate(4800, 960),), 60)
    assert (config.start_ns, config.time_code) == (START_NS, "+1")
    np.testing.assert_allclose(record.scaled(0), SINE, atol=1e-4)
    np.testing.assert_array_equal(record.states(0), SINE > 0)


@pytest.mark.parametrize(("name", "target"), [("out.cff", "out.cff"), ("out.DAT", "out.cfg")])
def test_an_existing_output_is_replaced_only_with_force(tmp_path, name, target):
    (tmp_path / name).write_text("precious")
    status, _, err = run("convert", files(tmp_path), tmp_path / target)
    assert (status, (tmp_path / name).read_text()) == (1, "precious")
    assert "--force" in err
    assert (
        converted(tmp_path / "rec.cfg", tmp_path / target, "--force")[0].scaled().tolist() == SCALED
    )


@pytest.mark.parametrize("target", ["rec.cfg", "rec.CFG", "link.cff", "other.cfg"])
def test_the_input_is_never_replaced(tmp_path, target):
    files(tmp_path)
    (tmp_path / "link.cff").symlink_to("rec.dat")
    (tmp_path / "other.dat").hardlink_to(tmp_path / "rec.dat")
    before = contents(tmp_path, "*")
    status, _, err = run(
        "convert", tmp_path / "rec.dat", tmp_path / target, "--type", "binary", "--force"
    )
    assert (status, contents(tmp_path, "*")) == (2, before)
    assert "belongs to the input" in err


@pytest.mark.parametrize(
    "arguments",
    [
        "out.txt",
        "out.cff --type double",
        "out.cfg --revision 1991",
        "out.cff --revision 1999",
        "out.cfg --revision 1999 --type float32",
        "out.csv --type ascii",
        "out.cff --rate 0",
        "out.cff --rate fast",
        "out.cff --prefault 5V",
        "out.cff --start 01/02/2024",
        "out.cff --time-code CET",
        "out.cff --sv-rate 4000",
    ],
)
def test_wrong_usage_gets_one_line_and_writes_nothing(tmp_path, arguments):
    target, *options = arguments.split()
    status, out, err = run("convert", files(tmp_path), tmp_path / target, *options)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert contents(tmp_path, "out") == {}


def test_a_terminal_shows_progress(tmp_path):
    controller, terminal = pty.openpty()
    command = [sys.executable, "-m", "recorder", "convert", files(tmp_path), tmp_path / "out.csv"]
    subprocess.run(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}, check=True)
    os.close(terminal)
    shown = os.read(controller, 1 << 16)
    os.close(controller)
    assert b"Reading" in shown


def test_a_capture_is_extracted_and_then_converted_like_any_record(tmp_path):
    capture = tmp_path / "fault.pcap"
    write_capture(capture, 1_700_000_000)
    exact, _ = converted(capture, tmp_path / "exact.cff")
    old, _ = converted(capture, tmp_path / "old.cfg", "--revision", 1999, "--frequency", 50)
    assert (old.config.revision, old.config.data_type) == (1999, "BINARY")
    assert (
        np.abs(old.scaled() - exact.scaled()) <= np.abs(exact.scaled()).max(axis=0) / 32767
    ).all()
    status, out, _ = run("convert", capture, tmp_path / "folder", "--rate", 1000)
    assert status == 0
    assert errors(out.strip()) == []
    assert comtrade.read(out.strip()).config.rates[0].hz == 1000
    assert run("convert", capture, tmp_path / "old.cfg")[0] == 1
