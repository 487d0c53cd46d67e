import csv
import io
import json
import os
import zipfile

import pytest

from recorder import comtrade
from recorder.cli.batch import Failure, find_records, run_each
from tests.analysis.network import channels, fault_waves, record
from tests.comtrade.command import run

LINE = ("--length", "40 km", "--z1", "4.8+16j", "--z0", "12+52j")


def write(path, fault="A-G", **more):
    path.parent.mkdir(parents=True, exist_ok=True)
    comtrade.write(record(fault_waves(fault, at=0.25), **more), path)
    return path


@pytest.fixture
def folder(tmp_path):
    write(tmp_path / "a.cfg", "B-C", analog=channels("bay2"))
    (tmp_path / "b.cff").write_text("not a record")
    write(tmp_path / "deep/er/c.CFF", "C-G")
    (tmp_path / "notes.txt").write_text("hello")
    return tmp_path


def test_json_has_each_record_once_and_goes_on_past_a_bad_one(folder):
    status, out, err = run("analyze", folder, folder / "a.dat", "--json", *LINE)
    first, bad, last = json.loads(out)
    assert (first["file"], first["fault"], last["fault"]) == (str(folder / "a.cfg"), "B-C", "C-G")
    assert last["location"]["distance"] == pytest.approx(10, abs=0.2)
    assert bad.keys() == {"file", "error"}
    assert (status, "b.cff" in err, "1 of 3" in err) == (1, True, True)


def test_table(folder):
    heading, first, bad, _ = run("analyze", folder, *LINE)[1].splitlines()
    assert heading.split()[:2] == ["File", "Type"]
    assert {"B-C", "bay2", "10.0", "km"} <= set(first.split())
    assert "error" in bad.split()


def test_csv_keeps_names_text(tmp_path, monkeypatch):
    write(tmp_path / "=1+1,x.cff", analog=channels("@bay"))
    monkeypatch.chdir(tmp_path)
    status, out, _ = run("analyze", "=1+1,x.cff", "--csv")
    [row] = csv.DictReader(io.StringIO(out))
    assert (status, row["file"], row["circuit"], row["fault"]) == (0, "'=1+1,x.cff", "'@bay", "A-G")


def test_csv_keeps_names_text_where_a_semicolon_starts_a_cell(tmp_path, monkeypatch):
    write(tmp_path / "a;=1+1; b.cff")
    monkeypatch.chdir(tmp_path)
    [row] = csv.DictReader(io.StringIO(run("analyze", "a;=1+1; b.cff", "--csv")[1]))
    assert row["file"] == "a;'=1+1; b.cff"


def test_folder_of_one_record_is_still_a_list_and_an_empty_one_is_an_error(tmp_path):
    status, _, err = run("analyze", tmp_path)
    assert (status, "holds no" in err) == (1, True)
    write(tmp_path / "a.cff")
    assert [each["fault"] for each in json.loads(run("analyze", tmp_path, "--json")[1])] == ["A-G"]


def test_zip_files_give_their_records(tmp_path):
    contents = {"one.zic": ["a.cfg", "a.dat"], "two.zip": ["a.cff", "b.cff"], "x.zip": ["a.jpg"]}
    for name, members in contents.items():
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for member in members:
                archive.writestr(member, "")
    (tmp_path / "._shadow.cfg").touch()
    (tmp_path / "loop").symlink_to(tmp_path)
    found = [path.relative_to(tmp_path).as_posix() for path in find_records([tmp_path])]
    assert found == ["one.zic", "two.zip/a.cff", "two.zip/b.cff"]


def name_or_death(path):
    return os._exit(1) if path.name == "2" else path.name


def test_a_process_that_dies_costs_only_its_own_record(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    paths = [tmp_path / str(n) for n in range(5)]
    results = [result for _, result in run_each(name_or_death, paths, "Testing")]
    assert isinstance(results.pop(2), Failure)
    assert results == ["0", "1", "3", "4"]
