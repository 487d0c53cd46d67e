"""The source behind every converter's driver. It times the counts, and reopens a failed device.

| State              | Event                                                   | Next      |
|--------------------|---------------------------------------------------------|-----------|
| waiting, or silent | samples come                                            | receiving |
| receiving          | none comes for 0.5 s                                    | silent    |
| any                | the driver fails, or a device gives nothing for 10 s    | retrying  |
| retrying           | the device opens; this is tried every 0.5 s             | waiting   |
| any                | the input ends, or fails while timed from a stated start | ended    |
"""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Block
from recorder.core.errors import RecorderError, UsageError
from recorder.core.worker import Worker
from recorder.sources.adc.channels import Channels
from recorder.sources.adc.driver import READING_S, Driver, NotYet, Reading, Setup
from recorder.sources.adc.settings import FASTEST_HZ, MOST_CHANNELS, SLOWEST_HZ, DriverSettings
from recorder.sources.adc.stamps import StampedGaps
from recorder.sources.adc.timeline import HostTimeline, Run, StatedTimeline, Timeline
from recorder.sources.base import Source, SourceContext

log = logging.getLogger(__name__)

_SILENT_NS = 500 * MILLISECOND
_PAUSE_NS = 1500 * MILLISECOND
_NOT_FOUND_NS = 2 * SECOND
_RESTART_NS = 10 * SECOND
_RETRY_NS = 500 * MILLISECOND
_ALARM_LASTS_NS = 60 * SECOND
_MOST_VALUES_A_SECOND = 10_000_000


@dataclass
class _Device:
    """A driver that is open."""

    driver: Driver[Any]
    cleanup: ExitStack
    setup: Setup
    channels: Channels
    opened_ns: int
    #: A call of `read` that had more to give than one poll takes.
    unfinished: Iterator[Reading] | None = None


@dataclass(frozen=True)
class _Signal:
    """What lasts from one opening to the next, as long as the device comes back the same."""

    setup: Setup
    channels: Channels
    gaps: StampedGaps
    timeline: Timeline


