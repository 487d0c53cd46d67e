"""`convert` and `validate` on folders."""

import json

import pytest

from recorder import comtrade
from tests import pmu_wire, wire
from tests.comtrade.command import run
from tests.comtrade.samples import CFG, DAT, SCALED


@pytest.fixture
def folder(tmp_path):
    """Three inputs, so that no other process is started: a.cff, a.cfg and bay 1/b.1.cfg."""
    top = tmp_path / "in"
    (top / "bay 1").mkdir(parents=True)
    (tmp_path / "x.cfg").write_text(CFG)
    (tmp_path / "x.dat").write_text(DAT)
    for name in ("a.cff", "a.cfg", "bay 1/b.1.cfg"):
        comtrade.write(comtrade.read(tmp_path / "x.cfg"), top / name)
    return top


def names(top):
    return sorted(str(file.relative_to(top)) for file in top.rglob("*") if file.is_file())


def test_outputs_keep_names_subfolders_and_forms(folder):
    before, out = names(folder), folder / "out"
    assert run("convert", folder, out)[::2] == (0, "")
    assert names(out) == before
    assert all((out / name).read_bytes() == (folder / name).read_bytes() for name in before)
    status, _, said = run("convert", folder, out)
    assert (status, said.count("already exists")) == (1, 3)
    assert run("convert", folder, out, "--force")[0] == 0
    assert names(out) == before


def test_clash_is_numbered_and_a_bad_file_stops_no_other(folder, tmp_path):
    (folder / "a-2.cff").write_text("no record")
    (folder / "notes.txt").write_text("hello")
    (folder / "pmu.pcap").write_bytes(wire.pcap(pmu_wire.Pmu().send(20)))
    status, printed, said = run("convert", folder, tmp_path / "out", "--format", "cff", "--force")
    assert names(tmp_path / "out") == ["a-3.cff", "a.cff", "bay 1/b.1.cff", "pmu.cff"]
    assert comtrade.read(tmp_path / "out" / "a-3.cff").scaled().tolist() == SCALED
    assert (status, len(printed.splitlines())) == (1, 4)
    assert all(each in said for each in ("a-2.cff: ", "notes.txt", "numbered", "1 of 5 inputs"))


def test_no_input_is_replaced_even_by_force(folder):
    before = (folder / "a.cff").read_bytes()
    status, _, said = run("convert", folder, folder, "--format", "cff", "--rate", "500", "--force")
    assert (status, said.count("is an input")) == (1, 2)
    assert (folder / "a.cff").read_bytes() == before
    assert (folder / "bay 1" / "b.1.cff").exists()


@pytest.mark.parametrize("form", ["parquet", "csv", "pqd", "ctz"])
def test_format_names_what_a_folder_gets(folder, tmp_path, form):
    assert run("convert", folder / "bay 1", tmp_path / "all", "--format", form)[0] == 0
    assert run("convert", folder / "a.cff", tmp_path / "all", "--format", form)[0] == 0
    assert names(tmp_path / "all") == [f"a.{form}", f"b.1.{form}"]


def test_mistakes_with_folders_are_explained(folder, tmp_path):
    (tmp_path / "empty").mkdir()
    for arguments, status, said in [
        ((folder, tmp_path / "o.parquet"), 2, "--format parquet"),
        ((folder, tmp_path / "o", "--format", "xls"), 2, "is not cff"),
        ((folder / "a.cff", tmp_path / "o.cfg", "--format", "csv"), 2, "asks for another"),
        ((folder, tmp_path / "o", "--absolute"), 2, "--format csv"),
        ((tmp_path / "empty", tmp_path / "o"), 1, "holds no record"),
    ]:
        result = run("convert", *arguments)
        assert (result[0], said in result[2]) == (status, True)
    assert run("validate", tmp_path / "empty")[0] == 1


def test_validate_goes_through_a_folder_and_past_a_bad_file(folder):
    assert run("validate", folder)[1].endswith("3 records: 3 conforming, 0 not\n")
    (folder / "a.cff").write_text("no record")
    status, printed, _ = run("validate", folder, "--json")
    failed = [any(f["severity"] == "error" for f in e["findings"]) for e in json.loads(printed)]
    assert (status, failed) == (1, [True, False, False])
