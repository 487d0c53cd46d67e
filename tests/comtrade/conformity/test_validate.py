import math
import re

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade.conformity.rules import RULES
from recorder.comtrade.container import cff
from tests.comtrade.samples import (
    BINARY,
    CFG,
    CFG_1991,
    CFG_1999,
    DAT,
    INF,
    ROWS,
    STAMPED,
    binary,
    cff_bytes,
    cfg,
    dat,
    encoded,
    files,
    swap,
)
from tests.needs import ROOT

BINARY_CFF = cff_bytes(BINARY, binary())
ANALOG_INF = """\
[Public Analog_Channel_#1]
Channel_ID=IA
Phase_ID=A
Monitored_Component=Line 1
Channel_Units=A
Channel_Multiplier=0.5
Channel_Offset=1
Channel_Skew=0
Range_Minimum_Limit_Value=-32767
Range_Maximum_Limit_Value=32767
Channel_Ratio_Primary=600
Channel_Ratio_Secondary=5
Data_Primary_Secondary=S
"""


def inf(*pairs):
    return {"inf": swap(INF, *pairs)}


def single(*pairs, base=BINARY_CFF):
    return {"cff": swap(base, *pairs)}


def voltage(*pairs, peak=8981, hz=50):
    """Return 110 kV between phases, unless `peak` or the CFG says otherwise."""
    counts = np.rint(peak * np.sin(2 * np.pi * hz * np.arange(200) / 1000)).astype(int)
    rows = [(n + 1, 1000 * n, 0, count, 0, 1) for n, count in enumerate(counts)]
    return {"cfg": swap(BINARY, "1000,4", "1000,200", *pairs), "dat": binary(rows)}


def statuses(word):
    return binary([(*row[:4], word, 0) for row in ROWS])


CONFORMING = {
    "2013": {},
    "1999": {"cfg": CFG_1999} | dat(",20,", ",99999,"),
    "1999 with its optional fields empty": cfg("IA", "", "0.5,1,0", "0.5,1,", base=CFG_1999),
    "1991": {"cfg": CFG_1991},
    "binary": {"cfg": BINARY, "dat": binary()},
    "cff": {"cff": cff_bytes(inf=INF, hdr="Süd\n")},
    "binary cff": {"cff": BINARY_CFF},
    "padded cff": {
        "cff": swap(
            cff_bytes(BINARY, binary(), "[Recorder Record]\n; a note\nabc=1\n", "x" + "\n" * 40000),
            b": 56",
            b": 056",
        )
    },
    "inf and hdr": {"inf": INF, "hdr": "Anything, in any form"},
    "null fields and reals": dat(",20,", ",,", ",30,", ",3.05E1,", ",1000,", ",,"),
    "long factors": cfg("0.5", "0.500000000000000000000000000000"),
    "leading spaces": cfg(",0.5", ", 0.5") | dat(",10,", ",   10,"),
    "several rates": cfg("1\n1000,4", "2\n1000,2\n1000,4"),
    "stamps only": {"cfg": STAMPED},
    "names": cfg("IA", "bay 1.Iš: left"),
    "a repeated second 59": cfg(
        "10:20:30.0000", "23:59:59.9000", "10:20:30.002", "23:59:59.002", "+1\n0,0", "+1\n0,1"
    ),
    "a healthy voltage": voltage(),
}