class AdcSource(Source[DriverSettings]):
    shares_port = False

    def __init__(
        self,
        name: str,
        settings: DriverSettings,
        context: SourceContext,
        driver: type[Driver[Any]],
    ) -> None:
        super().__init__(name, settings, context)
        self._driver, self._clock = driver, context.clock
        # Opening and closing a device can take long, and other sources must not wait for it.
        self._worker = Worker(f"open {name}")
        self._opening: Future[_Device] | None = None
        self._device: _Device | None = None
        self._signal: _Signal | None = None
        self._state = "waiting"
        self._polled_ns = self._received_ns = self._retry_ns = 0
        self._next: int | None = None
        self._stated_ns: int | None = None
        self._frames = self._lost = self._clipped = 0

    async def check(self, running: Sequence[Source[Any]]) -> list[Source[Any]]:
        holders = await super().check(running)
        alike = [
            (each, each._device)
            for each in running
            if isinstance(each, AdcSource) and each._driver is self._driver and each._device
        ]
        try:
            for other, device in alike:
                if await self._worker.run(self._check_against, other.name, device):
                    holders.append(other)
        except Exception as error:
            raise self._refusal(error) from None
        return holders

    def _check_against(self, name: str, device: _Device) -> bool:
        """Say whether the source `name` holds the device. If so, check the settings against it."""
        driver = self._driver(self.settings, self._clock)
        needed = driver._needs_device_of(device.driver)
        if needed is None:
            needed = name == self.name and driver._device_names() == device.driver._device_names()
        if needed:
            self._channels(driver._foresee(device.driver) or device.setup)
        return needed

    async def open(self) -> None:
        self._opening = self._worker.submit(self._connect)
        try:
            self._adopt(await asyncio.wrap_future(self._opening))
        except NotYet:
            self._state = "retrying"  # the first poll raises the alarm
        except Exception as error:
            raise self._refusal(error) from None
        else:
            self._opening = None

    def _refusal(self, error: Exception) -> RecorderError:
        kind = UsageError if isinstance(error, UsageError) else RecorderError
        return kind(f"{self.name}: {_explained(error)}")

    async def close(self) -> None:
        if opening := self._opening:
            # If it failed or never began, there is nothing to undo, and this call only raises.
            self._worker.submit(lambda: opening.result().cleanup.close())
        self._close_device()
        await self._worker.close()

    @property
    def finite(self) -> bool:
        return self._stated_ns is not None

    @property
    def exhausted(self) -> bool:
        return self._state == "ended"

    @property
    def stated_ns(self) -> int | None:
        flowing = self._device and self._polled_ns - self._received_ns < _PAUSE_NS
        return self._stated_ns if flowing else None

    @property
    def can_wait(self) -> bool:
        return bool(self._device and self._device.driver._can_wait)

    @property
    def has_backlog(self) -> bool:
        device = self._device
        return bool(device and device.unfinished and device.setup.start_ns is not None)

    def status(self) -> dict[str, Any]:
        signal = self._signal
        return {
            "state": self._state,
            "rate": signal and signal.timeline.rate_hz,
            "nominal_rate": signal and signal.setup.rate_hz,
            "frames": self._frames,
            "lost": self._lost,
            "missing_samples": self._lost,
            "clipped": self._clipped,
        }

    def poll(self) -> list[Block]:
        blocks = []
        if self._state == "retrying":
            self._retry()
        if self._device and self._signal:
            blocks += self._read(self._device, self._signal)
        self.expire_alarms()
        return blocks

    def drain(self) -> list[Block]:
        if (signal := self._signal) is None:
            return []
        held = signal.gaps.flush(signal.timeline.rate_hz)
        runs = signal.timeline.feed(held, self._polled_ns) + signal.timeline.flush()
        return self._blocks(signal, runs)

    def _connect(self) -> _Device:
        with ExitStack() as cleanup:
            driver = self._driver(self.settings, self._clock)
            setup = driver.open(cleanup)
            channels = self._channels(setup)
            return _Device(driver, cleanup.pop_all(), setup, channels, self._clock.monotonic_ns())

    def _channels(self, setup: Setup) -> Channels:
        _check_size(setup)
        return Channels(self.name, self.settings, setup, self.context.frequency_hz)

    def _adopt(self, device: _Device) -> None:
        setup, asked_hz = device.setup, self.settings.rate
        self._device, self._state = device, "waiting"
        self._polled_ns = self._received_ns = device.opened_ns
        if self._signal and self._signal.setup == setup:
            self._signal.timeline.feed([Reading(overrun=True)], device.opened_ns)
            return
        timeline: Timeline
        if setup.start_ns is None:
            timeline = HostTimeline(self.name, setup, self.settings, self._clock)
        else:
            self._stated_ns = self._clock.scale.from_unix(setup.start_ns)
            timeline = StatedTimeline(setup.rate_hz, self._stated_ns)
        gaps = StampedGaps(setup.rate_hz, device.channels.marker)
        self._signal, self._next = _Signal(setup, device.channels, gaps, timeline), None
        about = device.channels.stream.about
        log.info("%s: %s, at %.10g samples a second", self.name, about, setup.rate_hz)
        if asked_hz and abs(setup.rate_hz / asked_hz - 1) > 0.01:
            log.warning("%s: that is the device's nearest rate to %g", self.name, asked_hz)

    def _retry(self) -> None:
        if self._opening is None:
            if self._clock.monotonic_ns() >= self._retry_ns:
                self._opening = self._worker.submit(self._connect)
        elif self._opening.done():
            opening, self._opening = self._opening, None
            try:
                self._adopt(opening.result())
            except Exception as error:
                self._wait_for_device(error)

    def _wait_for_device(self, error: Exception) -> None:
        self._close_device()
        self._state, self._retry_ns = "retrying", self._clock.monotonic_ns() + _RETRY_NS
        self.set_alarm("silent", None)
        self.set_alarm("device", f"{_explained(error)} Trying again until it works.")

    def _close_device(self) -> None:
        if device := self._device:
            self._device = None
            self._worker.submit(device.cleanup.close)

    def _read(self, device: _Device, signal: _Signal) -> list[Block]:
        readings: list[Reading] = []
        failure = None
        try:
            for reading in self._due(device, signal):
                readings.append(reading)
        except Exception as error:  # one device's trouble must not end all recording
            failure = error
        self._polled_ns = now_ns = self._clock.monotonic_ns()
        rate_hz = signal.timeline.rate_hz
        counted = [each for r in readings for each in signal.gaps.feed(r, rate_hz, now_ns)]
        runs = signal.timeline.feed(counted, now_ns)
        if received := sum(len(reading.counts) for reading in readings):
            self._note_received(received, signal.timeline.off_rate_hz)
        elif readings:
            self._received_ns = now_ns
        elif not failure:
            runs += self._note_silence(signal)
            if device.driver._restarts_when_silent and now_ns - self._received_ns > _RESTART_NS:
                failure = RecorderError("the device gives no samples. Check its clock or trigger.")
        blocks = self._blocks(signal, runs)
        # Samples that are counted from a stated start cannot be taken up again.
        broken_off = failure and self._frames and signal.setup.start_ns is not None
        if broken_off or any(reading.last for reading in readings):
            return self._end(blocks + self.drain(), failure)
        if failure:
            self._wait_for_device(failure)
            blocks += self.drain()
        return blocks

    def _due(self, device: _Device, signal: _Signal) -> Iterator[Reading]:
        """Yield one poll's worth: enough to catch up with a device, or a short piece of a file."""
        share_s = READING_S
        if device.setup.start_ns is None:
            share_s += 2 * (self._clock.monotonic_ns() - self._polled_ns) / SECOND
        room = int(share_s * device.setup.rate_hz)
        readings, device.unfinished = device.unfinished or iter(device.driver.read()), None
        for given in readings:
            reading = _checked(given, signal.channels)
            marks = reading.lost or reading.overrun or reading.taken_ns or reading.last
            if len(reading.counts) or marks:
                yield reading
            room -= max(len(reading.counts), 1)
            if room <= 0:
                device.unfinished = readings
                return

    def _end(self, blocks: list[Block], failure: Exception | None) -> list[Block]:
        self._close_device()
        self._state = "ended"
        self.set_alarm("silent", None)
        if failure:
            self.set_alarm("device", f"{_explained(failure)} The input ends here.")
        elif not self._frames:
            log.warning("%s: the input ended without one whole sample", self.name)
        return [*blocks[:-1], replace(blocks[-1], last=True)] if blocks else []

    def _note_received(self, count: int, off_rate_hz: float | None) -> None:
        if self._raised.keys() & {"silent", "device"}:
            log.info("%s: samples are coming", self.name)
            self.set_alarm("silent", None)
            self.set_alarm("device", None)
        self._state, self._received_ns = "receiving", self._polled_ns
        self._frames += count
        if off_rate_hz is None:
            self.set_alarm("rate", None)
        elif "rate" not in self._raised:  # new words for each new figure would fill the log
            self.set_alarm(
                "rate",
                f"about {off_rate_hz:.5g} samples come in a second, so their times drift from the "
                "host's clock. Correct `rate`; or raise `tolerance`, if the converter has no "
                "crystal; or give `start`, for a simulator.",
            )

    def _note_silence(self, signal: _Signal) -> list[Run]:
        silence_ns, runs = self._polled_ns - self._received_ns, []
        if silence_ns > _SILENT_NS and self._state == "receiving":
            held = signal.gaps.release_held(signal.timeline.rate_hz)
            self._state, runs = "silent", signal.timeline.feed(held, self._polled_ns)
            signal.timeline.fell_silent()
        if silence_ns > _NOT_FOUND_NS:
            self.set_alarm("silent", f"no samples come from {signal.channels.stream.about}.")
        return runs

    def _blocks(self, signal: _Signal, runs: list[Run]) -> list[Block]:
        blocks, stream = [], signal.channels.stream
        for run in runs:
            clipped, missing = signal.channels.flags(run.raw)
            lost = 0 if self._next is None else run.index - self._next
            lost += 0 if missing is None else int(missing.all(axis=1).sum())
            self._next = run.index + len(run.raw)
            if lost:
                self._lost += lost
                message = "samples were lost. They are marked as missing."
                self.event_alarm("lost", message, _ALARM_LASTS_NS)
            if clipped.any():
                self._clipped += int(clipped.any(axis=1).sum())
                name = stream.analog[clipped.any(axis=0).argmax()].name
                message = f"{name} is clipped: the signal is beyond the input's range."
                self.event_alarm("clipped", message, _ALARM_LASTS_NS)
            blocks.append(
                Block(
                    stream, run.index, run.grid, run.raw, clipped, run.quality, missing, run.notes
                )
            )
        if blocks and self._stated_ns is not None:
            self._stated_ns = blocks[-1].time(-1)
        return blocks


