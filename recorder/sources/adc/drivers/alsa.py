"""Source `type: alsa`: a sound card, through pyalsaaudio."""

import ctypes
import errno
import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self

from recorder.config.fields import Text, Word
from recorder.core import SECOND
from recorder.core.errors import RecorderError, UsageError
from recorder.protocols.iio import ScanType
from recorder.sources.adc.driver import (
    BUFFER_S,
    FILTER_SAMPLES,
    READING_S,
    Driver,
    Input,
    Reading,
    Setup,
    import_extra,
)
from recorder.sources.adc.drivers.interleaved import Interleaved
from recorder.sources.adc.settings import MOST_CHANNELS, DriverSettings, Rate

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
            self._pcm = pcm = self._open_pcm()
        except alsa.ALSAAudioError as error:
            raise self._refusal(error) from None
        cleanup.callback(pcm.close)
        # ALSA puts what it can do in place of what was asked, and says nothing.
        info = pcm.info()
        self._inputs = info["channels"]
        if info["format_name"] != format_name:
            raise self._lacks_format(list(pcm.getformats()))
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
        return self._setup(self._rate_hz, info["channels"])

    def _open_pcm(self) -> Any:
        alsa, settings = self._alsa, self.settings
        return alsa.PCM(
            type=alsa.PCM_CAPTURE,
            mode=alsa.PCM_NONBLOCK,
            device=settings.device,
            rate=round(settings.rate),
            channels=self._inputs_needed(),
            format=getattr(alsa, f"PCM_FORMAT_{_FORMATS[settings.format][0]}"),
            periodsize=round(_PERIOD_S * settings.rate),
            periods=round(BUFFER_S / _PERIOD_S),
        )

    def _setup(self, rate_hz: int, count: int) -> Setup:
        stored_as = _FORMATS[self.settings.format][1]
        return Setup(
            rate_hz,
            [Input(str(n), stored_as.limits, clip=_full_scale(stored_as)) for n in range(count)],
            about=f"ALSA device {self.settings.device}",
            latency_ns=FILTER_SAMPLES * SECOND // rate_hz,
        )

    def _lacks_format(self, formats: list[str]) -> UsageError:
        offered = [key for key, (name, _) in _FORMATS.items() if name in formats]
        remedy = f"Set `format` to {' or '.join(offered)}" if offered else "Use a plughw: device"
        return UsageError(f"{self.settings.device} does not give {self.settings.format}. {remedy}.")

    def _needs_device_of(self, running: Self) -> bool:
        ours, theirs = self.settings.device, running.settings.device
        if ours == theirs and "hw:" in ours:
            return True
        # A card has many names. Opening it while it is in use does no harm, and says "busy".
        self._alsa = running._alsa
        try:
            self._open_pcm().close()
        except self._alsa.ALSAAudioError as error:
            cards = _card(ours), _card(theirs)
            busy = str(error).startswith(os.strerror(errno.EBUSY))
            return busy and (None in cards or cards[0] == cards[1])
        return False

    def _foresee(self, running: Self) -> Setup:
        count = self._inputs_needed()
        kinds = {each.settings.device.partition(":")[0] for each in (self, running)}
        if len(kinds) == 1:  # plughw, say, converts to what hw does not offer
            formats = list(running._pcm.getformats())
            if _FORMATS[self.settings.format][0] not in formats:
                raise self._lacks_format(formats)
            if count > running._inputs:
                count = min(count, max(running._pcm.getchannels()))
        return self._setup(round(self.settings.rate), count)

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


def _card(name: str) -> tuple[str, int] | None:
    """Return the card and the device on it that a name stands for, if the name shows them."""
    found = re.fullmatch(r"\w+:(?:CARD=)?(\w+)(?:,(?:DEV=)?(\d+))?(?:,.*)?", name)
    if found is None:
        return None
    # /proc/asound has a link from each card's name to cardN.
    return Path("/proc/asound", found[1]).resolve().name.removeprefix("card"), int(found[2] or 0)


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
