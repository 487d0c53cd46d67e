"""`write`: COMTRADE records as the observations of one PQDIF file."""

import math
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.cfg import stamps
from recorder.comtrade.container.output import save
from recorder.comtrade.errors import ComtradeError, listed
from recorder.comtrade.model import Config
from recorder.comtrade.reader import failures_of
from recorder.comtrade.record import Record
from recorder.comtrade.writer import check_writable
from recorder.pqdif import elements as el
from recorder.pqdif import ids, labels, limits, origin
from recorder.pqdif.chain import EACH_RECORD, ZLIB, format_chain
from recorder.pqdif.elements import Collection, Value, collection, scalar, stamp, string, vector
from recorder.pqdif.ids import Tag
from recorder.pqdif.mapping import Mapping, apply, read_mapping
from recorder.pqdif.quantities import Description, describe, to_primary_base

#: Written as 1.5, and readable as 1.5.
_VERSION = (1, 5, 1, 5)


@dataclass(frozen=True)
class _Trace:
    """One channel as it will be written. Without `times` it shares those of the first."""

    description: Description
    values: Value
    circuit: str = ""
    factors: tuple[float, float] | None = None
    ratio: tuple[float, float] | None = None
    times: Value | None = None


def write(
    records: Record | Iterable[Record],
    path: str | os.PathLike[str],
    mapping: str | os.PathLike[str] | None = None,
) -> list[str]:
    """Write one observation for each record, in place of any file there. Returns the warnings."""
    path, warnings = Path(path), list[str]()
    rules = None if mapping is None else read_mapping(Path(mapping))
    each = [records] if isinstance(records, Record) else records
    write_named(((path.stem, record) for record in each), path, rules, warnings)
    return list(dict.fromkeys(warnings))


def write_named(
    records: Iterable[tuple[str, Record]], path: Path, mapping: Mapping | None, warnings: list[str]
) -> None:
    """Write observations with these names. One record at a time is in memory."""
    with failures_of(path):
        save(path, {path: format_chain(_records(records, path, mapping, warnings))})


def _records(
    records: Iterable[tuple[str, Record]], path: Path, mapping: Mapping | None, warnings: list[str]
) -> Iterator[tuple[bytes, Collection]]:
    now = stamp(time.time_ns())
    yield Tag.CONTAINER, _container(path, now)
    instrument, effective_ns = None, 0
    for name, given in records:
        unwarned = replace(given, warnings=())
        record, described = apply(mapping, unwarned) if mapping else (unwarned, None)
        check_writable(record)
        config, notes = record.config, list(record.warnings)
        traces = _traces(record, described or describe(config.analog), notes)
        warnings += notes
        # Records that differ only in their times and samples share one data source.
        this = (
            (config.station, config.device, config.frequency_hz, _zone_tags(config)),
            [(trace.description, trace.ratio) for trace in traces],
            _is_steady(config),
        )
        if this != instrument or config.start_ns < effective_ns:
            instrument, effective_ns = this, config.start_ns
            yield Tag.DATA_SOURCE, _data_source(config, traces)
            yield Tag.MONITOR_SETTINGS, _settings(config, traces)
        yield Tag.OBSERVATION, _observation(name, record, traces, now)
    if instrument is None:
        raise ComtradeError("there is no record to write")


def _is_steady(config: Config) -> bool:
    return len(config.rates) == 1 and config.rates[0].hz > 0


def _traces(record: Record, described: list[Description], notes: list[str]) -> list[_Trace]:
    config, traces = record.config, []
    limits.Budget(limits.MAX_OBSERVATION_VALUES, "values in an observation").spend(
        record.raw.size + record.status.size
    )
    for n, (channel, each) in enumerate(zip(config.analog, described, strict=True)):
        factor, ratio = to_primary_base(channel), (channel.primary, channel.secondary)
        factors = (channel.a * factor, channel.b * factor)
        if not all(map(math.isfinite, factors)):
            raise ComtradeError(f"channel {listed([channel.name])} has an impossible factor")
        traces.append(_Trace(each, _counts(record, n), channel.circuit, factors, ratio))
    kind = described[0].quantity_type if described else "WAVEFORM"
    for status, states in zip(config.status, record.status.T, strict=True):
        phase = labels.phase_name(status.phase.upper())
        phase = phase if phase in ids.PHASES else "NONE"
        each = Description(status.name, phase, "STATUS", "STATUS", kind, "VALUE", "NONE", 1.0)
        traces.append(_Trace(each, vector(el.BOOL1, states), status.circuit))
    # Readers disagree on increments with several steps, so only one steady rate is given so.
    if _is_steady(config):
        times = vector(el.REAL8, [1, len(record), 1 / config.rates[0].hz])
    else:
        times = vector(el.REAL8, record.times_ns / 1e9)
    traces[0] = replace(traces[0], times=times)
    traces += [_rms_trace(record, n, each) for n, each in enumerate(described) if each.rms_waves]

    if doubtful := [each.name for each in described if each.doubt]:
        notes.append(
            f"the CFG does not give the phase, quantity or unit of {listed(doubtful)}; "
            "written as none. --draft-map writes a mapping file to fill in"
        )
    if record.missing.any():
        notes.append("PQDIF has no mark for a missing value; such values are written as NaN")
    return traces