# A rule, the section and line where it is broken, and files that break nothing else.
BREACHES = [
    ("file-unreadable", "CFF", 1, {"cff": "hello"}),
    ("file-extension", "CFF", None, {"cfg": BINARY_CFF, "dat": None}),
    ("file-missing", "CFG", None, {"dat": None}),
    ("text-encoding", "CFG", 5, {"cfg": encoded(CFG).replace(b"Trip", b"Ausl\xf6sung")}),
    ("text-encoding", "HDR", 1, {"hdr": "Notes".encode("utf-16")}),
    ("text-encoding", "INF", 1, {"inf": b"[Acme S\xfcd]\r\n"}),
    ("text-not-ascii", "CFG", 1, cfg("North", "Süd", base=CFG_1999)),
    ("text-byte-order-mark", "CFG", 1, {"cfg": "\ufeff" + CFG}),
    ("text-control-character", "HDR", 2, {"hdr": "a\nb\x07\n"}),
    ("text-end-marker", "CFG", 16, {"cfg": CFG + "\x1a"}),
    ("text-end-marker", "DAT", None, {"cfg": BINARY, "dat": binary() + b"\x1a"}),
    ("line-end", "CFG", 1, {"cfg": CFG.encode()}),
    ("line-end", "CFG", 15, {"cfg": CFG[:-1]}),
    ("line-end", "DAT", 2, {"dat": swap(encoded(DAT), b"\r\n3", b"\n3")}),
    ("line-end", "DAT", 4, dat("\n\x1a", "\x1a")),
    ("line-end", "INF", 1, {"inf": b"[Acme X]\n"}),
    ("line-end", "CFF", 17, single(b"INF ---\r", b"INF ---")),
    ("cfg-line-missing", "CFG", 14, cfg("+1\n0,0\n", "+1\n")),
    ("cfg-line-missing", "CFG", 12, cfg("ASCII\n1\n", "ASCII\n")),
    ("cfg-line-missing", "CFG", 6, cfg("\n50\n", "\n")),
    ("cfg-line-extra", "CFG", 5, cfg("1,Trip", "\n1,Trip")),
    ("cfg-line-extra", "CFG", 16, {"cfg": CFG + "more\n"}),
    ("cfg-line-extra", "CFG", 14, {"cfg": CFG_1999 + "0,0\n"}),
    ("cfg-field-count", "CFG", 3, cfg("IA", "I,A")),
    ("cfg-field-count", "CFG", 5, cfg("Trip,,,0", "Trip,0")),
    ("cfg-field-count", "CFG", 5, cfg("Trip,0", "Trip,,,0", base=CFG_1991)),
    ("cfg-padding", "CFG", 3, cfg("IA", "IA  ")),
    ("cfg-station", "CFG", 1, cfg("North Yard", "x" * 65)),
    ("cfg-device", "CFG", 1, cfg("REC1", "x" * 65)),
    ("cfg-unnamed", "CFG", 1, cfg("REC1", "")),
    ("cfg-revision", "CFG", 1, cfg("1999", "1997", base=CFG_1999)),
    ("cfg-revision", "CFG", 1, cfg("2013", "new")),
    ("cfg-revision-iec", "CFG", 1, cfg("1999", "2001", base=CFG_1999)),
    ("cfg-revision-missing", "CFG", 1, cfg(",2013", "")),
    ("cfg-channel-total", "CFG", 2, cfg("4,2A", "5,2A")),
    ("cfg-channel-count", "CFG", 2, cfg("4,2A", "5,3A")),
    ("cfg-channel-count", "CFG", 2, cfg("2A", "2")),
    ("cfg-channel-count", "CFG", 2, cfg("2,Closed,,,1\n", "")),
    ("cfg-channel-index", "CFG", 4, cfg("2,VA", "3,VA")),
    ("cfg-channel-index", "CFG", 5, cfg("1,Trip", "3,Trip", "2,Closed", "4,Closed")),
    ("cfg-channel-name", "CFG", 3, cfg("IA", "")),
    ("cfg-channel-name", "CFG", 5, cfg("Trip", "x" * 129)),
    ("cfg-channel-name", "CFG", 5, cfg("Trip", "x" * 65, base=CFG_1999)),
    ("cfg-channel-name-repeated", "CFG", 6, cfg("Closed", "Trip")),
    ("cfg-phase", "CFG", 3, cfg("IA,A", "IA,ABC")),
    ("cfg-phase-label", "CFG", 3, cfg("IA,A", "IA,B")),
    ("cfg-circuit", "CFG", 3, cfg("Line 1", "x" * 65)),
    ("cfg-unit", "CFG", 4, cfg("kV", "")),
    ("cfg-unit", "CFG", 4, cfg("kV", "10kV")),
    ("cfg-unit-unknown", "CFG", 4, cfg("kV", "kilovolt")),
    ("cfg-multiplier", "CFG", 3, cfg("0.5", ".5")),
    ("cfg-multiplier", "CFG", 3, cfg("0.5", "0." + "5" * 31)),
    ("cfg-multiplier-zero", "CFG", 3, cfg("0.5", "0")),
    ("cfg-offset", "CFG", 3, cfg("0.5,1", "0.5,1E")),
    ("cfg-skew", "CFG", 3, cfg("0.5,1,0", "0.5,1,")),
    ("cfg-range", "CFG", 3, cfg("-32767,32767", "32767,-32767")),
    ("cfg-range", "CFG", 3, cfg("-32767", "-4E38")),
    ("cfg-range", "CFG", 3, cfg("-32767", "-32767.5", base=CFG_1999)),
    ("cfg-ratio", "CFG", 3, cfg("600,5", "600,")),
    ("cfg-ratio", "CFG", 3, cfg("600,5", "0,5")),
    ("cfg-primary-secondary", "CFG", 3, cfg("5,S", "5,X")),
    ("cfg-normal-state", "CFG", 5, cfg("Trip,,,0", "Trip,,,")),
    ("cfg-normal-state", "CFG", 5, cfg("Trip,,,0", "Trip,,,2")),
    ("cfg-frequency", "CFG", 7, cfg("\n50\n", "\nfifty\n")),
    ("cfg-frequency-unset", "CFG", 7, cfg("\n50\n", "\n\n")),
    ("cfg-nrates", "CFG", 8, cfg("\n1\n1000", "\n2\n1000")),
    ("cfg-rate", "CFG", 9, cfg("\n1\n1000", "\n0\n1000")),
    ("cfg-rate", "CFG", 9, cfg("1000,4", "-1000,4")),
    ("cfg-endsamp", "CFG", 9, cfg("1000,4", "1000,0")),
    ("cfg-endsamp", "CFG", 10, cfg("1\n1000,4", "2\n1000,4\n500,4")),
    ("cfg-date", "CFG", 10, cfg("03/02/2024", "03/02/24")),
    ("cfg-date", "CFG", 10, cfg("03/02", "30/02")),
    ("cfg-date", "CFG", 10, cfg("02/03/24", "02/03/2024", base=CFG_1991)),
    ("cfg-date-order", "CFG", 10, cfg("03/02", "03/13", "03/02", "04/04")),
    ("cfg-time", "CFG", 11, cfg("30.002000", "30.002")),
    ("cfg-time", "CFG", 11, cfg("30.002000", "60.002000")),
    ("cfg-time", "CFG", 11, cfg("30.002000", "30.002000000", base=CFG_1999)),
    ("cfg-time-unset", "CFG", 11, cfg("03/02/2024,10:20:30.002000", ",")),
    ("cfg-trigger-before-start", "CFG", 11, cfg("30.002", "29.902")),
    ("cfg-file-type", "CFG", 12, cfg("ASCII", "TEXT")),
    (
        "cfg-file-type-revision",
        "CFG",
        12,
        cfg("ASCII", "FLOAT32", base=CFG_1999) | {"dat": binary(code="f")},
    ),
    ("cfg-timemult", "CFG", 13, cfg("ASCII\n1", "ASCII\n0")),
    ("cfg-time-code", "CFG", 14, cfg("+1,+1", "CET,+1")),
    ("cfg-time-quality", "CFG", 15, cfg("+1\n0,0", "+1\nG,0")),
    ("cfg-leap-second", "CFG", 15, cfg("+1\n0,0", "+1\n0,4")),
    ("dat-sample-count", "DAT", 4, cfg("1000,4", "1000,9999999999")),
    ("dat-field-count", "DAT", 2, dat("20,-200", "20")),
    ("dat-field-count", "DAT", 4, dat(",1,0\n", ",1\n")),
    ("dat-blank-line", "DAT", 3, dat("3,2000", "\n3,2000")),
    ("dat-sample-number", "DAT", 3, dat("3,2000", "7,2000")),
    ("dat-sample-number", "DAT", 3, dat("3,2000", "x,2000")),
    (
        "dat-sample-number",
        "DAT",
        None,
        {"cfg": BINARY, "dat": binary([(n - 1, *rest) for n, *rest in ROWS])},
    ),
    ("dat-timestamp", "DAT", 2, dat(",1000,", ",1000.0,")),
    ("dat-timestamp", "DAT", 2, {"cfg": STAMPED} | dat(",1000,", ",,")),
    ("dat-timestamp-order", "DAT", 3, dat(",2000,", ",500,")),
    ("dat-timestamp-start", "DAT", 1, {"cfg": STAMPED} | dat("1,0,", "1,5,")),
    ("dat-timestamp-rate", "DAT", 4, dat(",3000,", ",3100,")),
    ("dat-value", "DAT", 2, dat(",20,", ",2o,")),
    ("dat-value", "DAT", 2, dat(",20,", ",20.00000000000,")),
    ("dat-real-value", "DAT", 2, {"cfg": CFG_1999} | dat(",20,", ",20.5,")),
    ("dat-value-limit", "DAT", 2, {"cfg": CFG_1999} | dat(",20,", ",100000,")),
    ("dat-missing-value", "DAT", 2, {"cfg": CFG_1999} | dat(",20,", ",,")),
    ("dat-missing-value", "DAT", 2, dat(",20,", ",99999,")),
    ("dat-missing-value", "DAT", 2, dat(",20,", ", ,")),
    (
        "dat-missing-value",
        "DAT",
        None,
        cfg("ASCII", "FLOAT32") | {"dat": binary([(1, 0, math.nan, 0, 0, 1), *ROWS[1:]], "f")},
    ),
    ("dat-range", "DAT", 4, cfg("-32767", "-39")),
    ("dat-status", "DAT", 3, dat("300,1", "300,2")),
    ("dat-status", "DAT", 3, dat("300,1", "300,")),
    ("dat-end-of-file", "DAT", 4, dat("\x1a", "")),
    ("dat-end-of-file", "DAT", 4, dat("\x1a", "\x1a\x1a")),
    ("dat-row-size", "DAT", None, {"cfg": BINARY, "dat": binary() + b"\5\0"}),
    ("dat-row-size", "DAT", None, {"cfg": BINARY, "dat": binary(code="i")}),
    (
        "dat-separator",
        "DAT",
        None,
        {"cfg": BINARY, "dat": b"".join(binary([row]) + b"\r\n" for row in ROWS)},
    ),
    ("dat-status-padding", "DAT", None, {"cfg": BINARY, "dat": statuses(0x4000)}),
    ("dat-status-order", "DAT", None, {"cfg": BINARY, "dat": statuses(0b01)}),
    ("signal-frequency", "CFG", 7, voltage(hz=60)),
    ("signal-primary-secondary", "CFG", 4, voltage("0.1,P", "0.1,S")),
    ("signal-primary-secondary", "CFG", 4, voltage("kV", "V", "110,0.1", "110000,100")),
    ("signal-rms-scale", "CFG", 4, voltage(peak=6351)),
    ("signal-rms-scale", "CFG", 4, voltage("kV", "kV RMS")),
    ("inf-size", "INF", 1, {"inf": INF + "abc=1\n" * 11000}),
    ("inf-leading-space", "INF", 49, inf("Ch1", " Ch1")),
    ("inf-end-of-file", "INF", 50, {"inf": INF + "\x1a"}),
    ("inf-outside-section", "INF", 1, {"inf": "abc=1\n" + INF}),
    ("inf-section-repeated", "INF", 51, {"inf": INF + "\n[Acme Settings]\n"}),
    *(
        ("inf-heading", "INF", 47, inf("[Acme Settings]", heading))
        for heading in (
            "[12 X]",
            "[Acme]",
            "[ Acme X]",
            "[Acme  X]",
            "{Acme X}",
            "[Acme X",
            "[Acme X] a=1",
            "[Data Public]",
        )
    ),
    ("inf-heading-spacing", "INF", 46, inf("\n[Acme", "[Acme")),
    *(
        ("inf-entry", "INF", 49, inf("Ch1=", start))
        for start in ("Ch 1=", "C1=", "C" * 33 + "=", "Ch1")
    ),
    ("inf-commented-heading", "INF", 49, inf("[Acme", ";[Acme")),
    ("inf-value-space", "INF", 49, inf("Ch1=", "Ch1= ")),
    ("inf-public-unknown", "INF", 47, inf("[Acme", "[Public")),
    ("inf-public-entries", "INF", 1, inf("max_current=16\n", "")),
    (
        "inf-public-entries",
        "INF",
        11,
        inf("max_value=16\nmin_value=-19", "min_value=-19\nmax_value=16"),
    ),
    ("inf-public-entries", "INF", 19, inf("End_Sample_Rate_#1=4\n", "")),
    ("inf-public-value", "INF", 4, inf("12.5", "far")),
    ("inf-public-value", "INF", 5, inf("max_current=16", "max_current=high")),
    ("inf-public-value", "INF", 12, inf("Channel_number=1", "Channel_number=0")),
    ("inf-public-value", "INF", 17, inf("Text_#1", "Text_#100")),
    ("inf-public-value", "INF", 30, inf("03/02/2024", "03/02/24")),
    ("inf-public-value", "INF", 39, inf("Normal_State=0", "Normal_State=2")),
    ("inf-public-vocabulary", "INF", 3, inf("=Fault", "=Storm")),
    ("inf-public-vocabulary", "INF", 4, inf("kilometers", "leagues")),
    ("inf-event-count", "INF", 9, inf("EventNoteCount=1", "EventNoteCount=2")),
    ("inf-channel-sections", "INF", 1, {"inf": ANALOG_INF}),
    ("inf-differs-from-cfg", "INF", 20, inf("North Yard", "South Yard")),
    ("cff-separator", "CFF", 17, single(b"INF ---", b"INF  ---")),
    ("cff-separator", "CFF", 21, single(b"BINARY: 56", b"BINARY")),
    ("cff-sections", "CFF", 18, single(b"--- file type: INF ---\r\n", b"")),
    ("cff-sections", "CFF", 17, single(b"HDR", b"XXX", b"INF", b"HDR", b"XXX", b"INF")),
    ("cff-sections", "CFF", 1, {"cff": b"\r\n" + BINARY_CFF}),
    ("cff-empty-section", "CFF", 17, {"cff": cff_bytes(inf="")}),
    ("cff-data-type", "CFF", 21, single(b"BINARY: 56", b"ASCII")),
    ("cff-byte-count", "CFF", 21, single(b": 56", b": 42")),
    ("cff-byte-count", "CFF", 21, single(b": 56", b": 70")),
    ("cff-end-of-file", "CFF", None, {"cff": BINARY_CFF[:-1]}),
    ("cff-end-of-file", "CFF", None, {"cff": cff_bytes()[:-1]}),
    ("cff-revision", "CFF", 2, {"cff": cff_bytes(CFG_1999)}),
    ("cfg-unit", "CFG", 5, single(b"kV", b"")),
    ("dat-status", "DAT", 24, {"cff": cff_bytes(dat=swap(DAT, "300,1", "300,2"))}),
]


