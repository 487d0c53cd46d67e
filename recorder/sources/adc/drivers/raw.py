"""Source `type: raw`: interleaved samples from a file, a FIFO, TCP or UDP."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, field_validator, model_validator

from recorder.config.fields import KeyProblem, RelativePath, Word
from recorder.core import SECOND
from recorder.protocols.iio import ScanType
from recorder.sources.adc.driver import READING_S, Driver, Input, Reading, Setup
from recorder.sources.adc.drivers.interleaved import Interleaved
from recorder.sources.adc.drivers.raw_links import ByteStream, Datagrams, open_stream, parse_address
from recorder.sources.adc.settings import Channels, DriverSettings, Rate
from recorder.sources.address import Address
from recorder.timing.zones import typed_time, unix_ns

log = logging.getLogger(__name__)

Format = Literal[
    "int8", "uint8", "int16", "uint16", "int24", "uint24", "int32", "uint32", "float32", "float64"
]

_COUNTER_BYTES, _COUNTER_WRAP = 4, 2**32
#: A counter that is further than this from where the clock expects it belongs to a new run.
_COUNTER_SLACK_S = 10
#: So many datagrams in a row from behind are not stragglers: the sender has started again.
_MOST_STRAGGLERS = 8


def _start_ns(typed: Any) -> int:
    with suppress(ValueError):
        moment = typed_time(str(typed), None, needs_offset=True)
        if 1970 < moment.year < 2200:
            return unix_ns(moment)
    raise ValueError("write a time from 1971 to 2199 with its zone, such as 2026-01-01T00:00:00Z")


class RawSettings(DriverSettings):
    _unit = "NONE"

    path: RelativePath | None = None
    url: Annotated[Address, PlainValidator(parse_address)] | None = None
    listen: bool = False
    counter: bool = False
    format: Word[Format] = "int16"
    byte_order: Word[Literal["little", "big"]] = "little"
    rate: Rate
    start: Annotated[int, PlainValidator(_start_ns)] | None = None
    channels: Channels

    @field_validator("path", mode="before")
    @classmethod
    def _not_a_url(cls, typed: Any) -> Any:
        if str(typed).lower().startswith(("tcp://", "udp://")):
            raise ValueError("this is an address. Name the key `url`")
        return typed

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if (self.path is None) == (self.url is None):
            raise ValueError("needs either `path`, for a file or FIFO, or `url`. Give one")
        scheme = self.url and self.url.scheme
        for key, needed in (("listen", "tcp"), ("counter", "udp")):
            if getattr(self, key) and scheme != needed:
                raise KeyProblem(key, f"applies only to a {needed}:// url. Remove it.")
        if self.start is not None and (keys := self.model_fields_set & {"delay", "tolerance"}):
            raise KeyProblem(min(keys), "has no effect with `start`. Remove it.")
        if self.channels[0].input is not None:
            raise KeyProblem("channels", "are the columns, in order. Remove `input`.")
        return self

    @property
    def local(self) -> Address | None:
        """Where the recorder listens, if it does."""
        return self.url if self.url and (self.listen or self.url.scheme == "udp") else None

    @property
    def stored_as(self) -> ScanType:
        bits = int(self.format.lstrip("uintfloa"))
        kind = {"i": "s", "u": "u", "f": "f"}[self.format[0]]
        return ScanType(kind, bits, bits, big_endian=self.byte_order == "big")


class RawDriver(Driver[RawSettings]):
    Settings = RawSettings
    _restarts_when_silent = False

    def open(self, cleanup: ExitStack) -> Setup:
        settings, start_ns = self.settings, self.settings.start
        self._where = str(settings.url or settings.path)
        self._rows = Interleaved(settings.stored_as, len(settings.channels))
        self._bytes_a_read = int(READING_S * settings.rate) * self._rows.size
        self._link: ByteStream | Datagrams
        if settings.url and settings.url.scheme == "udp":
            self._link = Datagrams(settings.url, cleanup)
        else:
            self._link = open_stream(settings.url or settings.path, settings.listen, cleanup)
            self._can_wait = True
            if start_ns is None and self._link.finite:
                start_ns = self._clock.read().unix_ns
        self._ends = start_ns is not None
        self._expected: int | None = None
        self._received_ns = self._stragglers = self._per_datagram = 0
        self._warned = False
        return self._setup(start_ns)

    def _needs_device_of(self, running: Self) -> bool:
        # A sender may drop its old connection for a new one. A file or FIFO can be opened twice.
        return self.settings.url is not None and self.settings.url == running.settings.url

    def _foresee(self, running: Self) -> Setup:
        return self._setup(self.settings.start)

    def _setup(self, start_ns: int | None) -> Setup:
        settings = self.settings
        inputs = [Input(str(n), settings.stored_as.limits) for n in range(len(settings.channels))]
        where = settings.path.name if settings.path else settings.url
        about = f"{settings.format} samples from {where}"
        return Setup(settings.rate, inputs, about=about, start_ns=start_ns)

    def read(self) -> Iterator[Reading]:
        if isinstance(self._link, Datagrams):
            return self._read_datagrams(self._link)
        return self._read_stream(self._link)

    def _read_stream(self, link: ByteStream) -> Iterator[Reading]:
        while data := link.read(self._bytes_a_read):
            yield Reading(self._rows.counts(data))
        if data is None:
            return
        if self._rows.rest:
            self._warn_misfit(f"the data ends {len(self._rows.rest)} byte(s) into a sample")
            self._rows.rest = b""
        if self._ends:
            yield Reading(last=True)
        else:
            link.await_next_sender()
            yield Reading(overrun=True)

    def _read_datagrams(self, link: Datagrams) -> Iterator[Reading]:
        header = _COUNTER_BYTES if self.settings.counter else 0
        while datagrams := link.read(self._bytes_a_read):
            before, bodies = Reading(), list[bytes]()
            for data, dropped in datagrams:
                count, odd = divmod(len(data) - header, self._rows.size)
                if odd or count <= 0:
                    self._warn_misfit(f"a datagram of {len(data)} bytes was skipped")
                    continue
                if header:
                    gap = self._follow_counter(data[:header], count)
                else:
                    gap = dropped * (self._per_datagram or count), False
                    self._per_datagram = count
                if gap is None:
                    continue
                if any(gap):
                    yield replace(before, counts=self._rows.counts(b"".join(bodies)))
                    before, bodies = Reading(lost=gap[0], overrun=gap[1]), []
                bodies.append(data[header:])
            yield replace(before, counts=self._rows.counts(b"".join(bodies)))

    def _follow_counter(self, header: bytes, count: int) -> tuple[int, bool] | None:
        """Return `lost` and `overrun` for a datagram, or None if its place has been passed."""
        number = int.from_bytes(header, self.settings.byte_order)
        now_ns = self._clock.monotonic_ns()
        ahead = 0 if self._expected is None else (number - self._expected) % _COUNTER_WRAP
        silence_s, rate_hz = (now_ns - self._received_ns) / SECOND, self.settings.rate
        behind = _COUNTER_WRAP - ahead <= _COUNTER_SLACK_S * rate_hz
        if behind and silence_s < READING_S and self._stragglers < _MOST_STRAGGLERS:
            self._stragglers += 1
            return None
        self._expected, self._received_ns, self._stragglers = number + count, now_ns, 0
        if behind or ahead > (silence_s + _COUNTER_SLACK_S) * rate_hz:
            return 0, True
        return ahead, False

    def _warn_misfit(self, problem: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning(
                "%s: %s. A sample is %d bytes here; check `format` and `channels`.",
                self._where,
                problem,
                self._rows.size,
            )
