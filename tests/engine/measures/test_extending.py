"""The manual's new measure works as printed, and every measure works on a stack of streams."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from recorder.dsp.tracking import TrackedWave
from recorder.engine.measures.measure import Inputs, Settings
from recorder.engine.measures.table import MEASURES
from tests.needs import ROOT

USE = """
import sys, yaml
from tests.engine.bench import *
keys, amps = yaml.safe_load(sys.argv[1]), sine(2, 1000, steps=[(1, 5000)])
stream = relabelled(blocks(amps, sine(2, 10000), source="bay1"), ("IA", "A"), ("VA", "V"))
[file] = run(stream, derived=keys["derived"], **keys["triggers"]).files
print(file.values("bay1.S")[-1])
"""


def test_the_example_is_one_file_and_one_line(tmp_path):
    section = (ROOT / "docs/extending.md").read_text().partition("## Add a measure")[2]
    module, line, settings = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:3]
    folder = shutil.copytree(ROOT / "recorder", tmp_path / "recorder") / "engine/measures"
    (folder / "apparent_power.py").write_text(module)
    table = folder / "table.py"
    table.write_text(table.read_text().replace("_TABLE = (\n", f"_TABLE = (\n{line}"))
    code = f"import sys; sys.path[:0] = {[str(tmp_path), str(ROOT)]!r}{USE}"
    printed = subprocess.check_output([sys.executable, "-c", code, settings])
    assert float(printed) == pytest.approx(50e6, rel=1e-4)


@pytest.mark.parametrize("name", [name for name, each in MEASURES.items() if not each.history])
def test_streams_measured_as_one_array_give_what_each_gives_alone(name):
    rng, measure = np.random.default_rng(0), MEASURES[name]
    steps = np.broadcast_to(rng.uniform(45, 55, (4, 1, 1)) / 4000, (2, 4, 3, 600))
    samples = np.cos(2 * np.pi * steps.cumsum(-1) + rng.uniform(0, 6, (2, 4, 3, 1)))
    samples += rng.normal(0, 0.05, samples.shape)
    samples[:, 1, :, 400:420] = samples[:, 2, 0, ::2] = np.nan

    def computed(which):
        waves = [
            TrackedWave(*pair) for pair in zip(samples[:, which], steps[:, which], strict=True)
        ]
        return measure.compute(Inputs(waves[0].samples, 80, 50, Settings(3), waves))[..., 300:]

    alone = np.array([computed(stream) for stream in range(4)])
    assert np.isfinite(alone[0]).all()
    np.testing.assert_allclose(computed(slice(None)), alone, rtol=1e-6, atol=1e-9)