def _counts(record: Record, column: int) -> Value:
    """Return a channel's counts in the smallest type that holds them as they are."""
    counts, missing = record.raw[:, column], record.missing[:, column]
    if counts.dtype.kind != "f" and not missing.any():
        peak = max(-int(counts.min()), int(counts.max()))
        if peak < 2**31:
            return vector(el.INT2 if peak < 2**15 else el.INT4, counts)
    reals = np.where(missing, np.nan, counts.astype(np.float64))
    with np.errstate(over="ignore"):
        is_short = np.array_equal(reals.astype(np.float32), reals, equal_nan=True)
    return vector(el.REAL4 if is_short else el.REAL8, reals)


def _rms_trace(record: Record, column: int, wave: Description) -> _Trace:
    """Return the RMS of each half cycle, timed at its end."""
    channel, hz = record.config.analog[column], record.config.frequency_hz
    seconds = record.times_ns / 1e9
    halves = int(seconds[-1] * 2 * hz + 1e-6)
    if not 1 <= halves <= len(record) // 2:
        raise ComtradeError(
            f"RMSWAVES of {listed([wave.name])} needs half a cycle of samples, and the line "
            "frequency. Give sysfreq, or remove RMSWAVES"
        )
    edges = np.arange(halves + 1) / (2 * hz)
    values = record.scaled(column) * to_primary_base(channel)

    def means(heights: NDArray[np.float64]) -> NDArray[np.float64]:
        area = np.cumsum((heights[1:] + heights[:-1]) / 2 * np.diff(seconds))
        at_edges: NDArray[np.float64] = np.interp(edges, seconds, np.concatenate([[0], area]))
        return np.diff(at_edges) * 2 * hz

    gaps = np.isnan(values)
    rms = np.sqrt(np.maximum(0, means(np.where(gaps, 0, values) ** 2)))
    rms[means(gaps.astype(np.float64)) > 1e-6] = np.nan
    description = replace(
        wave, name=f"{wave.name} RMS", quantity_type="PHASOR", characteristic="RMS"
    )
    return _Trace(description, vector(el.REAL4, rms), times=vector(el.REAL8, edges[1:]))


def _container(path: Path, now: Value) -> Collection:
    return collection(
        (Tag.VERSION_INFO, vector(el.UINT4, _VERSION)),
        (Tag.FILE_NAME, string(path.name)),
        (Tag.CREATION, now),
        (Tag.APPLICATION, string("comtrade-recorder")),
        (Tag.COMPRESSION_STYLE, scalar(el.UINT4, EACH_RECORD)),
        (Tag.COMPRESSION_ALGORITHM, scalar(el.UINT4, ZLIB)),
    )


def _zone_tags(config: Config) -> tuple[str | None, float | None]:
    """Return the name of the stamps' zone, and where that is UTC the station's offset from it."""
    minutes, local = map(stamps.offset_minutes, (config.time_code, config.local_code))
    if minutes is None:
        return None, None
    if minutes:
        return "UTC" + stamps.iso(0, config.time_code)[-6:], None
    return "UTC", None if local is None else 60.0 * local


def _real(value: float | None) -> Value | None:
    return None if value is None else scalar(el.REAL8, value)


def _data_source(config: Config, traces: list[_Trace]) -> Collection:
    zone, offset_s = _zone_tags(config)
    definitions = (
        (Tag.ONE_CHANNEL_DEFN, _definition(trace, _is_steady(config) and not (n and trace.times)))
        for n, trace in enumerate(traces)
    )
    return collection(
        (Tag.DATA_SOURCE_TYPE, scalar(el.GUID, ids.MEASURED_DATA)),
        (Tag.VENDOR, scalar(el.GUID, ids.NO_VENDOR)),
        (Tag.EQUIPMENT, scalar(el.GUID, ids.COMTRADE_EQUIPMENT)),
        (Tag.NAME, string(config.station or config.device or "unknown")),
        (Tag.LOCATION, string(config.station)),
        (Tag.SERIAL_NUMBER, string(config.device)),
        (Tag.TIME_ZONE, string(zone) if zone else None),
        (Tag.UTC_TO_LST, _real(offset_s)),
        (Tag.EFFECTIVE, stamp(config.start_ns)),
        (Tag.CHANNEL_DEFNS, collection(*definitions)),
    )


