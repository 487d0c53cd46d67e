"""Several records as one, on one time axis at the highest of their sample rates."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from recorder.analysis.summary import summarize
from recorder.comtrade.cfg.stamps import iso, offset_minutes
from recorder.comtrade.cfg.write import field, one_line
from recorder.comtrade.dat.timebase import rate_times
from recorder.comtrade.limits import check_values
from recorder.comtrade.model import AnalogChannel, DataType, Rate, StatusChannel
from recorder.comtrade.record import Record
from recorder.comtrade.transform.recode import recode
from recorder.comtrade.transform.resample import missing_at, status_at
from recorder.core.errors import RecorderError
from recorder.core.quality import CLOCK_FAULT, tmq_code
from recorder.dsp.arrays import Floats
from recorder.dsp.resample import bridged, interpolate

_LONGEST_GAP_S = 60
#: How far apart two records can put one fault's inception.
_INCEPTION_ERROR_NS = 10_000_000
_Channel = TypeVar("_Channel", AnalogChannel, StatusChannel)


@dataclass(frozen=True)
class _Part:
    """One input. `start_ns` is its first sample on the merged clock, `moved_ns` included."""

    file: str
    record: Record
    start_ns: int
    moved_ns: int = 0

    @property
    def end_ns(self) -> int:
        return self.start_ns + int(self.record.times_ns[-1])

    @property
    def rate_hz(self) -> float:
        steps = np.diff(self.record.times_ns)
        stated = max(rate.hz for rate in self.record.config.rates)
        if stated or not (steps > 0).any():
            return stated
        # Stamps are rounded, commonly to a microsecond.
        steps = steps[steps > 0]
        shortest = np.quantile(steps, 0.05, method="lower")
        return float(
            f"{1e9 / steps[np.abs(steps - shortest) <= 0.02 * shortest + 1000].mean():.5g}"
        )


def merge_records(records: Sequence[tuple[str, Record]], by_fault: bool = False) -> Record:
    """Return named records as one, on the first one's clock. Its HDR says what was done to each.

    Raises RecorderError if they cannot be aligned, and ComtradeError if the result is too large.
    """
    zone = common_zone([record for _, record in records])
    parts = [_in_zone(file, record, zone) for file, record in records]
    parts = _at_one_inception(parts) if by_fault else parts
    notes = _gaps(parts)
    if zone and not by_fault:
        unzoned = [part.file for part in parts if _zone_of(part.record) is None]
        notes += [f"{file} states no time zone, and is taken to be in {zone}" for file in unzoned]
    if len(hz := {part.record.config.frequency_hz for part in parts} - {0}) > 1:
        notes.append(f"the line frequencies differ: {', '.join(f'{each:g}' for each in hz)} Hz")
    leaps = [part.record.config.leapsec for part in parts]
    if any(leap in (1, 2) for leap in leaps):
        notes.append("a record that starts after the leap second may be a second out")

    fastest = max(parts, key=lambda part: (bool(part.record.config.analog), part.rate_hz))
    if not (rate_hz := fastest.rate_hz):
        raise RecorderError(f"{fastest.file}: it has no sample rate, so it gives no time axis.")
    # The fastest record's samples fall on the new axis, and so stay as they are.
    step_ns, first = 1e9 / rate_hz, parts[0].record.config
    lead = int((fastest.start_ns - min(part.start_ns for part in parts)) / step_ns + 1e-3)
    start_ns = fastest.start_ns - round(lead * step_ns)
    start_ns = start_ns if fastest.start_ns % 1000 or step_ns < 20_000 else round(start_ns, -3)
    offset_ns = fastest.start_ns - round(lead * step_ns)
    count = int((max(part.end_ns for part in parts) - offset_ns) / step_ns + 1e-3) + 1
    analog, status = _named(parts)
    check_values(4 * count, len(analog) + len(status))
    rates = (Rate(rate_hz, count),)
    times_ns = rate_times(rates)

    tables, lines = [], []
    for part in parts:
        counts, states, done, lost = _onto(part, times_ns + (offset_ns - part.start_ns))
        tables.append((counts, states))
        lines += _account(part, done)
        notes += [f"{part.file}: {name} changes too often; some edges are lost" for name in lost]
    config = replace(
        first,
        analog=analog,
        status=status,
        frequency_hz=first.frequency_hz or max(hz, default=0),
        rates=rates,
        start_ns=start_ns,
        trigger_ns=max(first.trigger_ns, start_ns),
        revision=2013,
        timemult=1.0,
        time_code=zone,
        local_code=first.local_code or zone,
        tmq_code=max(*(_quality(part) for part in parts), by_fault * tmq_code(_INCEPTION_ERROR_NS)),
        leapsec=min((leap for leap in leaps if leap), default=3 if None in leaps else 0),
    )
    merged = Record.from_counts(config, *(np.hstack(each) for each in zip(*tables, strict=True)))
    aligned = "the fault" if by_fault else "their clocks"
    heading = (
        f"Merged from {len(parts)} records, aligned by {aligned}, at {rate_hz:.10g} Hz. Outside "
        "its own record an analog channel is missing, and a status channel keeps its nearest state."
    )
    hdr = "".join(
        f"{one_line(line)}\n" for line in (heading, *(f"Note: {n}." for n in notes), *lines)
    )
    # Spread over 32 bits, no channel loses anything that its converter could have measured.
    return replace(recode(merged, DataType.BINARY32, 2013), hdr=hdr, warnings=tuple(notes))


def common_zone(records: Sequence[Record]) -> str | None:
    """Return the time code of the first record that states its zone."""
    return next((each.config.time_code for each in records if _zone_of(each) is not None), None)


def start_in_zone(record: Record, zone: str | None) -> int:
    """Return a record's start as a clock in another zone shows it, if both zones are known."""
    own, common = _zone_of(record), offset_minutes(zone)
    minutes = 0 if own is None or common is None else common - own
    return record.config.start_ns + minutes * 60 * 10**9


