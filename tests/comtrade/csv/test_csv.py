import csv
from dataclasses import replace

import numpy as np
import pytest

from recorder.comtrade import AnalogChannel, ComtradeError, Rate, StatusChannel
from recorder.comtrade.csv.read import read_csv
from recorder.comtrade.csv.write import write_csv
from tests.comtrade.samples import START_NS, swap, waves

TABLE = "time (s),IA (A),Trip\n0,1.5,0\n0.001,-2000.25,0\n0.002,,1\n0.003,4,1\n"
GERMAN = TABLE.replace(",", ";").replace(".", ",")

SAME_TABLE = {
    "plain": TABLE,
    "utf-16 with tabs": TABLE.replace(",", "\t").encode("utf-16"),
    "mark and CR/LF": TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
    "semicolons": TABLE.replace(",", ";"),
    "decimal commas": GERMAN,
    "grouped": swap(GERMAN, "2000", "2.000"),
    "grouped and quoted": swap(TABLE, "-2000.25", '"-2,000.25"'),
    "quoted decimal commas": "\n".join(
        '"' + row.replace(";", '","') + '"' for row in GERMAN.split("\n")
    ),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Simulation 7\nRun,3\n\n" + TABLE,
    "comment header": "# " + TABLE,
    "units row": swap(TABLE, "time (s),IA (A),Trip", "Time,IA,Trip\ns,A,"),
    "square brackets": TABLE.replace("(", "[").replace(")", "]"),
    "units given twice": swap(TABLE, "Trip\n", "Trip\ns,A,-\n"),
    "full-width brackets": swap(TABLE, " (A)", "（A）"),
    "column of remarks": swap(TABLE.replace("\n", ",ok\n"), "ok", "Remarks"),
    "blank rows": TABLE.replace("\n", "\n,,\n\n"),
    "trailing commas": TABLE.replace("\n", ",\n"),
    "leading commas": "".join(f",{row}\n" for row in TABLE.splitlines()),
    "spaces": "time(s)  IA(A)  Trip\n 0  1.5  0\n 1e-3  -2000.25  0\n 2e-3  NaN  1\n 3e-3  4  1\n",
    "milliseconds": TABLE.replace("time (s)", "t_ms").replace("0.00", ""),
    "index column": "".join(
        f"{n - 1 if n else ''},{row}\n" for n, row in enumerate(TABLE.splitlines())
    ),
    "time last": "IA (A),Trip,Time\n1.5,0,0\n-2000.25,0,0.001\n,1,0.002\n4,1,0.003\n",
    "booleans": TABLE.replace(",0\n", ",FALSE\n").replace(",1\n", ",TRUE\n"),
    "clock times": swap(TABLE, "\n0,", "\n0.000,").replace("\n0.", "\n00:00:00."),
}


