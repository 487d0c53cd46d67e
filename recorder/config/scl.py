"""The `scl` key of a source: reads the SCL file, and finds the source's control block."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from recorder.config.fields import KeyProblem, did_you_mean
from recorder.protocols.scl.document import LARGEST_FILE, SclError
from recorder.protocols.scl.model import GooseBlock, Substation, SvBlock
from recorder.protocols.scl.substation import parse

B = TypeVar("B", SvBlock, GooseBlock)

_MOST_LISTED = 8


def read_scl(path: Path) -> Substation:
    """Return what a file describes. All the sources that point at it share one reading."""
    try:
        found = path.stat()
        outcome = _read(path.resolve(), (found.st_mtime_ns, found.st_ctime_ns, found.st_size))
    except OSError as error:
        raise SclError(f"{path}: cannot be read: {error.strerror}") from None
    if isinstance(outcome, str):
        raise SclError(f"{path}: {outcome}")
    return outcome


@lru_cache(maxsize=256)
def _read(path: Path, _version: object) -> Substation | str:
    with path.open("rb") as file:
        data = file.read(LARGEST_FILE + 1)
    try:
        return parse(data)
    except SclError as error:
        return str(error)


def substation_of(path: Path, given: set[str], replaced: Sequence[str]) -> Substation:
    """Read a source's file. `given` are the source's keys, of which the file replaces some."""
    for key in replaced:
        if key in given:
            raise KeyProblem(key, "cannot go with `scl`, which gives it. Remove one of the two.")
    try:
        return read_scl(path)
    except SclError as error:
        raise KeyProblem("scl", str(error)) from None


def matching(blocks: Sequence[B], identity: str, appid: int | None) -> list[B]:
    """Return the control blocks that a stream could be. The APPID only chooses among several."""
    named = [block for block in blocks if block.identity == identity]
    return [block for block in named if block.address.appid == appid] or named


def control_block(blocks: Sequence[B], key: str, identity: str, appid: int | None) -> B:
    """Return the block that a source names by `key`, with its dataset."""
    found = matching(blocks, identity, appid)
    if not found:
        known = [block.identity for block in blocks]
        listed = ", ".join(known[:_MOST_LISTED]) + (", ..." if len(known) > _MOST_LISTED else "")
        remedy = did_you_mean(identity, known) or f"It has: {listed or 'none'}."
        raise KeyProblem(key, f'the SCL file has no stream "{identity}". {remedy}')
    if len(found) > 1:
        message = f'{len(found)} streams in the SCL file are "{identity}". Choose one with `appid`.'
        raise KeyProblem(key, message)
    if found[0].problem:
        message = f'cannot describe "{identity}": {found[0].problem}. Use `channels` instead.'
        raise KeyProblem("scl", message)
    return found[0]
