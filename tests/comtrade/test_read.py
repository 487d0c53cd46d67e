import math
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import ComtradeError, Rate, limits
from tests.comtrade.samples import (
    BINARY,
    CFG,
    CFG_1991,
    CFG_1999,
    DAT,
    ROWS,
    SCALED,
    STAMPED,
    START_NS,
    STATUS,
    TIMES_NS,
    binary,
    cff_bytes,
    cfg,
    dat,
    encoded,
    files,
    swap,
)

LONG = [(n, (n - 1) * 1000, n, -n, 0, 1) for n in range(1, 41)]


def stamped(stamps):
    return binary([(row[0], stamp, *row[2:]) for row, stamp in zip(ROWS, stamps, strict=True)])


# Each is the same record. The text is part of the warning that it must give, if any.
SAME_RECORD = {
    "2013": ({}, None),
    "1999": ({"cfg": CFG_1999}, None),
    "1991": ({"cfg": CFG_1991}, "two digits"),
    "binary": ({"cfg": BINARY, "dat": binary()}, None),
    "binary32": (cfg("ASCII", "binary32") | {"dat": binary(code="i")}, None),
    "float32": (cfg("ASCII", "Float32") | {"dat": binary(code="f")}, None),
    "cff": ({"cff": cff_bytes()}, None),
    "binary cff": ({"cff": cff_bytes(BINARY, binary())}, None),
    "padded cff": (
        {"cff": swap(cff_bytes(BINARY, binary(), hdr="x" + "\n" * 50000), b": 56", b": 0056")},
        None,
    ),
    "cff that names its width": (
        {
            "cff": swap(
                cff_bytes(swap(CFG, "ASCII", "FLOAT32"), binary(code="f")),
                b"DAT BINARY",
                b"DAT FLOAT32",
            )
        },
        None,
    ),
    "cff with loose separators": (
        {"cff": cff_bytes().replace(b"--- file type:", b"-- File Type ")},
        None,
    ),
    "cff with a low count": (
        {"cff": swap(cff_bytes(BINARY, binary()), b": 56", b": 28")},
        "more data",
    ),
    "cff with a high count": (
        {"cff": swap(cff_bytes(BINARY, binary()), b": 56", b": 99")},
        "99 bytes",
    ),
    "cff with no count": ({"cff": swap(cff_bytes(BINARY, binary()), b": 56", b"")}, None),
    "cff with the data first": (
        {
            "cff": encoded(
                f"--- file type: CFG ---\n{CFG}--- file type: DAT ASCII ---\n{DAT[:-1]}"
                "--- file type: HDR ---\nx\n"
            )
        },
        None,
    ),
    "cff in utf-16": ({"cff": cff_bytes().decode().encode("utf-16")}, None),
    "utf-16": ({"cfg": CFG.encode("utf-16"), "dat": DAT.encode("utf-16")}, None),
    "byte-order marks": ({"cfg": CFG.encode("utf-8-sig"), "dat": DAT.encode("utf-8-sig")}, None),
    "code page": ({"cfg": swap(CFG, "North", "Северная").encode("cp1251")}, "cp1251"),
    "only CR": (
        {"cfg": CFG.replace("\n", "\r").encode(), "dat": DAT.replace("\n", "\r").encode()},
        None,
    ),
    "blank lines": ({"cfg": CFG.replace("\n", "\n\n"), "dat": DAT.replace("\n", "\n\n")}, None),
    "padded": ({"cfg": CFG.replace(",", " , "), "dat": DAT.replace(",", " ,  ")}, None),
    "spreadsheet commas": (
        {"cfg": CFG.replace("\n", ",,,\n"), "dat": DAT.replace("\n", ",\n")},
        "extra commas",
    ),
    "quoted name": (cfg("IA,A", '"IA, left",A'), None),
    "comma in a name": (cfg("IA,A", "IA, left,A"), "number of commas"),
    "comma in the station": (cfg("North Yard", "North, Yard"), "station name"),
    "lost circuit field": (cfg("A,Line 1,", "A,"), "number of commas"),
    "year 2001": (cfg("1999", "2001", base=CFG_1999), None),
    "year 1997": (cfg("1999", "1997", base=CFG_1999), "read as 1999"),
    "wrong total": (cfg("4,2A", "5,2A"), "total"),
    "empty skew": (cfg("0.5,1,0,", "0.5,1,,"), "skew is empty"),
    "empty ratio": (cfg("600,5", ","), "no transformer ratio"),
    "empty frequency": (cfg("\n50\n", "\n\n"), "no line frequency"),
    "no frequency line": (cfg("\n50\n", "\n"), "no line frequency"),
    "no timemult": (cfg("ASCII\n1\n", "ASCII\n"), "timemult"),
    "no 2013 lines": (cfg("+1,+1\n0,0\n", ""), "time zone is unknown"),
    "fortran exponent": (cfg("0.5,", ".5D+00,"), None),
    "iso dates": ({"cfg": CFG.replace("03/02/2024", "2024-02-03")}, None),
    "empty name": (cfg("Trip", ""), "no name"),
    "repeated name": (cfg("Trip", "IA"), "share a name"),
    "more rows": (cfg("1000,4", "1000,3"), "declares 3 samples"),
    "fewer rows": (cfg("1000,4", "1000,9999999999"), "declares 9999999999 samples"),
    "counts for endsamp": (cfg("1\n1000,4", "2\n1000,2\n1000,2"), "added up"),
    "run of 0x1A": ({"cfg": CFG + "\x1a" * 9, "dat": DAT + "\x1a" * 99}, None),
    "binary run of 0x1A": ({"cfg": BINARY, "dat": binary() + b"\x1a" * 99}, "padding"),
    "binary run of zeros": ({"cfg": BINARY, "dat": binary() + bytes(140)}, "padding"),
    "partial row": (dat("\x1a", "5,4000,1"), "cut short"),
    "partial binary row": ({"cfg": BINARY, "dat": binary() + b"\5\0\0"}, "not a whole row"),
    "stamps only": ({"cfg": STAMPED}, None),
    "stamps that start late": (
        {"cfg": swap(STAMPED, "ASCII", "BINARY"), "dat": stamped([7, 1007, 2007, 3007])},
        "not 0",
    ),
    "stamps that wrap": (
        {
            "cfg": swap(STAMPED, "ASCII", "BINARY"),
            "dat": stamped([2**32 - 1500, 2**32 - 500, 500, 1500]),
        },
        "not 0",
    ),
    "timemult": (
        {"cfg": swap(STAMPED, "ASCII\n1", "BINARY\n250"), "dat": stamped([0, 4, 8, 12])},
        None,
    ),
    "nanosecond stamps": (
        {
            "cfg": swap(STAMPED, "ASCII", "BINARY", ".000000", ".000000000"),
            "dat": stamped(TIMES_NS),
        },
        None,
    ),
    "blank stamps": (dat("1,0,", "1,,", ",1000,", ",,"), "blank or zero"),
    "all-ones stamps": ({"cfg": BINARY, "dat": stamped([2**32 - 1] * 4)}, "blank or zero"),
    "stamps that disagree": (dat("3000", "9000"), "from sample 4 the time stamps disagree"),
    "reals": (dat(",10,", ",1.0E1,", "-200", "-200.00"), None),
}


