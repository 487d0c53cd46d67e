"""Matching the faults and the lines of two ends."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from recorder.analysis.two_ends.pairing import Observation, counterparts, locate_on
from recorder.analysis.two_ends.terminal import reduce_record
from tests.analysis.long_line import System, _admittances
from tests.analysis.network import ROTATION, coupled, record, waves

LINE = System().line


def seen(times, *, ahead=0.0, live=True, synchronised=False):
    """Return observations of faults at these true times. Files give their ages only roughly."""
    error_s, late_s = (0.1, 0.03) if live else (30, 4 * bool(ahead))
    return [
        Observation("L", 66, t + ahead, synchronised, t + late_s, error_s, 0.04, {"true": t})
        for t in times
    ]


def matches(own, far):
    found = [counterparts(each, own, far) for each in own]
    return [each[0].phasors["true"] if len(each) == 1 else None for each in found]


@pytest.mark.parametrize("synchronised", [False, True])
@pytest.mark.parametrize("ahead", [0, 0.02, 0.5, -0.5, 1, 37, -10800])
def test_live_faults_are_matched_whatever_the_clocks_say(ahead, synchronised):
    for here, there in product([[0], [0.5], [0, 0.5], [0.5, 1], [0, 0.5, 1]], repeat=2):
        own = seen(here, synchronised=synchronised)
        far = seen(there, ahead=ahead, synchronised=True)
        for fault, true in zip(own, matches(own, far), strict=True):
            if fault.unix_s in there:
                assert true == fault.unix_s
            elif true is not None:  # each missed a fault, and the clocks are out by the interval
                assert fault.unix_s == true + ahead
                assert true not in here
                assert fault.doubtfully_with(far[there.index(true)])


def test_a_doubtful_match_of_faults_at_two_places_is_refused_by_their_phasors():
    def end(number, at):
        reduced = reduce_record(System(at=at).record(number, seed=number), LINE)
        return [Observation(LINE.name, abs(LINE.z1), 0, False, 0, 30, 0.04, reduced)]

    assert locate_on(LINE, end(0, 0.3), end(1, 0.7), True).verdict == "different"
    assert "do not prove" in locate_on(LINE, end(0, 0.3), end(1, 0.3), True).notes[0]


def test_files_with_clocks_apart_are_matched_by_the_intervals_or_not_at_all():
    own = seen([0, 1, 3.5], live=False)
    assert matches(own, seen([0, 1, 3.5], ahead=1, live=False)) == [0, 1, 3.5]
    assert matches(own, seen([1, 3.5], ahead=7, live=False)) == [None, 1, 3.5]
    assert matches(own, seen([1], ahead=7, live=False)) == [None, None, None]
    assert matches(own[:1], seen([0, 1], ahead=7, live=False)) == [None]


def test_files_with_synchronised_clocks_may_differ_by_time_zones_only():
    good = {"live": False, "synchronised": True}
    assert matches(seen([0], **good), seen([2], **good)) == [None]
    assert matches(seen([0, 2], **good), seen([0, 2], ahead=10800, **good)) == [0, 2]


def double_circuit(at, names):
    """Return each end's observations of two equal lines, of which the first has the fault."""
    system = System()
    z, y = coupled(*system.z), coupled(1j * system.siemens, 0.65j * system.siemens)
    near, far, whole = (_admittances(part * z, part * y) for part in (at, 1 - at, 1))
    buses = np.r_[0:3, 6:9]

    def phasors(faulted):
        nodes, fed = np.zeros((9, 9), complex), np.zeros(9, complex)
        nodes[:6, :6] += near
        nodes[3:, 3:] += far
        nodes[np.ix_(buses, buses)] += whole
        nodes[3, 3] += faulted
        for n, source, emf in ((0, system.source_a, 1), (6, system.source_b, system.b_volts)):
            nodes[n : n + 3, n : n + 3] += (admittance := np.linalg.inv(coupled(*source)))
            fed[n : n + 3] = admittance @ (emf * system.volts * ROTATION)
        v = np.linalg.solve(nodes, fed)
        amps = [np.r_[(near @ v[:6])[:3], (far @ v[3:])[3:]], whole @ v[buses]]
        return np.array([np.hstack([i.reshape(2, 3), v[buses].reshape(2, 3)]) for i in amps])

    before, during = phasors(0), phasors(1)

    def observe(end, n):
        states = [(0, before[n, end]), (0.1, during[n, end]), (0.18, before[n, end])]
        reduced = reduce_record(record(waves(states, seconds=0.3, noise=0.002, seed=end)), LINE)
        return Observation(names[end][n], abs(LINE.z1), 0, True, 0, 0.1, 0.04, reduced)

    return [observe(0, 0), observe(0, 1)], [observe(1, 1), observe(1, 0)]


@pytest.mark.parametrize("at", [0.05, 0.4, 0.9])
@pytest.mark.parametrize("there", ["XY", "21"])
def test_parallel_lines_are_told_apart_by_their_currents_not_their_names(at, there):
    own, far = double_circuit(at, ["12", there])
    faulted, sound = (locate_on(replace(LINE, name=name), own, far, False) for name in "12")
    assert faulted.location.percent == pytest.approx(100 * at, abs=1)
    assert sound.verdict == "outside"


def test_parallel_lines_that_carry_the_same_current_need_equal_names():
    line = replace(LINE, name="1")
    assert "same name" in locate_on(line, *double_circuit(0.995, ["12", "XY"]), False).reason
    named = locate_on(line, *double_circuit(0.995, ["12", "12"]), False)
    assert named.location.percent == pytest.approx(99.5, abs=1)
