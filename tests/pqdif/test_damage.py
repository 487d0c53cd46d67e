import struct
import zlib

import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from recorder import pqdif
from recorder.comtrade import ComtradeError
from recorder.pqdif import limits
from tests.comtrade.command import run
from tests.comtrade.samples import errors
from tests.pqdif import meter
from tests.pqdif.meter import (
    IDS,
    defined,
    instance,
    observation,
    settings,
    shared,
    source,
    steps,
    values,
    wave,
)

HEAD = (source(defined("V")), settings())
FILE = meter.pqdif(*HEAD, wave(0), wave(1), wave(2))
STARTS = [at for at in range(len(FILE)) if FILE.startswith(IDS["Signature"], at)]


def saved(folder, content):
    (folder / "in.pqd").write_bytes(content)
    return folder / "in.pqd"


def patched(at, number):
    return FILE[:at] + struct.pack("<i", number) + FILE[at + 4 :]


def with_body(data):
    return meter.pqdif(*HEAD, wave(), ("RecObservation", zlib.compress(data)))


def entry(kind, code, link):
    return struct.pack("<16sBBBxii", IDS["ChannelInstances"], kind, code, 0, link, 4)


def nested(depth, width):
    size = 4 + 28 * width
    levels = (struct.pack("<i", width) + entry(1, 0, size * n) * width for n in range(1, depth + 1))
    return b"".join(levels) + bytes(4)


@pytest.mark.parametrize("size", [STARTS[5], STARTS[5] + 30, STARTS[5] + 64, len(FILE) - 1])
def test_a_truncated_file_gives_its_whole_observations(tmp_path, size):
    contents = pqdif.read(saved(tmp_path, FILE[:size]))
    assert [record.raw[0, 0] for record in contents.records.values()] == [0, 1]
    assert "truncated" in contents.warnings[0]


def test_a_wrong_checksum_is_a_warning(tmp_path):
    contents = pqdif.read(saved(tmp_path, patched(STARTS[4] + 44, 0)))
    assert (len(contents.records), len(contents.warnings)) == (3, 1)
    assert "checksum" in contents.warnings[0]


def test_one_damaged_observation_leaves_the_others(tmp_path):
    contents = pqdif.read(saved(tmp_path, patched(STARTS[4] + 80, -1)))
    assert [record.raw[0, 0] for record in contents.records.values()] == [0, 2]
    assert contents.skipped == ("observation 2: its compressed data is damaged",)


def test_observations_are_not_read_by_the_wrong_definitions(tmp_path):
    content = meter.pqdif(*HEAD, wave(), ("RecDataSource", b"damaged"), wave(1))
    contents = pqdif.read(saved(tmp_path, content))
    assert len(contents.records) == 1
    assert "data source record is damaged" in contents.skipped[0]


ONE = struct.pack("<i", 1)
REFUSED = {
    "not a PQDIF": b"time,IA\n0,1\n",
    "truncated inside its first": FILE[:100],
    "nothing in it can be a record": FILE[: STARTS[3] + 70],
    "between records form a loop": patched(STARTS[4] + 40, STARTS[3]),
    "leads outside the file": patched(STARTS[4] + 40, 2**31 - 1),
    "link, -64,": patched(STARTS[4] + 40, -64),
    "no record header": patched(STARTS[4] + 40, STARTS[5] + 1),
    "size reaches outside": patched(STARTS[4] + 36, 2**31 - 1),
    "at offset 4000 lies outside": with_body(ONE + entry(3, 41, 4000)),
    "at offset -8 lies outside": with_body(ONE + entry(2, 41, -8)),
    "8000000 bytes at offset 36": with_body(ONE + entry(3, 41, 32) + struct.pack("<i", 10**6)),
    "-28 bytes": with_body(struct.pack("<i", -1)),
    "form a loop at offset 0": with_body(ONE + entry(1, 0, 0)),
    "nest deeper": with_body(nested(2000, 1)),
    "again and again": with_body(nested(30, 4)),
    "shared series form a loop": meter.pqdif(
        *HEAD, observation(instance(0, shared(1), values([1])), instance(0, shared(0), values([1])))
    ),
    "series of increments": meter.pqdif(*HEAD, observation(instance(0, steps(2e9), values([1])))),
    "obsolete": meter.pqdif(*HEAD, wave(), container={"CompressionAlgorithmID": 64}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_broken_file_gets_one_line_and_nothing_is_written(tmp_path, cause):
    status, out, err = run("convert", saved(tmp_path, REFUSED[cause]), tmp_path / "out")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert cause in err
    assert "in.pqd" in err
    assert not (tmp_path / "out").exists()


def test_data_that_inflates_past_the_stated_limit_is_refused(tmp_path):
    packer = zlib.compressobj()
    first, again = (packer.compress(bytes(1 << 20)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in "12")
    content = meter.pqdif(*HEAD, ("RecObservation", first + again * 4096))
    with pytest.raises(ComtradeError, match="inflates past the limit of 256 MiB"):
        pqdif.read(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("limit", "value"),
    [
        ("MAX_FILE_BYTES", 2000),
        ("MAX_RECORDS", 5),
        ("MAX_FILE_ELEMENTS", 50),
        ("MAX_RECORD_ELEMENTS", 12),
        ("MAX_FILE_VALUES", 8),
        ("MAX_OBSERVATION_VALUES", 2),
    ],
)
def test_each_limit_is_named_when_it_is_passed(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(ComtradeError, match=f" {value:,} "):
        pqdif.read(saved(tmp_path, FILE))


PLAIN = meter.pqdif(
    source(defined("V"), defined("I", meter.series("TIME", 2), meter.series()), UTCtoLST=0.0),
    settings({"XDSystemSideRatio": 10.0, "XDMonitorSideRatio": 1.0}, UseTransducer=True),
    observation(
        instance(0, steps(3), values([1, 2, 3], "i2", SeriesScale=2.0)),
        instance(0, shared(), shared(0, 1)),
        instance(1, values([0, 1, 3]), values([0.5, 2, 3])),
        TimeTriggered=meter.START,
    ),
    compressed=False,
)


@hypothesis_settings(max_examples=150)
@given(st.randoms(use_true_random=False))
def test_any_damage_gives_records_that_conform_or_one_message(tmp_path_factory, random):
    folder, content = tmp_path_factory.mktemp("damage"), bytearray(PLAIN)
    for _ in range(3):
        content[random.randrange(len(content))] = random.choice([0, 1, 2, 3, 41, 50, 127, 255])
    status, out, err = run("convert", saved(folder, content), folder / "out")
    assert status == 0 or (status, err.count("\n")) == (1, 1)
    assert [errors(file) for file in out.split() if file.endswith(".cfg") and errors(file)] == []