@pytest.mark.parametrize(("contents", "warning"), SAME_RECORD.values(), ids=SAME_RECORD)
def test_every_form_of_a_record_gives_the_same_values(tmp_path, contents, warning):
    record = comtrade.read(files(tmp_path, **contents))
    assert record.scaled().tolist() == SCALED
    assert record.status.tolist() == STATUS
    assert record.times_ns.tolist() == TIMES_NS
    assert (record.config.start_ns, record.config.trigger_ns) == (START_NS, START_NS + 2_000_000)
    assert warning in "\n".join(record.warnings) if warning else record.warnings == ()


BROKEN = {
    "empty cfg": ({"cfg": ""}, "rec.cfg:1: the CFG ends"),
    "endless": ({"cfg": b"\n" * 2_000_000}, "rec.cfg: too long"),
    "semicolons": ({"cfg": CFG.replace(",", ";")}, "rec.cfg:2: .*separated by commas"),
    "a billion channels": (
        cfg("4,2A", "1000000002,1000000000A"),
        "rec.cfg:2: declares 1000000000 analog",
    ),
    "counts swapped": (cfg("2A,2D", "3A,1D"), "rec.cfg:2: .* but 2 and 2 are listed"),
    "bad factor": (cfg("0.5", "half"), 'rec.cfg:3: a of channel "IA" is not a number'),
    "no factor": (cfg("0.5", ""), "rec.cfg:3: a of"),
    "decimal comma": (cfg("0.5", "0,5"), "rec.cfg:3: .*decimal comma"),
    "decimal comma in 1991": (cfg("0.5", "0,5", base=CFG_1991), "rec.cfg:3: .*decimal comma"),
    "lost number": (cfg("0.5,1,0,", "0.5,0,"), "rec.cfg:3: .*lost field"),
    "bad rate": (cfg("1000,4", "fast,4"), "rec.cfg:9: expected a sample rate"),
    "absurd rate": (cfg("1000,4", "1E-30,4"), "rec.cfg: .*century"),
    "falling endsamp": (cfg("1\n1000,4", "2\n1000,3\n500,2"), "endsamp"),
    "no such date": (cfg("03/02", "31/02"), "rec.cfg:10: the start time"),
    "unknown type": (cfg("ASCII", "DOUBLE"), 'rec.cfg:12: .*not "DOUBLE"'),
    "no dat": ({"dat": None}, "no rec.dat beside it"),
    "empty dat": ({"dat": ""}, "rec.dat: there is not one whole sample"),
    "short row": (dat("20,-200,", "20,"), "rec.dat:2: the row has 5"),
    "word in a row": (dat("300,", "3oo,"), 'rec.dat:3: analog channel 2 is not a number: "3oo"'),
    "split number": (dat("300,", "3 00,"), "rec.dat:3: analog channel 2"),
    "status 2": (dat("300,1", "300,2"), "rec.dat:3: status channel 1"),
    "line in a cff": ({"cff": cff_bytes(dat=swap(DAT, "300,", "x,"))}, "rec.cff:24: analog"),
    "two records in a cff": ({"cff": cff_bytes()[:-1] * 2}, "rec.cff:26"),
    "not a cff": ({"cff": b"\x89PNG" + bytes(range(256))}, "not a CFF"),
    "text called binary": ({"cfg": BINARY}, "the data is text"),
    "binary called text": ({"dat": binary()}, "the data is binary"),
    "wrong width": ({"cfg": BINARY, "dat": binary(code="i")}, "18 bytes.*BINARY32 or FLOAT32"),
    "slipped bytes": (
        {
            "cfg": swap(BINARY, "1000,4", "1000,40"),
            "dat": binary(LONG[:20]) + binary(LONG[20:])[3:],
        },
        "after sample 20",
    ),
    "no time at all": ({"cfg": STAMPED} | dat(",2000,", ",,"), "rec.dat:3: sample 3 has no time"),
    "time runs back": ({"cfg": STAMPED} | dat(",2000,", ",500,"), "rec.dat:3: .*stamped before"),
}


