from datetime import timedelta

import numpy as np
import pytest

from recorder import pqdif
from recorder.comtrade import Rate
from tests.comtrade.samples import written
from tests.pqdif import meter
from tests.pqdif.meter import (
    AMPS,
    CYCLES,
    DEGREES,
    PERCENT,
    SECONDS,
    START,
    Id,
    defined,
    instance,
    observation,
    series,
    settings,
    shared,
    source,
    steps,
    values,
    wave,
)

START_NS = int(np.datetime64(START, "ns").astype(np.int64))
TIMES = series("TIME", SECONDS)


@pytest.fixture
def read(tmp_path):
    """Read a file of these records. Every record that comes of it must be written unharmed."""

    def reading(*records, frequency_hz=None, **options):
        (tmp_path / "site.pqd").write_bytes(meter.pqdif(*records, **options))
        contents = pqdif.read(tmp_path / "site.pqd", frequency_hz)
        for record in contents.records.values():
            back = written(record, tmp_path / "back.cff")
            np.testing.assert_allclose(back.scaled(), record.scaled(), rtol=1e-7)
            np.testing.assert_array_equal(back.times_ns, record.times_ns)
        return contents

    return reading


def only(contents):
    [record] = contents.records.values()
    return record


def one_channel(read, time_series, times, counts=(1, 2, 3, 4), **options):
    channel = defined("V", time_series, series())
    seen = observation(instance(0, times, values(counts)))
    return read(source(channel), settings(), seen, **options)


@pytest.mark.parametrize("compressed", [True, False])
def test_scaled_incremental_and_shared_series_give_one_record(read, compressed):
    current = defined("Ib", series("TIME", SECONDS, 4), series(unit=AMPS), phase=2, quantity=2)
    seen = observation(
        instance(
            0, steps(3, 15360), values([10, -20, 30], "i2", SeriesScale=0.5, SeriesOffset=1.0)
        ),
        # Without the bit for scaling, a scale means nothing.
        instance(1, shared(), values([1, 2, 3], "i2", SeriesScale=9.0)),
        TimeTriggered=START + timedelta(microseconds=100),
        ChannelTriggerIdx=np.array([1], "u4"),
        DisturbanceCategoryID=Id("MOMENTARY_SAG"),
    )
    contents = read(source(defined("Va"), current), settings(), seen, compressed=compressed)
    record = contents.records["site20040822T175122"]
    config = record.config
    assert (contents.skipped, contents.warnings, record.warnings) == ((), (), ())
    assert record.scaled().tolist() == [[6, 1], [-9, 2], [16, 3]]
    assert (record.raw[:, 0].tolist(), config.data_type) == ([10, -20, 30], "BINARY")
    assert [(c.name, c.phase, c.circuit, c.unit) for c in config.analog] == [
        ("Va", "AN", "waveform_int", "V"),
        ("Ib", "B", "waveform_int_trig", "A"),
    ]
    assert (config.station, config.device, config.frequency_hz) == ("North Yard", "M7", 50)
    assert config.rates == (Rate(15360, 3),)
    assert (config.start_ns, config.trigger_ns) == (START_NS, START_NS + 100_000)
    assert {"Observation=Sag", "Disturbance_Category=MOMENTARY_SAG"} <= {*record.inf.splitlines()}


def test_an_rms_variation_is_split_and_named_as_in_the_report(read):
    extremes = (series(each, characteristic="RMS") for each in ("MIN", "MAX", "AVG"))
    rms = defined("Va", TIMES, *extremes, series("PHASEANGLE", DEGREES), kind="PHASOR")
    late = defined("Va", series("TIME", SECONDS, 6), series())
    seen = observation(
        instance(0, values([0, 0.01]), *(values([n, n]) for n in (1, 3, 2, 90))),
        instance(1, steps(2), values([1, 2])),
        instance(1, steps(3, SeriesOffset=1.5), values([3, 4, 5])),
        TimeTriggered=START + timedelta(seconds=1),
    )
    records = read(source(rms, late), settings(), seen).records
    stem = "site20040822T175122"
    assert list(records) == [f"r_{stem}", f"w_{stem}_0", f"w_{stem}_1"]
    trace, _, last = records.values()
    names = [channel.name for channel in trace.config.analog]
    assert names == ["Va rms_min", "Va rms_max", "Va rms_avg", "Va ang_val"]
    assert (trace.scaled()[0].tolist(), trace.config.rates) == ([1, 3, 2, 90], (Rate(100, 2),))
    assert last.config.start_ns == last.config.trigger_ns == START_NS + 1_500_000_000
    assert "Trigger=2004-08-22T17:51:23.250000" in last.inf


def test_trigger_indexes_that_can_only_count_definitions_are_read_so(read):
    def triggered_by(index):
        both = (instance(n, steps(2), values([1, 2])) for n in (1, 2))
        return observation(*both, ChannelTriggerIdx=np.array([index], "u4"))

    head = (source(*map(defined, "XAB")), settings())
    for indexes, names in (([1], "B"), ([1, 2], "AB")):
        records = read(*head, *map(triggered_by, indexes)).records.values()
        marked = [c.name for r in records for c in r.config.analog if c.circuit.endswith("_trig")]
        assert marked == list(names)


