"""Source types from other packages, starting with the example in the manual."""

import os
import re
import tomllib

import numpy as np
import pytest

from recorder.core.errors import RecorderError, UsageError
from recorder.sources import plugin
from tests import needs, site
from tests.simulated_clock import SimulatedClock
from tests.sources.adc_bench import Bench, settings

MANUAL = (needs.ROOT / "docs" / "plugins.md").read_text("utf-8")
EXAMPLE = dict(re.findall(r"```(\w+)\n(.*?)```", MANUAL, re.S))


def install(folder, entry_points):
    """Leave what pip leaves of a package's metadata."""
    info = folder / "recorder_lines-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: recorder-lines\nVersion: 1.0\n")
    lines = [
        f"[{group}]\n" + "".join(f"{name} = {target}\n" for name, target in found.items())
        for group, found in entry_points.items()
    ]
    (info / "entry_points.txt").write_text("".join(lines))


def test_the_example_in_the_manual_records_a_fault(tmp_path):
    (tmp_path / "recorder_lines.py").write_text(EXAMPLE["python"])
    install(tmp_path, tomllib.loads(EXAMPLE["toml"])["project"]["entry-points"])
    (tmp_path / "site.yaml").write_text(EXAMPLE["yaml"])
    n = np.arange(600)
    counts = np.rint(2048 + np.where(n < 300, 200, 1500) * np.sin(np.pi * n / 10)).astype(int)
    (tmp_path / "counts.txt").write_text("".join(f"{count},7\n" for count in counts))
    paths = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    done = site.command("run", tmp_path / "site.yaml", "--duration", "0.3", env=environment)
    assert done.returncode == 0, done.stderr
    [record] = map(site.Opened, tmp_path.rglob("*.cff"))
    assert record.counts[:, 0].tolist() == counts.tolist()
    assert np.allclose(record.file.analog[0], counts * 3300 / 4096 - 1650)
    assert 300 < int(record.inf["Trigger_Sample"]) <= 320


def test_the_manual_lists_exactly_the_public_names():
    table = MANUAL.partition("| Name | Use |")[2].partition("\n\n")[0]
    cells = re.findall(r"^\| (.*?) \|", table, re.M)
    assert sorted(re.findall(r"\w+", " ".join(cells))) == sorted(plugin.__all__)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """Return how to run a source of the type `odd`, whose driver has these methods."""

    def make(target="tests.sources.test_plugin:Odd", **methods):
        install(tmp_path, {"recorder.sources": {"odd": target, "sv": "absent:Driver"}})
        monkeypatch.syspath_prepend(tmp_path)
        setup = plugin.Setup(1000, [plugin.Input("IA", (-2000, 2000))])
        driver = type("Odd", (plugin.Driver,), {"open": lambda *_: setup} | methods)
        monkeypatch.setattr("tests.sources.test_plugin.Odd", driver, raising=False)
        return Bench(settings(tmp_path, {"type": "odd"}), SimulatedClock())

    return make


@pytest.mark.parametrize(
    ("target", "message"),
    [("absent:Driver", "No module named 'absent'"), ("pathlib:Path", "not a subclass")],
)
def test_a_broken_plug_in_is_a_mistake_at_its_line(bench, target, message):
    with pytest.raises(
        UsageError, match=rf"yaml:\d+: sources.adc.type: .*{message}.*recorder-lines"
    ):
        bench(target)


def test_an_unknown_type_lists_the_plug_ins_and_none_replaces_a_built_in(bench, tmp_path):
    bench(read=lambda _: ())
    with pytest.raises(UsageError, match=r"Use one of: sv, .*raw, .*odd\."):
        Bench(settings(tmp_path, {"type": "even"}), SimulatedClock())
    Bench(site.write_config(tmp_path), SimulatedClock())


@pytest.mark.parametrize(
    ("opening", "message"),
    [
        (lambda *_: 1 / 0, "adc: the driver failed with ZeroDivisionError"),
        (lambda *_: plugin.Setup(0, []), "Set a `rate` from 50 to 1000000"),
        (lambda *_: plugin.Setup(1e6, [plugin.Input("x", None)] * 11), "10000000 values a second"),
    ],
)
def test_a_driver_that_cannot_open_gives_one_message(bench, opening, message):
    with pytest.raises(RecorderError, match=message):
        bench(open=opening, read=lambda _: ()).record(1)


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        (plugin.Reading(np.zeros(5)), "counts of shape (5,)"),
        (plugin.Reading(np.array([[40000]])), "beyond its own limits"),
        (plugin.Reading(np.zeros((5, 1)), lost=-1), "`lost` below 0"),
        (plugin.Reading(np.zeros((5, 1)), stamps_ns=np.arange(3)), "one stamp for each"),
        (None, "AttributeError"),
    ],
)
def test_a_driver_that_misbehaves_raises_an_alarm_and_costs_no_record(bench, reading, message):
    def read(_):
        yield plugin.Reading(np.array([[0], [1500], [3]]))
        yield reading

    running = bench(read=read)
    [record] = running.record(0.2)
    assert record.counts.ravel().tolist() == [0, 1500, 3]
    assert [alarm for alarm in running.alarms_seen if message in alarm]