def _definition(trace: _Trace, by_increments: bool) -> Collection:
    def series(
        value_type: str, unit: str, characteristic: str, method: int, nominal: float | None = None
    ) -> tuple[bytes, Collection]:
        return Tag.ONE_SERIES_DEFN, collection(
            (Tag.VALUE_TYPE, scalar(el.GUID, ids.VALUE_TYPES[value_type])),
            (Tag.UNITS, scalar(el.UINT4, ids.UNITS[unit])),
            (Tag.CHARACTERISTIC, scalar(el.GUID, ids.CHARACTERISTICS[characteristic])),
            (Tag.STORAGE_METHOD, scalar(el.UINT4, method)),
            (Tag.NOMINAL_QUANTITY, _real(nominal)),
        )

    each, method = trace.description, ids.PLAIN | (ids.SCALED if trace.factors else 0)
    times = series("TIME", "s", "NONE", ids.INCREMENT if by_increments else ids.PLAIN)
    values = series(each.value_type, each.unit, each.characteristic, method, each.nominal)
    return collection(
        (Tag.CHANNEL_NAME, string(each.name)),
        (Tag.PHASE, scalar(el.UINT4, ids.PHASES[each.phase])),
        (Tag.QUANTITY_MEASURED, scalar(el.UINT4, ids.QUANTITIES[each.quantity])),
        (Tag.QUANTITY_TYPE, scalar(el.GUID, ids.QUANTITY_TYPES[each.quantity_type])),
        (Tag.SERIES_DEFNS, collection(times, values)),
    )


def _settings(config: Config, traces: list[_Trace]) -> Collection:
    def setting(n: int, trace: _Trace) -> tuple[bytes, Collection]:
        system, monitor = trace.ratio or (None, None)
        kind = ids.TRANSFORMERS.get(trace.description.quantity) if trace.ratio else None
        return Tag.ONE_CHANNEL_SETTING, collection(
            (Tag.CHANNEL_DEFN_INDEX, scalar(el.UINT4, n)),
            (Tag.TRANSFORMER_TYPE, scalar(el.UINT4, kind) if kind else None),
            (Tag.SYSTEM_SIDE_RATIO, _real(system)),
            (Tag.MONITOR_SIDE_RATIO, _real(monitor)),
        )

    return collection(
        (Tag.EFFECTIVE, stamp(config.start_ns)),
        (Tag.TIME_INSTALLED, stamp(config.start_ns)),
        (Tag.USE_CALIBRATION, scalar(el.BOOL4, 0)),
        # The values are primary already, so a reader that ignores ratios is right too.
        (Tag.USE_TRANSDUCER, scalar(el.BOOL4, 0)),
        (Tag.NOMINAL_FREQUENCY, _real(config.frequency_hz or None)),
        (Tag.CHANNEL_SETTINGS, collection(*(setting(*each) for each in enumerate(traces)))),
    )


def _observation(name: str, record: Record, traces: list[_Trace], now: Value) -> Collection:
    circuits = [labels.parse_circuit(trace.circuit) for trace in traces]
    triggered = [n for n, circuit in enumerate(circuits) if circuit and circuit[2]]
    # A CFG has a trigger time, but unless it follows the report it does not say what triggered.
    method = next((circuit[1] for circuit in circuits if circuit), "EXTERNAL")
    instances = ((Tag.ONE_CHANNEL_INSTANCE, _instance(*each)) for each in enumerate(traces))
    return collection(
        (Tag.OBSERVATION_NAME, string(name)),
        (Tag.TIME_CREATE, now),
        (Tag.TIME_START, stamp(record.config.start_ns)),
        (Tag.TRIGGER_METHOD, scalar(el.UINT4, ids.TRIGGER_METHODS[method])),
        (Tag.TIME_TRIGGERED, stamp(record.config.trigger_ns)),
        (Tag.CHANNEL_TRIGGER_INDEX, vector(el.UINT4, triggered) if triggered else None),
        (Tag.CHANNEL_INSTANCES, collection(*instances)),
        (Tag.ORIGIN, origin.private_tag(record)),
    )


def _instance(n: int, trace: _Trace) -> Collection:
    first = scalar(el.UINT4, 0) if trace.times is None else None
    scale, offset = trace.factors or (None, None)
    times = collection(
        (Tag.VALUES, trace.times),
        (Tag.SHARE_CHANNEL_INDEX, first),
        (Tag.SHARE_SERIES_INDEX, first),
    )
    values = collection(
        (Tag.VALUES, trace.values),
        (Tag.SCALE, _real(scale)),
        (Tag.OFFSET, _real(offset)),
        (Tag.BASE_QUANTITY, _real(trace.description.nominal)),
    )
    both = collection((Tag.ONE_SERIES_INSTANCE, times), (Tag.ONE_SERIES_INSTANCE, values))
    return collection((Tag.CHANNEL_DEFN_INDEX, scalar(el.UINT4, n)), (Tag.SERIES_INSTANCES, both))
