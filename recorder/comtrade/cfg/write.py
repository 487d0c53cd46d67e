"""A `Config` as CFG text. No name, however odd, can shift a field or start a line."""

import re
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import chain

from recorder.comtrade.model import AnalogChannel, Config, StatusChannel

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufeff]")
_SEPARATOR_DASHES = re.compile(r"-{2,}(?=\s*file\s*type)", re.IGNORECASE)
_RANGE_WIDTH = 13


def one_line(text: str) -> str:
    """Return text that stays on its line and cannot pass for a CFF separator."""
    return _SEPARATOR_DASHES.sub("", _UNPRINTABLE.sub(" ", text)).strip()


@lru_cache(maxsize=1024)  # most fields are the same in each of a thousand archive files
def field(text: str, limit: int) -> str:
    """Return text fit for a comma-separated field of at most `limit` characters."""
    return one_line(text).replace(",", ";")[:limit].rstrip()


def number(value: float) -> str:
    """Return the shortest text that reads back as `value`, in the notation of clause 4.5."""
    if value == int(value) and abs(value) < 1e15:
        return str(int(value))
    return repr(float(value)).upper()


def format_cfg(config: Config) -> str:
    """Return the CFG, with CR/LF line ends."""
    analog, status = len(config.analog), len(config.status)
    timed_by_stamps = config.rates[0].hz == 0
    lines = [
        f"{field(config.station, 64)},{field(config.device, 64)},{config.revision}",
        f"{analog + status},{analog}A,{status}D",
        *(_analog_line(n, channel) for n, channel in enumerate(config.analog, 1)),
        *(_status_line(n, channel) for n, channel in enumerate(config.status, 1)),
        number(config.frequency_hz),
        "0" if timed_by_stamps else str(len(config.rates)),
        *(f"{number(rate.hz)},{rate.end_sample}" for rate in config.rates),
        _stamp(config.start_ns, config.nanosecond_stamps),
        _stamp(config.trigger_ns, config.nanosecond_stamps),
        config.data_type.value,
        number(config.timemult),
    ]
    if config.revision >= 2013:
        tmq_code = 0xF if config.tmq_code is None else config.tmq_code
        lines += [
            f"{config.time_code or '0'},{config.local_code or 'x'}",
            f"{tmq_code:X},{3 if config.leapsec is None else config.leapsec}",
        ]
    return "".join(f"{line}\r\n" for line in lines)


def _analog_line(n: int, channel: AnalogChannel) -> str:
    return ",".join(
        [
            _identity(n, channel, f"A{n}"),
            field(channel.unit, 32) or "NONE",
            number(channel.a),
            number(channel.b),
            number(channel.skew_us),
            _range_limit(channel.min),
            _range_limit(channel.max),
            number(channel.primary),
            number(channel.secondary),
            "P" if channel.is_primary else "S",
        ]
    )


def _status_line(n: int, channel: StatusChannel) -> str:
    return f"{_identity(n, channel, f'D{n}')},{channel.normal}"


def _identity(n: int, channel: AnalogChannel | StatusChannel, unnamed: str) -> str:
    name = field(channel.name, 128) or unnamed
    return f"{n},{name},{field(channel.phase, 2)},{field(channel.circuit, 64)}"


@lru_cache(maxsize=64)
def _range_limit(value: float) -> str:
    texts = chain([number(value)], (f"{value:.{digits}G}" for digits in range(11, 0, -1)))
    return next(text for text in texts if len(text) <= _RANGE_WIDTH)


def _stamp(time_ns: int, nanoseconds: bool) -> str:
    seconds, fraction = divmod(time_ns if nanoseconds else time_ns + 500, 10**9)
    moment = datetime(1970, 1, 1) + timedelta(seconds=seconds)
    digits = f"{fraction:09d}"
    return f"{moment:%d/%m/%Y,%H:%M:%S}.{digits if nanoseconds else digits[:6]}"
