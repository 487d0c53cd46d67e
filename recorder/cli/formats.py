"""Telling a file's format, without loading the code that reads it."""

import re
from pathlib import Path

from recorder.core.errors import UsageError

CAPTURES = (".pcap", ".pcapng", ".cap")
PQDIF = (".pqd", ".pqdif")
ZIPS = (".ctz", ".zip")
#: The outputs that hold one record each.
SINGLE = (".cff", ".cfg", ".csv", ".parquet", ".xml")
TABLES = (".csv", ".parquet")
OUTPUTS = (*SINGLE, *PQDIF, *ZIPS)

#: Of the captures, only one in bzip2 begins with printable text.
_TEXT_START = re.compile(rb"(?!BZh)[ -~]{4}")
_PQDIF_START = bytes.fromhex("4014114a9fe4cf11")


def is_capture(path: Path) -> bool:
    """Go by the content. A file that is only named like a capture is then refused as none."""
    if path.suffix.lower() in CAPTURES:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        if _TEXT_START.match(file.read(4)):
            return False
    from recorder.sources.bus import capture_file

    return capture_file.is_capture(path)


def are_one_capture(paths: list[Path]) -> bool:
    """Say whether the inputs are a capture. Several must be, unless one is empty."""
    others = [path for path in paths if not is_capture(path)]
    for path in others if len(paths) > 1 else ():
        if path.stat().st_size or others == paths:
            raise UsageError(
                f"{path}: not a capture. Only a capture can be given as several files."
            )
    return len(others) < len(paths)


def is_pqdif(path: Path) -> bool:
    if path.suffix.lower() in PQDIF:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_PQDIF_START)) == _PQDIF_START
