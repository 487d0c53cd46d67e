"""From a record's file to the samples of a 4I4U stream."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder import comtrade
from recorder.comtrade.transform.resample import resample
from recorder.offline.playout.mapping import SLOTS, clipped, dataset, map_channels

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Prepared:
    rate_hz: int
    values: NDArray[np.int32]
    quality: NDArray[np.uint32]
    #: The channel that fills each slot.
    names: dict[str, str]


def prepare(path: Path, rate_hz: int | None, wishes: Sequence[str]) -> Prepared:
    """With no rate given, it is 9-2LE's 80 samples a cycle."""
    record = comtrade.read(path)
    config, mapping = record.config, map_channels(record.config.analog, wishes)
    rate_hz = rate_hz or (4800 if config.frequency_hz == 60 else 4000)
    columns = list(mapping.values())
    chosen = replace(
        record,
        config=replace(config, analog=tuple(config.analog[c] for c in columns), status=()),
        raw=record.raw[:, columns],
        missing=record.missing[:, columns],
        status=record.status[:, :0],
    )
    resampled = resample(chosen, rate_hz)
    values, quality = dataset(resampled, list(mapping))
    warnings = list(resampled.warnings)
    own_hz = max(rate.hz for rate in config.rates) or len(record) * 1e9 / max(
        int(record.times_ns[-1]), 1
    )
    if own_hz > rate_hz:
        warnings.append(
            f"the stream's {rate_hz} samples a second are below the record's {own_hz:.6g}, so "
            f"all above {rate_hz / 2:g} Hz is filtered out. A higher --rate keeps more."
        )
    if empty := [slot for slot in SLOTS if slot not in mapping and slot[1] != "N"]:
        warnings.append(
            f"{' '.join(empty)} have no channel and are sent as invalid. Choose with --map."
        )
    if over := clipped(quality):
        warnings.append(f"{' '.join(over)} exceed 32 bits; the peaks are clipped and flagged.")
    for warning in warnings:
        log.warning("%s", warning)
    names = {slot: config.analog[column].name for slot, column in mapping.items()}
    return Prepared(rate_hz, values, quality, names)
