"""How many bytes of samples the sources that are heard give to the disk."""

from dataclasses import dataclass

from recorder.comtrade.dat.binary import row_dtype
from recorder.config.model import Settings
from recorder.core import SECOND
from recorder.core.block import Block, Stream
from recorder.daemon.pipeline import Pipeline
from recorder.engine.transforms.derived import with_derived
from recorder.engine.transforms.trend import Trend
from recorder.timing.scale import installed_time_scale


@dataclass(frozen=True)
class DataRates:
    """Heads of files, and changes of GOOSE, are left out. An event lasts `pre` and `post`."""

    recorded_bytes_per_second: float
    archived_bytes_per_second: float
    event_bytes: float


def data_rates(pipeline: Pipeline, settings: Settings) -> DataRates:
    trends_ns = settings.archive.trends_ns(settings.sources) if settings.archive else {}
    recorded = archived = 0.0
    derived = settings.engine_derived()
    for name, block in pipeline.engine.newest().items():
        rate_hz = block.grid.rate_hz if block.grid else pipeline.running.status(name).get("rate")
        for stream in with_derived([block.stream], derived):
            recorded += (own := _row_bytes(stream) * float(rate_hz or 0))
            if (trend_ns := trends_ns.get(stream.source)) and stream.waveform:
                archived += _row_bytes(_trend_stream(block, trend_ns)) * SECOND / trend_ns
            elif stream.source in trends_ns:
                archived += own
    event_s = (settings.record.pre + settings.record.post) / SECOND
    return DataRates(recorded, archived, recorded * event_s)


def _trend_stream(block: Block, interval_ns: int) -> Stream:
    sample = block.cut(block.index, block.index + 1)
    trend = Trend(sample, interval_ns, installed_time_scale())
    return (trend.feed(sample) + trend.flush())[0].stream


def _row_bytes(stream: Stream) -> int:
    return row_dtype(stream.data_type, len(stream.analog), len(stream.status)).itemsize
