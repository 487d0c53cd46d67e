"""One signal in the layouts of instruments and simulators, and the options that settle a doubt."""

import contextlib
import random
from dataclasses import replace

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import AnalogChannel, ComtradeError, Rate, StatusChannel
from recorder.comtrade.csv.options import TableOptions
from recorder.comtrade.csv.read import read_csv
from recorder.comtrade.csv.write import write_csv
from recorder.comtrade.si_units import plain_unit
from tests.comtrade.command import run
from tests.comtrade.samples import waves

COUNT = 30
U = np.round(3 * np.sin(np.arange(COUNT) / 2 + 0.3), 3)
W = np.round(2 * np.cos(np.arange(COUNT) / 2 + 0.3), 3)


def body(form, beside=()):
    """Return rows at 10 kHz from -1 ms on. `beside` are the settings for the first of them."""
    rows = []
    for n in range(COUNT):
        t, side = (n - 10) / 1e4, beside[n] if n < len(beside) else ",,"
        rows.append(form.format(n=n, t=t, ms=round(t * 1e3, 6), u=U[n], w=W[n], side=side) + "\n")
    return "".join(rows)


SIDE = [
    "Record Length,30,Points",
    "Sample Interval,1e-4,s",
    ",,",
    "Source,CH1,",
    "Vertical Units,V,",
]
ATP = (
    "Marker card.   |BEGIN NEW DATA CASE\n  1.5  2.5\n  3.5  4.5\n"
    "  First  1     output variables are electric-network voltage differences;\n"
    "  Next   1     output variables are branch currents;\n"
    "   Step      Time      BUSA\n \n\n"
    "                       BUSA\n                       LOADA\n"
    ' ***      Switch  "BUSA"  to  "LOADA"  closed after  0.0 sec.\n'
    + body("{n:7} {t:9} {u:10}\n{w:29}")
    + f"% % %  Final time step\n     29    0.0019 {U[-1]:10}\n{W[-1]:29}\n"
    + "Extrema of output variables follow.\n   3.0   2.0\n"
)
TWO = "CH1 V|CH2 A"
LAYOUTS = {
    "Rigol": ("X,CH1,CH2,Start,Increment,\nSequence,V,A,-1e-3,1e-4,\n" + body("{n},{u},{w},"), TWO),
    "Rigol, with remarks": (
        "X,CH1,Start,Increment,Note\nSequence,V,-1e-3,1e-4,\n" + body("{n},{u},,,ok"),
        "CH1 V",
    ),
    "Tektronix, beside and under a title": ("Bay 1\n" + body("{side},{t},{u},", SIDE), "CH1 V"),
    "a dash for each unit": ("t,U,W\n,-,-\n" + body("{t},{u},{w}"), "U |W "),
    "Rigol, no counter": ("CH1V,CH2A,t0 = -1e-3s, tInc = 1e-4,\n" + body("{u},{w},,"), TWO),
    "Rigol, old": (",CH1,CH2\nSecond,V,A\n" + body("{t},{u},{w}, "), TWO),
    "Tektronix, beside": (body("{side},{t},{u},", SIDE), "CH1 V"),
    "Tektronix, twice beside": (
        body("{side},{t},{u},,{side},{t},{w}", SIDE),
        "CH1 V|CH1 V",
    ),
    "Tektronix, above": (
        "Model,X\nVertical Units,V,A\nVertical Offset,0,0\nVertical Scale,1,0.5\nTIME,CH1,CH2\n"
        + body("{t},{u},{w}"),
        TWO,
    ),
    "Tektronix, in blocks": (
        "Vertical Units,V,,Vertical Units,A\nTIME,CH1,,TIME,CH2\n" + body("{t},{u},,{t},{w}"),
        TWO,
    ),
    "Siglent": (
        "Vertical Units,CH1:V CH2:A\nSource,CH1,CH2\nSecond,Value,Value\n" + body("{t},{u},{w}"),
        TWO,
    ),
    "Siglent, beside": (
        "Record Length,30,,Source,CH1,CH2\nSample Interval,1e-4,,Second,V,A\n"
        + body("{side},{t},{u},{w}", ["Vertical Scale,CH1:1.00,", "Model Number,X,"]),
        TWO,
    ),
    "Keysight": ("XInc:,1E-4\nXOrg:,-1E-3\nYUnits:,V\nData:,\n" + body(",{u}"), "column 2 V"),
    "Rohde & Schwarz": ("in s,CH1 in V,CH2 in A\n" + body("{t},{u},{w}"), TWO),
    "LeCroy": (
        "LECROY,1,Waveform\nSegments,1,SegmentSize,30\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,01-Mar-2026 12:00:00,0\nTime,Ampl\n" + body("{t},{u}"),
        "Ampl ",
    ),
    "Yokogawa": (
        '"TraceName","CH1 ","CH2 "\n"BlockSize",30,30\n"VUnit","V","A"\n"HResolution",1E-4,1E-4\n'
        '"HOffset",-1E-3,-1E-3\n"HUnit","s","s"\n"Time","12:00:00.5","12:00:00.5"\n'
        + body(",{u},{w}"),
        TWO,
    ),
    "Hantek": ("#timebase=2000(ns)\n,#voltbase=1(uV)\n#size=30\n" + body("{t},{u}"), "column 2 "),
    "Owon": (
        "Channel\t :,CH1\nTime interval\t :,100.0uS\n\nindex,CH1(mV)\n" + body("{n},{u}"),
        "CH1 mV",
    ),
    "PicoScope": ("Time\tCH1\tCH2\n(ms)\t(V)\t(A)\n\n" + body("{ms}\t{u}\t{w}"), TWO),
    "MATLAB": ("Time,Ua,Ia\n" + body("{t} sec,{u},{w}"), "Ua |Ia "),
    "LTspice": (
        "time\tV(out)\tI(R1)\nStep Information: R=1 (Run: 1/1)\n" + body("{t}\t{u}\t{w}"),
        "V(out) V|I(R1) A",
    ),
    "ngspice": ("Index   time   v(1)\n--------\n" + body("{n}\t{t}\t{u}\t"), "v(1) V"),
    "ATP": (ATP, "BUSA V|BUSA-LOADA A"),
    "spaces": ("Step  Time (s)  CH1 (V)  CH2 (A)\n" + body("{n} {t} {u} {w}") + "End\n", TWO),
    "one column": ("# Sample rate: 10 kHz\nUa/kV\n" + body("{u}"), "Ua kV"),
}


