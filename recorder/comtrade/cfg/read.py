"""CFG text as a `Config`. Whatever is assumed is logged; whatever could be misread is refused."""

import math
import re

from recorder.comtrade.cfg import stamps
from recorder.comtrade.cfg.layout import Layout, Row, declared_counts, generation
from recorder.comtrade.errors import Log, listed, quoted
from recorder.comtrade.model import AnalogChannel, Config, DataType, Rate, StatusChannel
from recorder.comtrade.names import ChannelNames

# Fortran, and so EMTP and ATP, may write the exponent with a D.
_REAL = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[ED][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_NO_ROW = Row(0, (), ())
_DAY_NS = 86400 * stamps.SECOND


def real(text: str) -> float | None:
    """Return the finite number that a field holds, or None."""
    text = text.replace("\u2212", "-")
    if len(text) > 400 or not _REAL.fullmatch(text):
        return None
    value = float(text.upper().replace("D", "E"))
    return value if math.isfinite(value) else None


def parse_cfg(layout: Layout, log: Log) -> Config:
    _check_counts(layout, log)
    station, device, revision = _identity(layout, log)
    analog = tuple(_analog(n, row, revision, log) for n, row in enumerate(layout.analog, 1))
    status = tuple(_status(n, row, revision, log) for n, row in enumerate(layout.status, 1))
    if repeated := ChannelNames(analog, status).repeated():
        log.warn(None, f"several channels share a name: {listed(repeated)}")
    frequency_hz = _frequency(layout.frequency, log)
    rates = _rates(layout, log)
    start_ns, trigger_ns, nanoseconds = _stamps(layout, revision, log)
    data_type = _data_type(layout, log)
    timemult = _timemult(layout.timemult, revision, log)
    time_code, local_code = _zone(layout.zone, revision, log)
    tmq_code, leapsec = _quality(layout.quality, revision, log)
    if layout.extra:
        log.warn(layout.extra[0].line, "the lines from here on are not part of a CFG; ignored")
    return Config(
        *(station, device, analog, status, frequency_hz, rates, start_ns, trigger_ns),
        *(data_type, revision, timemult, nanoseconds, time_code, local_code, tmq_code, leapsec),
    )


def _check_counts(layout: Layout, log: Log) -> None:
    row, declared = layout.counts, declared_counts(layout.counts)
    found = (len(layout.analog), len(layout.status))
    if row is None:
        log.fail(layout.last_line, "the CFG ends before the line that counts its channels")
    elif declared is None:
        hint = "; fields must be separated by commas" if re.search(r"[;\t|]", row.text) else ""
        log.fail(row.line, f"expected channel counts such as 8,4A,4D, not {quoted(row.text)}{hint}")
    elif declared != found:
        log.fail(
            row.line,
            f"declares {declared[0]} analog and {declared[1]} status channels, "
            f"but {found[0]} and {found[1]} are listed",
        )
    elif not any(declared):
        log.fail(row.line, "the record has no channels")
    elif real(row[0]) != sum(declared):
        log.warn(row.line, f"the total {quoted(row[0])} is wrong; read {sum(declared)} channels")


def _identity(layout: Layout, log: Log) -> tuple[str, str, int]:
    row = layout.identity or _NO_ROW
    names, revision = list(row.fields[: max(row.used, 2)]), 1991
    if len(names) > 2 and re.fullmatch(r"(19|20)\d\d", names[-1]):
        revision = int(names.pop())
        if revision not in (1991, 1999, 2001, 2013):
            log.warn(row.line, f"no revision dates from {revision}; read as {generation(revision)}")
    elif len(names) == 3 and layout.timemult:
        revision = 2013 if layout.zone else 1999
        log.warn(row.line, f"{quoted(names.pop())} is not a revision year; read as {revision}")
    elif layout.timemult or any(line.used > 10 for line in layout.analog):
        log.warn(row.line or None, "no revision year, though the layout is later; read as 1991")
    if len(names) > 2:
        log.warn(row.line, "too many commas; the extra ones are taken as part of the station name")
    return ",".join(names[:-1]), "".join(names[-1:]), revision


def _name(n: int, prefix: str, name: str, row: Row, log: Log) -> str:
    if not name:
        log.warn(row.line, f"a channel has no name; called {prefix} and its position")
    return name or f"{prefix}{n}"


def _analog_fields(row: Row, revision: int, log: Log) -> list[str]:
    """Return the 13 fields of an analog line.

    Where the count is off, the numbers are placed from the right, and trusted only if the field
    before them can be a unit: otherwise a decimal comma would pass for a comma in the name.
    """
    fields = list(row.fields[: row.used])
    flagged = fields[-1].upper() in ("P", "S")
    numbers = 8 if flagged else 5 if generation(revision) == 1991 and 10 < row.used < 13 else 0
    if numbers and row.used != 13:
        texts = fields[1:-numbers]
        if len(texts) >= 2 and real(texts[-1]) is None and real(fields[-numbers]) is not None:
            log.warn(row.line, "wrong number of commas; the numbers are counted from the right")
            labels = [",".join(texts[:-3]), *texts[-3:-1]] if len(texts) > 4 else texts[:-1]
            fields = [fields[0], *[*labels, "", ""][:3], texts[-1], *fields[-numbers:]]
        else:
            log.fail(row.line, _miscounted(row, revision))
    elif row.used > 13 and fields[12].upper() in ("P", "S"):
        log.warn(row.line, "fields after the thirteenth are ignored")
    elif row.used > 13 or row.used < 6 or len(row.fields) < 10:
        log.fail(row.line, _miscounted(row, revision))
    return [*fields, *[""] * 13][:13]


def _miscounted(row: Row, revision: int) -> str:
    expected = 10 if generation(revision) == 1991 else 13
    return (
        f"an analog channel line needs {expected} fields, and this has {len(row.fields)}; "
        "look for a lost field or a decimal comma"
    )


def _analog(n: int, row: Row, revision: int, log: Log) -> AnalogChannel:
    _, name, phase, circuit, unit, a, b, skew, low, high, primary, secondary, side = _analog_fields(
        row, revision, log
    )

    def number(text: str, what: str, default: float, critical: bool = False) -> float:
        if (value := real(text)) is not None:
            return value
        if critical and (text or what == "a"):
            log.fail(row.line, f"{what} of channel {quoted(name)} is not a number: {quoted(text)}")
        else:
            state = "not a number" if text else "empty"
            log.warn(row.line, f"{what} is {state}; taken as {default:.10g}")
        return default

    ratio = (real(primary) or 0.0, real(secondary) or 0.0)
    if min(ratio) <= 0:
        ratio = (1.0, 1.0)
        log.warn(row.line, "no transformer ratio; primary and secondary values are the same")
    elif side.upper() not in ("P", "S"):
        log.warn(row.line, "neither P nor S is given; values are taken as primary")
    if not unit:
        log.warn(row.line, "a channel has no unit")
    return AnalogChannel(
        name=_name(n, "A", name, row, log),
        unit=unit,
        a=number(a, "a", 1.0, critical=True),
        b=number(b, "b", 0.0, critical=True),
        phase=phase,
        circuit=circuit,
        skew_us=number(skew, "skew", 0.0),
        min=number(low, "min", AnalogChannel.min),
        max=number(high, "max", AnalogChannel.max),
        primary=ratio[0],
        secondary=ratio[1],
        is_primary=side.upper() != "S",
    )


def _status(n: int, row: Row, revision: int, log: Log) -> StatusChannel:
    fields = row.fields[: row.used]
    if len(fields) > 2 and fields[-1] in ("0", "1"):
        texts, normal = fields[1:-1], int(fields[-1])
        if len(texts) not in (3, 1 if generation(revision) == 1991 else 3):
            log.warn(
                row.line, "wrong number of commas; the last field is taken as the normal state"
            )
    else:
        texts, normal = fields[1:4], 0
        log.warn(row.line, "the normal state is not 0 or 1; taken as 0")
    if len(texts) > 3:
        texts = (",".join(texts[:-2]), *texts[-2:])
    name, phase, circuit = (*texts, "", "", "")[:3]
    return StatusChannel(_name(n, "D", name, row, log), phase, circuit, normal)


def _frequency(row: Row | None, log: Log) -> float:
    value = real(re.sub(r"(?i)\s*Hz$", "", row[0])) if row else None
    if value is None or value < 0:
        log.warn(row.line if row else None, "no line frequency; taken as 0, for unknown")
        return 0.0
    return value


def _rates(layout: Layout, log: Log) -> tuple[Rate, ...]:
    """Return the rates as declared. Only the data can show whether their ends are right."""
    declared = real(layout.nrates[0]) if layout.nrates else None
    line = layout.nrates.line if layout.nrates else None
    rates = []
    for row in layout.rates:
        hz, end = real(row[0]), real(row[1] or "0")
        if row.used > 2 or hz is None or end is None or hz < 0 or end < 0 or end % 1:
            cause = f"expected a sample rate and the last sample's number, not {quoted(row.text)}"
            log.fail(row.line, cause)
            hz, end = 0, end or 0
        rates.append(Rate(hz, int(end)))
    if not rates and declared != 0:
        log.fail(line or layout.last_line, "the sample rate is not given")
    elif declared is None or max(declared, 1) != len(rates):
        log.warn(line, f"nrates does not match the {len(rates)} rate lines; read those lines")
    elif declared == 0 and rates[0].hz:
        log.warn(line, f"nrates is 0, yet a rate is given; read at {rates[0].hz:g} Hz")
    elif declared and not all(rate.hz for rate in rates):
        log.warn(line, "a sample rate is 0; times follow the time stamps")
    if not rates or not all(rate.hz for rate in rates):
        return (Rate(0, max((rate.end_sample for rate in rates), default=0)),)
    return tuple(rates)


def _stamp(row: Row | None, what: str, log: Log) -> stamps.Stamp | None:
    stand_in = "1970-01-01" if what == "start" else "that of the first sample"
    stamp = stamps.parse_stamp(row.text) if row else None
    if row is None or stamps.is_unset(row.text) or (stamp and stamp.year < 1900):
        log.warn(row.line if row else None, f"no {what} time; taken as {stand_in}")
        return None
    if stamp is None or (stamp.to_ns(True) is None and stamp.to_ns(False) is None):
        cause = f"the {what} time {quoted(row.text)} is not a valid dd/mm/yyyy,hh:mm:ss.ssssss"
        log.fail(row.line, cause)
        return None
    if stamp.short_year:
        log.warn(row.line, f"the year has two digits; taken as {stamp.year}")
    if stamp.leap_second:
        log.warn(row.line, "second 60 is taken as the first of the next minute")
    if 0 < stamp.fraction_digits < 6 and stamp.fraction_digits != 3:
        log.warn(row.line, f"{stamp.fraction_digits} digits after the second; read as decimals")
    return stamp


def day_comes_first(both: list[stamps.Stamp], revision: int) -> bool:
    """Return the revision's order of day and month, unless the dates only work the other way."""

    def faults(day_first: bool) -> tuple[int, bool]:
        times = [stamp.to_ns(day_first) for stamp in both]
        valid = [time for time in times if time is not None]
        return len(times) - len(valid), bool(valid) and max(valid) - min(valid) > _DAY_NS

    usual = generation(revision) != 1991
    return usual if faults(usual) <= faults(not usual) else not usual


def _is_ambiguous(stamp: stamps.Stamp) -> bool:
    return stamp.to_ns(day_first=False) not in (None, stamp.to_ns(day_first=True))


def _stamps(layout: Layout, revision: int, log: Log) -> tuple[int, int, bool]:
    start, trigger = _stamp(layout.start, "start", log), _stamp(layout.trigger, "trigger", log)
    both = [stamp for stamp in (start, trigger) if stamp]
    line = layout.start.line if layout.start else None
    old = generation(revision) == 1991
    day_first = day_comes_first(both, revision)
    order = "day/month" if day_first else "month/day"
    if day_first == old:
        log.warn(line, f"the dates make sense only as {order}, against the revision; read so")
    elif start and start.short_year != old and _is_ambiguous(start):
        log.warn(line, f"the date is not in its revision's form; read as {order}")
    if any(stamp.to_ns(day_first) is None for stamp in both):
        log.fail(line, "the start and trigger dates put day and month in different orders")
    start_ns = (start.to_ns(day_first) or 0) if start else 0
    trigger_ns = (trigger.to_ns(day_first) or 0) if trigger else start_ns
    if trigger_ns < start_ns:
        log.warn(line and line + 1, "the trigger time is before the first sample")

    digits = both[0].fraction_digits if both else 6
    nanoseconds = digits > 6 and generation(revision) == 2013
    if digits > 6 and not (nanoseconds and digits == 9):
        unit = "nanoseconds" if nanoseconds else "microseconds"
        log.warn(line, f"{digits} digits after the second; DAT time stamps are taken as {unit}")
    return start_ns, trigger_ns, nanoseconds


def data_type_named(row: Row | None) -> DataType | None:
    name = re.sub(r"[\s_-]", "", row[0]).upper() if row else ""
    return DataType.__members__.get({"BINARY16": "BINARY", "FLOAT": "FLOAT32"}.get(name, name))


def _data_type(layout: Layout, log: Log) -> DataType:
    row = layout.file_type
    if (data_type := data_type_named(row)) is not None:
        return data_type
    found = f"not {quoted(row.text)}" if row else "but the CFG ends before it"
    line = row.line if row else layout.last_line
    log.fail(line, f"the data type must be ASCII, BINARY, BINARY32 or FLOAT32, {found}")
    return DataType.ASCII


def _timemult(row: Row | None, revision: int, log: Log) -> float:
    value = real(row[0]) if row else None
    if value is not None and value > 0:
        return value
    if row or generation(revision) != 1991:
        log.warn(row.line if row else None, "no usable timemult; taken as 1")
    return 1.0


def _zone(row: Row | None, revision: int, log: Log) -> tuple[str | None, str | None]:
    if row is None or stamps.offset_minutes(row[0]) is None:
        if row or generation(revision) == 2013:
            log.warn(row.line if row else None, "no usable time code; the time zone is unknown")
        return None, None
    if stamps.offset_minutes(row[1]) is None and row[1].lower() != "x":
        log.warn(row.line, "no usable local code; the station's time zone is unknown")
        return row[0], None
    return row[0], row[1]


def _quality(row: Row | None, revision: int, log: Log) -> tuple[int | None, int | None]:
    fields = row or _NO_ROW
    tmq_code = int(fields[0], 16) if re.fullmatch(r"0*[0-9A-Fa-f]", fields[0]) else None
    leapsec = int(fields[1][-1]) if re.fullmatch(r"0*[0-3]", fields[1]) else None
    if None in (tmq_code, leapsec) and (row or generation(revision) == 2013):
        log.warn(fields.line or None, "no usable tmq_code and leapsec; the time quality is unknown")
    return tmq_code, leapsec
