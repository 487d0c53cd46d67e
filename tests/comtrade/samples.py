"""Small records, spelled out or computed here without the library's writer."""

import struct

import numpy as np

from recorder import comtrade
from recorder.comtrade import AnalogChannel, Config, DataType, Rate, Record, StatusChannel

CFG = """\
North Yard,REC1,2013
4,2A,2D
1,IA,A,Line 1,A,0.5,1,0,-32767,32767,600,5,S
2,VA,A,Bus 1,kV,0.01,0,0,-32767,32767,110,0.1,P
1,Trip,,,0
2,Closed,,,1
50
1
1000,4
03/02/2024,10:20:30.000000
03/02/2024,10:20:30.002000
ASCII
1
+1,+1
0,0
"""
CFG_1999 = CFG.replace("2013", "1999").replace("+1,+1\n0,0\n", "")
CFG_1991 = """\
North Yard,REC1
4,2A,2D
1,IA,A,Line 1,A,0.5,1,0,-32767,32767
2,VA,A,Bus 1,kV,0.01,0,0,-32767,32767
1,Trip,0
2,Closed,1
50
1
1000,4
02/03/24,10:20:30.000000
02/03/24,10:20:30.002000
ASCII
"""
ROWS = [
    (1, 0, 10, -100, 0, 1),
    (2, 1000, 20, -200, 0, 1),
    (3, 2000, 30, 300, 1, 1),
    (4, 3000, -40, 400, 1, 0),
]
DAT = "".join(",".join(map(str, row)) + "\n" for row in ROWS) + "\x1a"
SCALED = [[6, -1], [11, -2], [16, 3], [-19, 4]]
STATUS = [[0, 1], [0, 1], [1, 1], [1, 0]]
TIMES_NS = [0, 1_000_000, 2_000_000, 3_000_000]
START_NS = int(np.datetime64("2024-02-03T10:20:30", "ns").astype(np.int64))

INF = """\
[Public Record_Information]
Source=Simulator,V2
Record_Information=Fault,AG,Trip,Line
Location=12.5,kilometers
max_current=16
min_current=-19
max_voltage=4000
min_voltage=-2000
EventNoteCount=1

[Public Event_Information_#1]
Channel_number=1
max_value=16
min_value=-19
max_sample_number=3
min_sample_number=4
Sample_number_Text_#1=3,Pickup

[Public File_Description]
Station_Name=North Yard
Recording_Device_ID=REC1
Revision_Year=2013
Total_Channel_Count=4
Analog_Channel_Count=2
Status_Channel_Count=2
Line_Frequency=50.0
Sample_Rate_Count=1
Sample_Rate_#1=1000
End_Sample_Rate_#1=4
File_Start_Time=03/02/2024,10:20:30.000000
Trigger_Time=03/02/2024,10:20:30.002000
File_Type=ASCII
Time_Multiplier=1

[Public Status_Channel_#1]
Channel_ID=Trip
Phase_ID=
Monitored_Component=
Normal_State=0

[Public Status_Channel_#2]
Channel_ID=Closed
Phase_ID=
Monitored_Component=
Normal_State=1

[Acme Settings]
; gain, offset
Ch1=20.5, -7
"""


def swap(text, *pairs):
    """Replace each old piece, which must be there, by the new one after it."""
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text, old
        text = text.replace(old, new, 1)
    return text


BINARY = swap(CFG, "ASCII", "BINARY")
STAMPED = swap(CFG, "1\n1000,4", "0\n0,4")


def cfg(*pairs, base=CFG):
    return {"cfg": swap(base, *pairs)}


def dat(*pairs):
    return {"dat": swap(DAT, *pairs)}


def encoded(content):
    return content if isinstance(content, bytes) else content.replace("\n", "\r\n").encode()


def binary(rows=ROWS, code="h"):
    return b"".join(struct.pack(f"<II2{code}H", *row[:4], row[4] + 2 * row[5]) for row in rows)


def cff_bytes(cfg=CFG, dat=DAT, inf="\n", hdr="\n"):
    is_text = isinstance(dat, str)
    kind = "ASCII" if is_text else f"BINARY: {len(dat)}"
    sections = (("CFG", cfg), ("INF", inf), ("HDR", hdr), (f"DAT {kind}", dat))
    parts = (encoded(f"--- file type: {name} ---\n") + encoded(text) for name, text in sections)
    return b"".join(parts) + (b"" if is_text else b"\x1a")


def files(folder, cfg=CFG, dat=DAT, **others):
    """Write a record, or a CFF given as `cff`, and return the path to open."""
    contents = others if "cff" in others else {"cfg": cfg, "dat": dat, **others}
    for extension, content in contents.items():
        if content is not None:
            (folder / f"rec.{extension}").write_bytes(encoded(content))
    return folder / f"rec.{next(iter(contents))}"


def waves(values, rate_hz=4800, status=None, times_ns=None, **settings):
    """Return a record whose counts are the columns of `values`."""
    values = np.asarray(values).reshape(len(values), -1)
    states = 0 if status is None else np.shape(status)[1]
    defaults = {
        "station": "North Yard",
        "device": "REC1",
        "analog": tuple(AnalogChannel(f"I{n + 1}", "A") for n in range(values.shape[1])),
        "status": tuple(StatusChannel(f"D{n + 1}") for n in range(states)),
        "frequency_hz": 60,
        "rates": (Rate(rate_hz, len(values)),),
        "start_ns": START_NS,
        "trigger_ns": START_NS + 50_000_000,
        "data_type": DataType.FLOAT32,
        "time_code": "0",
    }
    return Record.from_counts(Config(**defaults | settings), values, status, times_ns)


def errors(path):
    return [finding for finding in comtrade.validate(path) if finding.severity == "error"]


def written(record, path):
    """Write a record, hold it to the standard, and read it back."""
    comtrade.write(record, path)
    assert errors(path) == []
    return comtrade.read(path)
