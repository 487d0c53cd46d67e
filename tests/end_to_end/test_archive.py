"""The archive of a stream whose channel IN numbers the samples. T0 is 20 s past a minute."""

import numpy as np
import pytest

from tests import site, wire

RATE = 200
ARCHIVE = {"triggers": {}, "sources": {"bay1": site.sv(rate=RATE)}}


def slow_stream(seconds, lost=()):
    packets = wire.Unit(rate=RATE).send(wire.three_phase(seconds, RATE))
    for start, end in sorted(lost, reverse=True):
        del packets[round(start * RATE) : round(end * RATE)]
    return packets


def spans(outcome):
    return [(r.first / RATE, (r.first + len(r.counts)) / RATE) for r in outcome.records]


def test_files_are_cut_at_round_times_and_hold_each_sample_once(tmp_path):
    outcome = site.record(tmp_path, slow_stream(110), archive={"every": "1 min"}, **ARCHIVE)
    assert spans(outcome) == [(0, 40), (40, 100), (100, 110)]
    assert np.array_equal(
        np.vstack([r.counts for r in outcome.records]), wire.three_phase(110, RATE)
    )
    assert [r.message["cut_short"] for r in outcome.records] == [None, None, "the input ended"]
    assert (
        outcome.records[1].message["file"].startswith("archive/2023-11-14/231114,221400000000,0,")
    )
    assert {r.message["kind"] for r in outcome.records} == {"archive"}


@pytest.mark.parametrize(
    ("lost", "expected"),
    [
        ((30, 90), [(0, 40), (40, 100), (100, 110)]),
        ((40, 100), [(0, 40), (40, 100), (100, 110)]),
        ((30, 90.5), [(0, 30), (90.5, 100), (100, 110)]),
        ((10, 105), [(0, 10), (105, 110)]),
    ],
)
def test_gap_of_up_to_a_minute_is_markers_and_a_longer_one_ends_the_file(tmp_path, lost, expected):
    outcome = site.record(tmp_path, slow_stream(110, [lost]), archive={"every": "1 min"}, **ARCHIVE)
    assert spans(outcome) == expected
    numbers = np.concatenate([record.counts[:, 3] for record in outcome.records])
    sent = [n for n in range(110 * RATE) if not lost[0] <= n / RATE < lost[1]]
    assert numbers[~np.isnan(numbers)].tolist() == sent
    assert sum(r.message["missing_samples"] for r in outcome.records) == np.isnan(numbers).sum()


def test_file_longer_than_71_minutes_keeps_valid_stamps(tmp_path):
    unit, seconds = wire.Unit(rate=50), 75 * 60
    packets = [p for s in range(0, seconds, 50) for p in unit.send(wire.three_phase(2, 50), s * 50)]
    sources = {"bay1": site.sv(rate=50)}
    [record] = site.record(
        tmp_path, packets, archive={"every": "1 d"}, triggers={}, sources=sources
    ).records
    last_row = record.path.read_bytes()[-43:-1]
    number, stamp = np.frombuffer(last_row[:8], "<u4")
    assert int(stamp) * record.file.cfg.timemult == (int(number) - 1) * 20_000 > 2**32


def test_events_and_archive_are_written_side_by_side(tmp_path):
    packets = wire.Unit().send(wire.three_phase(5, faults=[(2, 2.1, 2000)]))
    outcome = site.record(tmp_path, packets, archive={})
    assert sorted((r.message["kind"], len(r.counts)) for r in outcome.records) == [
        ("archive", 20000),
        ("event", 12001),
    ]


def test_trend_holds_least_mean_and_greatest_rms_and_the_frequency(tmp_path):
    values = wire.three_phase(6, hertz=50.0, faults=[(2.5, 2.7, 2000)])
    values[:, 4] = wire.three_phase(6, hertz=49.8)[:, 4]
    packets = wire.Unit().send(values)
    del packets[15900:20000]
    [record] = site.record(tmp_path, packets, archive={"trend": "1 s"}, triggers={}).records
    trend = dict(zip(record.file.analog_channel_ids, record.file.analog, strict=True))
    assert record.file.cfg.sample_rates == [[1.0, 6]]
    assert record.first == 0
    measured = [0, 1, 2, 3, 5]
    assert trend["bay1.IA min"][measured] == pytest.approx([100] * 5, rel=1e-4)
    assert trend["bay1.IA max"][measured] == pytest.approx([100, 100, 2000, 100, 100], rel=1e-4)
    cycles = np.lib.stride_tricks.sliding_window_view(values[8000 - 79 : 12000, 0] / 1000, 80)
    assert trend["bay1.IA mean"][2] == pytest.approx(np.sqrt((cycles**2).mean(axis=1)).mean())
    assert trend["bay1.frequency"][measured] == pytest.approx([49.8] * 5, abs=0.001)
    assert record.message["missing_samples"] == 1