def read(tmp_path, content):
    (tmp_path / "in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_csv(tmp_path / "in.csv")


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_every_form_of_a_table_gives_the_same_record(tmp_path, content):
    record = read(tmp_path, content)
    assert record.config.analog == (AnalogChannel("IA", "A"),)
    assert record.config.rates == (Rate(1000, 4),)
    np.testing.assert_array_equal(record.scaled(0), [1.5, -2000.25, np.nan, 4])
    assert record.states("Trip").tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("only,words\nin,here\n", "no table"),
        (swap(TABLE, ",4,", ",four,"), 'in.csv:5: "four" in column "IA"'),
        (swap(TABLE, "1.5", "one"), 'in.csv:2: "one"'),
        (swap(TABLE, "\n0,", "\n#DIV/0!,"), 'in.csv:2: "#DIV/0!"'),
        ("t,U\n0,1\n0.1,x\n0.2,3\n0.3,4\n", 'in.csv:3: "x"'),
        ("time,U\n45325.5,1\n45325.6,2\n", "in.csv:2: .*count of days"),
        (swap(TABLE, "0.003", "0.0015"), "in.csv:5: .*out of order"),
        (swap(TABLE, "0.003", ""), "in.csv:5: .*not a time"),
        (swap(TABLE, ",4,1", ",4"), "in.csv:5: this row has 2"),
        (TABLE + "Total,3,\n", 'in.csv:6: "Total"'),
        (TABLE.replace(".", ","), "in.csv:2: .*decimal commas"),
        ("t;U\n1;1,234\n2;2,500\n", 'in.csv:2: "1,234" may have decimals or thousands'),
        ("t,U\n01/02/2024 10:00:00,1\n01/02/2024 10:00:01,2\n", "in.csv:2: .*day or the month"),
        ("sample,U\n1,5\n2,6\n", "counts samples"),
        ("t,U\n0.00,1\n0.00,2\n0.00,3\n0.01,4\n", "more decimals"),
        (swap(TABLE, "(s)", "(cycles)"), "not a unit of time"),
    ],
)
def test_a_broken_or_ambiguous_table_is_refused(tmp_path, content, message):
    with pytest.raises(ComtradeError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("form", ["{:.6f}", "{:.5e}", "{!r}", "{:.6g}"])
@pytest.mark.parametrize("hz", [4800, 15360, 1e6 / 130])
def test_a_steady_rate_is_recognised_through_rounded_times(tmp_path, form, hz):
    record = read(tmp_path, "".join(f"{form.format(n / hz)},{n}\n" for n in range(2000)))
    assert record.config.rates[0].hz == pytest.approx(hz, rel=1e-9)
    assert len(record) == 2000


def test_an_oscilloscope_numbers_its_channels(tmp_path):
    record = read(tmp_path, "x-axis,1,2\nsecond,Volt,Volt\n0,1.5,2\n1E-6,3,4\n")
    assert record.config.analog == (AnalogChannel("1", "Volt"), AnalogChannel("2", "Volt"))
    assert record.config.rates == (Rate(1e6, 2),)


def test_uneven_times_stay_uneven_and_time_zero_is_the_trigger(tmp_path):
    record = read(tmp_path, "time,v(out)\n-0.002,5\n-0.001,6\n0.001,7\n")
    assert record.times_ns.tolist() == [0, 1_000_000, 3_000_000]
    assert record.config.trigger_ns - record.config.start_ns == 2_000_000
    assert record.config.analog == (AnalogChannel("v(out)", "V"),)


@pytest.mark.parametrize(
    ("form", "time_code"),
    [
        ("2024-02-03T10:20:30.{}+01:00", "+1"),
        ("03.02.2024 10:20:30.{}", None),
        ("1706955630.{}", "0"),
    ],
)
def test_dates_give_the_start(tmp_path, form, time_code):
    rows = "".join(f"{form.format(n)},{n + 5}\n" for n in range(3))
    config = read(tmp_path, "timestamp,f (Hz)\n" + rows).config
    assert (config.start_ns, config.time_code, config.rates) == (
        START_NS,
        time_code,
        (Rate(10, 3),),
    )


def test_names_stay_text_in_a_spreadsheet_and_come_back(tmp_path):
    names = ["=1+1", "@SUM(A1)", "-Ia", "+x", 'Süd, "new"']
    analog = tuple(AnalogChannel(name, "kV", a=0.5) for name in names)
    record = waves([[1, 2, np.nan, 4, 5]] * 2, 4, [[0], [1]], analog=analog)
    record = replace(record, config=replace(record.config, status=(StatusChannel("Trip (A)"),)))
    write_csv(record, tmp_path / "out.csv")
    header, _, row = csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    assert not any(cell.startswith(tuple("=+-@")) for cell in header)
    assert row == ["0.250000000", "0.5", "1", "", "2", "2.5", "1"]
    back = read_csv(tmp_path / "out.csv").config
    assert [channel.name for channel in (*back.analog, *back.status)] == [*names, "Trip (A)"]
