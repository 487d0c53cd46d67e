import json

from tests.comtrade.command import run
from tests.comtrade.samples import CFG, DAT, files, swap


def test_a_warning_does_not_fail_a_record(tmp_path):
    path = files(tmp_path, swap(CFG, "REC1", ""))
    status, out, _ = run("validate", path)
    assert status == 0
    assert out.splitlines() == [
        f"{path}:1: warning: the recording device has no name [cfg-unnamed, plan 5.1]",
        f"{path}: conforms, 1 warning",
    ]


def test_a_finding_names_the_file_that_it_is_in(tmp_path):
    status, out, _ = run("validate", files(tmp_path, dat=swap(DAT, "300,1", "300,2")))
    assert status == 1
    assert out.startswith(f"{tmp_path}/rec.dat:3: error: ")


def test_json_covers_every_file_even_after_one_that_is_absent(tmp_path):
    path = files(tmp_path, swap(CFG, "kV", ""))
    status, out, _ = run("validate", tmp_path / "absent.cff", path, "--json")
    absent, present = json.loads(out)
    assert (status, absent["findings"][0]["rule"]) == (1, "file-unreadable")
    assert present == {
        "file": str(path),
        "findings": [
            {
                "severity": "error",
                "rule": "cfg-unit",
                "clause": "7.4.4",
                "section": "CFG",
                "line": 4,
                "message": "uu is empty",
            }
        ],
    }
