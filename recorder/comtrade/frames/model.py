"""A frame: its columns, what is known about them, and its rows in batches."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.cfg.stamps import SECOND, iso, offset_ns
from recorder.comtrade.container.output import Progress, no_progress
from recorder.comtrade.dat.table import scale
from recorder.comtrade.errors import ComtradeError
from recorder.comtrade.model import AnalogChannel, Config, clock_fields
from recorder.comtrade.names import ChannelNames

#: The most values that a batch should hold.
BATCH_VALUES = 1 << 20

_LEAP_STEPS_NS = {1: SECOND, 2: -SECOND}


@dataclass(frozen=True)
class Batch:
    """Some rows. `values` is NaN where missing, and `status` is None where nothing was recorded."""

    unix_ns: NDArray[np.int64]
    values: NDArray[np.float64]
    status: NDArray[np.bool_] | None


@dataclass(frozen=True)
class Frame:
    """`names` are those of the channels of `config`, analog first. `batches` can be read once."""

    config: Config
    names: Sequence[str]
    batches: Iterable[Batch]

    @property
    def units(self) -> dict[str, str]:
        return {name: c.unit for name, c in zip(self.names, self.config.analog, strict=False)}

    def metadata(self) -> dict[str, Any]:
        config = self.config
        channels: list[dict[str, Any]] = [
            {"name": c.name, "phase": c.phase, "circuit": c.circuit, "skew_us": c.skew_us}
            | {"primary": c.primary, "secondary": c.secondary}
            for c in config.analog
        ]
        channels += [
            {"name": c.name, "phase": c.phase, "circuit": c.circuit, "normal": c.normal}
            for c in config.status
        ]
        return {
            "station": config.station,
            "device": config.device,
            "frequency": config.frequency_hz,
            "trigger": iso(
                config.trigger_ns - offset_ns(config.time_code), "0", config.nanosecond_stamps
            ),
            **clock_fields(config),
            "units": self.units,
            "channels": dict(zip(self.names, channels, strict=True)),
        }


def frame_of(
    config: Config,
    times_ns: NDArray[np.int64],
    raw: NDArray[Any],
    missing: NDArray[np.bool_],
    status: NDArray[np.bool_],
    progress: Progress = no_progress,
) -> Frame:
    """Return the frame of a record's arrays."""
    names = ChannelNames(config.analog, config.status).own
    unix_ns, step = unix_times(config, times_ns), batch_rows(config)

    def batches() -> Iterator[Batch]:
        for start in range(0, len(unix_ns), step):
            rows = slice(start, start + step)
            values = primary_values(config.analog, raw[rows], missing[rows])
            yield Batch(unix_ns[rows], values, status[rows])
            progress(min(rows.stop / len(unix_ns), 1))

    return Frame(config, names, batches())


def batch_rows(config: Config) -> int:
    return max(BATCH_VALUES // (1 + len(config.analog) + len(config.status)), 1)


def primary_values(
    channels: Sequence[AnalogChannel], raw: NDArray[Any], missing: NDArray[np.bool_]
) -> NDArray[np.float64]:
    ratio = np.array([c.ratio_to(primary=True) for c in channels])
    values = scale(raw, ratio * [c.a for c in channels], ratio * [c.b for c in channels])
    values[missing] = np.nan
    return values


def unix_times(config: Config, times_ns: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return each sample's Unix time. Stamps that state no zone are taken as UTC.

    A record's samples run on evenly through a leap second, which Unix time does not count. So an
    inserted second repeats 23:59:59, and the samples after it have the time of day that clocks had.
    """
    start_ns = config.start_ns - offset_ns(config.time_code)
    if not -(2**63) < start_ns < 2**63 - SECOND - int(times_ns.max(initial=0)):
        raise ComtradeError(
            "its date is outside the years 1678 to 2261, which times in nanoseconds can hold; "
            "set another with `recorder convert --start`"
        )
    unix_ns = times_ns + start_ns
    if step_ns := _LEAP_STEPS_NS.get(config.leapsec or 0):
        # A start stamped 23:59:60 has been read as the first second of the next month.
        month = np.datetime64(start_ns // SECOND - 1, "s").astype("M8[M]") + np.timedelta64(1, "M")
        midnight_ns = int(month.astype("M8[s]").astype(np.int64)) * SECOND
        unix_ns[unix_ns >= midnight_ns + min(step_ns, 0)] -= step_ns
    return unix_ns


def time_warnings(config: Config, zone_option: str) -> list[str]:
    """Return what a user must know about the times of a record's frame."""
    notes = []
    if config.time_code is None:
        notes.append(
            f"the record states no time zone, so its times are taken as UTC; give {zone_option}"
            " if they are not"
        )
    if config.leapsec == 1:
        notes.append("a leap second is inserted in the record, so the times of 23:59:59 repeat")
    return notes


def import_extra(module: str, purpose: str) -> Any:
    """Import a module of the extra `parquet`."""
    try:
        return import_module(module)
    except ImportError:
        raise ComtradeError(
            f"{purpose} needs {module.partition('.')[0]}; "
            'install it with: pip install "comtrade-recorder[parquet]"'
        ) from None
