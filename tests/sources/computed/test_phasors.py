"""Computed phasors against arithmetic on the waves that went in."""

from dataclasses import replace
from fractions import Fraction
from itertools import chain, pairwise, zip_longest

import numpy as np
import pytest

from recorder.comtrade.model import AnalogChannel, DataType, StatusChannel
from recorder.core.block import Block, Grid, Stream
from recorder.core.errors import RecorderError
from recorder.core.quality import TimeQuality
from recorder.sources.computed.phasors.layout import lay_out
from recorder.sources.computed.phasors.transform import Synchrophasors
from recorder.timing.scale import Leap, TimeScale
from tools.check_phasors import Pmu, worst_results

SECOND = 10**9
START_NS = 1_800_000_000 * SECOND
GRID = Grid(Fraction(4000), START_NS)
LOCKED = TimeQuality(0, "locked")
#: Each channel's RMS value and its angle in degrees.
BAY = {"IA": (100, -30), "IB": (100, -150), "IC": (100, 90)}
BAY |= {"VA": (1000, 0), "VB": (1000, -120), "VC": (1000, 120)}


def waves(seconds=1, phasors=BAY, hertz=50, timing=GRID, nominal=50, **fields):
    """Return one block. `fields` are those of channels, by name."""
    analog = tuple(
        replace(AnalogChannel(name, "A" if "I" in name else "V", 0.001), **fields.get(name, {}))
        for name in phasors
    )
    is_even = isinstance(timing, Grid)
    times_ns = timing.times(0, round(seconds * timing.rate_hz)) if is_even else timing
    t = (times_ns - START_NS)[:, None] / SECOND + [channel.skew_us / 1e6 for channel in analog]
    sizes, degrees = np.array(list(phasors.values())).T
    raw = np.rint(2**0.5 * 1000 * sizes * np.cos(2 * np.pi * hertz * t + np.radians(degrees)))
    stream = Stream("bay", analog, (), DataType.BINARY32, nominal)
    return Block(stream, 0, timing, raw.astype(np.int32), np.empty((len(t), 0), bool), LOCKED)


class Reports:
    def __init__(self, *blocks, rate=50, service_class="P", channels=None, leaps=()):
        layout = lay_out("line", blocks[0].stream, channels, rate, service_class, 1)
        transform = Synchrophasors(layout, blocks[0], TimeScale(leaps, 0))
        self.blocks = [made for block in blocks for made in transform.feed(block)]
        self.stream = layout.stream
        self.names = list(dict.fromkeys(c.name.removeprefix("line:") for c in self.stream.analog))
        self.times_ns = np.concatenate([block.times() for block in self.blocks]) - START_NS
        self.seconds = self.times_ns / SECOND
        self.indices = np.concatenate([np.arange(b.index, b.stop) for b in self.blocks])
        self.codes = np.concatenate([[block.quality.code] * len(block) for block in self.blocks])
        self.status = np.concatenate([block.status for block in self.blocks])
        self.time_quality, self.stat = (self.status.reshape(-1, 2, 16) @ 2 ** np.arange(16)).T
        columns = list(range(len(self.stream.analog)))
        self.table = np.hstack([block.values(columns) for block in self.blocks])

    def __getitem__(self, name):
        found = self.table[[c.name == f"line:{name}" for c in self.stream.analog]]
        return found[0] * np.exp(1j * np.radians(found[1])) if len(found) == 2 else found[0]

    def error(self, name, size, degrees, off_hz=0):
        """Return the greatest vector error of the reports that have a value."""
        true = size * np.exp(1j * (np.radians(degrees) + 2 * np.pi * off_hz * self.seconds))
        return np.nanmax(np.abs(self[name] / true - 1))

    def when(self, chosen):
        return self.seconds[chosen].round(3).tolist()


@pytest.mark.parametrize(
    "pmu", [Pmu("P", 60, 60, 4000), Pmu("M", 60, 30, 2000.37), Pmu("M", 50, 50, 4800)], ids=str
)
def test_limits_of_the_standard_are_met(pmu):
    results = [result for result, _ in worst_results([pmu], points=5)]
    assert len(results) >= 18
    assert [each for each in results if not each[2] <= each[3]] == []
    steady = [r for r in results if r[0] in ("frequency", "harmonics") and r[1] == "TVE %"]
    assert max(each[2] for each in steady) < 0.1


