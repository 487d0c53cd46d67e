"""Keeps a record's CFG, INF and HDR in a private tag, so that converting back restores them.

The samples always come from the standard tags. The stored CFG only restores the units, the side of
the transformers and the labels, and only if it still describes those samples.
"""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from recorder.comtrade.cfg.layout import generation, lay_out
from recorder.comtrade.cfg.read import parse_cfg
from recorder.comtrade.cfg.write import format_cfg
from recorder.comtrade.dat.timebase import MAX_SPAN_NS, rate_times
from recorder.comtrade.errors import ComtradeError, Log
from recorder.comtrade.limits import MAX_TEXT_BYTES
from recorder.comtrade.model import AnalogChannel, Config, DataType
from recorder.comtrade.record import Record
from recorder.comtrade.writer import COUNT_LIMITS, unfit_channels
from recorder.pqdif.elements import REAL8, UINT4, Collection, collection, scalar, string, vector
from recorder.pqdif.ids import Tag
from recorder.pqdif.quantities import to_primary_base
from recorder.pqdif.times import Timing

_VERSION = 1


def private_tag(record: Record) -> Collection:
    """Return the private tag's content for a record."""
    config = record.config
    is_fine = config.nanosecond_stamps or config.start_ns % 1000 or config.trigger_ns % 1000
    revision = 2013 if is_fine or config.time_code else max(1999, generation(config.revision))
    cfg = format_cfg(replace(config, revision=revision, nanosecond_stamps=bool(is_fine)))
    if revision == 2013 and config.time_code is None:
        # The last two lines would claim a zone.
        cfg = "".join(cfg.splitlines(keepends=True)[:-2])
    stamps = record.stamps_ns
    return collection(
        (Tag.ORIGIN_VERSION, scalar(UINT4, _VERSION)),
        (Tag.ORIGIN_CFG, string(cfg)),
        (Tag.ORIGIN_INF, string(record.inf)),
        (Tag.ORIGIN_HDR, string(record.hdr)),
        (Tag.ORIGIN_STAMPS, None if stamps is None else vector(REAL8, stamps)),
    )


def restored(record: Record, timing: Timing, origin: Collection) -> Record:
    """Return the record with its original CFG, INF and HDR, or with a warning if they differ."""
    try:
        layout = lay_out(origin.text(Tag.ORIGIN_CFG, MAX_TEXT_BYTES), 1)
        config = parse_cfg(layout, Log(Path()))
        is_current = origin.whole(Tag.ORIGIN_VERSION) == _VERSION
        is_current = is_current and _describes(config, record, timing)
    except ComtradeError:
        is_current = False
    if not is_current:
        note = "the CFG kept inside the file does not fit its data, and is ignored"
        return replace(record, warnings=(*record.warnings, note))
    stamps = origin.value(Tag.ORIGIN_STAMPS)
    stamps_ns = None
    if stamps and stamps.physical_type == REAL8 and len(stamps.array) == len(record):
        is_sound = (np.abs(stamps.array) < MAX_SPAN_NS).all()
        stamps_ns = stamps.array.astype(np.int64) if is_sound else None
    back = replace(
        record,
        config=config,
        times_ns=rate_times(config.rates) if config.rates[0].hz else timing.exact_ns,
        stamps_ns=stamps_ns,
        inf=origin.text(Tag.ORIGIN_INF, MAX_TEXT_BYTES),
        hdr=origin.text(Tag.ORIGIN_HDR, MAX_TEXT_BYTES),
        warnings=(),
    )
    if config.data_type is not DataType.FLOAT32 and unfit_channels(back, 2013):
        config = replace(config, data_type=record.config.data_type)
    back = replace(back, config=config)
    if config.data_type not in COUNT_LIMITS[1999] or unfit_channels(back, 1999):
        return replace(back, config=replace(config, revision=2013))
    return back


def _describes(config: Config, record: Record, timing: Timing) -> bool:
    now = record.config
    ends = [rate.end_sample for rate in config.rates]
    return (
        (len(config.analog), len(config.status)) == (len(now.analog), len(now.status))
        and ends == sorted(ends)
        and ends[-1] == len(record)
        and config.start_ns == timing.first_ns
        and abs(max(config.start_ns, config.trigger_ns) - now.trigger_ns) <= 1000
        and all(map(_is_same_scale, config.analog, now.analog))
        and (
            not config.rates[0].hz
            or bool((np.abs(rate_times(config.rates) - timing.exact_ns) <= 1000).all())
        )
    )


def _is_same_scale(old: AnalogChannel, now: AnalogChannel) -> bool:
    factor = to_primary_base(old)
    return math.isclose(old.a * factor, now.a) and math.isclose(old.b * factor, now.b)
