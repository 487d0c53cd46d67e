"""A finished file of the recorder's own, read back for what it says about itself."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recorder.comtrade import ComtradeError, Config
from recorder.comtrade.cfg.stamps import iso
from recorder.comtrade.head import read_head
from recorder.engine.commands import Cause
from recorder.storage.catalogue.database import Row
from recorder.storage.files.names import FOLDERS


@dataclass(frozen=True)
class Stored:
    path: Path
    config: Config
    entries: dict[str, str]
    data_offset: int

    def listed(self, name: str) -> list[list[str]]:
        numbered = (key for key in self.entries if key.removeprefix(f"{name}_").isdecimal())
        return [self.entries[key].split(",") for key in numbered]

    @property
    def fault_number(self) -> int | None:
        return int(self.entries["Fault_Number"]) if "Fault_Number" in self.entries else None

    def message(self) -> dict[str, Any]:
        """Return the `record` message again. This reads the whole file, for its digest."""
        config, entries = self.config, self.entries
        with self.path.open("rb") as file:
            digest, size = hashlib.file_digest(file, "sha256").hexdigest(), file.tell()
        return {
            "id": entries["Event_ID"],
            "kind": entries["Kind"],
            "file": entries["File"],
            "fault_number": self.fault_number,
            "station": entries["Station"],
            "device": entries["Device"],
            "sources": [name for name, *_ in self.listed("Source")],
            "start": iso(config.start_ns, config.time_code),
            "trigger": iso(config.trigger_ns, config.time_code),
            "duration": float(entries["Duration"]),
            "causes": [
                Cause(c[0], c[1], c[2], float(c[3]), float(c[4]), c[5], 0).as_json()
                for c in self.listed("Cause")
            ],
            "tmq_code": f"{config.tmq_code:X}",
            "leapsec": config.leapsec,
            "missing_samples": int(entries["Missing_Samples"]),
            "cut_short": None if entries["Cut_Short"] == "no" else entries["Cut_Short"],
            "simulated": entries["Simulated"] == "yes",
            "summary": json.loads(entries.get("Summary", "null")),
            **({"inputs": json.loads(entries["Inputs"])} if "Inputs" in entries else {}),
            "bytes": size,
            "sha256": digest,
        }


def finished(root: Path, kind: str | None = None) -> Iterator[str]:
    """Yield the name, from the storage folder, of everything that might be a record."""
    for folder in [FOLDERS[kind]] if kind else FOLDERS.values():
        for day in _names_in(root / folder):
            for name in _names_in(root / folder / day):
                if name.endswith(".cff"):
                    yield f"{folder}/{day}/{name}"


def _names_in(folder: Path) -> Iterator[str]:
    """Names that are not UTF-8 are left out, since the recorder gives none."""
    passed_over = (FileNotFoundError, NotADirectoryError, PermissionError)
    with suppress(*passed_over), os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.encode(errors="replace").decode() == entry.name:
                yield entry.name


def row_from_file(root: Path, name: str, announced: bool = True) -> Row | None:
    """Make a file's row of the catalogue, or return None if it is not the recorder's."""
    with suppress(OSError, KeyError, ValueError, IndexError, OverflowError):
        if stored := open_stored(root, name):
            return Row.of(stored.message(), stored.path.stat().st_mtime, announced)
    return None


def open_stored(root: Path, name: str) -> Stored | None:
    """Return a file if the recorder wrote it under this very name; a copy is its user's."""
    path = root / name
    try:
        head = read_head(path)
    except ComtradeError:
        return None
    pairs = (line.partition("=") for line in head.inf.split("\r\n") if not line.startswith(";"))
    entries = {key: value for key, equals, value in pairs if equals}
    if entries.get("File") != name or head.data_offset is None or path.is_symlink():
        return None
    return Stored(path, head.config, entries, head.data_offset)
