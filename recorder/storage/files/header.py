"""What a file says about itself: its CFG, its INF for programs, its HDR for people, its message."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from itertools import islice
from typing import Any

from recorder import __version__
from recorder.comtrade.cfg.write import field, number, one_line
from recorder.comtrade.errors import counted
from recorder.comtrade.model import AnalogChannel, Config, Rate, StatusChannel
from recorder.core import SECOND
from recorder.core.block import Stream
from recorder.core.quality import describe
from recorder.engine.commands import Cause, End
from recorder.storage.files.names import Filing, Site
from recorder.storage.files.rows import Gap, RowAssembler
from recorder.timing.zones import time_code

#: The version of the `[Recorder ...]` sections of INF.
FORMAT_VERSION = 1

_LARGEST_INF = 60_000  # the standard allows 64K
_MOST_LISTED = 12
_LEAPSEC = {1: 1, -1: 2}
_LEAP_WORDS = {
    1: "A leap second is inserted in this record; its time of day repeats second 59.",
    2: "A leap second is deleted in this record.",
    3: "Nothing could tell whether a leap second falls in this record.",
}
_CONDITION_WORDS = {"above": "above", "below": "below", "rate_above": "faster than"}


@dataclass(frozen=True)
class Findings:
    """What analysis made of a record, for programs and for people."""

    facts: dict[str, Any]
    text: str


@dataclass(frozen=True)
class RecordHeader:
    site: Site
    filing: Filing | None
    end: End
    data: RowAssembler
    findings: Findings | None = None
    line_data: str = ""

    def _sample(self, row: int) -> int:
        """Return the number of a row, or of the nearest that the file has."""
        return max(min(row + 1, self.data.rows), 1)

    @property
    def _offset(self) -> timedelta:
        return self.site.calendar.stamp_offset(self.end.layout.start_ns)

    @property
    def _duration_s(self) -> float:
        return (self.data.last_ns - self.end.layout.start_ns) / SECOND

    @property
    def _leapsec(self) -> int:
        scale, stated = self.site.calendar.scale, self.end.quality.leapsec
        if step := scale.leap_within(self.end.layout.start_ns, self.data.last_ns):
            return _LEAPSEC[step]
        if stated is not None:
            return stated
        return 0 if scale.covers(self.data.last_ns) else 3

    @property
    def _inputs(self) -> dict[str, Any]:
        """The name of the record that each source played back."""
        return {s.source: s.input_file for s in self.end.layout.streams if s.input_file}

    def _iso(self, time_ns: int) -> str:
        return self.site.calendar.iso(time_ns, self._offset)

    def config(self) -> Config:
        layout, calendar = self.end.layout, self.site.calendar
        offset_ns = self._offset // timedelta(seconds=1) * SECOND
        return Config(
            self.site.station,
            self.site.device,
            tuple(c for stream in layout.streams for c in _channels(stream)[0]),
            tuple(c for stream in layout.streams for c in _channels(stream)[1])
            + tuple(StatusChannel(name, circuit="trigger") for name in layout.triggers),
            layout.streams[0].frequency_hz,
            (Rate(float(layout.grid.rate_hz) if layout.grid else 0, self.data.rows),),
            calendar.scale.to_unix(layout.start_ns) + offset_ns,
            calendar.scale.to_unix(layout.trigger_ns) + offset_ns,
            layout.streams[0].data_type,
            timemult=self.data.timemult,
            time_code=time_code(self._offset),
            local_code=time_code(calendar.local_offset(layout.start_ns)),
            tmq_code=self.end.quality.code,
            leapsec=self._leapsec,
        )

    def inf(self) -> str:
        end, layout = self.end, self.end.layout
        record = {
            "Format_Version": FORMAT_VERSION,
            "Written_By": f"comtrade-recorder,{__version__}",
            "Event_ID": layout.event_id,
            "Kind": layout.kind,
            "File": self.filing and self.filing.name,
            "Fault_Number": self.filing and self.filing.fault_number,
            "Station": one_line(self.site.station),
            "Device": one_line(self.site.device),
            "Company": one_line(self.site.company),
            "Duration": number(self._duration_s),
            "Trigger_Sample": self._sample(end.trigger_row),
            "Cut_Short": end.cut_short or "no",
            "Simulated": "yes" if any(stream.simulated for stream in layout.streams) else "no",
            "Missing_Samples": self.data.missing_samples,
            "Inputs": _json_line(self._inputs) if self._inputs else None,
            "Time_Basis": field(end.quality.basis, 400),
            "Summary": self.findings and _json_line(self.findings.facts),
        }
        lists: dict[tuple[str, str], Sequence[str]] = {
            ("Cause", "trigger,channel,condition,value,threshold,unit,seconds after the trigger"): (
                _cause_entries(end.causes, layout.trigger_ns)
            ),
            ("Gap", "source,first sample,last sample"): [
                _entry(gap.source, gap.first + 1, gap.last + 1) for gap in self.data.gaps
            ],
            ("Note", "sample,text"): [_entry(self._sample(n.row), n.text) for n in end.notes],
            ("Source", "name,what it is"): [_entry(s.source, s.about) for s in layout.streams],
        }
        lines = [
            "[Recorder Record]",
            *(f"{key}={value}" for key, value in record.items() if value is not None),
        ]
        for (name, legend), entries in lists.items():
            if entries:
                omitted = name == "Gap" and self.data.gaps_omitted
                room = (_LARGEST_INF - len(self.line_data)) // (len(lists) + 1)
                lines += _listing(name, legend, entries, room, omitted)
        return "".join(f"{line}\r\n" for line in lines) + self.line_data

    def hdr(self) -> str:
        end, layout, gaps = self.end, self.end.layout, self.data.gaps
        rate, missing = "uneven rate", self.data.missing_samples
        if grid := layout.grid:
            rate = f"{float(grid.rate_hz):.10g} sample{'s' * (grid.rate_hz != 1)} a second"
        lines = [
            f"Record {layout.event_id} of {self.site.device} at {self.site.station}.",
            f"It starts at {self._iso(layout.start_ns)} and lasts {self._duration_s:.6g} s "
            f"({counted(self.data.rows, 'sample')}, {rate}).",
        ]
        if end.causes:
            sample = self._sample(end.trigger_row)
            lines.append(f"The trigger is at {self._iso(layout.trigger_ns)}, sample {sample}.")
        lines += _some(
            f"Cause at {_after(c, layout.trigger_ns)} s: {cause_in_words(c)}." for c in end.causes
        )
        lines += self.findings.text.splitlines() if self.findings else []
        if end.cut_short:
            lines.append(f"The record is cut short: {end.cut_short}.")
        if any(stream.simulated for stream in layout.streams):
            names = ", ".join(stream.source for stream in layout.streams if stream.simulated)
            lines.append(f"Simulated, not measured: {names}.")
        code = end.quality.code
        lines.append(f"Time quality {code:X}, {describe(code)}: {end.quality.basis}.")
        lines += [_LEAP_WORDS[self._leapsec]] if self._leapsec else []
        how_many = f"{missing} samples are" if missing > 1 else f"{missing or 'No'} sample is"
        lines.append(f"{how_many} missing.")
        lines += _some([f"Gap in {gap.source}: {_samples_of(gap)}." for gap in gaps])
        lines += _some([f"At sample {self._sample(note.row)}, {note.text}." for note in end.notes])
        lines += _some([f"Source {stream.source}: {stream.about}." for stream in layout.streams])
        return "".join(f"{one_line(line)}\r\n" for line in lines)

    def message(self) -> dict[str, Any]:
        """Return the `record` message, but for the size and digest of the file."""
        layout = self.end.layout
        return {
            "id": layout.event_id,
            "kind": layout.kind,
            "file": self.filing and self.filing.name,
            "fault_number": self.filing and self.filing.fault_number,
            "station": self.site.station,
            "device": self.site.device,
            "sources": [stream.source for stream in layout.streams],
            "start": self._iso(layout.start_ns),
            "trigger": self._iso(layout.trigger_ns),
            "duration": self._duration_s,
            "causes": list(_causes_as_json(self.end.causes)),
            "tmq_code": f"{self.end.quality.code:X}",
            "leapsec": self._leapsec,
            "missing_samples": self.data.missing_samples,
            "cut_short": self.end.cut_short,
            "simulated": any(stream.simulated for stream in layout.streams),
            "summary": self.findings and self.findings.facts,
            **({"inputs": self._inputs} if self._inputs else {}),
        }


def cause_in_words(cause: Cause) -> str:
    if cause.condition in ("manual", "command", "group"):
        return f"{cause.condition} trigger, from {cause.channel}"
    if cause.condition == "every":
        return f"periodic trigger {cause.trigger}"
    if cause.condition in ("all", "any"):
        return f"trigger {cause.trigger}, on {cause.channel}"
    if cause.condition not in _CONDITION_WORDS:
        return f"trigger {cause.trigger}, {cause.channel} became {cause.value:g}"
    return (
        f"trigger {cause.trigger}, {cause.channel} at {cause.value:.6g} {cause.unit}, "
        f"{_CONDITION_WORDS[cause.condition]} {cause.threshold:g} {cause.unit}"
    )


def _samples_of(gap: Gap) -> str:
    first, last = gap.first + 1, gap.last + 1
    return f"sample {first}" if first == last else f"samples {first} to {last}"


def _json_line(facts: dict[str, Any]) -> str | None:
    line = (
        json.dumps(facts, separators=(",", ":")).replace(", ", ",\\u0020").replace("--", "-\\u002d")
    )
    return line if len(line) < _LARGEST_INF // 6 else None


@lru_cache(maxsize=256)
def _channels(stream: Stream) -> tuple[Sequence[AnalogChannel], Sequence[StatusChannel]]:
    """Return a stream's channels under the names that they have in a file."""
    if stream.keeps_names:
        return stream.analog, stream.status
    return (
        [replace(channel, name=f"{stream.source}.{channel.name}") for channel in stream.analog],
        [replace(channel, name=f"{stream.source}.{channel.name}") for channel in stream.status],
    )


