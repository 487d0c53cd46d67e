"""What one end of a line knows of a fault: the few phasors that the other end needs.

`reduce_record` makes them a JSON object of a few kB. `read_terminal` checks such an object, which
may have come over a network. In it, times are seconds from inception, and a phasor is
[real, imaginary] in primary RMS amperes or volts, with its angle at inception.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from recorder.analysis.circuits import Choice, Circuits
from recorder.analysis.faults import Fault
from recorder.analysis.lines import Line
from recorder.analysis.location.one_end import (
    MOST_SATURATION,
    Capacitors,
    NoDistance,
    allow_for_capacitors,
    is_behind,
    measurements,
)
from recorder.analysis.location.stage import MOST_EARLIER, Stage, Window, measure_stage
from recorder.analysis.selection import FaultType
from recorder.analysis.summary import find_faults, line_sets
from recorder.comtrade.cfg.stamps import iso, offset_minutes, parse_iso
from recorder.comtrade.record import Record

_MOST_WINDOWS = 32
_Value = Annotated[float, Field(ge=-1e9, le=1e9)]
_Size = Annotated[float, Field(ge=0, le=1e9)]
_Pair = Annotated[list[_Value], Field(min_length=2, max_length=2)]
_Three = Annotated[list[_Pair], Field(min_length=3, max_length=3)]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _Window(_Strict):
    time: _Value
    currents: _Three
    voltages: _Three
    current_misfit: _Size
    voltage_misfit: _Size


class _Terminal(_Strict):
    version: Literal[1]
    fault: Annotated[str, Field(pattern=r"^([ABC]-G|(A-B|B-C|C-A)(-G)?|A-B-C)$")] | None
    inception_time: Annotated[str, Field(max_length=40)]
    abrupt: bool
    frequency: Annotated[float, Field(ge=5, le=2000)]
    cycles: _Size
    saturation: _Size | None
    behind: bool
    series_capacitors: Capacitors
    before: _Window
    windows: Annotated[list[_Window], Field(min_length=1, max_length=_MOST_WINDOWS)]
    earlier: Annotated[list[_Window], Field(max_length=MOST_EARLIER)] = []


@dataclass(frozen=True)
class Terminal:
    """`inception_ns` is on the record's own clock, which is `utc_minutes` ahead of UTC if known."""

    fault: FaultType | None
    inception_ns: int
    utc_minutes: int | None
    stage: Stage
    behind: bool
    capacitors: Capacitors


def reduce_record(
    record: Record, line: Line, *, currents: Choice | None = None, voltages: Choice | None = None
) -> dict[str, Any]:
    """Return the first fault of a record as seen on a line's channels, or raise NoDistance."""
    if not line_sets(Circuits(record.config.analog), [line]):
        raise NoDistance(f"it does not hold the channels of {line.name}")
    if not (faults := find_faults(record, currents=currents, voltages=voltages, lines=[line])):
        raise NoDistance("no fault is found in it")
    return reduce_fault(record, faults[0], line)


def reduce_fault(record: Record, fault: Fault, line: Line) -> dict[str, Any]:
    """Return any fault of a record that holds the line's channels, or raise NoDistance."""
    config = record.config
    [(_, *sets)] = line_sets(Circuits(config.analog), [line])
    with np.errstate(all="ignore"):
        stage = measure_stage(fault, *measurements(fault, *sets))
        if stage is None:
            raise NoDistance("the fault is too brief to measure")
        trusted = (stage.saturation or 0) <= MOST_SATURATION
        behind = trusted and fault.type is not None and is_behind(line, fault.type, stage)
        capacitors = "none"
        if fault.type and not behind:
            stage, capacitors = allow_for_capacitors(line, fault.type, stage)
    began, hz = fault.event.inception, stage.hz

    def plain(window: Window) -> dict[str, Any]:
        amps, volts = np.array([window.amps, window.volts]) * np.exp(2j * np.pi * hz * began)
        return {
            "time": round(float(window.time - began), 6),
            "currents": np.column_stack([amps.real, amps.imag]).round(3).tolist(),
            "voltages": np.column_stack([volts.real, volts.imag]).round(2).tolist(),
            "current_misfit": round(float(window.misfit_amps), 3),
            "voltage_misfit": round(float(window.misfit_volts), 2),
        }

    return {
        "version": 1,
        "fault": fault.name,
        "inception_time": iso(config.start_ns + round(began * 1e9), config.time_code, True),
        "abrupt": stage.abrupt,
        "frequency": float(stage.hz),
        "cycles": round(stage.cycles, 2),
        "saturation": stage.saturation and round(float(stage.saturation), 6),
        "behind": bool(behind),
        "series_capacitors": capacitors,
        "before": plain(stage.before),
        "windows": [plain(window) for window in stage.windows[-_MOST_WINDOWS:]],
        "earlier": [plain(window) for window in stage.earlier],
    }


def read_terminal(stated: object) -> Terminal:
    """Read what `reduce_record` returns. Raises ValueError. Keys that it does not know may come."""
    try:
        each = _Terminal.model_validate(stated)
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, first['loc'])) or 'it'}: {first['msg']}") from None
    if (stamp := parse_iso(each.inception_time)) is None:
        raise ValueError("inception_time: it is not a time in ISO 8601")
    for lead in ([each.before], each.earlier):
        if not (np.diff([window.time for window in (*lead, *each.windows)]) > 0).all():
            raise ValueError("windows: they are not in the order of their times")
    before, *windows = (
        Window(
            window.time,
            np.array(window.currents) @ [1, 1j],
            np.array(window.voltages) @ [1, 1j],
            window.current_misfit,
            window.voltage_misfit,
        )
        for window in (each.before, *each.earlier, *each.windows)
    )
    stage = Stage(
        each.frequency,
        before,
        tuple(windows[len(each.earlier) :]),
        each.cycles,
        each.abrupt,
        each.saturation,
        swings=False,
        earlier=tuple(windows[: len(each.earlier)]),
    )
    letters = (each.fault or "").split("-")
    phases = tuple("ABC".index(letter) for letter in letters if each.fault and letter != "G")
    kind = FaultType(phases, "G" in letters, "currents") if phases else None
    return Terminal(
        kind, stamp[0], offset_minutes(stamp[1]), stage, each.behind, each.series_capacitors
    )
