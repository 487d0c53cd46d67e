"""Inputs that give several records, and outputs that hold several."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from recorder import comtrade, pqdif
from tests import wire
from tests.comtrade.command import run
from tests.comtrade.samples import CFG, DAT, SCALED, encoded, errors, files
from tests.pqdif import meter

NAMES = ["site20040822T175122", "site20040822T175123"]


@pytest.fixture
def site(tmp_path):
    histogram = meter.defined("Counts", meter.series("COUNT", 0), kind="HISTOGRAM")
    counted = meter.observation(meter.instance(1, meter.values([5])), ObservationName="Statistics")
    head = (meter.source(meter.defined("Va"), histogram), meter.settings())
    (tmp_path / "site.pqd").write_bytes(meter.pqdif(*head, meter.wave(0), counted, meter.wave(1)))
    return tmp_path / "site.pqd"


def written(source, target, *options):
    status, out, err = run("convert", source, target, *options)
    assert status == 0, err
    return [Path(line) for line in out.splitlines()]


@pytest.mark.parametrize(
    ("target", "extension"), [("out", ".cff"), ("out.cfg", ".cfg"), ("out.csv", ".csv")]
)
def test_a_capture_with_two_rates_gives_a_folder_of_two_records(tmp_path, target, extension):
    counts = {rate: wire.three_phase(0.25, rate) for rate in (4000, 12800)}
    units = (wire.Unit("SLOW"), wire.Unit("FAST", 12800, asdus=8, appid=0x4001))
    capture = tmp_path / "bus.pcap"
    capture.write_bytes(wire.pcap(wire.merged(*(u.send(counts[u.rate]) for u in units))))
    paths = written(capture, tmp_path / target, "--frequency", 50)
    assert sorted(paths) == sorted((tmp_path / "out").iterdir())
    amps = {}
    for path in (path for path in paths if path.suffix == extension):
        if extension == ".csv":
            table = np.loadtxt(path, delimiter=",", skiprows=1)
            amps[round(1 / table[1, 0])] = table[:, 1]
        else:
            assert errors(path) == []
            record = comtrade.read(path)
            amps[record.config.rates[0].hz] = record.scaled(0)
    assert set(amps) == set(counts)
    for rate, values in amps.items():
        np.testing.assert_allclose(values, counts[rate][:, 0] / 1000)


def test_pqdif_gives_a_folder_and_lists_what_is_skipped(site, tmp_path):
    status, out, err = run("convert", site, tmp_path / "out")
    expected = [f"{tmp_path}/out/{n}.{kind}" for n in NAMES for kind in ("cfg", "dat", "inf")]
    assert (status, out.splitlines()) == (0, expected)
    assert err.splitlines() == [
        "warning: the time zone is unknown: written as UTC, with tmq_code F for unreliable time",
        'skipped: observation 2 "Statistics": "Counts": HISTOGRAM data has no form in COMTRADE',
    ]
    assert comtrade.read(expected[3]).scaled(0).tolist() == [1, 1, 2]


@pytest.mark.parametrize("extension", [".cff", ".csv", ".xml"])
def test_an_extension_chooses_the_format_of_the_records_in_the_folder(site, tmp_path, extension):
    paths = written(site, tmp_path / f"out{extension}")
    assert paths == [tmp_path / "out" / f"{name}{extension}" for name in NAMES]


def test_options_apply_to_every_record(site, tmp_path):
    paths = written(site, tmp_path / "out", "--type", "ascii", "--time-code", "-5")
    configs = [comtrade.read(path).config for path in paths if path.suffix == ".cfg"]
    assert [(config.data_type, config.time_code) for config in configs] == [("ASCII", "-5")] * 2


def test_a_trend_is_not_resampled(tmp_path):
    trend = meter.defined("V", meter.series("TIME", 2), meter.series(), kind="VALUELOG")
    day = meter.observation(meter.instance(0, meter.values([0, 86400]), meter.values([1, 2])))
    (tmp_path / "in.pqd").write_bytes(meter.pqdif(meter.source(trend), day))
    status, _, err = run("convert", tmp_path / "in.pqd", tmp_path / "out.cff", "--rate", 10)
    assert (status, len(comtrade.read(tmp_path / "out.cff"))) == (0, 2)
    assert "not a waveform" in err


def test_one_bad_record_fails_the_job_and_leaves_the_others(tmp_path):
    with zipfile.ZipFile(tmp_path / "in.ctz", "w") as archive:
        for name, content in (("bad.cfg", CFG), ("good.cfg", CFG), ("good.dat", DAT)):
            archive.writestr(name, encoded(content))
    status, out, err = run("convert", tmp_path / "in.ctz", tmp_path / "out.cff")
    assert (status, out) == (1, f"{tmp_path}/out/good.cff\n")
    assert "no bad.dat" in err
    assert run("convert", tmp_path / "in.ctz", tmp_path / "out.ctz")[0] == 1
    assert not (tmp_path / "out.ctz").exists()


def test_nothing_is_written_if_any_record_would_replace_a_file(site, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / f"{NAMES[1]}.dat").write_text("precious")
    assert run("convert", site, tmp_path / "out")[0] == 1
    assert [file.read_text() for file in (tmp_path / "out").iterdir()] == ["precious"]
    assert len(written(site, tmp_path / "out", "--force")) == 6


def test_a_whole_file_goes_into_a_ctz_and_out_again(site, tmp_path):
    [archive] = written(site, tmp_path / "site.ctz")
    with zipfile.ZipFile(archive) as opened:
        packed = {name: opened.read(name) for name in opened.namelist()}
    assert packed == {file.name: file.read_bytes() for file in written(site, tmp_path / "direct")}
    assert packed == {file.name: file.read_bytes() for file in written(archive, tmp_path / "out")}
    assert run("validate", archive)[0] == 0
    [one] = written(archive / f"{NAMES[1]}.cfg", tmp_path / "one.cff")
    assert comtrade.read(one).scaled(0).tolist() == [1, 1, 2]
    [again] = written(archive, tmp_path / "again.pqd")
    assert [record.raw[0, 0] for record in pqdif.read(again).records.values()] == [0, 1]


def test_names_in_a_zip_file_neither_collide_nor_leave_the_folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "in.zip", "w") as archive:
        for stem in ("a/rec", "b/REC", "../up", "/abs/c:d"):
            archive.writestr(f"{stem}.cfg", encoded(CFG))
            archive.writestr(f"{stem}.dat", encoded(DAT))
    paths = written(tmp_path / "in.zip", tmp_path / "out.cff")
    assert paths == [tmp_path / "out" / f"{name}.cff" for name in ("rec", "REC-2", "up", "c_d")]


def test_a_record_goes_to_pqdif_and_back_to_the_same_files(tmp_path):
    written(files(tmp_path), tmp_path / "rec.pqd")
    cfg, _ = written(tmp_path / "rec.pqd", tmp_path / "back.cfg")
    assert cfg.read_bytes() == encoded(CFG)
    assert comtrade.read(cfg).scaled().tolist() == SCALED


def test_a_csv_keeps_its_digits_through_pqdif(tmp_path):
    (tmp_path / "in.csv").write_text("time,VA (V)\n0,123456.789\n0.001,-0.001\n")
    written(tmp_path / "in.csv", tmp_path / "in.pqd")
    [back] = written(tmp_path / "in.pqd", tmp_path / "back.cff")
    np.testing.assert_allclose(comtrade.read(back).scaled(0), [123456.789, -0.001], rtol=1e-12)


@pytest.mark.parametrize(
    "arguments",
    [
        "site.pqd --force",
        "out.pqd --type ascii",
        "out.cfg --map map.xml",
        "out.pqd --map a.xml --draft-map b.xml",
        "out --start 2026-03-01T12:00:00",
    ],
)
def test_wrong_usage_gets_one_line_and_writes_nothing(site, tmp_path, arguments):
    target, *options = arguments.split()
    status, out, err = run("convert", site, tmp_path / target, *options)
    assert (status, out, err.count("\n"), list(tmp_path.iterdir())) == (2, "", 1, [site])


def test_info_lists_the_observations_of_a_pqdif_file(site):
    status, out, _ = run("info", site)
    assert status == 0
    assert "3 observations, giving 2 records" in out
    assert "1  2004-08-22T17:51:22.250000  Sag          1         waveform 3 at 1000 Hz" in out
    assert "HISTOGRAM" in out
    first, counted, _ = json.loads(run("info", site, "--json")[1])["observations"]
    assert (first["name"], first["start"]) == ("Sag", "2004-08-22T17:51:22.250000")
    assert [(r["name"], r["channels"], r["samples"]) for r in first["records"]] == [
        (NAMES[0], ["Va"], 3)
    ]
    assert (counted["types"], counted["records"], len(counted["skipped"])) == (["histogram"], [], 1)


def test_info_lists_the_records_of_a_zip_file_and_describes_a_single_one(site, tmp_path):
    [archive] = written(site, tmp_path / "site.ctz")
    listed = json.loads(run("info", archive, "--json")[1])["records"]
    assert [record["name"] for record in listed] == [f"{name}.cfg" for name in NAMES]
    [single] = written(files(tmp_path), tmp_path / "one.ctz")
    assert json.loads(run("info", single, "--json")[1])["samples"] == 4
