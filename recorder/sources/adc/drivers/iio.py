"""Source `type: iio`: buffered capture from a Linux Industrial I/O device."""

import errno
import logging
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from recorder.config.fields import RelativePath, Text
from recorder.core import SECOND
from recorder.core.errors import RecorderError, UsageError
from recorder.protocols.iio import ScanLayout
from recorder.sources.adc.driver import BUFFER_S, Driver, Input, Reading, Setup
from recorder.sources.adc.drivers import sysfs
from recorder.sources.adc.drivers.interleaved import Rows
from recorder.sources.adc.drivers.sysfs import Element
from recorder.sources.adc.settings import DriverSettings, choose_inputs

log = logging.getLogger(__name__)

#: The kernel states these in thousandths of the unit.
_UNITS = {"voltage": "V", "altvoltage": "V", "current": "A", "power": "W", "temp": "°C"}
#: The kernel takes the buffer in one piece of memory, and may not find a larger one.
_LARGEST_BUFFER = 2**21
#: A chip with a FIFO of its own hands over this much at a time.
_WATERMARK_S = 0.005
#: Stamps this near to one of the host's clocks are taken to be on it.
_NEAR_NS = 60 * SECOND
#: Linux's ti-ads131e08 driver has `sampling_frequency` in kHz, from 1 to 64, against the IIO ABI.
_RATE_IN_KHZ, _HIGHEST_KHZ = ("ads131e04", "ads131e06", "ads131e08"), 64
_LOAD_TIMER = (
    "Load the timer with `modprobe iio-trig-hrtimer`, which not every kernel has, "
    "and mount configfs."
)
_ALLOW_TIMER = (
    "Run as root, or start the service anew: its unit allows timers once their module is there."
)
#: How long udev may take to give the recorder's group a timer that has just been made.
_UDEV_S = 3.0
_NODE_REMEDIES = {
    errno.EBUSY: sysfs.BUSY,
    errno.EACCES: sysfs.FORBIDDEN,
    errno.EPERM: (
        "Under systemd, the unit needs DeviceAllow=char-iio, and the module industrialio must be "
        "loaded before it starts. Restart the service."
    ),
    errno.ENOENT: "Under systemd or in a container, let the recorder see this device.",
}


class IioSettings(DriverSettings):
    device: Text
    trigger: Text | None = None
    sysfs: RelativePath = Path("/sys/bus/iio/devices")
    dev: RelativePath = Path("/dev")
    configfs: RelativePath = Path("/sys/kernel/config")