@pytest.mark.parametrize(("contents", "message"), BROKEN.values(), ids=BROKEN)
def test_a_broken_record_is_refused_with_file_line_and_cause(tmp_path, contents, message):
    with pytest.raises(ComtradeError, match=message):
        comtrade.read(files(tmp_path, **contents))


def test_the_standards_binary_example_gives_its_ascii_example(tmp_path):
    analog = "".join(f"{n},A{n},,,V,1,0,0,-2048,2047,1,1,P\n" for n in range(1, 7))
    status = "".join(f"{n},D{n},,,0\n" for n in range(1, 7))
    text = f"S,D,2013\n12,6A,6D\n{analog}{status}50\n1\n1000,1\n{BINARY[BINARY.index('03/02') :]}"
    row = bytes.fromhex("05 00 00 00 9B 02 00 00 08 FD FA 04 48 00 3D 00 74 FF 0A FE 30 00")
    record = comtrade.read(files(tmp_path, text, row))
    assert record.raw.tolist() == [[-760, 1274, 72, 61, -140, -502]]
    assert record.status.tolist() == [[0, 0, 0, 0, 1, 1]]


def test_values_come_on_either_side_of_the_transformer(tmp_path):
    record = comtrade.read(files(tmp_path))
    assert record.primary()[0] == pytest.approx([6 * 600 / 5, -1])
    assert record.secondary()[0] == pytest.approx([6, -1 * 0.1 / 110])
    assert record.primary("IA")[1] == record.primary(0)[1] == 11 * 120
    assert record.states("Trip").tolist() == [0, 0, 1, 1]
    with pytest.raises(KeyError, match="did you mean IA"):
        record.scaled("IA1")


def second_count(count, code):
    return binary([ROWS[0], (2, 1000, count, -200, 0, 1), *ROWS[2:]], code)


