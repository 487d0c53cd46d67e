import json

from tests.comtrade.command import run
from tests.comtrade.samples import CFG, CFG_1991, DAT, files, swap


def test_json_gives_the_facts_of_the_record(tmp_path):
    status, out, _ = run("info", files(tmp_path, swap(CFG, "0.01,", "-0.01,")), "--json")
    assert status == 0
    assert json.loads(out) == {
        "station": "North Yard",
        "device": "REC1",
        "revision": 2013,
        "type": "ASCII",
        "samples": 4,
        "start": "2024-02-03T10:20:30.000000+01:00",
        "trigger": "2024-02-03T10:20:30.002000+01:00",
        "duration": 0.003,
        "frequency": 50,
        "rates": [{"hz": 1000, "end_sample": 4}],
        "time_code": "+1",
        "local_code": "+1",
        "tmq_code": "0",
        "leapsec": 0,
        "missing_values": 0,
        "analog": [
            {"name": "IA", "unit": "A", "min": -19, "max": 16},
            {"name": "VA", "unit": "kV", "min": -4, "max": 2},
        ],
        "status": [{"name": "Trip"}, {"name": "Closed"}],
        "warnings": [],
    }


def test_what_a_record_does_not_say_is_null(tmp_path):
    facts = json.loads(run("info", files(tmp_path, CFG_1991, "1,0,,5,0,0\n"), "--json")[1])
    assert facts["start"] == "2024-02-03T10:20:30.000000"
    assert (facts["tmq_code"], facts["analog"][0]["min"], facts["missing_values"]) == (
        None,
        None,
        1,
    )


def test_text_goes_to_standard_output_and_warnings_to_standard_error(tmp_path):
    status, out, err = run(
        "info", files(tmp_path, swap(CFG, "Trip", "\x1b[2JTrip", ",4\n", ",5\n"))
    )
    assert status == 0
    assert "1 IA -19 16 A secondary" in " ".join(out.split())
    assert "\x1b" not in out
    assert err == "warning: rec.dat: the CFG declares 5 samples, but there are 4; read those\n"


def test_a_broken_record_gets_one_message(tmp_path):
    status, out, err = run("info", files(tmp_path, dat=swap(DAT, ",20,", ",x,")))
    assert (status, out) == (1, "")
    assert err == f'{tmp_path}/rec.dat:2: analog channel 1 is not a number: "x"\n'