def _check_size(setup: Setup) -> None:
    rate_hz, count = setup.rate_hz, len(setup.inputs)
    if not SLOWEST_HZ <= rate_hz <= FASTEST_HZ:
        raise UsageError(
            f"the device takes {rate_hz:g} samples a second. Set a `rate` from {SLOWEST_HZ} to "
            f"{FASTEST_HZ}."
        )
    if not 0 < count <= MOST_CHANNELS or count * rate_hz > _MOST_VALUES_A_SECOND:
        raise UsageError(
            f"{count} inputs at {rate_hz:.10g} samples a second are beyond a source's limits: 1 to "
            f"{MOST_CHANNELS} inputs, and {_MOST_VALUES_A_SECOND} values a second."
        )


def _checked(reading: Reading, channels: Channels) -> Reading:
    """Return a reading with its counts as a file holds them, unless its driver is at fault."""
    raw = channels.stored(np.asarray(reading.counts))
    stamps_ns = None if reading.stamps_ns is None else np.asarray(reading.stamps_ns, np.int64)
    if stamps_ns is not None and stamps_ns.shape != (len(raw),):
        raise RecorderError("the driver did not give one stamp for each sample. Tell its author.")
    if reading.lost < 0:
        raise RecorderError("the driver gave a `lost` below 0. Tell its author.")
    taken_ns = None if reading.taken_ns is None else int(reading.taken_ns)
    return replace(
        reading, counts=raw, lost=int(reading.lost), taken_ns=taken_ns, stamps_ns=stamps_ns
    )


def _explained(error: Exception) -> str:
    if isinstance(error, RecorderError):
        text = str(error)
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    else:
        text = f"the driver failed with {type(error).__name__}: {error}"
    return text if text.endswith((".", "?")) else f"{text}."
