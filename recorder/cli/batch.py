"""Finding the records in folders, and running a job on each of them on all cores."""

import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from recorder.cli.terminal import progress_bars
from recorder.comtrade import ComtradeError
from recorder.comtrade.container import parts, zipped
from recorder.comtrade.dat.parallel import usable_cores
from recorder.core.errors import RecorderError

T = TypeVar("T")

_RECORDS = (".cff", ".cfg", ".zic", ".ctz", ".zip")
BESIDE_CFG = (".dat", ".hdr", ".inf")
#: Fewer records than this are done before other processes could start.
_LEAST_FOR_A_POOL = 4
_QUEUED_PER_CORE = 4


@dataclass(frozen=True)
class Failure:
    """Why a job gave no result for a record. The reason does not repeat its path."""

    reason: str


def find_records(given: Iterable[Path]) -> list[Path]:
    """Return a path for each record among these files, and in these folders at any depth.

    A record is there once, however many of its parts are named. What is named but cannot be read
    stays in the list, so that the job reports it.
    """
    found: dict[str, Path] = {}
    for path in given:
        for record in _in_folder(path) if path.is_dir() else _in_file(path) or [path]:
            found.setdefault(os.path.realpath(record), record)
    return list(found.values())


def visible_files(top: Path) -> list[Path]:
    """Return the files at any depth that are not hidden, and the folders that cannot be listed."""
    found: list[Path] = []
    for folder, folders, names in os.walk(top, onerror=lambda e: found.append(Path(e.filename))):
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        found.extend(Path(folder, name) for name in sorted(names) if not name.startswith("."))
    return found


def _in_folder(top: Path) -> list[Path]:
    files = (f for f in visible_files(top) if f.name.lower().endswith(_RECORDS) or f.is_dir())
    return [record for file in files for record in _in_file(file)]


def _in_file(path: Path) -> list[Path]:
    """Return the records that a file holds or is part of. Only a ZIP file may have none."""
    with suppress(OSError, ComtradeError):
        if path.suffix.lower() in BESIDE_CFG:
            return [parts.sibling(path, "CFG", search=True) or path]
        if zipped.locate(path) == (path, None):
            names = zipped.record_names(path)
            if len(names) > 1 or (not names and path.suffix.lower() == ".zip"):
                return [path / name for name in names]
    return [path]


def run_each(
    job: Callable[[Path], T], records: Sequence[Path], title: str
) -> Iterator[tuple[Path, T | Failure]]:
    """Yield each record with its result, in order, under a progress bar that has this title.

    The job and its results pass between processes, so they must be picklable. While standard
    error is a terminal, print no result until the last has come: the bar would take it there.
    """
    cores = usable_cores()
    results: Iterator[T | Failure] = (_attempt(job, record) for record in records)
    if cores > 1 and len(records) >= _LEAST_FOR_A_POOL:
        results = _in_processes(job, records, min(cores, len(records)))
    with progress_bars() as stage:
        progress = stage(title)
        for done, (record, result) in enumerate(zip(records, results, strict=True), 1):
            progress(done / len(records))
            yield record, result


def _attempt(job: Callable[[Path], T], record: Path) -> T | Failure:
    try:
        if record.is_dir():
            os.listdir(record)  # noqa: PTH208 (raises the reason why it could not be searched)
        return job(record)
    except (ComtradeError, RecorderError) as error:
        return Failure(str(error).removeprefix(f"{record}: "))
    except OSError as error:
        return Failure(error.strerror or str(error))
    except Exception as error:  # one odd record must not cost the results of the others
        return Failure(f"internal error: {error!r}")


def _in_processes(
    job: Callable[[Path], T], records: Sequence[Path], cores: int
) -> Iterator[T | Failure]:
    """If a process dies, the first record without a result is tried alone, and the rest anew."""
    done = 0
    while done < len(records):
        with suppress(BrokenExecutor):
            for result in _in_pool(job, records[done:], cores):
                done += 1
                yield result
            return
        try:
            yield from _in_pool(job, [records[done]], 1)
        except BrokenExecutor:
            yield Failure("the process that read it was ended, perhaps for lack of memory")
        done += 1


def _in_pool(
    job: Callable[[Path], T], records: Sequence[Path], cores: int
) -> Iterator[T | Failure]:
    pool = _pool(cores)
    queued: deque[Future[T | Failure]] = deque()
    try:
        for record in records:
            queued.append(pool.submit(_attempt, job, record))
            if len(queued) > _QUEUED_PER_CORE * cores:
                yield queued.popleft().result()
        while queued:
            yield queued.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _pool(cores: int) -> Executor:
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    # A fork would copy the progress bar's thread and its locks. Ctrl+C is the parent's to handle.
    ignore_interrupt = (signal.SIGINT, signal.SIG_IGN)
    return ProcessPoolExecutor(cores, get_context("spawn"), signal.signal, ignore_interrupt)