@pytest.mark.parametrize(("service_class", "rate"), [("P", 50), ("M", 25), ("P", 100), ("M", 1)])
def test_reports_fall_on_the_second_with_sequence_frequency_and_power(service_class, rate):
    grid = Grid(Fraction("3999.87"), START_NS + 123_456_789)
    found = Reports(waves(3, hertz=50.7, timing=grid), rate=rate, service_class=service_class)
    assert found.names == [*BAY, "V1", "I1", "Frequency", "df/dt", "P", "Q"]
    assert SECOND in found.times_ns
    assert set(np.diff(found.times_ns)) == {SECOND // rate}
    for name, phasor in (BAY | {"V1": BAY["VA"], "I1": BAY["IA"]}).items():
        assert found.error(name, *phasor, 0.7) < 1e-3
    assert found["Frequency"] == pytest.approx(50.7, abs=1e-4)
    assert found["df/dt"] == pytest.approx(0, abs=0.01)
    assert found["P"] == pytest.approx(300_000 * 3**0.5 / 2, rel=2e-3)
    assert found["Q"] == pytest.approx(150_000, rel=2e-3)
    assert [c.unit for c in found.stream.analog[-4:]] == ["Hz", "Hz/s", "W", "var"]


def test_skew_prefixes_offsets_and_secondary_values_are_honoured():
    late, kilo = {"skew_us": 180}, {"unit": "kV", "b": 7}
    secondary = {"primary": 1200, "secondary": 5, "is_primary": False}
    found = Reports(waves(hertz=51, IA=late | secondary, VA=kilo))
    assert found.error("IA", 24_000, -30, 1) < 1e-4
    assert found.error("VA", 1e6, 0, 1) < 1e-4
    magnitude = found.stream.analog[0]
    assert (magnitude.primary, magnitude.secondary, magnitude.is_primary) == (1200, 5, True)


def test_p_class_neither_dips_before_a_fault_nor_overshoots_it():
    block = waves()
    block.raw[2010:, 0] *= 20
    found = Reports(block, rate=200)
    assert 93 < np.abs(found["IA"]).min() < np.abs(found["IA"]).max() < 2010


def test_one_voltage_gives_a_phasor_and_the_frequency():
    found = Reports(waves(phasors={"U": (230, 10)}, hertz=48))
    assert found.names == ["U", "Frequency", "df/dt"]
    assert found.error("U", 230, 10, -2) < 1e-4
    assert found["Frequency"] == pytest.approx(48, abs=1e-3)


def test_railway_frequency_has_phasors_too():
    found = Reports(waves(phasors={"U": (230, 0)}, hertz=16.7, nominal=16.7), rate=10)
    assert found.error("U", 230, 0) < 1e-4


def test_first_currents_go_with_the_voltages_named_like_them():
    north = {f"North {name}": (2 * size, angle) for name, (size, angle) in BAY.items()}
    south = {f"South {name}": phasor for name, phasor in BAY.items()}
    block = waves(phasors=dict(list(north.items())[3:]) | south)
    found = Reports(block)
    assert found.error("V1", 2000, 0) < 1e-4
    assert found["Q"] == pytest.approx(150_000, rel=1e-4)
    assert Reports(block, channels=["South*"]).error("V1", 1000, 0) < 1e-4
    with pytest.raises(RecorderError, match=r'no channel "East.". There are: North VA'):
        Reports(block, channels=["East*"])


def test_numbered_phases_keep_their_names():
    found = Reports(waves(phasors={"I1": (130, 0), "I2": (100, -120), "I3": (100, 120)}))
    assert found.error("I1", 130, 0) < 1e-4
    assert found.error("I+", 110, 0) < 1e-4


def test_frequency_holds_with_a_phase_open_and_the_others_exchanged():
    found = Reports(waves(phasors={"VA": (0, 0), "VB": (900, 120), "VC": (900, -120)}, hertz=49))
    assert found["Frequency"] == pytest.approx(49, abs=1e-3)


@pytest.mark.parametrize("noise", [0, 30])
def test_dead_line_has_no_frequency_and_is_no_error(noise):
    block = waves(3)
    block.raw[:] = 500 + np.random.default_rng(0).normal(0, noise, block.raw.shape)
    found = Reports(block)
    assert np.isnan([found["Frequency"], found["df/dt"]]).all()
    assert np.abs(found["V1"]).max() < 0.02
    assert not (found.stat >> 13).any()


def test_record_with_two_rates_and_a_pause_has_phasors():
    parts = np.arange(2000) * 250_000, SECOND // 2 + np.arange(500) * 10**6
    times_ns = START_NS + np.concatenate([*parts, parts[0] + 2 * SECOND])
    found = Reports(waves(hertz=49, timing=times_ns))
    assert found.error("VB", 1000, -120, -1) < 1e-4
    assert found.when(np.isnan(found["VB"])) == [n / 50 for n in range(48, 102)]


def test_too_few_samples_a_cycle_are_refused():
    with pytest.raises(RecorderError, match="phasors need from 200 to"):
        Reports(waves(timing=Grid(Fraction(150), START_NS)))


def test_reports_over_a_gap_are_marked_and_have_no_values():
    block = waves()
    found = Reports(block.cut(0, 2010), block.cut(2011, 4000))
    assert found.when(found.stat >> 14 == 2) == [0.48, 0.5, 0.52, 0.54]
    assert (np.isnan(found.table) == (found.stat >> 14 == 2)).all()
    assert set(np.diff(found.indices)) == {1}
    assert found.error("VA", 1000, 0) < 1e-4


def test_long_outage_has_no_reports():
    block = waves()
    found = Reports(block, replace(block, index=4000 * 86400))
    assert (len(found.seconds), found.seconds[-1]) == (92, 86400.94)
    assert not np.isnan(found.table).any()


def test_invalid_sample_takes_only_what_depends_on_it():
    block = waves()
    unusable = np.zeros(block.raw.shape, bool)
    unusable[2010, 1] = True
    found = Reports(replace(block, unusable=unusable))
    assert found.when(found.stat >> 14 == 2) == [0.48, 0.5, 0.52, 0.54]
    assert [name for name in found.names if np.isnan(found[name]).any()] == ["IB", "I1", "P", "Q"]


def test_clipping_is_a_pmu_error():
    block = waves()
    stream = replace(block.stream, status=(StatusChannel("IA clipped"),))
    found = Reports(replace(block, stream=stream, status=np.arange(4000)[:, None] == 2010))
    assert found.when(found.stat >> 14 == 1) == [0.48, 0.5, 0.52, 0.54]
    assert not np.isnan(found.table).any()


@pytest.mark.parametrize(
    ("code", "pmu_tq", "sync_lost"), [(3, 1, 0), (5, 3, 0), (6, 4, 1), (8, 6, 1), (15, 7, 1)]
)
def test_worst_time_quality_in_a_window_reaches_the_code_and_stat(code, pmu_tq, sync_lost):
    block = waves()
    doubtful = replace(block.cut(2010, 2011), quality=TimeQuality(code, "doubtful"))
    found = Reports(block.cut(0, 2010), doubtful, block.cut(2011, 4000))
    assert found.when(found.codes == code) == [0.48, 0.5, 0.52, 0.54]
    assert (found.time_quality == found.codes).all()
    assert (found.stat == np.where(found.codes, sync_lost << 13 | pmu_tq << 6, 2 << 6)).all()


@pytest.mark.parametrize("samples", [48_000, 3000])
def test_stat_says_for_how_long_the_clock_is_unlocked(samples):
    block = replace(waves(12), quality=TimeQuality(15, "free-running"))
    found = Reports(*(block.cut(n, n + samples) for n in range(0, len(block), samples)), rate=1)
    assert (found.stat >> 4 & 3).tolist() == [0] * 10 + [1]


@pytest.mark.parametrize("step_s", [-3600.007, 0.007, 1e8])
def test_reports_follow_a_step_of_the_clock(step_s):
    grid = replace(GRID, origin_ns=START_NS + round(step_s * SECOND))
    block = waves()
    found = Reports(block.cut(0, 2010), replace(block.cut(2010, 4000), timing=grid))
    assert set(np.diff(found.indices)) == {1}
    assert not (found.times_ns % (SECOND // 50)).any()
    assert found.seconds[-1] == pytest.approx(step_s + 0.95, abs=0.011)
    assert np.abs(found["VA"]) == pytest.approx(1000, rel=1e-4)
    assert found["Frequency"] == pytest.approx(50, abs=1e-4)
    assert 3 <= np.count_nonzero(found.stat >> 13 & 1) == np.count_nonzero(found.codes >= 8) <= 5
    assert found["VA"][-1] == pytest.approx(1000 * np.exp(-2j * np.pi * step_s * 50), rel=1e-3)


def test_leap_second_is_announced_and_then_said_to_have_occurred():
    midnight_s = 1_798_761_600
    grid = replace(GRID, origin_ns=(midnight_s + 10 - 2) * SECOND - SECOND // 2)
    found = Reports(waves(5, timing=grid), rate=1, leaps=[Leap(midnight_s, 1)])
    assert found.time_quality.tolist() == [0x10, 0x10, 0x10, 0x20, 0x20]


@pytest.mark.parametrize("service_class", "PM")
@pytest.mark.parametrize("is_even", [True, False])
def test_reports_do_not_depend_on_how_the_input_is_cut(service_class, is_even):
    random = np.random.default_rng(1)
    block = waves(3, hertz=50.4, timing=GRID if is_even else GRID.times(0, 12_000))
    block.raw[:] += random.integers(-999, 999, block.raw.shape, np.int32)
    runs = [block.cut(0, 2000), replace(block.cut(2100, 5000), quality=TimeQuality(6, "drifting"))]
    for start, stop, by_ns in ((5000, 7000, -4_000_000), (7000, 9000, 0), (9000, 12_000, -SECOND)):
        run = block.cut(start, stop)
        moved = replace(GRID, origin_ns=START_NS + by_ns) if is_even else run.timing + by_ns
        runs.append(replace(run, timing=moved))
    pieces = []
    for run in runs:
        edges = {run.index, run.index + 1, run.stop, *random.integers(run.index, run.stop, 40)}
        pieces += [run.cut(int(start), int(stop)) for start, stop in pairwise(sorted(edges))]
    whole, cut = (Reports(*each, service_class=service_class) for each in (runs, pieces))
    for name in ("times_ns", "indices", "codes", "status"):
        assert np.array_equal(getattr(whole, name), getattr(cut, name))
    assert whole.table.tobytes() == cut.table.tobytes()


def test_a_long_block_gives_the_bytes_of_short_ones():
    in_phase = {name: (size, BAY["V" + name[1]][1]) for name, (size, _) in BAY.items()}
    block = waves(30, in_phase, IB={"skew_us": 1e-9})  # so that Q is only rounding
    pieces = [block.cut(start, start + 4000) for start in range(0, len(block), 4000)]
    assert Reports(block, rate=200).table.tobytes() == Reports(*pieces, rate=200).table.tobytes()


def random_bay(random):
    """Return the runs of one stream, and its phasors' settings. Few are tidy, and many are alike.

    A pure wave of 50 Hz leaves only rounding in `df/dt`, so any other order of adding shows there.
    """

    def one_of(*choices):
        return choices[0] if random.random() < 0.7 else choices[random.integers(len(choices))]

    grid = Grid(Fraction(one_of("4000", "4800", "3999.87")), START_NS + one_of(0, 123_456))
    fields = {"a": one_of(0.001, 0.37), "skew_us": one_of(0, 40)}
    timing = one_of(grid, grid, grid.times(0, 2800))
    block = waves(0.7, one_of(BAY, {"U": (230, 0)}), one_of(50, 49.3), timing, IA=fields)
    block.raw[one_of(9999, 1500) :] = 0
    clipped = one_of((), (StatusChannel("IA clipped"),))
    unusable = random.random(block.raw.shape) < one_of(0, 1e-4)
    block = replace(
        block,
        stream=replace(block.stream, status=clipped),
        status=random.random((len(block), len(clipped))) < 5e-4,
        unusable=unusable if unusable.any() else None,
    )
    at = int(random.integers(500, 2000))
    rest, step_ns = block.cut(at + one_of(0, 1, 300), 9999), one_of(0, 90_000, -7_000_000)
    moved = (
        replace(grid, origin_ns=grid.origin_ns + step_ns) if rest.grid else rest.timing + step_ns
    )
    quality = one_of(LOCKED, TimeQuality(5, "drifting"), TimeQuality(15, "free-running"))
    runs = [block.cut(0, at), replace(rest, timing=moved, quality=quality, notes=("changed",))]
    return runs, (one_of(50, 60, 100), one_of("P", "M"))


def rows_of(blocks):
    """Return all that a record can take from each report."""
    return [
        (
            (block.index + n, block.time(n), block.quality.code, () if n else block.notes),
            (block.raw[n].tobytes(), block.status[n].tobytes()),
            [] if block.unusable is None else block.unusable[n].nonzero()[0].tolist(),
        )
        for block in blocks
        for n in range(len(block))
    ]


@pytest.mark.parametrize("seed", range(12, 15))
def test_streams_computed_together_give_the_bytes_of_each_alone_a_report_at_a_time(seed):
    random = np.random.default_rng(seed)
    bays = [random_bay(random) for _ in range(16)]

    def transform(runs, settings):
        layout = lay_out("line", runs[0].stream, None, *settings, 1)
        return Synchrophasors(layout, runs[0], TimeScale([], 0))

    def pieces(runs, most):
        for run in runs:
            edges = run.index + np.cumsum([0, *random.integers(1, most, len(run))])
            yield from (run.cut(a, b) for a, b in pairwise(edges.tolist()) if a < run.stop)

    transforms, together = [transform(*bay) for bay in bays], [[] for _ in bays]
    for poll in zip_longest(*(pieces(runs, 1200) for runs, _ in bays)):
        batch = {}
        results = [b and t.submit(b, batch) for t, b in zip(transforms, poll, strict=True)]
        for made, result in zip(together, results, strict=True):
            made += result or ()
    for bay, made in zip(bays, together, strict=True):
        alone = chain.from_iterable(map(transform(*bay).feed, pieces(bay[0], 40)))
        assert len(rows_of(made)) > 5
        assert rows_of(made) == rows_of(alone)