@pytest.mark.parametrize("contents", CONFORMING.values(), ids=CONFORMING)
def test_a_conforming_record_has_no_finding(tmp_path, contents):
    assert comtrade.validate(files(tmp_path, **contents)) == []


@pytest.mark.parametrize(
    ("rule", "section", "line", "contents"), BREACHES, ids=[b[0] for b in BREACHES]
)
def test_a_file_that_breaks_one_rule_has_that_one_finding(tmp_path, rule, section, line, contents):
    findings = comtrade.validate(files(tmp_path, **contents))
    assert [(f.rule, f.section, f.line) for f in findings] == [(rule, section, line)]


def test_a_closed_contact_in_the_first_sample_is_no_sign_of_reversed_bits(tmp_path):
    channels = "".join(f"{n},D{n},,,0\n" for n in (1, 2))
    text = f"S,D,2013\n2,0A,2D\n{channels}50\n1\n1000,1\n{BINARY[BINARY.index('03/02') :]}"
    row = bytes([1, 0, 0, 0, 0, 0, 0, 0, 1, 0])
    assert comtrade.validate(files(tmp_path, cfg=text, dat=row)) == []


def test_every_rule_is_tested_and_in_the_manual():
    assert {breach[0] for breach in BREACHES} == set(RULES)
    manual = (ROOT / "docs" / "validate.md").read_text()
    listed = re.findall(r"^\| `([a-z-]+)` \| (error|warning) \| ([^|]+) \|", manual, re.MULTILINE)
    assert {rule: (severity, clause) for rule, severity, clause in listed} == RULES


