"""What each field of a CFG may hold (C37.111-2013, 7.4), and how earlier revisions differ."""

import math
import re
from dataclasses import dataclass, replace

from recorder.comtrade.errors import quoted

#: The notation of 4.5: a digit on both sides of a point, and no space inside.
REAL = r"[+-]?[0-9]+(?:\.[0-9]+)?(?:[Ee][+-]?[0-9]+)?"
FLOAT32_MAX = 3.4028235e38
_ZONE = r"0|[+-](?:[01]?[0-9]|2[0-3])(?:h[0-5][0-9])?"


@dataclass(frozen=True)
class Field:
    """`expects` puts `pattern` and `bounds` into words. `width` includes leading spaces."""

    label: str
    rule: str
    width: int
    pattern: str = ".*"
    expects: str = ""
    bounds: tuple[float, float] | None = None
    optional: bool = False

    def fault(self, written: str) -> str | None:
        """Return what is wrong with the field as written, if anything."""
        text = written.strip()
        if not text:
            return None if self.optional else f"{self.label} is empty"
        if not re.fullmatch(self.pattern, text) or not self._in_bounds(text):
            return f"{self.label} is {quoted(text)}; it must be {self.expects}"
        # 4.4.4 and 7.4.1 leave room for one space where a sign could stand.
        length = len(written.rstrip().removeprefix(" ") if self.bounds else text)
        if length > self.width:
            return f"{self.label} has {length} characters; at most {self.width} are allowed"
        return None

    def _in_bounds(self, text: str) -> bool:
        if self.bounds is None:
            return True
        return math.isfinite(float(text)) and self.bounds[0] <= float(text) <= self.bounds[1]


def real_field(label: str, rule: str, low: float = -math.inf) -> Field:
    kind = "a number" if low < 0 else "a number above 0" if low else "a number, not negative,"
    return Field(label, rule, 32, REAL, f"{kind} written like 1.5 or 1.5E3", (low, math.inf))


def whole_field(label: str, rule: str, low: int, high: int) -> Field:
    expects = f"a whole number from {low} to {high}"
    return Field(
        label, rule, max(len(str(low)), len(str(high))), r"[+-]?[0-9]+", expects, (low, high)
    )


def _limit(label: str) -> Field:
    expects = "a number within ±3.4028235E38, written like 1.5 or 1.5E3"
    return Field(label, "cfg-range", 13, REAL, expects, (-FLOAT32_MAX, FLOAT32_MAX))


_ABOVE_0 = math.ulp(0)
_FIELDS_2013 = {
    field.label: field
    for field in (
        Field("station_name", "cfg-station", 64, optional=True),
        Field("rec_dev_id", "cfg-device", 64, optional=True),
        Field(
            "rev_year",
            "cfg-revision",
            4,
            "1991|1999|2001|2013",
            "1991, 1999 or 2013",
            optional=True,
        ),
        whole_field("TT", "cfg-channel-total", 1, 999999),
        Field("##A", "cfg-channel-count", 7, "[0-9]+A", "a whole number followed by A"),
        Field("##D", "cfg-channel-count", 7, "[0-9]+D", "a whole number followed by D"),
        whole_field("index", "cfg-channel-index", 1, 999999),
        Field("ch_id", "cfg-channel-name", 128),
        Field("ph", "cfg-phase", 2, optional=True),
        Field("ccbm", "cfg-circuit", 64, optional=True),
        Field("uu", "cfg-unit", 32, r"[^0-9].*", "a unit with no number before it, or NONE"),
        real_field("a", "cfg-multiplier"),
        real_field("b", "cfg-offset"),
        real_field("skew", "cfg-skew"),
        _limit("min"),
        _limit("max"),
        real_field("primary", "cfg-ratio", _ABOVE_0),
        real_field("secondary", "cfg-ratio", _ABOVE_0),
        Field("PS", "cfg-primary-secondary", 1, "[PpSs]", "P or S"),
        Field("y", "cfg-normal-state", 1, "[01]", "0 or 1"),
        replace(real_field("lf", "cfg-frequency", 0), optional=True),
        whole_field("nrates", "cfg-nrates", 0, 999),
        real_field("samp", "cfg-rate", 0),
        whole_field("endsamp", "cfg-endsamp", 1, 9999999999),
        Field(
            "date", "cfg-date", 10, r"[0-9]{1,2}/[0-9]{1,2}/(19|[2-9][0-9])[0-9]{2}", "dd/mm/yyyy"
        ),
        Field(
            "time",
            "cfg-time",
            18,
            r"([01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9]\.[0-9]{6,9}",
            "hh:mm:ss.ssssss, with 6 to 9 decimals and no second 60",
        ),
        Field(
            "ft",
            "cfg-file-type",
            8,
            "(?i)ASCII|BINARY|BINARY32|FLOAT32",
            "ASCII, BINARY, BINARY32 or FLOAT32",
        ),
        real_field("timemult", "cfg-timemult", _ABOVE_0),
        Field("time_code", "cfg-time-code", 6, _ZONE, "like 0, -4 or +10h30"),
        Field("local_code", "cfg-time-code", 6, f"x|{_ZONE}", "like 0, -4 or +10h30, or x"),
        Field("tmq_code", "cfg-time-quality", 1, "[0-9A-Fa-f]", "one hexadecimal digit"),
        Field("leapsec", "cfg-leap-second", 1, "[0-3]", "0, 1, 2 or 3"),
    )
}


def _changed(fields: dict[str, Field], *changes: Field) -> dict[str, Field]:
    return fields | {field.label: field for field in changes}


_FIELDS_1999 = _changed(
    _FIELDS_2013,
    replace(_FIELDS_2013["ch_id"], width=64, optional=True),
    replace(_FIELDS_2013["skew"], optional=True),
    whole_field("min", "cfg-range", -99999, 99999),
    whole_field("max", "cfg-range", -99999, 99999),
    replace(
        _FIELDS_2013["time"],
        pattern=_FIELDS_2013["time"].pattern.replace("{6,9}", "{6}"),
        expects="hh:mm:ss.ssssss, with 6 decimals and no second 60",
    ),
)
_FIELDS_1991 = _changed(
    _FIELDS_1999,
    whole_field("min", "cfg-range", -999999999, 999999999),
    whole_field("max", "cfg-range", -999999999, 999999999),
    Field("date", "cfg-date", 8, r"[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}", "mm/dd/yy"),
)
FIELDS = {1991: _FIELDS_1991, 1999: _FIELDS_1999, 2013: _FIELDS_2013}

_LINES_1991 = {
    "identity": "station_name,rec_dev_id",
    "counts": "TT,##A,##D",
    "analog": "index,ch_id,ph,ccbm,uu,a,b,skew,min,max",
    "status": "index,ch_id,y",
    "frequency": "lf",
    "nrates": "nrates",
    "rates": "samp,endsamp",
    "start": "date,time",
    "trigger": "date,time",
    "file_type": "ft",
}
_LINES_1999 = _LINES_1991 | {
    "identity": "station_name,rec_dev_id,rev_year",
    "analog": _LINES_1991["analog"] + ",primary,secondary,PS",
    "status": "index,ch_id,ph,ccbm,y",
    "timemult": "timemult",
}

#: The fields of each line, by the line's name in `Layout`.
LINES = {
    1991: _LINES_1991,
    1999: _LINES_1999,
    2013: _LINES_1999 | {"zone": "time_code,local_code", "quality": "tmq_code,leapsec"},
}