def _zone_of(record: Record) -> int | None:
    return offset_minutes(record.config.time_code)


def _in_zone(file: str, record: Record, zone: str | None) -> _Part:
    if (np.diff(record.times_ns) < 0).any():
        raise RecorderError(f"{file}: its time stamps run backwards, so it has no one time axis.")
    return _Part(file, record, start_in_zone(record, zone))


def _at_one_inception(parts: Sequence[_Part]) -> list[_Part]:
    inceptions = []
    for part in parts:
        summary = summarize(part.record)
        # A fault that was there before the record has its inception at the first sample.
        if not summary.inception:
            why = summary.reason or "it began before the record"
            raise RecorderError(
                f"{part.file}: there is no start of a fault to align by ({why}). Use --align time."
            )
        inceptions.append(part.start_ns + round(summary.inception * 1e6) * 1000)
    moves = [inceptions[0] - inception for inception in inceptions]
    return [
        replace(part, start_ns=part.start_ns + move, moved_ns=move)
        for part, move in zip(parts, moves, strict=True)
    ]


def _gaps(parts: Sequence[_Part]) -> list[str]:
    first, *later = sorted(parts, key=lambda part: part.start_ns)
    notes = []
    for part in later:
        gap_s = (part.start_ns - first.end_ns) / 1e9
        words = f"{part.file} starts {gap_s:.6g} s after {first.file} ends"
        if gap_s > _LONGEST_GAP_S:
            raise RecorderError(
                f"{words}, and the limit is {_LONGEST_GAP_S} s. If they are of one fault and a "
                "clock or time zone is wrong, use --align fault."
            )
        notes += [words] * (gap_s * part.rate_hz > 1.5)
        first = max(first, part, key=lambda each: each.end_ns)
    return notes


def _quality(part: _Part) -> int:
    code = part.record.config.tmq_code
    return CLOCK_FAULT if code is None or _zone_of(part.record) is None else code


