"""Records as Parquet, as CSV with absolute times and as DataFrames, read back by other tools."""

import json
import sys
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from recorder import comtrade
from recorder.comtrade import AnalogChannel, Config, Rate, Record, StatusChannel
from tests import pmu_site, pmu_wire
from tests.comtrade.command import run
from tests.comtrade.samples import CFG, CFG_1999, DAT


def saved(folder, cfg=CFG, dat=DAT):
    (folder / "in.cfg").write_text(cfg, "utf-8")
    (folder / "in.dat").write_text(dat)
    return folder / "in.cfg"


def made(analog, status=(), start="2024-01-01", rate=Rate(2, 6), **more):  # noqa: B008
    start_ns = int(np.datetime64(start, "ns").astype(np.int64))
    config = Config("S", "D", analog, status, 50, (rate,), start_ns, start_ns, time_code="0")
    counts = np.arange(rate.end_sample)[:, None] + 100 * np.arange(len(analog))
    return Record.from_counts(replace(config, **more), counts, np.ones((len(counts), len(status))))


def test_parquet_csv_and_pandas_agree_on_utc_times_primary_values_and_gaps(tmp_path):
    source = saved(tmp_path, dat=DAT.replace("2,1000,20,", "2,1000,,"))
    assert run("convert", source, tmp_path / "out.parquet")[0] == 0
    assert run("convert", source, tmp_path / "out.csv", "--absolute")[0] == 0
    table = comtrade.read(source).to_pandas()
    assert table.index[1] == pd.Timestamp("2024-02-03T09:20:30.001Z")
    assert table.fillna(-7).to_dict("list") == {
        "IA": [720, -7, 1920, -2280],
        "VA": [-1, -2, 3, 4],
        "Trip": [0, 0, 1, 1],
        "Closed": [1, 1, 1, 0],
    }
    stored = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(stored.set_index("time"), table)
    assert (tmp_path / "out.csv").read_text().splitlines()[:3] == [
        "time,IA,VA,Trip,Closed",
        "2024-02-03T09:20:30.000000000Z,720,-1,0,1",
        "2024-02-03T09:20:30.001000000Z,,-2,0,1",
    ]
    for name in ("out.parquet", "out.csv"):
        query = f"FROM '{tmp_path / name}' SELECT count(IA), sum(Trip), "
        query += "epoch_ms(max(time)::TIMESTAMPTZ)"
        assert duckdb.sql(query).fetchall() == [(3, 2, 1706952030003)]
    assert stored.attrs == table.attrs == json.loads((tmp_path / "out.csv.json").read_text())
    assert (table.attrs["units"], table.attrs["tmq_code"]) == ({"IA": "A", "VA": "kV"}, "0")
    schema = pq.read_schema(tmp_path / "out.parquet")
    assert schema.metadata[b"station"] == b"North Yard"
    assert schema.field("VA").metadata == {b"unit": b"kV"}


def test_record_with_no_zone_is_taken_as_utc_with_a_warning_unless_one_is_given(tmp_path):
    source, out = saved(tmp_path, CFG_1999), tmp_path / "out.parquet"
    assert "no time zone" in run("convert", source, out)[2]
    assert pd.read_parquet(out).attrs["time_code"] is None
    assert "no time zone" not in run("convert", source, out, "--time-code", "-5h30", "--force")[2]
    assert pd.read_parquet(out).time[0] == pd.Timestamp("2024-02-03T15:50:30Z")
    with pytest.warns(UserWarning, match="no time zone"):
        assert comtrade.read(source).to_pandas().index[0].hour == 10
    assert comtrade.read(source).to_pandas("+2").index[0].hour == 8