@pytest.mark.parametrize(
    "contents",
    [
        dat(",20,", ",,"),
        dat(",20,", ",99999,"),
        dat(",20,", ",NaN,"),
        {"cfg": swap(CFG_1999, ",32767", ",99999")} | dat(",20,", ",99999,"),
        {"cfg": CFG_1991} | dat(",20,", ",999999,"),
        {"cfg": BINARY, "dat": second_count(-(2**15), "h")},
        cfg("ASCII", "BINARY32") | {"dat": second_count(-(2**31), "i")},
        cfg("ASCII", "FLOAT32") | {"dat": second_count(-3.4028234663852886e38, "f")},
        cfg("ASCII", "FLOAT32") | {"dat": second_count(math.nan, "f")},
    ],
)
def test_each_marker_of_a_missing_value_gives_nan(tmp_path, contents):
    record = comtrade.read(files(tmp_path, **contents))
    assert np.argwhere(record.missing).tolist() == [[1, 0]]
    np.testing.assert_array_equal(record.scaled("IA"), [6, math.nan, 16, -19])


def test_99999_is_data_in_a_2013_channel_that_can_reach_it(tmp_path):
    path = files(tmp_path, swap(CFG, ",32767", ",200000"), swap(DAT, ",20,", ",99999,"))
    assert comtrade.read(path).scaled("IA")[1] == 50000.5


def test_each_step_takes_the_rate_of_the_sample_it_ends_on(tmp_path):
    record = comtrade.read(files(tmp_path, swap(CFG, "1\n1000,4", "2\n1000,2\n3,4")))
    assert record.times_ns.tolist() == [0, 1_000_000, 334_333_333, 667_666_667]
    assert record.stamps_ns.tolist() == TIMES_NS


def test_rows_that_are_lost_leave_a_hole_in_time(tmp_path):
    record = comtrade.read(files(tmp_path, dat=swap(DAT, "2,1000,20,-200,0,1\n", "")))
    assert record.times_ns.tolist() == [0, 2_000_000, 3_000_000]
    assert record.config.rates == (Rate(0, 3),)


def test_a_date_that_only_works_month_first_is_read_so_with_a_warning(tmp_path):
    record = comtrade.read(files(tmp_path, CFG.replace("03/02", "02/13")))
    assert record.config.start_ns == START_NS + 10 * 86400 * 10**9
    assert "month/day" in record.warnings[0]


def test_records_with_one_kind_of_channel(tmp_path):
    lines = CFG.splitlines(keepends=True)
    only_status = "".join([lines[0], "2,0A,2D\n", *lines[4:]])
    record = comtrade.read(files(tmp_path, only_status, "1,0,0,1\n2,1000,1,0\n"))
    assert (record.scaled().shape, record.status.tolist()) == ((2, 0), [[0, 1], [1, 0]])
    only_analog = "".join([lines[0], "2,2A,0D\n", *lines[2:4], *lines[6:]])
    record = comtrade.read(files(tmp_path, only_analog, "1,0,2,3\n2,1000,4,5\n3,2000,6,7"))
    assert record.raw.tolist() == [[2, 3], [4, 5]], "the unended 7 may have been 70"


def test_any_file_of_a_record_opens_it_whatever_the_case(tmp_path):
    files(tmp_path, dat=None, DAT=DAT, Hdr="Süd\n", inf="[Acme X]\nabc=1\n")
    (tmp_path / "rec.cfg").rename(tmp_path / "REC.CFG")
    record = comtrade.read(str(tmp_path / "rec.DAT"))
    assert (record.hdr, record.inf, len(record)) == ("Süd\n", "[Acme X]\nabc=1\n", 4)


def test_a_path_that_is_no_record_is_named(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    for name, cause in (
        ("absent.cff", "No such file"),
        (".", "folder"),
        ("notes.txt", "not a COM"),
    ):
        with pytest.raises(ComtradeError, match=cause):
            comtrade.read(tmp_path / name)


def test_a_claim_of_a_billion_samples_allocates_nothing_for_them(tmp_path):
    path = files(tmp_path, swap(BINARY, "1000,4", "1000,1000000000"), binary())
    comtrade.read(path)
    tracemalloc.start()
    assert len(comtrade.read(path)) == 4
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000


@pytest.mark.parametrize(
    ("name", "size"), [("rec.dat", 2**31), ("rec.cfg", limits.MAX_TEXT_BYTES + 1)]
)
def test_a_file_past_the_limit_is_refused_unread(tmp_path, name, size):
    path = files(tmp_path, BINARY, binary())
    with (tmp_path / name).open("r+b") as file:
        file.truncate(size)
    with pytest.raises(ComtradeError, match=f"{name}: .*limit"):
        comtrade.read(path)


def test_importing_the_library_loads_nothing_optional():
    code = "import sys; from recorder.comtrade import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"soxr", "rich", "charset_normalizer", "typer"} & set(loaded)