def _onto(
    part: _Part, times_ns: NDArray[np.int64]
) -> tuple[Floats, NDArray[np.bool_], str, list[str]]:
    """Return a record's counts and states at these times of its own, and how they were made.

    The last item names the status channels that lost edges.
    """
    record, own = part.record, part.record.times_ns
    rows = slice(*np.searchsorted(times_ns, (-2, own[-1] + 3)))
    inside = times_ns[rows].clip(0, own[-1])
    counts = np.full((len(times_ns), len(record.config.analog)), np.nan)
    if len(inside) == len(own) and np.abs(inside - own).max() <= 2:
        counts[rows] = np.where(record.missing, np.nan, record.raw)
        states = np.pad(record.status, ((rows.start, len(times_ns) - rows.stop), (0, 0)), "edge")
        return counts, states, "its samples are unchanged", []
    if len(inside) > 1:
        counts[rows] = np.where(missing_at(record, inside), np.nan, _between(record, inside))
    states, _, lost = status_at(record, times_ns.clip(0, own[-1]))
    done = (
        f"resampled from {part.rate_hz:.10g} Hz by interpolation, or by holding values that are "
        "too far apart to be a waveform; each status edge is on the next sample"
    )
    return counts, states, done, lost


def _between(record: Record, times_ns: NDArray[np.int64]) -> Floats:
    """Return counts between the samples. Slow ones are held: they may be angles, which wrap."""
    distinct = np.diff(record.times_ns, append=record.times_ns[-1] + 1) > 0
    seconds, wanted = record.times_ns[distinct] / 1e9, times_ns / 1e9
    values = bridged(seconds, record.raw[distinct], record.missing[distinct])
    left = np.searchsorted(seconds, wanted + 2e-9, "right") - 1
    if len(seconds) < 2:
        return values[left]
    slow = np.diff(seconds, append=seconds[-1])[left] * (record.config.frequency_hz or 50) > 0.24
    return np.where(slow[:, None], values[left], interpolate(seconds, values, wanted))


def _account(part: _Part, done: str) -> list[str]:
    config = part.record.config
    quality = "none" if config.tmq_code is None else f"{config.tmq_code:X}"
    moved = f"shifted by {part.moved_ns / 1e9:+.6f} s" if part.moved_ns else "not shifted"
    return [
        "",
        f"{part.file} ({config.station}, {config.device}) has {len(config.analog)} analog and "
        f"{len(config.status)} status channels. It started at "
        f"{iso(config.start_ns, config.time_code)}, with time quality {quality}, and lasts "
        f"{part.record.times_ns[-1] / 1e9:.6g} s. It is {moved}, and {done}.",
        *(f"> {line}" for line in part.record.hdr.splitlines()),
    ]


def _named(parts: Sequence[_Part]) -> tuple[tuple[AnalogChannel, ...], tuple[StatusChannel, ...]]:
    """Return all channels. If two records share a name, each name gets its record's before it."""
    configs = [part.record.config for part in parts]
    uses = Counter(
        name for each in configs for name in {c.name.casefold() for c in each.analog + each.status}
    )
    choices = (
        [each.station for each in configs],
        [each.device for each in configs],
        [PurePath(part.file).stem for part in parts],
        [f"R{number}" for number in range(1, len(parts) + 1)],
    )
    labels = next(
        labels
        for labels in ([field(label, 40) for label in each] for each in choices)
        if all(labels) and len({label.casefold() for label in labels}) == len(parts)
    )
    clash = max(uses.values(), default=0) > 1
    taken: set[str] = set()

    def renamed(label: str, channel: _Channel) -> _Channel:
        name = stem = f"{label}.{channel.name}"[:120] if clash else channel.name
        for number in range(2, len(taken) + 3):
            if name.casefold() not in taken:
                break
            name = f"{stem} ({number})"
        taken.add(name.casefold())
        circuit = f"{label}.{channel.circuit}"[:64] if channel.circuit else label
        return replace(channel, name=name, circuit=circuit if clash else channel.circuit or label)

    pairs = list(zip(labels, configs, strict=True))
    return (
        tuple(renamed(label, channel) for label, each in pairs for channel in each.analog),
        tuple(renamed(label, channel) for label, each in pairs for channel in each.status),
    )
