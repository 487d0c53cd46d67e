import json
import subprocess
import sys
from dataclasses import replace

import comtrade as peer
import numpy as np
import pytest

from recorder.analysis.merge import merge_records
from recorder.analysis.summary import summarize
from recorder.comtrade import AnalogChannel, Rate, Record, read, validate, write
from recorder.core.errors import RecorderError
from tests.analysis.long_line import System
from tests.analysis.network import record

SYSTEM = System()


def changed(made, **fields):
    return replace(made, config=replace(made.config, **fields))


def sine(rate, starts, seconds=0.2, **fields):
    """Return 50 Hz with its peak on the second, and a contact that closes at 0.15 s."""
    t = starts + np.arange(round(seconds * rate)) / rate
    made = record(
        1000 * np.cos(100 * np.pi * t)[:, None],
        rate=rate,
        analog=(AnalogChannel("U", "V"),),
        status={"Trip": t >= 0.15},
    )
    start_ns = made.config.start_ns + round(starts * 1e9) + fields.pop("ahead_ns", 0)
    return changed(made, start_ns=start_ns, **{"tmq_code": 4} | fields)


def merged(*records, **options):
    return merge_records([(f"r{n}.cff", each) for n, each in enumerate(records)], **options)


def recorder(*words):
    command = [sys.executable, "-m", "recorder", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_rates_zones_and_names_are_brought_together(tmp_path):
    slow = sine(1000, 0.0, station="North")
    fast = sine(4800, 0.050137, station="South", time_code="+5h30", ahead_ns=19800 * 10**9)
    [path] = write(merged(slow, changed(fast, tmq_code=7)), tmp_path / "both.cff")
    both = read(path)
    t = (both.config.start_ns - slow.config.start_ns + both.times_ns) / 1e9
    assert [each.name for each in both.config.analog] == ["North.U", "South.U"]
    assert (both.config.rates[0].hz, both.config.time_code, both.config.tmq_code) == (4800, "0", 7)
    for n, (start, stop) in enumerate([(0, 0.199), (0.0501, 0.25)]):
        inside = (t >= start) & (t <= stop)
        assert both.primary(n)[inside] == pytest.approx(
            1000 * np.cos(100 * np.pi * t[inside]), abs=1
        )
        assert both.missing[~inside, n].all()
        assert t[both.states(n).argmax()] == pytest.approx(0.15, abs=1 / 4800)
    assert "resampled from 1000 Hz" in both.hdr
    assert "its samples are unchanged" in both.hdr
    assert [each for each in validate(path) if each.severity == "error"] == []
    theirs = peer.load(str(path))
    assert pytest.approx(both.primary(), abs=1e-3, nan_ok=True) == np.array(theirs.analog).T


@pytest.mark.parametrize("unsure", [{"tmq_code": None}, {"time_code": None}, {"tmq_code": 0xF}])
def test_one_unsure_clock_makes_the_time_unreliable(unsure):
    assert merged(sine(1000, 0), sine(1000, 0, **unsure)).config.tmq_code == 0xF


def test_a_gap_is_left_empty_and_a_long_one_is_refused():
    both = merged(sine(1000, 0), sine(1000, 1))
    assert both.missing[200:1000].all()
    assert "starts 0.801 s after" in both.warnings[0]
    with pytest.raises(RecorderError, match="--align fault"):
        merged(sine(1000, 0), sine(1000, 3600))


def test_slow_values_are_held_so_that_an_angle_does_not_swing_through_zero():
    config = replace(sine(1000, 0).config, status=(), rates=(Rate(50, 10),))
    angles = Record.from_counts(config, np.repeat([179.0, -179.0], 5)[:, None])
    held = merged(sine(1000, 0), angles).primary(1)
    assert set(held[~np.isnan(held)].round()) == {179, -179}


def test_aligned_by_the_fault_both_ends_begin_together_and_the_time_is_less_sure():
    a, b = SYSTEM.record(0), SYSTEM.record(1, rate=2400, skip=0.02, ahead=5000.3)
    both = merged(changed(a, tmq_code=0), changed(b, tmq_code=0), by_fault=True)
    first, second = (
        summarize(both, currents=range(n, n + 3), voltages=range(n + 3, n + 6)) for n in (0, 6)
    )
    # Interpolation spreads B's edge over three of its samples.
    assert first.inception == pytest.approx(second.inception, abs=3 / 2400)
    assert both.config.tmq_code == 8
    assert "shifted by -5000.3" in both.hdr or "shifted by -5000.29" in both.hdr
    with pytest.raises(RecorderError, match=r"r1\.cff: there is no start of a fault"):
        merged(a, sine(1000, 0), by_fault=True)


def test_the_commands(tmp_path):
    a, b, out = (tmp_path / name for name in ("a.cff", "b.cfg", "out.cff"))
    write(SYSTEM.record(0), a)
    write(SYSTEM.record(1, ahead=0.02), b)
    done = recorder("locate", a, b, "--length=200km", "--z1=6+66j", "--z0=50+210j", "--json")
    answer = json.loads(done.stdout)
    assert (answer["fault"], round(answer["location"]["distance"])) == ("A-G", 60)
    assert answer["clock_offset"] == pytest.approx(0.02, abs=1e-4)
    assert recorder("merge", a, b, out).stdout == f"{out}\n"
    assert len(read(out).config.analog) == 12
    # A forgotten OUT must not cost a record.
    refused = recorder("merge", a, b, out)
    assert (refused.returncode, "already exists" in refused.stderr) == (1, True)
