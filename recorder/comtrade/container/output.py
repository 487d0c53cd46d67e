"""Putting files on disk so that a failure leaves no half-written one under the final name."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from recorder.comtrade.container import cff
from recorder.comtrade.container.parts import same_case, sibling
from recorder.comtrade.errors import ComtradeError

#: Told the share of a job that is done, from 0 to 1.
Progress = Callable[[float], None]


def no_progress(done: float) -> None:
    """The `Progress` of a job that nobody watches."""


def file_stem(text: str) -> str:
    """Return text as part of a file name that is legal on Windows too, with room for more."""
    safe = re.sub(r'[<>:"/\\|?*\x00-\x1f\x7f-\x9f]', "_", text).encode(errors="replace")[:200]
    return safe.decode(errors="ignore").strip(" .") or "record"


def occupied(path: Path) -> list[Path]:
    """Return the files that writing to `path` would replace: for a CFG, its whole record."""
    if path.suffix.lower() != ".cfg":
        return [path] if path.exists() else []
    found = [path if path.exists() else None, *(sibling(path, name) for name in cff.SECTIONS)]
    return list(dict.fromkeys(file for file in found if file))


def save_sections(cfg: Path, sections: Mapping[str, Iterable[bytes]]) -> list[Path]:
    """Write each section as a file of its own, named after the CFG."""
    paths = {name: cfg.with_suffix(f".{same_case(cfg, name)}") for name in sections} | {"CFG": cfg}
    return save(cfg, {paths[name]: data for name, data in sections.items()})


def save(path: Path, files: Mapping[Path, Iterable[bytes]]) -> list[Path]:
    """Write the files of the output named `path`, and remove what is left of an earlier one."""
    if not path.parent.is_dir():
        raise ComtradeError(f"there is no folder {path.parent}", path)
    if folders := [file for file in files if file.is_dir()]:
        raise ComtradeError("this is a folder; name a file to write", folders[0])
    drafts = {file: file.with_name(f".{os.urandom(6).hex()}.part") for file in files}
    try:
        for file, draft in drafts.items():
            try:
                with draft.open("xb") as out:
                    out.writelines(files[file])
                    out.flush()
                    os.fsync(out.fileno())
            except OSError as error:
                raise ComtradeError(error.strerror or str(error), file) from error
        for stale in occupied(path):
            if stale not in files:
                stale.unlink()
        # The CFG comes last, so that whoever watches for it finds the record complete.
        for file in reversed(drafts):
            drafts[file].replace(file)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    return list(files)
