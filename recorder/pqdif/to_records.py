"""Observations as COMTRADE records: one for each set of channels with the same sample times."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.cfg import stamps
from recorder.comtrade.cycles import opening_waves
from recorder.comtrade.dat.table import extremes
from recorder.comtrade.errors import listed
from recorder.comtrade.model import AnalogChannel, Config, DataType, StatusChannel
from recorder.comtrade.record import Record
from recorder.comtrade.writer import COUNT_LIMITS
from recorder.pqdif import elements, inf_write, labels, origin
from recorder.pqdif.ids import TIMED_TYPES
from recorder.pqdif.model import Channel, File, Observation, Series
from recorder.pqdif.times import NoTimesError, Timing, expanded, timing

_BOOLEANS = (elements.BOOL1, elements.BOOL2, elements.BOOL4)
_NOT_NUMBERS = (elements.CHAR1, elements.CHAR2, elements.STAMP, elements.GUID)
#: What an instrument transformer does not change.
_UNTRANSFORMED = ("NONE", "s", "cycles", "Hz", "deg", "dB", "%", "pu", "samples")
_YEARS_1900_TO_9999 = range(-2208988800 * stamps.SECOND, 253402214400 * stamps.SECOND)
#: How many waveforms are tried for a line frequency that the file does not state.
_FREQUENCY_TRIALS = 50


class _Column(NamedTuple):
    channel: Channel
    series: Series
    name: str
    #: `real` or `imag`, the half of a complex series.
    part: str = "real"


@dataclass(eq=False)
class Group:
    """Series with the same sample times, which become one record."""

    quantity_type: str
    timing: Timing
    columns: list[_Column] = field(default_factory=list)
    #: The name of its record, once the reader has given one.
    name: str = ""


@dataclass(frozen=True)
class Plan:
    """The groups of an observation. `skipped` has a line for each reason to leave data out."""

    observation: Observation
    groups: list[Group]
    skipped: list[str]


def plan(observation: Observation, frequency_hz: float | None) -> Plan:
    if observation.error or observation.start_ns is None:
        return Plan(observation, [], [observation.error or ""])
    groups: dict[object, Group] = {}
    timings: dict[object, Timing] = {}
    left_out: dict[str, list[str]] = {}
    for channel in observation.channels:
        errors = list(channel.errors)
        try:
            time = _time_series(channel)
            for column in _columns(channel, errors):
                count = len(column.series)
                key = (id(time.stored), time.scale, time.offset, time.meaning.unit, count)
                if key not in timings:
                    found = timing(time, count, observation.start_ns, frequency_hz)
                    if found.first_ns not in _YEARS_1900_TO_9999:
                        raise NoTimesError("it starts outside the years 1900 to 9999")
                    timings[key] = found
                # Channels that were one COMTRADE record stay together, whatever their types.
                kind = None if observation.origin else channel.quantity_type
                same = (kind, *_identity(timings[key]))
                groups.setdefault(same, Group(channel.quantity_type, timings[key]))
                groups[same].columns.append(column)
        except NoTimesError as error:
            is_timed = channel.quantity_type in TIMED_TYPES or not channel.series
            errors = errors if errors and is_timed else [str(error)]
        for reason in errors:
            left_out.setdefault(reason, []).append(_channel_name(channel))
    skipped = [f"{listed(names)}: {reason}" for reason, names in left_out.items()]
    return Plan(
        observation, list(groups.values()), skipped or ["it has no channels"] * (not groups)
    )


def _identity(timing: Timing) -> tuple[object, ...]:
    times = None if timing.rates[0].hz else timing.times_ns.tobytes()
    rows = None if isinstance(timing.rows, slice) else timing.rows.tobytes()
    return timing.first_ns, timing.rates, times, rows, timing.notes


def _time_series(channel: Channel) -> Series:
    if channel.quantity_type not in TIMED_TYPES:
        raise NoTimesError(f"{channel.quantity_type} data has no form in COMTRADE")
    time = next((s for s in channel.series if s.meaning.value_type == "TIME"), None)
    if time is None:
        raise NoTimesError("it has no series of times")
    return time


def _channel_name(channel: Channel) -> str:
    described = (
        word for word in (channel.quantity.title(), channel.phase) if word.upper() != "NONE"
    )
    return f"{channel.name or ' '.join(described)} {channel.harmonic}".strip() or "unnamed"


def _columns(channel: Channel, errors: list[str]) -> Iterator[_Column]:
    values = [series for series in channel.series if series.meaning.value_type != "TIME"]
    if not values and not errors:
        errors.append("it has only times")
    for series in values:
        label = labels.series_label(series.meaning)
        is_plain = channel.name and len(values) == 1
        name = _channel_name(channel) + ("" if is_plain else f" {label}")
        if series.stored.physical_type in _NOT_NUMBERS:
            errors.append(f"its series {label} does not hold numbers")
        elif series.stored.array.dtype.kind == "c":
            yield from (_Column(channel, series, f"{name} {p}", p) for p in ("real", "imag"))
        else:
            yield _Column(channel, series, name)


def measured_frequency(file: File) -> float | None:
    """Return 50 or 60 Hz, if the first waveforms of the file agree on one."""
    waves = (o for o in file.observations if any(c.quantity_type == "WAVEFORM" for c in o.channels))
    found: list[float] = []
    for _, observation in zip(range(_FREQUENCY_TRIALS), waves, strict=False):
        for group in plan(observation, None).groups:
            if group.quantity_type == "WAVEFORM":
                fit = opening_waves(build(file, observation, group, None))
                found += [fit[0]] if fit else []
        if len(found) >= 3:
            break
    return found[0] if len(set(found)) == 1 else None


def build(file: File, observation: Observation, group: Group, frequency_hz: float | None) -> Record:
    """Return a group as a record, with the stored counts and their scale in `a` and `b`."""
    when, notes = group.timing, list(group.timing.notes)
    analog, status, counts, states = [], [], [], []
    for column in _with_unique_names(group.columns):
        values = getattr(expanded(column.series, len(column.series))[when.rows], column.part)
        if (bits := _as_states(column, values)) is None:
            analog.append(column)
            counts.append(values)
        else:
            status.append(column)
            states.append(bits)
    rows = len(when.times_ns)
    raw = np.column_stack(counts) if counts else np.empty((rows, 0), np.int16)
    missing = ~np.isfinite(raw)
    data_type, ranges = _data_type(raw, missing)
    channels = [_analog(c, observation, *span) for c, span in zip(analog, ranges, strict=True)]

    uncorrected = [c.name for c in analog if c.channel.setting.calibration_applies]
    if any(c.channel.setting.calibration for c in analog) and uncorrected:
        notes.append("the file asks for calibration, which is not applied; the INF has its factors")
    start_ns = to_microseconds(when.first_ns)
    trigger_ns = start_ns if observation.trigger_ns is None else observation.trigger_ns
    time_code, local_code = zones(observation, notes)
    config = Config(
        station=observation.source.name,
        device=observation.source.serial_number,
        analog=tuple(channels),
        status=tuple(StatusChannel(c.name, *_phase_and_circuit(c, observation)) for c in status),
        frequency_hz=frequency_hz or 0.0,
        rates=when.rates,
        start_ns=start_ns,
        trigger_ns=max(start_ns, to_microseconds(trigger_ns)),
        data_type=data_type,
        time_code=time_code,
        local_code=local_code,
    )
    inf, hdr = inf_write.describe(
        file,
        observation,
        *([(c.channel, c.series, _ratio(c) != 1) for c in each] for each in (analog, status)),
    )
    table = np.column_stack(states) if states else np.empty((rows, 0), bool)
    record = Record(config, raw, missing, table, when.times_ns, None, inf, hdr, tuple(notes))
    # The RMS traces that a mapping file asks for follow the record's own channels.
    if observation.origin and group.columns[0].channel is observation.channels[0]:
        return origin.restored(record, when, observation.origin)
    return record


def to_microseconds(time_ns: int) -> int:
    return (time_ns + 500) // 1000 * 1000


def _with_unique_names(columns: list[_Column]) -> Iterator[_Column]:
    seen: Counter[str] = Counter()
    for column in columns:
        seen[column.name] += 1
        again = seen[column.name]
        yield column._replace(name=f"{column.name} #{again}") if again > 1 else column


def _as_states(column: _Column, stored: NDArray[Any]) -> NDArray[np.bool_] | None:
    series, meaning = column.series, column.series.meaning
    if series.stored.physical_type in _BOOLEANS:
        return np.asarray(stored != 0)
    if "STATUS" not in (column.channel.quantity, meaning.value_type, meaning.characteristic):
        return None
    values = stored * series.scale + series.offset
    return np.asarray(values == 1) if np.isin(values, (0, 1)).all() else None


def _data_type(
    raw: NDArray[Any], missing: NDArray[np.bool_]
) -> tuple[DataType, list[tuple[float, float]]]:
    """Return the smallest type that holds the counts, and the `min` and `max` of each channel."""
    low, high = (np.nan_to_num(ends) for ends in extremes(raw, missing))
    peak = np.maximum(-low, high).max(initial=0)
    if raw.dtype.kind != "f" or ((raw == np.rint(raw)) | missing).all():
        for data_type in (DataType.BINARY, DataType.BINARY32):
            if peak <= (limit := COUNT_LIMITS[2013][data_type]):
                return data_type, [(-limit, limit)] * raw.shape[1]
        if peak < 2**32:
            # Only text holds every unsigned count.
            return DataType.ASCII, list(zip(low.tolist(), high.tolist(), strict=True))
    return DataType.FLOAT32, list(zip(low.tolist(), high.tolist(), strict=True))


def _ratio(column: _Column) -> float:
    """Return the factor to the primary side that the file leaves for its reader to apply."""
    setting, meaning = column.channel.setting, column.series.meaning
    if not setting.ratio or not setting.ratio_applies or not _is_magnitude(column):
        return 1.0
    ratio = setting.ratio[0] / setting.ratio[1]
    return ratio if math.isfinite(ratio) and not labels.is_angle(meaning) else 1.0


def _is_magnitude(column: _Column) -> bool:
    return column.series.meaning.unit not in _UNTRANSFORMED


def _analog(column: _Column, observation: Observation, low: float, high: float) -> AnalogChannel:
    series, ratio = column.series, _ratio(column)
    phase, circuit = _phase_and_circuit(column, observation)
    channel = AnalogChannel(
        name=column.name,
        unit=series.meaning.unit,
        a=series.scale * ratio,
        b=series.offset * ratio if column.part == "real" else 0.0,
        phase=phase,
        circuit=circuit,
        min=low,
        max=high,
    )
    if (stated := column.channel.setting.ratio) and _is_magnitude(column):
        return replace(channel, primary=stated[0], secondary=stated[1])
    return channel


def _phase_and_circuit(column: _Column, observation: Observation) -> tuple[str, str]:
    channel = column.channel
    return (
        labels.phase_field(channel.phase, channel.quantity),
        labels.circuit(channel, observation.trigger_method),
    )


def zones(observation: Observation, notes: list[str]) -> tuple[str | None, str | None]:
    """Return the `time_code` and the `local_code`, where the file tells them."""
    source = observation.source
    if source.utc_to_standard_s is not None:
        minutes = (source.utc_to_standard_s + observation.standard_to_local_s) / 60
        return "0", stamps.format_time_code(round(minutes)) if abs(minutes) < 1439 else None
    is_named = source.time_zone.upper().startswith(("UTC", "GMT"))
    offset = stamps.offset_minutes(source.time_zone.replace(" ", "")) if is_named else None
    if offset is None:
        return None, None
    if offset:
        notes.append(f"the times are taken to be in the file's zone, {source.time_zone}")
    return stamps.format_time_code(offset), None
