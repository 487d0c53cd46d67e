"""Source `alsa`: the real library on a file device, and a stand-in for what a file cannot do."""

import errno
import os
import sys

import numpy as np
import pytest

from recorder.core.errors import RecorderError
from tests import site
from tests.sources.adc_bench import Converter, settings, written_rate
from tests.sources.adc_rigs import CHANNELS, AlsaRig


def run_on_file(folder, data, **keys):
    """Run the command. The device is never short of samples, so the file outlasts the run."""
    pytest.importorskip("alsaaudio", reason="needs pyalsaaudio")
    (folder / "in.raw").write_bytes(data + bytes(4_000_000))
    (folder / "alsa.conf").write_text(
        'pcm.bench { type file slave.pcm { type null } file "/dev/null" format "raw" '
        f'infile "{folder / "in.raw"}" }}'
    )
    source = {"type": "alsa", "device": "bench", "rate": 8000, "channels": CHANNELS} | keys
    config = settings(folder, source, record={"pre": "0.1 s", "post": "0.1 s"})
    environment = os.environ | {"ALSA_CONFIG_PATH": str(folder / "alsa.conf")}
    return site.command("run", config, "--duration", "0.3s", env=environment)


@pytest.mark.parametrize("name", ["int16", "int24", "int24in32", "int32", "float32"])
def test_a_fault_through_the_real_library(tmp_path, name):
    converter = Converter(rate=8000, ppm=0, fault_s=0.15)
    counts = converter.counts(0, 8000)
    words = counts.astype({"int16": "<i2", "float32": "<f4"}.get(name, "<i4"))
    if name == "int24":
        words = words.view(np.uint8).reshape(-1, 4)[:, :3]
    elif name == "int24in32":
        words &= 0xFFFFFF
    done = run_on_file(tmp_path, words.tobytes(), format=name)
    assert done.returncode == 0, done.stderr
    [record] = map(site.Opened, tmp_path.rglob("*.cff"))
    converter.check(record)
    assert (len(record.counts), written_rate(record)) == (1601, 8000)
    assert (record.file.trigger_timestamp - record.file.start_timestamp).total_seconds() == 0.1


def test_an_absent_device_gives_one_line_through_the_real_library(tmp_path):
    done = run_on_file(tmp_path, b"", device="hw:9")
    assert done.returncode == 1
    [line] = [line for line in done.stderr.splitlines() if not line.startswith(("INFO", "WARN"))]
    assert line.startswith("adc: ALSA device hw:9: No such file or directory. ")


@pytest.fixture
def rig(tmp_path, monkeypatch):
    return AlsaRig(Converter(fault_s=0.6), tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("number", "message"),
    [
        (errno.EBUSY, "busy. Stop the program that is using it"),
        (errno.EACCES, "denied. .*group audio"),
        (errno.ENOENT, "Set `device` to one of: hw:CARD=Other,DEV=0"),
    ],
)
def test_a_refusal_comes_with_the_remedy(rig, number, message):
    rig.refusal = number
    with pytest.raises(RecorderError, match=message):
        rig.bench().record(1)


def test_another_format_is_refused_since_the_scale_depends_on_it(rig):
    rig.source["format"] = "int32"
    with pytest.raises(RecorderError, match=r"does not give int32\. Set `format` to int16"):
        rig.bench().record(1)


def test_the_rate_and_the_inputs_that_the_card_chose_are_the_ones_used(rig, caplog):
    rig.source |= {"rate": 5000, "channels": CHANNELS[:1]}
    [record] = rig.bench().record(1)
    assert (written_rate(record), record.counts.shape[1], record.counts.max()) == (4000, 1, 1900)
    assert "nearest rate to 5000" in caplog.text


def test_a_missing_extra_says_how_to_install_it(rig, monkeypatch):
    monkeypatch.setitem(sys.modules, "alsaaudio", None)
    with pytest.raises(
        RecorderError, match=r'pip install pyalsaaudio.*"\.\[alsa\]".*libasound2-dev'
    ):
        rig.bench().record(1)