def test_observations_in_one_second_get_names_of_their_own(read):
    names = list(read(source(defined("V")), settings(), wave(), wave(), wave(1)).records)
    assert names == ["site20040822T175122", "site20040822T175122-2", "site20040822T175123"]


def test_each_observation_takes_the_latest_source_and_settings(read):
    first, second = read(
        *(source(defined("Old")), settings(), wave(), ("Vendor", b"not for us")),
        *(source(defined("New")), settings(NominalFrequency=60.0), wave(1)),
    ).records.values()
    assert (first.config.analog[0].name, first.config.frequency_hz) == ("Old", 50)
    assert (second.config.analog[0].name, second.config.frequency_hz) == ("New", 60)


def test_a_chain_of_sharing_borrows_the_scale_that_it_lacks(read):
    seen = observation(
        instance(0, shared(1), shared(1, 1)),
        instance(0, shared(2), shared(2, 1, SeriesScale=3.0)),
        instance(0, steps(2), values([1, 2], SeriesScale=10.0)),
    )
    record = only(read(source(defined("V")), settings(), seen))
    assert record.scaled().tolist() == [[10, 3, 10], [20, 6, 20]]
    assert [channel.name for channel in record.config.analog] == ["V", "V #2", "V #3"]


@pytest.mark.parametrize(("applies", "volts"), [(True, 2200), (False, 2)])
def test_ratios_are_applied_only_where_the_file_says_and_never_to_angles(read, applies, volts):
    channel = defined("V", TIMES, series(), series("PHASEANGLE", DEGREES), kind="PHASOR")
    ratio = {"XDSystemSideRatio": 110000.0, "XDMonitorSideRatio": 100.0}
    seen = observation(instance(0, values([0, 1]), values([2, 2]), values([30, 30])))
    record = only(read(source(channel), settings(ratio, UseTransducer=applies), seen))
    assert record.primary()[0].tolist() == [volts, 30]
    assert record.secondary()[0].tolist() == pytest.approx([volts / 1100, 30])


def test_calibration_that_is_not_applied_is_said(read):
    calibrated = settings({"CalRatio": 1.02}, UseCalibration=True)
    record = only(read(source(defined("V")), calibrated, wave()))
    assert "calibration" in record.warnings[0]
    assert "ratio 1.02" in record.inf


MOMENTS = [START + timedelta(minutes=m) for m in (10, 20, 30, 40)]


@pytest.mark.parametrize(
    ("definition", "times", "first_ms", "rates", "times_ms"),
    [
        (TIMES, values(np.arange(4) / 7680, "f4"), 0, [(7680, 4)], None),
        (TIMES, values([-0.002, -0.001, 0, 0.001]), -2, [(1000, 4)], None),
        (TIMES, values([0, 0.01, 0.5, 86400], "f4"), 0, [(0, 4)], [0, 10, 500, 86_400_000]),
        (series("TIME", CYCLES), values([1, 1.5, 2, 2.5]), 20, [(100, 4)], None),
        (series("TIME", 1), values(MOMENTS, object), 600_000, [(1 / 600, 4)], None),
        (
            series("TIME", SECONDS, 3),
            values([0, 2, 4, 6], "u2", SeriesScale=0.1),
            0,
            [(5, 4)],
            None,
        ),
        (series("TIME", SECONDS, 6), values([1, 4, 1], "u4", SeriesScale=0.5), 0, [(2, 4)], None),
        (series("TIME", SECONDS, 4), steps(9), 0, [(1000, 4)], None),
        (
            series("TIME", SECONDS, 4),
            values([2, 2, 0.001, 2, 0.01]),
            0,
            [(1000, 2), (100, 4)],
            [0, 1, 11, 21],
        ),
    ],
)
def test_every_way_of_giving_times(read, definition, times, first_ms, rates, times_ms):
    record = only(one_channel(read, definition, times))
    assert record.config.start_ns == START_NS + first_ms * 10**6
    assert record.config.rates == tuple(Rate(*rate) for rate in rates)
    assert times_ms is None or record.times_ns.tolist() == [ms * 10**6 for ms in times_ms]


@pytest.mark.parametrize(
    ("times", "counts", "said"),
    [
        ([2, 0, 1, 3], [2, 3, 1, 4], "out of order"),
        ([0, np.nan, 1, 2], [1, 3, 4], "1 values have no valid time"),
        ([0, 1], [1, 2], "2 values have no time"),
    ],
)
def test_untidy_times_are_mended_with_a_warning(read, times, counts, said):
    record = only(one_channel(read, TIMES, values(times)))
    assert record.scaled(0).tolist() == counts
    assert said in record.warnings[0]


def test_cycles_need_a_frequency(read):
    records = (
        source(defined("V", series("TIME", CYCLES), series())),
        observation(instance(0, values([0, 1]), values([1, 2]))),
    )
    assert "--frequency" in read(*records).skipped[0]
    assert only(read(*records, frequency_hz=60)).config.rates == (Rate(60, 2),)