def test_faults_in_every_file_are_found_in_one_run(tmp_path):
    contents = cfg("0.5", "half", "kV", "", "03/02", "30/02") | inf("Ch1", "C")
    contents |= dat(",20,", ",x,", "400", "40000", "\x1a", "")
    assert {finding.rule for finding in comtrade.validate(files(tmp_path, **contents))} == {
        *("cfg-multiplier", "cfg-unit", "cfg-date", "inf-entry", "inf-differs-from-cfg"),
        *("dat-value", "dat-range", "dat-end-of-file"),
    }


def test_a_fault_in_every_row_is_counted_and_not_listed_in_full(tmp_path):
    rows = "".join(f"{n + 1},{n * 1000},1,1,0,2\n" for n in range(500))
    findings = comtrade.validate(files(tmp_path, swap(CFG, "1000,4", "1000,500"), rows + "\x1a"))
    assert len(findings) == 21
    assert findings[-1].message.startswith("480 more")


def test_a_bad_last_field_among_many_channels_is_found(tmp_path):
    analog = "".join(f"{n},A{n},,,V,1,0,0,-9,9,1,1,P\n" for n in range(1, 101))
    text = f"S,D,2013\n100,100A,0D\n{analog}50\n1\n1000,1\n{CFG[CFG.index('03/02') :]}"
    [finding] = comtrade.validate(files(tmp_path, text, "1,0" + ",01" * 99 + ",x\n\x1a"))
    assert finding.rule == "dat-value"


@pytest.mark.parametrize("size", [1000, 1001])
@pytest.mark.parametrize("hdr", [b"", b"Notes\r\n"])
def test_a_head_padded_to_any_size_conforms(tmp_path, size, hdr):
    head = cff.format_head(encoded(BINARY), b"", hdr, 56, size)
    assert len(head) == size
    assert comtrade.validate(files(tmp_path, cff=head + binary() + b"\x1a")) == []
