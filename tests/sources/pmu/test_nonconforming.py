"""PMUs that send FREQ as a deviation, or whose FRACSEC does not count in TIME_BASE."""

import math
import random

import numpy as np
import pytest

from tests import pmu_site, pmu_wire
from tests.pmu_site import numbers, values
from tests.pmu_wire import T0, Pmu, Reading, Station

DEAD = ((0, 0),)


def frequencies(folder, readings, nominal=50, **keys):
    packets = Pmu(stations=[Station(nominal=nominal)]).send(len(readings), readings.__getitem__)
    [record] = pmu_site.archive(folder, packets, **keys).records
    return values(record, "Yard:Frequency")


@pytest.mark.parametrize("nominal", [50, 60])
@pytest.mark.parametrize("first", [0.02, 0, -0.02])
def test_deviation_is_recorded_as_the_frequency(nominal, first, tmp_path, caplog):
    sent = [first] * 30 + [0, 0.3, math.nan, -0.278, -7] + [0.01] * 30
    found = frequencies(tmp_path, [Reading(hz=hz) for hz in sent], nominal)
    np.testing.assert_allclose(found, np.add(sent, nominal), atol=1e-5)
    assert caplog.text.count("taken as a deviation") == 1


def test_frequency_of_a_line_that_is_dead_or_running_down_stays_as_sent(tmp_path, caplog):
    readings = [Reading(DEAD, 0)] * 20 + [Reading(hz=0.3, stat=0x8000)] + [Reading()] * 20
    readings += [Reading(hz=hz) for hz in (30, 10, 3, 0)] + [
        Reading(DEAD, 0),
        Reading(DEAD, -1),
    ] * 10
    np.testing.assert_allclose(frequencies(tmp_path, readings), [each.hz for each in readings])
    assert "deviation" not in caplog.text


@pytest.mark.parametrize(("freq", "hz", "right"), [("absolute", 2, 2), ("deviation", 0, 50)])
def test_setting_settles_what_freq_is(freq, hz, right, tmp_path, caplog):
    assert set(frequencies(tmp_path, [Reading(DEAD, hz)] * 20, freq=freq)) == {right}
    assert "deviation" not in caplog.text


def test_deviation_in_millihertz_is_not_passed_in_silence(tmp_path, caplog):
    assert set(frequencies(tmp_path, [Reading(hz=-278)] * 20)) == {-278}
    assert "may be a deviation in mHz" in caplog.text


def test_each_station_of_a_concentrator_is_judged_by_itself(tmp_path):
    pmu = Pmu(stations=[Station(), Station("Far", 2)])
    frames = [pmu.data(n, Reading(hz=49.9), Reading(hz=-0.1)) for n in range(20)]
    [record] = pmu_site.convert(tmp_path, pmu.packets([pmu.cfg2(), *frames], first=-1))
    for name in ("Yard:Frequency", "Far:Frequency"):
        np.testing.assert_allclose(values(record, name), 49.9, atol=1e-5)


def stamped(pmu, sent, fraction):
    """Return the packets of the frames with these numbers, with FRACSEC by place in the second."""
    frames = [
        pmu_wire.frame(1, 7, pmu.data(n)[14:-2], T0 + n // pmu.rate, fraction(n % pmu.rate))
        if n in sent
        else None
        for n in range(max(sent) + 1)
    ]
    return pmu.packets([pmu.cfg2(), *frames], first=-1)


@pytest.mark.parametrize(
    ("rate", "time_base", "fraction"),
    [
        (50, 10**6, lambda n: 2000 * n),
        (60, 10**6, lambda n: round(n * 1000 / 60)),
        (30, 2**24 - 1, lambda n: n * 10**6 // 30),
        (50, 2**20, lambda n: 20_000 * n),
        (25, 10**6, lambda n: n),
        (50, 10**6, lambda n: 900_000 + 2000 * n),
        (50, 10**5, lambda n: 20_000 * n),
    ],
)
def test_evenly_crowded_stamps_keep_every_frame_and_every_gap(
    rate, time_base, fraction, tmp_path, caplog
):
    sent = set(range(7, 3 * rate)) - {rate + 5, 2 * rate + 9}
    packets = stamped(Pmu(rate=rate, time_base=time_base), sent, fraction)
    [record] = pmu_site.convert(tmp_path, packets)
    assert numbers(record) == [n if n in sent else None for n in range(7, 3 * rate)]
    assert record.first == 7
    assert record.tmq_code != "0"
    assert "FRACSEC" in caplog.text
    assert "faster" not in caplog.text


@pytest.mark.parametrize("spread", [0, 1500])
def test_frames_whose_fracsec_tells_nothing_are_counted(spread, tmp_path):
    chance = random.Random(1)
    packets = stamped(Pmu(), range(20, 170), lambda n: n * spread + chance.randint(0, spread))
    [record] = pmu_site.convert(tmp_path, packets)
    assert (record.first, numbers(record)) == (20, list(range(20, 170)))


def test_pmu_that_begins_to_crowd_its_stamps_is_followed(tmp_path, caplog):
    crowded = stamped(Pmu(), range(100, 400), lambda n: 2000 * n)[1:]
    records = pmu_site.convert(tmp_path, Pmu().send(100) + crowded)
    assert set(range(100)) | set(range(150, 400)) <= {n for r in records for n in numbers(r)}
    assert "FRACSEC" in caplog.text


def test_pmu_that_sends_faster_than_it_states_is_not_taken_for_crowded(tmp_path, caplog):
    fast = Pmu(rate=100)
    frames = [Pmu().cfg2(), *map(fast.data, range(300))]
    pmu_site.convert(tmp_path, fast.packets(frames, first=-1))
    assert "faster" in caplog.text
    assert "FRACSEC" not in caplog.text
