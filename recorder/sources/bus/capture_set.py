"""Several files read as one capture, in order of time, whatever their names.

A file is opened when its time comes. Files that overlap, as those of two LANs do, are merged.
"""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from recorder.core.errors import UsageError
from recorder.protocols.net.ethernet import Frames
from recorder.protocols.net.packed import first_true
from recorder.sources.bus.capture_file import CaptureFile, first_stamp_ns

log = logging.getLogger(__name__)

#: One file, or several.
CapturePaths = Path | Sequence[Path]


class CaptureSet:
    def __init__(self, paths: CapturePaths) -> None:
        self._ordered = _in_order([paths] if isinstance(paths, Path) else paths)
        self.paths = [path for _, path in self._ordered]
        self._files = [CaptureFile(self.paths[0])]  # so that a missing file is told at once
        self._size = sum(path.stat().st_size for path in self.paths)

    @property
    def name(self) -> str:
        others = len(self.paths) - 1
        return f"{self.paths[0]}{f' and {others} more' if others else ''}"

    @property
    def progress(self) -> float:
        """The share of the files that has been read."""
        return min(sum(file.taken for file in self._files) / self._size, 1) if self._size else 1.0

    def __iter__(self) -> Iterator[Frames]:
        waiting = deque(self._ordered[1:])
        # Each open file, with those of its frames that have been read and not yet passed on.
        unsent: dict[Iterator[Frames], Frames | None] = {iter(self._files[0]): None}
        while unsent or waiting:
            ready = {
                file: frames
                for file, rest in unsent.items()
                if (frames := rest or next(file, None)) is not None
            }
            unsent = dict(ready)
            # Of two stamps the earlier counts, so that one wild stamp decides nothing.
            until_ns = min((int(f.arrival_ns[-2:].min()) for f in ready.values()), default=2**63)
            if waiting and waiting[0][0] <= until_ns:
                self._files.append(CaptureFile(waiting.popleft()[1]))
                unsent[iter(self._files[-1])] = None
            elif len(ready) == 1:
                yield from ready.values()
                unsent = dict.fromkeys(ready)
            elif ready:
                counts = {file: _count_until(frames, until_ns) for file, frames in ready.items()}
                yield _merged([ready[file][:count] for file, count in counts.items() if count])
                unsent = {file: ready[file][count:] for file, count in counts.items()}

    def close(self) -> None:
        for file in self._files:
            file.close()


def _in_order(paths: Sequence[Path]) -> list[tuple[int, Path]]:
    """Return the files that hold packets, each once and with its first stamp."""
    distinct = list({path.resolve(): path for path in paths}.values())
    if len(distinct) == 1:
        return [(0, distinct[0])]
    stamped = []
    for path in distinct:
        if path.exists() and not path.is_file():
            raise UsageError(f"{path}: only files can be read as parts of one capture.")
        is_empty = path.exists() and path.stat().st_size == 0
        if is_empty or (stamp_ns := first_stamp_ns(path)) is None:
            log.warning("%s: holds no packets", path)
        else:
            stamped.append((stamp_ns, path))
    return sorted(stamped) or [(0, distinct[0])]


def _count_until(frames: Frames, until_ns: int) -> int:
    stamps_ns = frames.arrival_ns
    if stamps_ns[-2:].min() <= until_ns:
        return len(frames)
    return first_true(np.minimum(stamps_ns[:-1], stamps_ns[1:]) > until_ns)


def _merged(batches: list[Frames]) -> Frames:
    pieces, parts, size = [], [], 0
    for frames in batches:
        first, stop = int(frames.start.min()), int(frames.end.max())
        pieces.append(frames.buffer[first:stop])
        parts.append((size - first, frames))
        size += stop - first
    joined = Frames.join(np.concatenate(pieces), parts)
    return joined[joined.arrival_ns.argsort(kind="stable")]
