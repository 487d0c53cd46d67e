"""Decides which of the log's files go. A file's age counts from when it was last written to."""

import logging
import os
from collections.abc import Iterator

from recorder.soe.files import LogFile

log = logging.getLogger(__name__)

_LARGEST_DEFAULT = 10**9
_BLOCK_BYTES = 4096


def default_size(disk_bytes: int) -> int:
    return min(disk_bytes // 20, _LARGEST_DEFAULT)


def to_delete(
    stats: dict[LogFile, os.stat_result], before_s: float, most_bytes: int
) -> Iterator[LogFile]:
    """Yield what is too old, then what does not fit: chatter before all else, and the oldest first.

    The newest file of ordinary rows is never deleted for its size.
    """
    sizes = {file: -(-stat.st_size // _BLOCK_BYTES) * _BLOCK_BYTES for file, stat in stats.items()}
    for file in [file for file, stat in stats.items() if stat.st_mtime < before_s]:
        del sizes[file]
        yield file
    excess = sum(sizes.values()) - most_bytes
    if excess <= 0:
        return
    order = sorted(sizes, key=lambda file: (file.part == "log", stats[file].st_mtime, file))
    for file in order[:-1] if order[-1].part == "log" else order:
        if excess > 0:
            excess -= sizes[file]
            log.info("soe: %s is deleted, to keep within `soe.max_size`", file.name)
            yield file