def convert(tmp_path, text, *options, name="in.txt"):
    (tmp_path / name).write_text(text, "utf-8")
    status, _, err = run("convert", tmp_path / name, tmp_path / "out.cff", "--force", *options)
    return (comtrade.read(tmp_path / "out.cff") if status == 0 else None), err


def read(tmp_path, text, decimal=None):
    (tmp_path / "in.csv").write_text(text, "utf-8")
    return read_csv(tmp_path / "in.csv", options=TableOptions(decimal=decimal))


def described(record):
    return "|".join(f"{channel.name} {channel.unit}" for channel in record.config.analog)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_signal_with_its_names_and_units(tmp_path, layout):
    text, channels = LAYOUTS[layout]
    for saved in (text, text.replace(",", ";").replace(".", ",")):
        # By itself, "0,887" may be two columns.
        record = read(tmp_path, saved, "," if layout == "one column" and saved != text else None)
        assert described(record) == channels
        assert record.config.rates == (Rate(10_000, COUNT),)
        assert record.config.start_ns == (0 if layout in ("Owon", "one column") else -1_000_000)
        np.testing.assert_array_equal(record.scaled().T, [U, W][: len(record.config.analog)])


@pytest.mark.parametrize(
    ("text", "option", "value"),
    [
        ("index,U\n" + body("{n},{u}"), "--interval", "100us"),
        (body("{n},{u}"), "--interval", "10kHz"),
        (body("{u},{w}"), "--interval", "0.1ms"),
        (body("{u}"), "--interval", "1e-4s"),
        ("dt,1e-4,2e-4\nU,W\n" + body("{u},{w}"), "--interval", "100us"),
        (body("{n},{t},{u}"), "--time-column", "2"),
        ("U,when\n" + body("{u},{t}"), "--time-column", "when"),
        ("Sample Interval,1e-4\nTime,U\n" + body("{ms},{u}"), "--time-unit", "ms"),
        ("dt;100us\nU;W\n" + f"{U[1]};1.500\n".replace(".", ",") * COUNT, "--decimal", "comma"),
        ("Date,Time,U\n" + body("01/02/2026,10:00:00.{n:04},{u}"), "--date-order", "dmy"),
    ],
    ids=lambda each: each[:14],
)
def test_a_doubt_is_refused_and_the_option_it_names_settles_it(tmp_path, text, option, value):
    record, err = convert(tmp_path, text)
    assert record is None
    assert option in err
    record, err = convert(tmp_path, text, option, value)
    assert record.config.rates == (Rate(10_000, COUNT),), err
    assert record.scaled(0)[1] == pytest.approx(U[1], abs=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "time\tU\n" + body("{t}\t{u}") + "Step Information: 2\n" + body("{t}\t{u}"),
            "another run",
        ),
        ("TIME,CH1,TIME,CH2\n" + body("{t},{u},{ms},{w}"), "different times"),
        ("dt=1ms\n" + body("{u}") + "\n# CH2\n" + body("{w}"), "may be a sample or not"),
        ("dt=1ms\n" + body("{u}").replace(".", ","), "one number or two"),
        (ATP + ATP, "second table"),
        (ATP.replace(f"{W[3]:29}\n", ""), "has 1 value"),
        ("0,1," * 10_001 + "\n", "20,000"),
    ],
    ids=range(7),
)
def test_what_is_not_one_whole_table_is_refused(tmp_path, text, message):
    with pytest.raises(ComtradeError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("mark", ["∞", "-∞", "-Infinity", "+OVER", "9.9E+37", "*****"])
def test_a_value_out_of_range_is_missing_and_counted(tmp_path, mark):
    record = read(tmp_path, f"Time,A\n(ms),(V)\n0,{mark}\n1,{mark}\n2,0.5-100\n3,2\n")
    np.testing.assert_array_equal(record.scaled(0), [np.nan, np.nan, 0.5e-100, 2])
    assert any('2 value(s) of "A" are out of range' in each for each in record.warnings)


def test_uneven_times_outrank_a_stated_rate(tmp_path):
    record = read(tmp_path, "Sample rate,1000\nx,U\n0,1\n0.001,2\n0.002,3\n0.01,4\n")
    assert (described(record), record.times_ns[-1]) == ("U ", 10_000_000)


@pytest.mark.parametrize(("unit", "factor"), [("U/V", 1), ("U/kV", 1e3)])
def test_a_unit_with_a_slash_survives_a_table(tmp_path, unit, factor):
    write_csv(waves([[2], [3]], 4, analog=(AnalogChannel("Ua", unit),)), tmp_path / "out.csv")
    [channel] = read_csv(tmp_path / "out.csv").config.analog
    assert (channel.name, plain_unit(channel.unit)) == ("Ua", ("V", factor))


def test_a_unit_for_both_sides_of_a_transformer_is_not_guessed_at(tmp_path):
    record = read(tmp_path, "t,Ua (В/кВ)\n" + body("{t},{u}"))
    assert described(record) == "Ua "
    assert any("which unit" in each for each in record.warnings)


def test_a_listing_gives_phases_and_tells_a_power_from_a_voltage(tmp_path):
    text = (
        "  First  4  output variables are voltage differences\n"
        "  Next   1  output variables are branch currents\n"
        "Branch power consumption is treated like a branch voltage (1  variables);\n"
        "   Step      Time      ARC        BUSA       BUSB       BUSC       ARC\n"
        "                       TERRA                                       TERRA\n"
    )
    record = read(tmp_path, text + body("{n:7} {t:9}" + " {u:10}" * 5))
    assert described(record) == "ARC W|BUSA V|BUSB V|BUSC V|ARC J"
    assert [channel.phase for channel in record.config.analog] == ["", "A", "B", "C", ""]


def test_a_column_at_rest_is_known_by_its_name_or_its_digits(tmp_path):
    text = "t,IA,IN,3U0,Spare,Trip,Input\n" + body("{t},{u},0,0.0,0.000,0.0,0")
    config = read(tmp_path, text).config
    assert [channel.name for channel in config.analog] == ["IA", "IN", "3U0", "Spare"]
    assert [channel.name for channel in config.status] == ["Trip", "Input"]


def test_our_own_table_keeps_the_kind_of_each_channel(tmp_path):
    analog = (AnalogChannel("Spare", "-"), AnalogChannel("Trip level", "-"))
    record = waves([[0, 0], [0, 1]], 4, [[0], [0]], analog=analog)
    record = replace(record, config=replace(record.config, status=(StatusChannel("IN"),)))
    write_csv(record, tmp_path / "out.csv")
    back = read_csv(tmp_path / "out.csv").config
    assert ([c.name for c in back.analog], back.status[0].name) == (["Spare", "Trip level"], "IN")


def test_a_pscad_run_is_read_whole_or_a_file_at_a_time(tmp_path):
    inf = "".join(f'PGB({n}) Output Desc="V{n}" Group="Main" Units="kV"\n' for n in range(1, 12))
    (tmp_path / "run.inf").write_text(inf)
    (tmp_path / "run_01.out").write_text("A title\n" + body(" {t}" + "  {u}" * 10))
    record, err = convert(tmp_path, "A title\n" + body(" {t}  {w}"), name="run_02.out")
    assert described(record) == "V11 kV"
    assert "convert run.inf" in err
    record, _ = convert(tmp_path, inf, name="run.inf")
    np.testing.assert_allclose(record.scaled().T, [U] * 10 + [W], atol=1e-4)
    assert "same run" in convert(tmp_path, body(" {t} {u} {w}"), name="run_02.out")[1]


def test_a_table_is_told_from_comtrade_data_by_its_content(tmp_path):
    assert len(convert(tmp_path, body("{t} {u}"), name="in.dat")[0]) == COUNT
    assert "no in.cfg beside it" in convert(tmp_path, body("{n},{n}00,5"), name="in.dat")[1]
    assert "for a table" in convert(tmp_path, "words", "--interval", "1ms")[1]


def mangled(text, chance):
    pieces = ["", ",", "\n", '"', " ", "\t", ";", "-", "1e308", "9" * 30, "∞", "Time", "\0", "dt=0"]
    for _ in range(chance.randint(1, 5)):
        at = chance.randrange(min(len(text), chance.choice([150, 5000])) + 1)
        text = text[:at] + chance.choice(pieces) + text[at + chance.choice([0, 1, 5, 40, 5000]) :]
    return text


@pytest.mark.filterwarnings("error")
def test_a_mangled_table_is_read_or_refused(tmp_path):
    chance, lengths = random.Random(1), []
    for text, _ in [*LAYOUTS.values()] * 8:
        with contextlib.suppress(ComtradeError):
            record = read(tmp_path, mangled(text, chance))
            assert (np.diff(record.times_ns) >= 0).all()
            lengths.append(len(record))
    assert COUNT in lengths
