import duckdb
import numpy as np
import pandas as pd
import pytest

from tests import pmu_site, pmu_wire, rig, site, wire
from tests.comtrade.command import run
from tests.services import wait_for

VALUES = wire.three_phase(6, 4800, 60)


@pytest.fixture
def archive(tmp_path):
    packets = wire.Unit(rate=4800).send(VALUES)
    del packets[12000:12005]
    both = wire.merged(packets, wire.Unit("B").send(wire.three_phase(1.2)))
    sources = {"bay1": site.sv(), "b": site.sv("B")}
    site.record(tmp_path, both, sources=sources, triggers={}, archive={"every": "1 s"})
    return tmp_path


def export(folder, start, end, *options):
    span = ["--from", f"2023-11-14T22:13:{start}Z", "--to", f"2023-11-14T22:13:{end}Z"]
    return site.command("export", folder / "site.yaml", *span, *options, folder / "out.cff")


def test_span_across_files_holds_each_sample_once_and_keeps_its_gaps(archive):
    next(archive.rglob("231114,221323*bay1.cff")).unlink()
    assert export(archive, "21.25", "24.5", "--source", "bay1").returncode == 0
    record, expected = site.Opened(archive / "out.cff"), VALUES.astype(float)
    expected[12000:12005] = expected[3 * 4800 : 4 * 4800] = np.nan
    assert record.first == 6000
    assert np.array_equal(record.counts, expected[6000:21600], equal_nan=True)
    assert (record.tmq_code, record.inf["Missing_Samples"]) == ("0", "4805")


def test_only_some_channels(archive):
    assert (
        export(archive, "22", "59", "--channels", "VA,bay1.I[AB]", "--channels", "test").returncode
        == 0
    )
    record = site.Opened(archive / "out.cff")
    assert record.file.analog_channel_ids == ["bay1.IA", "bay1.IB", "bay1.VA"]
    assert record.file.status_channel_ids == ["bay1.test"]
    assert np.array_equal(record.counts[-9000:], VALUES[-9000:, [0, 1, 4]])


def test_mistakes_are_explained(archive):
    for arguments, status, said in [
        (("20", "23"), 2, "Choose with --source: b, bay1."),
        (("40", "50"), 1, "nothing in that span"),
        (("23", "22"), 2, "--to must be later"),
        (("23", "99"), 2, "--to: cannot read"),
        (("23", "24", "--channels", "IX"), 2, 'no channel matches "IX"'),
    ]:
        result = export(archive, *arguments)
        assert (result.returncode, said in result.stderr) == (status, True)
    assert not list(archive.glob("out*"))


def test_file_that_is_still_being_written_is_exported_too(tmp_path, start):
    config = rig.configure(tmp_path, speed=4, triggers={}, archive={"every": "1 h"})
    rig.launch(start, config)
    wait_for(lambda: rig.status(config)["sources"]["lab"]["frames"] > 5 * rig.RATE)
    assert wait_for(lambda: export(tmp_path, "20.5", "22", "--force").returncode == 0)
    assert site.Opened(tmp_path / "out.cff").counts[[0, -1], 1].tolist() == [1001, 2000]
    assert rig.counts_on(tmp_path / "out.cff")


def test_tables_have_a_row_for_each_sample_and_nulls_where_there_is_none(archive):
    next(archive.rglob("231114,221323*bay1.cff")).unlink()
    span = ["--from", "2023-11-14T22:13:21.25Z", "--to", "2023-11-14T22:13:24.5Z"]
    expected = VALUES[:, 0] / 1000
    expected[12000:12005] = expected[3 * 4800 : 4 * 4800] = np.nan
    for out in (archive / "out.parquet", archive / "out.csv"):
        status, printed, _ = run("export", archive / "site.yaml", *span, "--source", "bay1", out)
        assert (status, "4805 samples missing" in printed) == (0, True)
        query = f"""SELECT epoch_us(time::TIMESTAMPTZ) AS us, "bay1.IA", "bay1.test" FROM '{out}'"""
        table = duckdb.sql(query).df()
        assert np.allclose(table["bay1.IA"], expected[6000:21600], equal_nan=True)
        assert np.abs(table.us - 1_700_000_000_000_000 - np.arange(6000, 21600) / 0.0048).max() < 1
        assert table["bay1.test"].isna().sum() == 4800


def test_pmu_channels_are_named_without_their_station_and_a_leap_second_repeats(tmp_path):
    pmu = pmu_wire.Pmu(second=1_483_228_800)
    pmu_site.archive(tmp_path, pmu.packets([pmu.cfg2(), *pmu.across_leap("c37.118")], -3, first=-1))
    span = ["--from", "2016-12-31T23:59:58Z", "--to", "2017-01-01T00:00:01Z"]
    out, channels = tmp_path / "out.parquet", "Frequency,VA,pmu1.VB angle,count,SYNC"
    assert run("export", tmp_path / "site.yaml", *span, "--channels", channels, out)[0] == 0
    table = pd.read_parquet(out)
    names = ["Yard:VA", "Yard:VA angle", "Yard:VB angle", "Yard:Frequency", "Yard:count"]
    assert list(table) == ["time", *names, "Yard_SYNC"]
    assert table["Yard:count"].tolist() == list(range(-100, 100))
    assert table.time.dt.second[::50].tolist() == [58, 59, 59, 0]
    assert table.attrs["leapsec"] == 1