@pytest.mark.parametrize(
    ("dtype", "counts", "data_type"),
    [
        ("i1", [-128, 127], "BINARY"),
        ("i2", [-32768, 32767], "BINARY32"),
        ("u2", [0, 65535], "BINARY32"),
        ("u4", [0, 2**32 - 1], "ASCII"),
        ("f4", [0.5, np.nan], "FLOAT32"),
        ("f8", [1e-3, 1e20], "FLOAT32"),
    ],
)
def test_no_stored_count_is_altered_or_mistaken_for_a_gap(read, dtype, counts, data_type):
    seen = observation(instance(0, steps(2), values(counts, dtype)))
    record = only(read(source(defined("V")), settings(), seen))
    np.testing.assert_array_equal(record.scaled(0), counts)
    assert record.config.data_type == data_type


def test_booleans_and_status_values_become_status_channels(read):
    channels = (defined("Trip"), defined("Closed", quantity=17), defined("Tap", quantity=17))
    seen = observation(
        instance(0, steps(2), values([0, 1], bool)),
        instance(1, shared(), values([1, 0], "u4")),
        instance(2, shared(), values([1, 5], "u4")),
    )
    record = only(read(source(*channels), settings(), seen))
    assert (record.states("Trip").tolist(), record.states("Closed").tolist()) == ([0, 1], [1, 0])
    assert record.scaled("Tap").tolist() == [1, 5]


def test_harmonics_complex_values_and_unnamed_channels_are_told_apart(read):
    thd = series("AVG", PERCENT, characteristic="TOTAL_THD")
    channels = (defined(n, TIMES, s, kind="VALUELOG") for n, s in (("H", series()), ("", thd)))
    seen = observation(
        instance(0, values([0]), values([3]), ChannelFrequency=150.0),
        instance(0, shared(), values([3 + 4j], "c8")),
        instance(1, shared(), values([7])),
    )
    record = only(read(source(*channels), settings(), seen))
    names = [channel.name for channel in record.config.analog]
    assert names == ["H 150 Hz", "H real", "H imag", "Voltage AN totalthd_avg"]
    assert record.scaled().tolist() == [[3, 3, 4, 7]]


def test_what_cannot_be_a_record_is_listed_with_its_reason(read):
    histogram = defined("Counts", series("COUNT", 0), kind="HISTOGRAM")
    good = instance(0, steps(2), values([1, 2]))
    contents = read(
        *(wave(), source(defined("V"), histogram), settings()),
        observation(instance(1, values([5]))),
        observation(good, instance(1, values([5])), instance(7), instance(0, shared(), shared(9))),
        observation(),
        observation(good, TimeStart=(2, 50, bytes(12))),
    )
    assert len(contents.records) == 1
    assert contents.skipped == (
        'observation 1 "Sag": no data source record comes before it',
        'observation 2 "Sag": "Counts": HISTOGRAM data has no form in COMTRADE',
        'part of observation 3 "Sag": "Counts": HISTOGRAM data has no form in COMTRADE',
        'part of observation 3 "Sag": "channel 3": the data source does not define it',
        'part of observation 3 "Sag": "V": series 2 shares the values of a series that does not '
        "exist",
        'observation 4 "Sag": it has no channels',
        'observation 5 "Sag": it has no valid start time',
    )


@pytest.mark.parametrize(
    ("tags", "codes"),
    [
        ({"UTCtoLST": -18000.0, "TimeZoneDS": "UTC-05:00"}, ("0", "-5")),
        ({"TimeZoneDS": "UTC+05:30"}, ("+5h30", None)),
        ({"TimeZoneDS": "CST"}, (None, None)),
    ],
)
def test_a_zone_is_claimed_only_where_the_file_gives_its_offset(read, tags, codes):
    config = only(read(source(defined("V"), **tags), settings(), wave())).config
    assert (config.time_code, config.local_code, config.tmq_code) == (*codes, None)


@pytest.mark.parametrize(
    "name",
    [
        "Süd",
        (3, 10, b"\4\0\0\0S\xfcd\0"),
        (3, 11, b"\4\0\0\0" + "Süd\0".encode("utf-16-le")),
        (3, 10, b"\x09\0\0\0S\xc3\xbcd\0junk"),
    ],
)
def test_names_are_read_in_any_encoding(read, name):
    assert only(read(source(defined(name)), settings(), wave())).config.analog[0].name == "Süd"


def test_names_cannot_break_the_cfg_or_the_inf(read):
    odd = "a,b\r\n--- file type: DAT ASCII ---\n[Public X]"
    seen = observation(instance(0, steps(2), values([1, 2])), ObservationName=odd)
    record = only(read(source(defined(odd), NameDS=odd), settings(), seen))
    assert [line for line in record.inf.splitlines() if line.startswith("[Public")] == []


def test_channels_too_many_for_an_inf_are_described_in_the_hdr(read):
    rest = [instance(0, shared(), shared(0, 1))] * 1200
    seen = observation(instance(0, steps(2), values([1, 2])), *rest)
    assert "Analog_1201=WAVEFORM" in only(read(source(defined("V")), settings(), seen)).hdr
