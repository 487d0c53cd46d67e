"""The settings of an Industrial I/O device, as files. Every change is undone on the way out."""

import errno
import os
import re
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from math import isfinite
from pathlib import Path

from recorder.core.errors import RecorderError, UsageError
from recorder.protocols.iio import ScanType, parse_type

FORBIDDEN = (
    "Run as root, or give the recorder's group access with the udev rule in docs/adc.md, and apply "
    "it with `udevadm trigger -s iio`."
)
BUSY = "Stop the program that is using the device, such as iiod or another recorder."


@dataclass(frozen=True)
class Element:
    """One entry of a scan. Its name is that of its files, less `in_`: `voltage0`, `timestamp`."""

    name: str
    index: int
    type: ScanType

    @property
    def kind(self) -> str:
        return re.split(r"[\d_-]", self.name)[0]

    @property
    def prefixes(self) -> list[str]:
        """How the names of its attributes may begin: its own first, then those that it shares."""
        shared = [re.sub(r"\d+", "", self.name), self.kind]
        return [*(f"in_{name}_" for name in (self.name, *shared)), "in_", ""]


def read(path: Path) -> str | None:
    """Return an attribute, or None if the device has no such attribute."""
    try:
        return path.read_text("ascii", "replace").strip()
    except FileNotFoundError:
        return None
    except OSError as error:
        remedy = (
            FORBIDDEN if isinstance(error, PermissionError) else "The kernel's log may say why."
        )
        raise RecorderError(f"cannot read {path}: {error.strerror}. {remedy}") from None


def number(path: Path) -> float:
    text = read(path)
    with suppress(ValueError):
        if isfinite(value := float(text or "")):
            return value
    raise RecorderError(f'{path} holds "{(text or "")[:64]}", not a number. Check the driver.')


def _write(path: Path, value: str) -> None:
    fd = os.open(path, os.O_WRONLY | os.O_TRUNC)
    try:
        os.write(fd, f"{value}\n".encode())
    finally:
        os.close(fd)


def _restore(path: Path, value: str) -> None:
    with suppress(OSError):  # the device may be gone
        _write(path, value)


def change(path: Path, value: object, cleanup: ExitStack, remedy: str = "") -> None:
    """Set an attribute until `cleanup` closes. `remedy` is for a value that the driver refuses."""
    before = read(path)
    if before == str(value):
        return
    try:
        _write(path, str(value))
    except OSError as error:
        if offered := read(path.with_name(f"{path.name}_available")):
            remedy = f"The device offers: {offered[:400]}."
        remedies = {errno.EACCES: FORBIDDEN, errno.EPERM: FORBIDDEN, errno.EBUSY: BUSY}
        remedies[errno.EROFS] = "Under systemd, the unit must not make /sys read-only."
        remedy = remedies.get(error.errno or 0, remedy or "The kernel's log may say why.")
        raise RecorderError(f"cannot set {path} to {value}: {error.strerror}. {remedy}") from None
    cleanup.callback(_restore, path, before or "")


def named(root: Path, pattern: str) -> dict[Path, list[str]]:
    """Return the devices or triggers, each with the names that it answers to."""
    return {
        folder: [folder.name, *filter(None, (read(folder / key) for key in ("name", "label")))]
        for folder in sorted(root.glob(pattern))
    }


def find_device(root: Path, name: str) -> Path:
    devices = named(root, "iio:device*")
    found = [folder for folder, names in devices.items() if name.removeprefix("/dev/") in names]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(f"{folder} ({' '.join(names)})" for folder, *names in devices.values())
    if found:
        raise UsageError(f'several IIO devices are named "{name}". Give one of: {listed}.')
    others = f"There are: {listed}." if devices else f"There is none in {root}."
    raise RecorderError(
        f'no IIO device "{name}". {others} Check the wiring, and that its driver or device-tree '
        "overlay is loaded."
    )


def buffer_folders(device: Path) -> tuple[Path, Path]:
    """Return where the buffer's settings are, and where its scan elements are."""
    for buffer, scan in (("buffer", "scan_elements"), ("buffer0", "buffer0")):
        if (device / buffer / "enable").exists() and (device / scan).is_dir():
            return device / buffer, device / scan
    raise RecorderError(
        f"{device.name} has no buffer: its driver gives single readings only. Use a converter "
        "whose driver has buffered capture."
    )


def elements(scan: Path) -> list[Element]:
    """Return all that a scan can hold, in its order."""
    found = []
    for path in scan.glob("in_*_en"):
        stem = path.name.removesuffix("_en")
        try:
            scan_type = parse_type(read(scan / f"{stem}_type") or "")
        except ValueError as error:
            raise RecorderError(f"{scan / stem}_type: {error}. Check the driver.") from None
        found.append(Element(stem[3:], int(number(scan / f"{stem}_index")), scan_type))
    return sorted(found, key=lambda element: element.index)


def attribute(device: Path, element: Element, name: str) -> Path | None:
    """Return an element's own attribute, or else the one that it shares with others."""
    paths = (device / f"{prefix}{name}" for prefix in element.prefixes)
    return next((path for path in paths if path.exists()), None)
