import subprocess

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import AnalogChannel, Config, Rate, Record
from recorder.core.errors import UsageError
from recorder.offline.playout.mapping import map_channels
from recorder.offline.playout.prepare import prepare
from tests import needs, site
from tests.end_to_end.test_captures import tshark_samples


def waveform(t):
    """Return IA IB IC in amperes and VA in volts, with a swell of IA that starts gently."""
    wave = np.sin(2 * np.pi * (50 * t[:, None] - np.arange(3) / 3))
    swell = 1 + 9 / (1 + np.exp(-(t - 1.1) / 0.004))
    return np.column_stack([200 * swell * wave[:, 0], 200 * wave[:, 1:], 90_000 * wave[:, 0]])


@pytest.fixture
def recorded(tmp_path):
    """A relay's record at 6400 samples a second: VA first and in kV, the currents secondary."""
    currents = [
        AnalogChannel(f"I{p}", "A", 1e-6, primary=1000, secondary=5, is_primary=False)
        for p in ("L1", "L2", "L3")
    ]
    analog = (AnalogChannel("Bus", "kV", 1e-5, phase="A"), *currents)
    values = waveform(np.arange(9600) / 6400)
    counts = np.rint(np.column_stack([values[:, 3] * 100, values[:, :3] * 5000]))
    config = Config("S", "D", analog, (), 50, (Rate(6400, 9600),), 0, 0)
    comtrade.write(Record.from_counts(config, counts), tmp_path / "relay.cff")
    return tmp_path / "relay.cff"


@pytest.mark.parametrize(
    ("options", "rate", "simulated"),
    [([], 4000, True), (["--rate", 14400, "--vlan", 7, "--no-simulation"], 14400, False)],
)
def test_tshark_decodes_the_replay_and_recording_it_gives_back_the_waveform(
    tmp_path, start, namespace, recorded, options, rate, simulated
):
    capture, source = (
        tmp_path / "replay.pcap",
        site.sv("REPLAY", interface="a1", simulated=simulated),
    )
    frames = 6000 if rate == 4000 else 3600
    dump = start(
        *namespace,
        needs.program("tcpdump"),
        "-Zroot",
        "-B16384",
        "-ia1",
        "-w",
        capture,
        "-c",
        frames,
        "ether dst 01:0c:cd:04:00:00",
    )
    config = site.write_config(tmp_path, sources={"bay1": source}, record={"post": "200 ms"})
    daemon = start(*namespace, *site.RECORDER, "run", config)
    dump.expect("listening on")
    daemon.expect("recording from")
    replay = [*namespace, *site.RECORDER, "replay", recorded, "--interface", "a0", *options]
    result = subprocess.run(list(map(str, replay)), capture_output=True, text=True, check=True)
    assert ("are below the record's 6400" in result.stderr) == (rate == 4000)
    daemon.expect("INFO record {")
    dump.wait()

    sent, bits = tshark_samples(capture, "reserve1.s_bit")
    assert {bit in ("1", "True") for bit in bits} == {simulated}
    expected = waveform(np.arange(len(sent)) / rate)[:-10]
    assert np.abs(sent[:-10, :3] / 1000 - expected[:, :3]).max() < 1
    assert np.abs(sent[:-10, 4] / 100 - expected[:, 3]).max() < 45
    [record] = map(site.Opened, (tmp_path / "records").rglob("*.cff"))
    first = round(record.file.start_timestamp.microsecond * rate / 10**6)
    assert np.array_equal(record.counts, sent[first : first + round(1.2 * rate) + 1])
    assert record.status("bay1.VB invalid").all()


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (
            ["I1", "VAB", "Line 1 Ua", "IBW", "3I0", "V_C", "Ia"],
            {"IA": 6, "IB": 3, "IN": 4, "VA": 2, "VC": 5},
        ),
        (["IA", "IA second"], {"IA": 0}),
    ],
)
def test_channels_are_mapped_by_phase_and_unit(names, expected):
    channels = [AnalogChannel(name, "kV" if "V" in name or "U" in name else "A") for name in names]
    assert map_channels(channels, []) == expected


def test_map_option_overrides_and_explains_itself():
    channels = [AnalogChannel("IA", "A"), AnalogChannel("x", "A"), AnalogChannel("y", "V")]
    assert map_channels(channels, ["ia=", "IB=x", "VN=3"]) == {"IB": 1, "VN": 2}
    with pytest.raises(UsageError, match="no such analog channel"):
        map_channels(channels, ["IA=4"])
    with pytest.raises(UsageError, match="--map IA=1"):
        map_channels(channels[1:], [])


def test_peak_beyond_32_bits_is_clipped_and_flagged_and_a_gap_is_invalid(tmp_path):
    config = Config("S", "D", (AnalogChannel("IA", "kA"),), (), 50, (Rate(4000, 3),), 0, 0)
    comtrade.write(Record.from_counts(config, [[1], [-3000], [np.nan]]), tmp_path / "big.cff")
    stream = prepare(tmp_path / "big.cff", None, [])
    assert stream.values[:, 0].tolist() == [10**6, 1 - 2**31, 0]
    assert stream.quality[:, 0].tolist() == [0, 0xB, 1]
