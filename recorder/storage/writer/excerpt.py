"""As much of an unfinished file as analysis can afford, as a `Record`."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from recorder.analysis.swings.signals import channels_named, station_of, stations_named
from recorder.comtrade import Config, Rate, Record
from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.phases import measured
from recorder.engine.commands import End
from recorder.storage.files.cff_file import CffFile

#: Analog values in all. Sixteen merging units fit, for three seconds at 4,800 samples a second.
MOST_VALUES = 2_000_000
#: Of phasors, which cost more: two PMUs for two minutes, at 50 frames a second.
_MOST_PHASOR_VALUES, _LEAST_PHASOR_CHANNELS = 300_000, 16
_MOST_CAUSES = 8
_READ_BYTES = 2**20


def excerpt(file: CffFile, end: End, wanted: Collection[str]) -> Record:
    """Leave out other streams first, then the end, but never the second after the trigger."""
    config, streams, rows = file.config(end), end.layout.streams, file.data.rows
    rate_hz = config.rates[0].hz
    least_rows = min(rows, end.trigger_row + round(rate_hz) + 1)
    if any(stream.waveform for stream in streams):
        chosen = _choose(end, wanted, rows, least_rows)
        analog = np.flatnonzero(np.repeat(chosen, [len(stream.analog) for stream in streams]))
    else:
        chosen, analog = [True] * len(streams), _phasor_columns(config, end, rows)
    widths = [*(len(stream.status) for stream in streams), len(end.layout.triggers)]
    status = np.flatnonzero(np.repeat([*chosen, True], widths))
    rows = min(rows, max(MOST_VALUES // max(len(analog), 1), least_rows))

    raw = np.empty((rows, len(analog)), file.data.dtype["analog"].base)
    bits, stamps = np.empty((rows, len(status)), bool), np.empty(rows)
    for start in range(0, rows, step := _READ_BYTES // file.data.dtype.itemsize + 1):
        piece = file.read(start, min(start + step, rows))
        raw[start : start + step] = piece["analog"].take(analog, axis=1)
        bits[start : start + step] = np.unpackbits(piece["status"], axis=1, bitorder="little").take(
            status, axis=1
        )
        stamps[start : start + step] = piece["stamp"]
    times_ns = np.arange(rows) * (1e9 / rate_hz) if rate_hz else stamps * (1e3 * config.timemult)
    config = replace(
        config,
        analog=tuple(config.analog[n] for n in analog),
        status=tuple(config.status[n] for n in status),
        rates=(Rate(rate_hz, rows),),
    )
    return Record(
        config, raw, raw == MISSING[config.data_type], bits, np.rint(times_ns).astype(np.int64)
    )


def _phasor_columns(config: Config, end: End, rows: int) -> NDArray[np.intp]:
    """A swing needs all of the time. Keep what triggered, its station, powers and frequencies."""
    triggered = [cause.channel for cause in end.causes[:_MOST_CAUSES]]
    named, stations = channels_named(triggered), stations_named(triggered)
    ranks = [
        (
            each.name not in named,
            station_of(each.name) not in stations,
            each.unit not in ("W", "Hz"),
        )
        for each in config.analog
    ]
    order = sorted(range(len(ranks)), key=ranks.__getitem__)
    return np.sort(
        np.array(order[: max(_MOST_PHASOR_VALUES // max(rows, 1), _LEAST_PHASOR_CHANNELS)], np.intp)
    )


def _choose(end: End, wanted: Collection[str], rows: int, least_rows: int) -> list[bool]:
    """Mark the streams to keep. All bays see a sag, so those that saw current come first."""
    ranks: dict[str, int] = {}
    for cause in end.causes:
        source, unit = cause.channel.partition(".")[0], cause.unit.removesuffix("/s")
        is_current = (measured(unit) or "?")[0] == "I"
        ranks[source] = min(ranks.get(source, 1), 0 if is_current else 1)
    streams = end.layout.streams
    chosen = [stream.source in wanted or stream.events for stream in streams]
    channels = sum(len(s.analog) for s, kept in zip(streams, chosen, strict=True) if kept)
    order = sorted(range(len(streams)), key=lambda n: ranks.get(streams[n].source, 2))
    for n in order:
        fired, more = streams[n].source in ranks, len(streams[n].analog)
        fits = (channels + more) * (least_rows if fired else rows) <= MOST_VALUES
        if not chosen[n] and (fits or (n == order[0] and (fired or not any(chosen)))):
            chosen[n], channels = True, channels + more
    return chosen
