"""PQDIF files built and taken apart with `struct`, sharing no code with the recorder."""

import struct
import zlib
from datetime import datetime, timedelta
from uuid import UUID

import numpy as np

_RUNS = {
    "f1c3-11cf-9d89-0080c72e70a3": "Container=89738606 RecDataSource=89738619 "
    "RecObservation=8973861a Blank=89738618 VersionInfo=89738607 FileName=89738608 "
    "Creation=89738609 CompressionStyleID=8973861b CompressionAlgorithmID=8973861c "
    "SeriesShareChannelIdx=8973861f SeriesShareSeriesIdx=89738620",
    "f5f5-11cf-9d89-0080c72e70a3": "RecMonitorSettings=b48d858c DataSourceTypeID=b48d8581 "
    "SerialNumberDS=b48d8585 NameDS=b48d8587 TimeZoneDS=b48d858a ChannelDefns=b48d858d "
    "OneChannelDefn=b48d858e ChannelName=b48d8590 PhaseID=b48d8591 QuantityTypeID=b48d8592 "
    "SeriesDefns=b48d8598 OneSeriesDefn=b48d859a ValueTypeID=b48d859c QuantityUnitsID=b48d859b "
    "StorageMethodID=b48d85a1 ChannelDefnIdx=b48d858f DisturbanceCategoryID=b48d8597",
    "f755-11cf-9d89-0080c72e70a3": "QuantityMeasuredID=c690e872 TIME=c690e862 COUNT=c690e870",
    "f76e-11cf-9d89-0080c72e70a3": "QuantityCharacteristicID=3d786f9e TimeInstalled=3d786f85 "
    "OneChannelSetting=3d786f9a ObservationName=3d786f8a TimeCreate=3d786f8b TimeStart=3d786f8c "
    "TriggerMethodID=3d786f8d TimeTriggered=3d786f8e ChannelTriggerIdx=3d786f8f "
    "ChannelInstances=3d786f91 OneChannelInst=3d786f92 SeriesInstances=3d786f93 "
    "OneSeriesInstance=3d786f94 SeriesScale=3d786f96 SeriesOffset=3d786f97 SeriesValues=3d786f99 "
    "PHASEANGLE=3d786f9d",
    "f9c4-11cf-9d89-0080c72e70a3": "Effective=62f28183 UseCalibration=62f28180 "
    "UseTransducer=62f28181 ChannelSettingsArray=62f28182 XDSystemSideRatio=62f2818a "
    "XDMonitorSideRatio=62f2818b CalRatio=62f2818f",
    "f753-11cf-9d89-0080c72e70a3": "WAVEFORM=67f6af80 PHASOR=67f6af81 VALUELOG=67f6af82 "
    "HISTOGRAM=67f6af87 VAL=67f6af97 MIN=67f6af98 MAX=67f6af99 AVG=67f6af9a",
    "b451-11d1-ae17-0060083a2628": "INSTANTANEOUS=a6b31add RMS=a6b31ae5 TOTAL_THD=a6b31aec",
    "cb4a-11d2-b30b-fe25cb9a1760": "NominalFrequency=0fa118c3 SeriesNominalQuantity=0fa118c8",
    "2bd0-11d2-ae42-0060083a2628": "ChannelFrequency=2747d442",
    "7edd-11d2-b30a-00609789d193": "MOMENTARY_SAG=dd56ef6e",
    "43b1-4336-af8f-1dd289e4e168": "UTCtoLST=6acec12e",
    "63be-4f27-9a41-c2e85b1f36d4": "Origin=7d0c5a10",
    "e49f-11cf-9900-505144494600": "Signature=4a111440",
    "0000-0000-0000-000000000000": "Vendor=12345678",
}
IDS = {
    name: UUID(f"{first}-{rest}").bytes_le
    for rest, pairs in _RUNS.items()
    for name, first in (pair.split("=") for pair in pairs.split())
}
NAMES = {value: name for name, value in IDS.items()}
CODES = {"?": 1, "i1": 20, "i2": 21, "i4": 22, "u1": 30, "u2": 31, "u4": 32, "f4": 40, "f8": 41}
CODES |= {"c8": 42}
DAY_0 = datetime(1899, 12, 30)
START = datetime(2004, 8, 22, 17, 51, 22, 250000)
SECONDS, CYCLES, VOLTS, AMPS, DEGREES, PERCENT = 2, 3, 6, 7, 17, 19


class Id(str):
    """A GUID, by its name."""


def _stamp(moment):
    since = moment - DAY_0
    return struct.pack("<Id", since.days, since.seconds + since.microseconds / 1e6)


def _encoded(value):
    """Return the kind, the physical type and the bytes. A tuple gives those itself."""
    if isinstance(value, tuple):
        return value
    if isinstance(value, Id):
        return 2, 60, IDS[value]
    if isinstance(value, datetime):
        return 2, 50, _stamp(value)
    if isinstance(value, str):
        return 3, 10, struct.pack("<i", len(value.encode()) + 1) + value.encode() + b"\0"
    if isinstance(value, np.ndarray) and value.dtype == object:
        return 3, 50, struct.pack("<i", len(value)) + b"".join(map(_stamp, value))
    if isinstance(value, np.ndarray):
        code = 1 if value.dtype == bool else CODES[value.dtype.str[1:]]
        return 3, code, struct.pack("<i", len(value)) + value.tobytes()
    form, code = {bool: ("<I", 3), int: ("<I", 32), float: ("<d", 41)}[type(value)]
    return 2, code, struct.pack(form, value)