@pytest.mark.filterwarnings("ignore:a leap second")
@pytest.mark.parametrize(
    ("leapsec", "seconds"), [(1, [58.5, 59, 59.5, 59, 59.5, 0]), (2, [58.5, 0, 0.5, 1, 1.5, 2])]
)
def test_times_after_a_leap_second_are_those_of_utc(leapsec, seconds):
    analog = (AnalogChannel("IA", "A"),)
    record = made(analog, start="2017-01-01T00:59:58.5", time_code="+1", leapsec=leapsec)
    times = record.to_pandas().index
    assert list(times.second + times.microsecond / 1e6) == seconds


def test_repeated_empty_and_dangerous_names_get_columns_of_their_own(tmp_path):
    names = ["IA", "IA", "IA_1", "", "Time", "=cmd|x", "Ток", "ia_1"]
    record = made(tuple(AnalogChannel(name, "A") for name in names), (StatusChannel(""),))
    own = ["IA_2", "IA_3", "IA_1", "A4", "Time_2", "=cmd|x", "Ток", "ia_1_2", "D1"]
    assert list(record.to_pandas()) == list(record.names) == own
    assert [record.primary(name)[0] for name in own[:-1]] == list(range(0, 800, 100))
    with pytest.raises(KeyError, match="IA_2 or IA_3"):
        record.primary("IA")
    comtrade.write(record, tmp_path / "in.cff")
    assert run("convert", tmp_path / "in.cff", tmp_path / "out.csv", "--absolute")[0] == 0
    own[5] = "'=cmd|x"
    assert duckdb.read_csv(str(tmp_path / "out.csv")).columns == ["time", *own]


def test_long_record_is_written_in_several_row_groups(tmp_path):
    status = tuple(StatusChannel(f"S{n}") for n in range(200))
    comtrade.write(
        made((AnalogChannel("n", "A"),), status, rate=Rate(50, 30000)), tmp_path / "a.cff"
    )
    assert run("convert", tmp_path / "a.cff", out := tmp_path / "a.parquet")[0] == 0
    assert pq.ParquetFile(out).num_row_groups > 1
    assert duckdb.sql(f"SELECT sum(n), sum(S199) FROM '{out}'").fetchall() == [(449985000, 30000)]


def test_date_that_nanoseconds_cannot_hold_is_refused(tmp_path):
    source = saved(tmp_path, CFG.replace("/2024", "/9999"))
    status, _, said = run("convert", source, tmp_path / "out.parquet")
    assert (status, "--start" in said) == (1, True)


def test_missing_extra_names_the_remedy_and_csv_needs_none(tmp_path, monkeypatch):
    source = saved(tmp_path)
    for module in ("pandas", "pyarrow", "pyarrow.parquet"):
        monkeypatch.setitem(sys.modules, module, None)
    status, _, said = run("convert", source, tmp_path / "out.parquet")
    assert (status, "comtrade-recorder[parquet]" in said) == (1, True)
    with pytest.raises(comtrade.ComtradeError, match=r"\[parquet\]"):
        comtrade.read(source).to_pandas()
    assert run("convert", source, tmp_path / "out.csv", "--absolute")[0] == 0


def test_each_part_of_a_phasor_has_a_name(tmp_path):
    packets = pmu_wire.Pmu().send(20, lambda n: pmu_wire.Reading(((63_500, 30),), hz=49.5))
    [opened] = pmu_site.convert(tmp_path, packets)
    record = comtrade.read(opened.path)
    assert [channel.name for channel in record.config.analog[:2]] == ["Yard:VA"] * 2
    assert record.names[:2] == ("Yard:VA", "Yard:VA angle")
    asked = ["VA", "Yard:VA", "VA magnitude", "VA angle", "Yard:VA angle", "Frequency"]
    expected = [63_500] * 3 + [30, 30, 49.5]
    assert [record.primary(name)[0] for name in asked] == pytest.approx(expected)
    assert not record.states("SYNC").any()
    status, printed, said = run("info", opened.path)
    assert (status, "Yard:VA angle" in printed, said) == (0, True, "")
    picture = tmp_path / "angle.svg"
    assert run("plot", opened.path, picture, "--channels", "VA angle,Frequency")[0] == 0
    assert "deg" in picture.read_text()
