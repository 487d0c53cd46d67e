"""Derived channels and computed sources, on their way to triggers, records and the archive."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import yaml

from recorder.config.load import load
from recorder.core.alarms import Alarms
from recorder.daemon.routing import Router
from recorder.engine.commands import Begin, Rows
from recorder.engine.transforms import Transform, TransformRunner
from recorder.sources import source_types
from recorder.timing.scale import TimeScale
from tests import site, wire
from tests.engine.bench import blocks, relabelled, run, sine, three_phase
from tests.needs import ROOT

BAY = {"bay": {"type": "sv", "interface": "lo", "sv_id": "MU"}}
SCALE = TimeScale([], 0)
FREQUENCY = {"f": {"channels": "bay.IA", "measure": "frequency"}}


def settings(folder, **sections):
    return load(
        site.write_config(folder, **{"sources": BAY, "triggers": {}} | sections), source_types()
    )


def routed(router, stream):
    router.feed(stream)
    return router.tick(stream[-1].time(-1))


def test_new_settings_keep_the_past_of_unchanged_derived_channels(tmp_path):
    router = Router(settings(tmp_path, derived=FREQUENCY), SCALE, Alarms(), None)
    stream = relabelled(blocks(sine(5, 100, 46, steps=[(2.05, 900)])), ("IA", "A"))
    routed(router, stream[:20])
    over = {"t": {"channels": "bay.IA", "above": "500", "measure": "fundamental"}}
    router.reconfigure(settings(tmp_path, derived=FREQUENCY, triggers=over), [])
    _, begin, rows = routed(router, stream[20:22])
    assert 0 < begin.layout.trigger_ns - 2_050_000_000 < 20_000_000
    [hertz] = begin.layout.streams[1].analog
    counts = np.concatenate([block.raw for block in rows.blocks[1]])
    assert counts[:3000] * hertz.a + hertz.b == pytest.approx(46, abs=0.005)


def test_derived_channel_that_a_reload_removes_is_in_no_later_record(tmp_path):
    over = {"t": {"channels": "bay.IA", "above": "500"}}
    router = Router(settings(tmp_path, derived=FREQUENCY, triggers=over), SCALE, Alarms(), None)
    stream = relabelled(blocks(sine(5, steps=[(3, 900)])), ("IA", "A"))
    routed(router, stream[:10])
    router.reconfigure(settings(tmp_path, triggers=over), [])
    [begin] = [each for each in routed(router, stream[10:]) if isinstance(each, Begin)]
    assert [each.source for each in begin.layout.streams] == ["bay"]


def test_derived_channel_fires_a_trigger_that_names_it_and_no_glob():
    stream, low = blocks(sine(5, steps=[(2, 900)])), {"measure": "value", "above": "500"}
    derived = {"I1 rms": {"channels": "bay.I1"}}
    [file] = run(stream, derived=derived, t=low | {"channels": "bay.I1 rms"}).files
    assert [(c.channel, c.unit) for c in file.end.causes] == [("bay.I1 rms", "A")]
    assert file.values("bay.I1 rms")[file.end.trigger_row] == pytest.approx(505, abs=5)
    [file] = run(stream, derived=derived, t=low | {"channels": "bay.I*"}).files
    assert [cause.channel for cause in file.end.causes] == ["bay.I1"]


@pytest.mark.parametrize(("named", "archived"), [(None, "bay"), ("bay derived", "bay derived")])
def test_derived_channels_are_archived_when_they_are_named(tmp_path, named, archived):
    archive = {"sources": named} if named else {"every": "1 min"}
    router = Router(settings(tmp_path, derived=FREQUENCY, archive=archive), SCALE, Alarms(), None)
    outputs = routed(router, relabelled(blocks(sine(1)), ("IA", "A")))
    [rows] = [each for each in outputs if isinstance(each, Rows)]
    assert ([s.source for s in rows.layout.streams], rows.stop) == ([archived], 4000)


class Noted(Transform):
    """Passes on only the blocks that have a note, and holds the newest of them back if told to."""

    def __init__(self, holds_back):
        self.holds_back, self.held = holds_back, []

    def feed(self, block):
        made = [replace(block, last=False)] if block.notes else []
        if made and self.holds_back:
            made, self.held = self.held, made
        return made

    def flush(self):
        held, self.held = self.held, []
        return held


def test_computed_streams_end_with_their_input_though_its_last_block_completes_nothing():
    def run_through(runner, *given):
        for block in given:
            runner.submit(block, {})
        return runner.collect()

    first, second = blocks(sine(1))[:2]
    near, far = (TransformRunner(lambda _, holds=holds: Noted(holds)) for holds in (False, True))
    assert run_through(far, *run_through(near, replace(first, notes=("gap",)))) == []
    [end] = run_through(near, replace(second, last=True))
    assert (end.index, len(end), end.last) == (first.stop, 0, True)
    [held] = run_through(far, end)
    assert (held.index, len(held), held.last) == (first.index, len(first), True)


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """Return a copy of the package with the manual's transform added, and the manual's settings."""
    section = (ROOT / "docs/extending.md").read_text().partition("## Add a transform")[2]
    module, line, sections = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:3]
    root = tmp_path_factory.mktemp("extended")
    folder = shutil.copytree(ROOT / "recorder", root / "recorder") / "sources"
    (folder / "computed/total.py").write_text(module)
    table = folder / "__init__.py"
    table.write_text(table.read_text().replace("_TYPES = {\n", f"_TYPES = {{\n{line}"))
    return root, yaml.safe_load(sections)


def test_the_manuals_transform_is_triggered_on_recorded_and_archived(extended, tmp_path):
    root, sections = extended
    counts = np.zeros((4 * 4000, 8), np.int32)
    counts[:, :3] = 1000 * np.transpose(three_phase(4, 50, (100, 0, 1, 1)))
    counts[6000:6400, 0] *= 20
    (tmp_path / "bus.pcap").write_bytes(wire.pcap(wire.Unit().send(counts)))
    config = site.write_config(tmp_path, **sections, archive={"sources": "residual"})
    done = site.command("run", config, "--pcap", tmp_path / "bus.pcap", cwd=root)
    assert done.returncode == 0, done.stderr
    files = {
        (p.parts[-3], site.Opened(p).file.analog_channel_ids[0]): p for p in tmp_path.rglob("*.cff")
    }
    assert sorted(files) == [
        ("archive", "residual.sum"),
        ("events", "bay1.IA"),
        ("events", "residual.sum"),
    ]
    record = site.Opened(files["events", "residual.sum"])
    assert 6000 <= record.trigger < 6020
    expected = counts[record.first :][:12001, :3].sum(axis=1) / 1000
    assert record.file.analog[0] == pytest.approx(expected, abs=0.001)


@pytest.mark.parametrize(
    ("of", "says"), [("bay", 'Did you mean "bay1"'), ("residual", "leads back")]
)
def test_input_that_is_no_source_is_refused(extended, tmp_path, of, says):
    root, sections = extended
    sources = sections["sources"] | {"residual": sections["sources"]["residual"] | {"of": of}}
    done = site.command("check", site.write_config(tmp_path, sources=sources), cwd=root)
    assert (done.returncode, says in done.stderr) == (2, True), done.stderr
