"""Telling a table from a COMTRADE record, by its content."""

import re
from pathlib import Path

from recorder.comtrade.container import parts
from recorder.comtrade.csv import pscad
from recorder.comtrade.errors import ComtradeError
from recorder.comtrade.text import CONTROL_CODES, decode, split_lines

_HEAD_BYTES = 1 << 18
_NEVER_TABLES = (".cfg", ".cff", ".hdr", ".ctz", ".zip", ".pqd", ".pqdif")
_NUMBER = re.compile(r"(?<![^\s,;|\"])[-+]?\.?\d")
_LISTING = re.compile(r"Alternative Transients Program|BEGIN NEW DATA CASE")
# A sample number and a time stamp.
_COMTRADE_ROW = re.compile(r"\s*\d+ *, *\d* *,")


def table_files(path: Path) -> set[Path]:
    """Return the files that a table is read from, or none if the path is not that of a table."""
    if not _is_table(path):
        return set()
    run = pscad.run_of(path)
    return {path, run.inf, *run.files()} if run else {path}


def _is_table(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix == ".csv":
        return True
    if suffix in _NEVER_TABLES or not path.is_file():
        return False
    if suffix == ".inf":
        return pscad.run_of(path) is not None
    try:
        parts.find(path)
    except ComtradeError:
        text = decode(parts.whole_file(path).read(0, _HEAD_BYTES)).text
    else:
        return False
    if 100 * len(CONTROL_CODES.findall(text.rstrip("\x1a\0"))) > len(text):
        return False
    if suffix == ".dat" and _COMTRADE_ROW.match(text):
        return False
    return bool(_LISTING.search(text)) or sum(map(bool, map(_NUMBER.search, split_lines(text)))) > 1
