"""Listings of many records, and records that are deleted or damaged meanwhile."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from open61850.mms.association import AssociationParameters

from recorder import comtrade
from recorder.comtrade import DataType, Record
from recorder.comtrade.transform.recode import recode
from recorder.outputs.mms.revision_1999 import Sections1999
from tests.outputs.mms.gateway import listing, open_file, page, read_file
from tests.web.served import feeder


def test_listings_page_through_many_days_while_records_are_deleted(station):
    [first] = station.root.glob("events/*/*.cff")
    original, copies = first.relative_to(station.root).as_posix(), []
    head, separator, _ = first.read_bytes().partition(b"--- file type: DAT BINARY: ")
    for n in range(700):
        name = f"events/2020-01-{1 + n % 3:02d}/200101,{n // 6:06d}000000,0,Süd,{n}.cff"
        copies.append(path := station.root / name)
        path.parent.mkdir(exist_ok=True)
        text = head.replace(original.encode(), name.encode())
        path.write_bytes(text + separator + b"4 ---\r\n" + n.to_bytes(4))
    copies.pop().write_bytes(text + separator + b"4 ---\r\n")  # cut short

    with station.libiec61850() as client:
        names = [name for name, *_ in listing(client)]
    assert (len(set(names)), names) == (4 * 700, sorted(names))

    with station.connect(association=AssociationParameters(max_pdu_size=1000)) as client:
        paged, more = page(client)
        while len(paged) < 1000:
            paged += page(client, after=paged[-1])[0]
        assert (paged, more) == (names[: len(paged)], True)
        handle = open_file(client, names[1])
        for path in copies:
            path.unlink()
        assert page(client, after=paged[-1]) == (names[-4:], False)
        assert int.from_bytes(read_file(client, handle)) in (0, 3)


@pytest.mark.parametrize("data_type", [DataType.BINARY, DataType.BINARY32, DataType.FLOAT32])
def test_revision_1999_keeps_gaps_times_and_values_in_reads_of_any_size(tmp_path, data_type):
    plain = feeder(fault_amps=3000)
    counts = plain.raw.astype(float)
    counts[100:120, 0], counts[:, 1], counts[:, 2] = np.nan, np.nan, 5_000_000
    config = replace(plain.config, nanosecond_stamps=True)
    record = recode(Record.from_counts(config, counts, plain.status), data_type, 2013)
    comtrade.write(replace(record, inf="[Test Record]\nFile=a.cff"), tmp_path / "a.cff")

    sections = Sections1999(tmp_path, "a.cff")
    for kind in ("cfg", "dat", "hdr"):
        size = sections.size(kind)
        data = b"".join(sections.read(kind, start, 977) for start in range(0, size + 977, 977))
        assert len(data) == size
        (tmp_path / f"b.{kind}").write_bytes(data)
    sections.close()

    stored, old = comtrade.read(tmp_path / "a.cff"), comtrade.read(tmp_path / "b.cfg")
    assert (old.config.revision, old.warnings) == (1999, ())
    assert np.array_equal(old.missing, stored.missing)
    assert np.array_equal(old.times_ns, stored.times_ns)
    for n in (0, 2, 3, 6):
        ours, theirs = (
            (r.raw[:, n] * np.float64(r.config.analog[n].a) + r.config.analog[n].b)[
                ~r.missing[:, n]
            ]
            for r in (old, stored)
        )
        assert np.abs(ours - theirs).max() <= 1.001 * np.ptp(theirs) / 65534 / 2 + 1e-9
    assert "time_code 0" in old.hdr


def test_the_server_starts_without_numpy_or_pydantic():
    code = "import recorder.outputs.mms.server as _, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"open61850", "numpy", "pydantic"} & set(loaded) == {"open61850"}
