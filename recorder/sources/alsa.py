"""Source `type: alsa`: a sound card, through pyalsaaudio."""

import ctypes
import errno
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cache
from typing import Any, Literal

from recorder.config.fields import Text, Word
from recorder.errors import RecorderError, UsageError
from recorder.protocols.iio import ScanType
from recorder.sources.adc_settings import MOST_CHANNELS, DriverSettings, Rate
from recorder.sources.driver import (
    BUFFER_S,
    FILTER_SAMPLES,
    READING_S,
    Driver,
    Input,
    Reading,
    Setup,
    import_extra,
)
from recorder.sources.interleaved import Interleaved
from recorder.timing import SECOND

log = logging.getLogger(__name__)

_FORMATS = {
    "int16": ("S16_LE", ScanType("s", 16, 16)),
    "int24": ("S24_3LE", ScanType("s", 24, 24)),
    "int24in32": ("S24_LE", ScanType("s", 24, 32)),
    "int32": ("S32_LE", ScanType("s", 32, 32)),
    "float32": ("FLOAT_LE", ScanType("f", 32, 32)),
}
_PERIOD_S = 0.05
_SMALL_BUFFER_S = 0.2
_AUDIO_GROUP = "the recorder's user must be in the group audio"


class AlsaSettings(DriverSettings):
    _unit = "NONE"

    device: Text
    rate: Rate = 48000
    format: Word[Literal["int16", "int24", "int24in32", "int32", "float32"]] = "int16"


class AlsaDriver(Driver[AlsaSettings]):
    Settings = AlsaSettings

    def open(self, cleanup: ExitStack) -> Setup:
        needs = "Building it takes a C compiler and the ALSA headers (libasound2-dev)."
        self._alsa = alsa = import_extra("alsaaudio", "alsa", "pyalsaaudio", needs)
        _quieten_library()
        settings, (format_name, stored_as) = self.settings, _FORMATS[self.settings.format]
        try:
            self._pcm = pcm = alsa.PCM(
                type=alsa.PCM_CAPTURE,
                mode=alsa.PCM_NONBLOCK,
                device=settings.device,
                rate=round(settings.rate),
                channels=self._inputs_needed(),
                format=getattr(alsa, f"PCM_FORMAT_{format_name}"),
                periodsize=round(_PERIOD_S * settings.rate),
                periods=round(BUFFER_S / _PERIOD_S),
            )
        except alsa.ALSAAudioError as error:
            raise self._refusal(error) from None
        cleanup.callback(pcm.close)
        # ALSA puts what it can do in place of what was asked, and says nothing.
        info = pcm.info()
        if info["format_name"] != format_name:
            offered = [key for key, (name, _) in _FORMATS.items() if name in pcm.getformats()]
            remedy = (
                f"Set `format` to {' or '.join(offered)}" if offered else "Use a plughw: device"
            )
            raise UsageError(f"{settings.device} does not give {settings.format}. {remedy}.")
        self._rate_hz, self._buffer = info["rate"], info["buffer_size"]
        if self._buffer < _SMALL_BUFFER_S * self._rate_hz:
            log.warning(
                "%s buffers only %d samples. Expect overruns.", settings.device, self._buffer
            )
        self._rows = Interleaved(stored_as, info["channels"])
        self._stamped = False
        with suppress(RuntimeError):
            pcm.set_tstamp_mode(alsa.PCM_TSTAMP_ENABLE)
            pcm.set_tstamp_type(alsa.PCM_TSTAMP_TYPE_MONOTONIC)
            self._stamped = True
        clip = _full_scale(stored_as)
        return Setup(
            self._rate_hz,
            [Input(str(n), stored_as.limits, clip=clip) for n in range(info["channels"])],
            about=f"ALSA device {settings.device}",
            latency_ns=FILTER_SAMPLES * SECOND // self._rate_hz,
        )

    def _inputs_needed(self) -> int:
        channels = self.settings.channels or ()
        numbers = [int(c.input) for c in channels if c.input and c.input.isdecimal()]
        return min(max(numbers) + 1, MOST_CHANNELS) if numbers else len(channels) or 2

    def _refusal(self, error: Exception) -> RecorderError:
        cause = str(error).partition(" [")[0]
        if cause == os.strerror(errno.EBUSY):
            remedy = "Stop the program that is using it, such as PipeWire or PulseAudio."
        elif cause in (os.strerror(errno.EACCES), os.strerror(errno.EPERM)):
            remedy = f"To use it, {_AUDIO_GROUP}."
        else:
            names = []
            with suppress(self._alsa.ALSAAudioError):
                names = [n for n in self._alsa.pcms(self._alsa.PCM_CAPTURE) if n.startswith("hw:")]
            remedy = f"No sound card is visible: plug it in, and {_AUDIO_GROUP}."
            remedy = f"Set `device` to one of: {' '.join(names)}" if names else remedy
        return RecorderError(f"ALSA device {self.settings.device}: {cause}. {remedy}")

    def read(self) -> Iterator[Reading]:
        pieces: list[bytes] = []
        room = READING_S * self._rate_hz
        while True:
            try:
                count, data = self._pcm.read()
            except self._alsa.ALSAAudioError as error:
                yield self._reading(pieces, stamped=False)
                raise self._refusal(error) from None
            pieces.append(data)
            room -= max(count, 0)
            if count < 0:  # an overrun, after which the next read starts the device again
                yield self._reading(pieces, stamped=False)
                yield Reading(lost=1, overrun=True)
            elif count == 0 or room <= 0:
                yield self._reading(pieces, self._stamped)
            else:
                continue
            if count == 0:
                return
            pieces, room = [], READING_S * self._rate_hz

    def _reading(self, pieces: list[bytes], stamped: bool) -> Reading:
        counts = self._rows.counts(b"".join(pieces))
        return Reading(counts, taken_ns=self._taken_ns() if stamped and len(counts) else None)

    def _taken_ns(self) -> int | None:
        """Return when the newest sample read was taken, if the card's stamp makes sense."""
        seconds, nanoseconds, waiting = self._pcm.htimestamp()
        stamp_ns: int = seconds * SECOND + nanoseconds
        if not (
            0 <= self._clock.monotonic_ns() - stamp_ns < SECOND and 0 <= waiting < self._buffer
        ):
            return None
        return stamp_ns - int(waiting * SECOND // self._rate_hz)


def _full_scale(stored_as: ScanType) -> tuple[float, float]:
    """Return the rails to 16 bits. A converter with fewer bits than its format stops short."""
    rail = 1.0 if stored_as.limits is None else -stored_as.limits[0]
    return -rail, rail * (1 - 2**-15)


@cache
def _quieten_library() -> Any:
    """Stop the C library from printing each failure, which is also reported, on every retry."""
    handler = ctypes.CFUNCTYPE(None)(lambda: None)
    with suppress(OSError):
        ctypes.CDLL("libasound.so.2").snd_lib_error_set_handler(handler)
    return handler  # kept alive by the cache