def body(members, at=0):
    """Lay out a collection, given as a dict or as a list of pairs."""
    members = list(members.items() if isinstance(members, dict) else members)
    entries, rest = struct.pack("<i", len(members)), b""
    for tag, value in members:
        link = at + 4 + 28 * len(members) + len(rest)
        is_collection = isinstance(value, dict | list)
        kind, code, data = (1, 0, body(value, link)) if is_collection else _encoded(value)
        if kind == 2 and len(data) <= 8:
            entries += struct.pack("<16sBBBx8s", IDS[tag], kind, code, 1, data)
        else:
            data += bytes(-len(data) % 4)
            entries += struct.pack("<16sBBBxii", IDS[tag], kind, code, 0, link, len(data))
            rest += data
    return entries + rest


def pqdif(*records, compressed=True, container=()):
    """Return a file. A record is its type, and its members or its body as it is to be stored."""
    head = {"VersionInfo": np.array([1, 5, 1, 5], "u4"), "FileName": "a.pqd", "Creation": START}
    if compressed:
        head |= {"CompressionStyleID": 2, "CompressionAlgorithmID": 1}
    records, file = [("Container", head | dict(container)), *records], b""
    for n, (kind, members) in enumerate(records, 1):
        data = members
        if not isinstance(members, bytes):
            data = zlib.compress(body(members)) if compressed and file else body(members)
        link = 0 if n == len(records) else len(file) + 64 + len(data)
        fields = (IDS["Signature"], IDS[kind], 64, len(data), link, zlib.adler32(data))
        file += struct.pack("<16s16siiiI16x", *fields) + data
    return file


def series(value_type="VAL", unit=VOLTS, method=1, characteristic="INSTANTANEOUS"):
    return "OneSeriesDefn", {
        "ValueTypeID": Id(value_type),
        "QuantityUnitsID": unit,
        "QuantityCharacteristicID": Id(characteristic),
        "StorageMethodID": method,
    }


def defined(name, *all_series, kind="WAVEFORM", phase=1, quantity=1):
    """Define a channel: by default a voltage wave with increments of time and scaled values."""
    return "OneChannelDefn", {
        "ChannelName": name,
        "PhaseID": phase,
        "QuantityMeasuredID": quantity,
        "QuantityTypeID": Id(kind),
        "SeriesDefns": list(all_series or (series("TIME", SECONDS, 4), series(method=3))),
    }


def source(*channels, **tags):
    members = {"NameDS": "North Yard", "SerialNumberDS": "M7", "ChannelDefns": list(channels)}
    return "RecDataSource", members | tags


def settings(*channels, **tags):
    listed = [("OneChannelSetting", {"ChannelDefnIdx": n} | c) for n, c in enumerate(channels)]
    return "RecMonitorSettings", {"NominalFrequency": 50.0, "ChannelSettingsArray": listed} | tags


def values(numbers, dtype="f8", **tags):
    return {"SeriesValues": np.array(numbers, dtype)} | tags


def steps(count, rate_hz=1000, **tags):
    return values([1, count, 1 / rate_hz], "f4", **tags)


def shared(channel=0, position=0, **tags):
    return {"SeriesShareChannelIdx": channel, "SeriesShareSeriesIdx": position} | tags


def instance(definition, *all_series, **tags):
    listed = [("OneSeriesInstance", each) for each in all_series]
    return "OneChannelInst", {"ChannelDefnIdx": definition, "SeriesInstances": listed} | tags


def observation(*channels, **tags):
    members = {"ObservationName": "Sag", "TimeStart": START, "TriggerMethodID": 1}
    return "RecObservation", members | {"ChannelInstances": list(channels)} | tags


def wave(second=0):
    """Return an observation of channel 0 whose counts tell which it is."""
    channel = instance(0, steps(3), values([second, 1, 2], "i2"))
    return observation(channel, TimeStart=START + timedelta(seconds=second))


def parsed(file):
    """Return each record's type and members, checking sizes, padding and checksums on the way."""
    records, at = [], 0
    while True:
        signature, kind, size, stored, link, checksum = struct.unpack_from("<16s16siiiI", file, at)
        data = file[at + 64 : at + 64 + stored]
        assert (signature, size, checksum) == (IDS["Signature"], 64, zlib.adler32(data))
        records.append((NAMES[kind], _members(zlib.decompress(data) if at else data, 0)))
        if not link:
            assert at + 64 + stored == len(file)
            return records
        at = link


def _members(data, at):
    found = []
    for entry in range(at + 4, at + 4 + 28 * struct.unpack_from("<i", data, at)[0], 28):
        tag, kind, code, embedded, link, size = struct.unpack_from("<16sBBBxii", data, entry)
        assert embedded or (link % 4, size % 4, link + size <= len(data)) == (0, 0, True)
        if kind == 1:
            value = _members(data, link)
        else:
            piece = data[entry + 20 : entry + 28] if embedded else data[link : link + size]
            value = _value(kind, code, piece)
        found.append((NAMES.get(tag, tag), value))
    is_list = found and all(str(tag).startswith("One") for tag, _ in found)
    return [value for _, value in found] if is_list else dict(found)


def _value(kind, code, data):
    if code == 60:
        return NAMES.get(data, data)
    if code == 50:
        days, seconds = struct.unpack("<Id", data)
        return DAY_0 + timedelta(days, seconds)
    dtype = {3: "u4", 10: "S1"}.get(code) or next(d for d, c in CODES.items() if c == code)
    if kind == 2:
        return np.frombuffer(data, dtype, 1)[0].item()
    items = np.frombuffer(data, dtype, struct.unpack_from("<i", data)[0], 4)
    if code == 10:
        assert items.tobytes().endswith(b"\0")
        return items.tobytes()[:-1].decode()
    return items