class IioDriver(Driver[IioSettings]):
    Settings = IioSettings

    def open(self, cleanup: ExitStack) -> Setup:
        self._device = device = sysfs.find_device(self.settings.sysfs, self.settings.device)
        buffer, scan = sysfs.buffer_folders(device)
        # The node has one opener at a time. Holding it first leaves another user's set-up alone.
        self._fd = self._open_node(cleanup)
        sysfs.change(buffer / "enable", 0, cleanup)
        self._elements = self._enable(scan, cleanup)
        signals = [element for element in self._elements if element.name != "timestamp"]
        rate_hz = self._set_rate(self._set_trigger(cleanup), buffer, signals, cleanup)
        self._rate_hz = rate_hz
        if len(signals) < len(self._elements) and (device / "current_timestamp_clock").exists():
            sysfs.change(device / "current_timestamp_clock", "monotonic", cleanup)
        self._layout = ScanLayout([element.type for element in self._elements])
        self._rows = Rows(self._layout.size)
        self._capacity = self._set_length(buffer, rate_hz, cleanup)
        inputs = [each for element in signals for each in self._inputs(element)]
        remedy = "The device may need a `trigger`, or may not take this set of channels."
        sysfs.change(buffer / "enable", 1, cleanup, remedy)
        self._stamp: tuple[int, int] | None = None  # the newest, and when it was read
        self._to_unix_ns = self._unix_offset_ns()
        name = sysfs.read(device / "label") or sysfs.read(device / "name") or device.name
        return Setup(rate_hz, inputs, about=f"IIO device {name}")

    def _needs_device_of(self, running: Self) -> bool:
        self._device = sysfs.find_device(self.settings.sysfs, self.settings.device)
        return self._device.resolve() == running._device.resolve()

    def _foresee(self, running: Self) -> Setup:
        settings, (buffer, scan) = self.settings, sysfs.buffer_folders(self._device)
        if not (node := settings.dev / self._device.name).exists():
            raise RecorderError(f"there is no {node}. Correct `dev`.")
        signals = self._choose(sysfs.elements(scan))
        if self._takes_trigger() and settings.trigger == "hrtimer":
            if not self._timer_folder().parent.is_dir():
                raise RecorderError(f"there are no kernel timers. {_LOAD_TIMER}")
        else:
            name, triggers = self._find_trigger(settings.trigger)
            self._rate_files(triggers.get(name), buffer, signals)
        inputs = [each for element in signals for each in self._inputs(element)]
        return Setup(settings.rate or running._rate_hz, inputs)

    def _open_node(self, cleanup: ExitStack) -> int:
        node = self.settings.dev / self._device.name
        try:
            fd = os.open(node, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            remedy = _NODE_REMEDIES.get(error.errno or 0, "The kernel's log may say why.")
            raise RecorderError(f"cannot open {node}: {error.strerror}. {remedy}") from None
        cleanup.callback(os.close, fd)
        return fd

    def _choose(self, elements: Sequence[Element]) -> list[Element]:
        """Return the elements that the channels need, in the scan's order."""
        inputs = [(name, e) for e in elements if e.name != "timestamp" for name in _names(e)]
        if not inputs:
            raise RecorderError(f"{self._device.name} has no inputs. Choose another `device`.")
        wanted = {inputs[n][1] for n in choose_inputs(self.settings, [name for name, _ in inputs])}
        return [element for element in elements if element in wanted]

    def _enable(self, scan: Path, cleanup: ExitStack) -> list[Element]:
        """Put the wanted elements in the scan, with the time stamp, and take all others out."""
        elements = sysfs.elements(scan)
        wanted = {*self._choose(elements), *(e for e in elements if e.name == "timestamp")}
        # Off before on: a device may refuse a set that it cannot scan, even in passing.
        for element in sorted(elements, key=wanted.__contains__):
            remedy = "The device cannot scan these channels together. List fewer under `channels`."
            sysfs.change(scan / f"in_{element.name}_en", int(element in wanted), cleanup, remedy)
        return [element for element in elements if element in wanted]

    @property
    def _current_trigger(self) -> Path:
        return self._device / "trigger" / "current_trigger"

    def _takes_trigger(self) -> bool:
        takes = self._current_trigger.exists()
        if self.settings.trigger and not takes:
            raise UsageError(f"{self._device.name} takes no trigger. Remove `trigger`.")
        return takes

    def _own_trigger(self) -> str:
        number = self._device.name.removeprefix("iio:device")
        return f"{sysfs.read(self._device / 'name')}-dev{number}"

    def _find_trigger(self, name: str | None) -> tuple[str, dict[str, Path]]:
        """Return the name of the trigger to use, if any, and the folders of all triggers."""
        triggers = {n[-1]: f for f, n in sysfs.named(self.settings.sysfs, "trigger*").items()}
        if name and name not in triggers:
            offered = ", ".join([*triggers, "hrtimer"])
            raise RecorderError(f'there is no IIO trigger "{name}". Use one of: {offered}.')
        own = self._own_trigger()
        name = name or sysfs.read(self._current_trigger) or (own if own in triggers else "")
        return name, triggers

    def _set_trigger(self, cleanup: ExitStack) -> Path | None:
        """Attach what paces the scans, and return its folder."""
        if not self._takes_trigger():
            return None
        asked = self.settings.trigger
        name, triggers = self._find_trigger(
            self._make_timer(cleanup) if asked == "hrtimer" else asked
        )
        remedy = "The device does not take this `trigger`."
        if (own := self._own_trigger()) in triggers and own != name:
            remedy += f' Many drivers take only their own. Remove `trigger` to use "{own}".'
        sysfs.change(self._current_trigger, name, cleanup, remedy)
        return triggers.get(name)

    def _timer_folder(self) -> Path:
        if self.settings.rate is None:
            raise UsageError("`trigger: hrtimer` needs a `rate`. Add one.")
        name = f"recorder-{self._device.name.removeprefix('iio:')}"
        return self.settings.configfs / "iio" / "triggers" / "hrtimer" / name

    def _make_timer(self, cleanup: ExitStack) -> str:
        folder = self._timer_folder()
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            remedy = _LOAD_TIMER if isinstance(error, FileNotFoundError) else _ALLOW_TIMER
            raise RecorderError(f"cannot make {folder}: {error.strerror}. {remedy}") from None
        cleanup.callback(_remove, folder)
        # Each attempt makes a new timer, so one that did not wait would never succeed.
        rate = self._find_trigger(folder.name)[1][folder.name] / "sampling_frequency"
        deadline = time.monotonic() + _UDEV_S
        while rate.exists() and not os.access(rate, os.W_OK) and time.monotonic() < deadline:
            time.sleep(0.05)
        return folder.name

    def _rate_files(
        self, trigger: Path | None, buffer: Path, signals: Sequence[Element]
    ) -> list[Path]:
        """Return the attributes that hold the rate. Without any, `rate` must be given."""
        name = "sampling_frequency"
        holders: list[list[Path | None]] = [
            [trigger / name] if trigger else [],
            [sysfs.attribute(self._device, element, name) for element in signals],
            [buffer / name],
        ]
        found = ([path for path in paths if path and path.exists()] for paths in holders)
        paths: list[Path] = next(filter(None, found), [])
        if not paths and self.settings.rate is None:
            raise UsageError(f"{self._device.name} does not state its rate. Give `rate`.")
        return paths

    def _set_rate(
        self, trigger: Path | None, buffer: Path, signals: Sequence[Element], cleanup: ExitStack
    ) -> float:
        """Return the rate that the device says it has, which may be rounded from the one asked."""
        paths, asked_hz = self._rate_files(trigger, buffer, signals), self.settings.rate
        if asked_hz and not paths:
            return asked_hz
        in_khz = sysfs.read(paths[0].parent / "name") in _RATE_IN_KHZ
        unit_hz = 1000 if in_khz and sysfs.number(paths[0]) <= _HIGHEST_KHZ else 1
        for path in paths:
            if asked_hz and sysfs.number(path) != asked_hz / unit_hz:
                sysfs.change(path, f"{asked_hz / unit_hz:.10g}", cleanup, "Try another `rate`.")
        return sysfs.number(paths[0]) * unit_hz

    def _set_length(self, buffer: Path, rate_hz: float, cleanup: ExitStack) -> int:
        """Size the buffer, and return how many scans fill it. The kernel takes a power of two."""
        most = (_LARGEST_BUFFER // self._layout.size).bit_length() - 1
        length = 1 << min(int(BUFFER_S * rate_hz).bit_length(), most)
        sysfs.change(buffer / "length", length, cleanup)
        with suppress(RecorderError):  # old kernels lack it, and some drivers fix it
            sysfs.change(buffer / "watermark", max(int(_WATERMARK_S * rate_hz), 1), cleanup)
        return length

    def _inputs(self, element: Element) -> list[Input]:
        scale, offset = (sysfs.attribute(self._device, element, n) for n in ("scale", "offset"))
        unit = _UNITS.get(element.kind, "NONE") if scale else "NONE"
        a = (sysfs.number(scale) if scale else 1) / (1 if unit == "NONE" else 1000)
        b = a * sysfs.number(offset) if offset else 0.0
        if element.type.bits > 32:
            log.warning("%s has over 32 bits, so it is stored as 32-bit floats", element.name)
        limits = element.type.limits
        return [Input(name, limits, unit=unit, scale=a, offset=b) for name in _names(element)]

    def read(self) -> Iterator[Reading]:
        try:
            data = os.read(self._fd, self._capacity * self._rows.size - len(self._rows.rest))
        except BlockingIOError:
            return
        except OSError as error:
            raise RecorderError(f"{self._device.name}: {error.strerror}.") from None
        if not data and not self._device.exists():
            raise RecorderError(f"{self._device.name} has gone.")
        if not len(scans := self._rows.cut(data)):
            return
        values = dict(zip(self._elements, self._layout.decode(scans), strict=True))
        stamp = next((element for element in values if element.name == "timestamp"), None)
        stamps_ns, taken_ns = self._timing(values.pop(stamp)) if stamp else (None, None)
        yield Reading(np.hstack(list(values.values())), taken_ns=taken_ns, stamps_ns=stamps_ns)
        # A full buffer drops new scans silently. Only stamps would show how many.
        if stamps_ns is None and len(scans) == self._capacity:
            yield Reading(overrun=True)

    def _unix_offset_ns(self) -> int:
        instant = self._clock.read()
        return instant.unix_ns - instant.monotonic_ns

    def _timing(self, column: NDArray[Any]) -> tuple[NDArray[np.int64] | None, int | None]:
        """Return the stamps, if they can show losses, and the newest one's time on the timer.

        Not every driver stamps with the clock that was chosen for it, or at all.
        """
        stamps_ns, now_ns = column[:, 0].astype(np.int64), self._clock.monotonic_ns()
        oldest_ns, newest_ns = int(stamps_ns.min()), int(stamps_ns.max())
        before_ns, read_ns = self._stamp or (oldest_ns, now_ns)
        to_unix_ns, self._to_unix_ns = self._to_unix_ns, self._unix_offset_ns()
        self._stamp = newest_ns, now_ns
        if newest_ns == before_ns:
            return None, None
        if newest_ns - min(before_ns, oldest_ns) > now_ns - read_ns + _NEAR_NS:
            return None, None
        if abs(newest_ns - now_ns) < _NEAR_NS:
            return stamps_ns, int(stamps_ns[-1])
        if self._to_unix_ns != to_unix_ns:  # a step, or a leap second
            return None, None
        on_timer_ns = int(stamps_ns[-1]) - to_unix_ns
        return stamps_ns, on_timer_ns if abs(on_timer_ns - now_ns) < _NEAR_NS else None


def _names(element: Element) -> list[str]:
    repeat = element.type.repeat
    return [f"{element.name}_{n}" for n in range(repeat)] if repeat > 1 else [element.name]


def _remove(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