def _after(cause: Cause, trigger_ns: int) -> str:
    return f"{(cause.time_ns - trigger_ns) / SECOND:.6f}"


@lru_cache(maxsize=4)  # all the files of an event have the same
def _cause_entries(causes: tuple[Cause, ...], trigger_ns: int) -> Sequence[str]:
    return [
        _entry(c.trigger, c.channel, c.condition, *_figures(c), c.unit, _after(c, trigger_ns))
        for c in causes
    ]


@lru_cache(maxsize=4)
def _causes_as_json(causes: tuple[Cause, ...]) -> Sequence[dict[str, Any]]:
    return [cause.as_json() for cause in causes]


def _figures(cause: Cause) -> tuple[str, str]:
    return number(cause.as_json()["value"]), number(cause.threshold)


def _entry(*values: object) -> str:
    return ",".join(field(str(value), 200) for value in values)


def _listing(name: str, legend: str, entries: Sequence[str], room: int, omitted: bool) -> list[str]:
    """Return an INF section with as many of the entries as there is room for."""
    lines = ["", f"[Recorder {name}s]", f";{legend}"]
    for n, entry in enumerate(entries, 1):
        line = f"{name}_{n}={entry}"
        room -= len(line.encode()) + 2
        if room < 0:
            omitted = True
            break
        lines.append(line)
    return [*lines, "More_Not_Listed=yes"] if omitted else lines


def _some(lines: Iterable[str]) -> list[str]:
    first = list(islice(lines, _MOST_LISTED + 1))
    return first if len(first) <= _MOST_LISTED else [*first[:-1], "And more of the kind."]
