"""A sag is recorded whole while a PMU's clock steps, or another PMU sends with its IDCODE."""

import numpy as np
import pytest

from tests import pmu_site, site, wire
from tests.pmu_site import archive, convert, numbers, values
from tests.pmu_wire import Pmu, Reading, Station, ip, tcp

SAG = range(200, 205)
WINDOW = list(range(150, 301))


def reading(n, sag=SAG, **more):
    return Reading(((30_000 if n in sag else 63_500, 0),), **more)


def record(folder, packets, **keys):
    return site.record(
        folder,
        packets,
        sources={"pmu1": pmu_site.source() | keys},
        triggers={"sag": {"channels": "pmu1.VA", "below": "50 kV"}},
    )


def stepping(step, at, **more):
    pmu = Pmu()
    frames = [pmu.data(n, reading(n, **more), shift=step * (n >= at)) for n in range(400)]
    return pmu.packets([pmu.cfg2(), *frames], first=-1)


def by_tcp(packets):
    sequence, segments = 1000, []
    for time_ns, packet in packets:
        segments.append((time_ns, ip(6, tcp(packet[42:], sequence))))
        sequence += len(packet) - 42
    return segments


@pytest.mark.parametrize(
    ("step", "at", "transport"),
    [
        *((-1, at, list) for at in (199, 200, 201)),
        *((37, 190, list), (37, 225, list), (37, 190, by_tcp), (-37, 225, by_tcp)),
        *((0.25, 200, list), (-0.06, 200, list), (-1e8, 202, list), (3e8, 190, list)),
    ],
)
def test_a_sag_beside_a_clock_step_has_its_whole_window(tmp_path, step, at, transport):
    outcome = record(tmp_path, transport(stepping(step, at)))
    [opened] = outcome.records
    assert numbers(opened) == WINDOW
    assert f"the PMU's clock stepped by {step:+.10g} s" in opened.file.inf
    assert opened.tmq_code == "F" or 10 ** (int(opened.tmq_code, 16) - 10) >= abs(step)
    status = outcome.status["sources"]["pmu1"]
    assert (status["lost"], status["clock_steps"]) == (0, 1)
    assert any("clock has stepped" in alarm for alarm in outcome.status["alarms"])


@pytest.mark.parametrize("at", [170, 199, 200])
def test_a_step_back_is_seen_although_a_test_set_repeats_its_frames_exactly(tmp_path, at):
    outcome = record(tmp_path, stepping(-1, at, analogs=(1,)))
    [opened] = outcome.records
    volts = values(opened, "Yard:VA", "m")
    assert (len(volts), np.flatnonzero(volts != 63_500).tolist()) == (151, list(range(50, 55)))


def test_the_archive_and_convert_keep_each_frames_own_stamp_over_a_step_and_back(tmp_path):
    pmu = Pmu()
    frames = [pmu.data(n, shift=37 * (100 <= n < 150)) for n in range(250)]
    packets = pmu.packets([pmu.cfg2(), *frames], first=-1)
    for records in (archive(tmp_path, packets).records, convert(tmp_path, packets)):
        assert sorted((numbers(each), each.first) for each in records) == [
            (list(range(100)), 0),
            (list(range(100, 150)), 100 + 37 * 50),
            (list(range(150, 250)), 150),
        ]


def test_a_lone_pmu_in_holdover_is_as_good_as_its_time_quality_byte(tmp_path):
    pmu = Pmu()
    frames = [pmu.data(n, Reading(stat=0x0020), flags=6) for n in range(20)]
    assert convert(tmp_path, pmu.packets([pmu.cfg2(), *frames]))[0].tmq_code == "6"


def sender(sent, host, port=4713, base=0, sag=(), name="Yard"):
    """Return the packets of a PMU whose analog counts from `base`."""
    pmu = Pmu(stations=[Station(name)])
    frames = [pmu.data(n, reading(n, sag, analogs=(base + n,))) for n in range(max(sent) + 1)]
    frames = [each if n in sent else None for n, each in enumerate(frames)]
    packets = pmu.packets(frames, 0.02 + base / 1e7, host)
    packets.insert(0, (packets[0][0] - 1000, pmu.packets([pmu.cfg2()], host=host)[0][1]))
    return [(t, packet[:34] + port.to_bytes(2) + packet[36:]) for t, packet in packets]


@pytest.mark.parametrize(("host", "port"), [("192.0.2.11", 4713), ("192.0.2.20", 4714)])
@pytest.mark.parametrize("lost", [8, 400])
def test_a_twin_never_fills_a_gap_nor_hides_a_later_sag(tmp_path, host, port, lost):
    sent = {*range(100), *range(100 + lost, 900)}
    ours = sender(sent, "192.0.2.20", sag=range(750, 755))
    twin = sender(range(3, 900), host, port, base=10_000, sag=range(104, 450))
    outcome = record(tmp_path, wire.merged(ours, twin))
    assert [numbers(each) for each in outcome.records] == [list(range(700, 851))]
    assert outcome.status["sources"]["pmu1"]["lost"] == lost
    assert any("only 192.0.2.20" in alarm for alarm in outcome.status["alarms"])


def test_a_replaced_pmu_is_followed_from_its_first_frame_in_a_new_file(tmp_path):
    new = sender(range(120, 600), "192.0.2.11", base=10_000, sag=SAG)
    packets = wire.merged(sender(range(100), "192.0.2.10"), new)
    assert [numbers(each) for each in archive(tmp_path, packets).records] == [
        list(range(100)),
        list(range(10_120, 10_600)),
    ]
    (tmp_path / "event").mkdir()
    outcome = record(tmp_path / "event", packets)
    assert [numbers(each) for each in outcome.records] == [[10_000 + n for n in WINDOW]]
    assert ["taken over" in alarm for alarm in outcome.status["alarms"]] == [True]


def test_a_twin_that_is_left_alone_is_followed_until_the_first_returns(tmp_path):
    ours = sender({*range(100), *range(2000, 2100)}, "192.0.2.20")
    twin = sender(range(3, 2100), "192.0.2.11", base=10_000, name="Twin")
    first, second, third = archive(tmp_path, wire.merged(ours, twin)).records
    assert (numbers(first), numbers(third)) == (list(range(100)), list(range(2000, 2100)))
    counts = values(second, "Twin:count") - 10_000
    assert (counts[0], counts[-1]) == pytest.approx((1625, 2000), abs=30)


def test_the_pmu_in_url_is_preferred_to_one_that_was_heard_first(tmp_path):
    twin = sender(range(400), "192.0.2.11", base=10_000)
    outcome = record(tmp_path, wire.merged(twin, sender(range(50, 400), "192.0.2.10", sag=SAG)))
    assert [numbers(each) for each in outcome.records] == [WINDOW]


@pytest.mark.parametrize("port", [lambda n: 5000 + (n > 100), lambda n: 5000 + n])
def test_a_pmu_that_changes_its_source_port_stays_one_stream(tmp_path, port):
    packets = [
        (t, packet[:34] + port(n).to_bytes(2) + packet[36:])
        for n, (t, packet) in enumerate(Pmu().send(300))
    ]
    outcome = archive(tmp_path, packets)
    assert ([numbers(each) for each in outcome.records], outcome.status["alarms"]) == (
        [list(range(300))],
        [],
    )
