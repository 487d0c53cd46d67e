"""Telling a file's format, without loading the code that reads it."""

from pathlib import Path

CAPTURES = (".pcap", ".pcapng", ".cap")
PQDIF = (".pqd", ".pqdif")
ZIPS = (".ctz", ".zip")
#: The outputs that hold one record each.
SINGLE = (".cff", ".cfg", ".csv", ".parquet", ".xml")
TABLES = (".csv", ".parquet")
OUTPUTS = (*SINGLE, *PQDIF, *ZIPS)

_PQDIF_START = bytes.fromhex("4014114a9fe4cf11")


def is_capture(path: Path) -> bool:
    return path.suffix.lower() in CAPTURES


def is_pqdif(path: Path) -> bool:
    if path.suffix.lower() in PQDIF:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_PQDIF_START)) == _PQDIF_START
