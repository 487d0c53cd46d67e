import struct
import zipfile

import pytest

from recorder import comtrade
from tests.comtrade.samples import (
    BINARY,
    CFG,
    DAT,
    SCALED,
    binary,
    cff_bytes,
    encoded,
    errors,
    swap,
)

RECORD = {"rec.cfg": CFG, "rec.dat": DAT}


def zipped(folder, members, method=zipfile.ZIP_DEFLATED, name="events.ctz"):
    with zipfile.ZipFile(folder / name, "w", method) as archive:
        for member, content in members.items():
            archive.writestr(member, encoded(content))
    return folder / name


@pytest.mark.parametrize(
    "members",
    [
        RECORD,
        {"rec.cff": cff_bytes()},
        {"a/REC.CFG": BINARY, "a/rec.Dat": binary(), "__MACOSX/a/._REC.CFG": "x", "notes.txt": "x"},
        {"a\\rec.cfg": CFG, "a\\rec.dat": DAT},
        {"../../rec.cfg": CFG, "../../rec.dat": DAT},
    ],
)
@pytest.mark.parametrize("name", ["events.ctz", "download"])
def test_a_zip_file_stands_for_its_one_record(tmp_path, members, name):
    path = zipped(tmp_path, members, name=name)
    assert comtrade.read(path).scaled().tolist() == SCALED
    assert errors(path) == []


def test_one_of_several_records_is_named_like_a_file_in_a_folder(tmp_path):
    other = {"b/rec.cfg": swap(CFG, "North", "South"), "b/rec.dat": DAT, "b/rec.hdr": "Storm\n"}
    path = zipped(tmp_path, RECORD | other)
    assert comtrade.read(path / "rec").config.station == "North Yard"
    record = comtrade.read(path / "b" / "rec.dat")
    assert (record.config.station, record.hdr) == ("South Yard", "Storm\n")
    with pytest.raises(comtrade.ComtradeError, match=r"2 records.*events\.ctz/rec\.cfg"):
        comtrade.read(path)
    with pytest.raises(comtrade.ComtradeError, match='no record "other'):
        comtrade.read(path / "other.cfg")


def test_every_record_of_a_zip_file_is_validated(tmp_path):
    path = zipped(tmp_path, RECORD | {"bad.cfg": swap(CFG, "600,5,S", "600,5,X"), "bad.dat": DAT})
    assert [(f.file, f.line) for f in errors(path)] == [(path / "bad.cfg", 3)]


def declaring(size):
    def change(content):
        at = content.rindex(b"PK\1\2") + 24
        return content[:at] + struct.pack("<I", size) + content[at + 4 :]

    return change


@pytest.mark.parametrize(
    ("members", "method", "change", "said"),
    [
        ({"notes.txt": "x"}, 8, bytes, "holds no .cfg"),
        ({"rec.cfg": CFG}, 8, bytes, "no rec.dat"),
        (RECORD, 8, lambda content: content[:-30], "truncated"),
        (RECORD, 8, lambda content: b"text", "not a ZIP"),
        (RECORD, 0, lambda content: content.replace(b"North", b"Nerth"), "damaged"),
        (RECORD, zipfile.ZIP_BZIP2, bytes, "unzip it first"),
        (RECORD, 8, declaring(2**31), "limit for a zipped DAT is 1024 MiB"),
        (RECORD, 8, declaring(5), "damaged"),
    ],
)
def test_a_bad_zip_file_is_refused_with_its_cause(tmp_path, members, method, change, said):
    path = zipped(tmp_path, members, method)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(comtrade.ComtradeError, match=said):
        comtrade.read(path)
    assert errors(path)
