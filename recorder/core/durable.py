"""Making sure that what was written survives a power cut."""

import ctypes
import errno
import os
from collections.abc import Collection, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path

_MOST_ONE_BY_ONE = 12
_WRITE, _WRITE_AND_WAIT = 2, 7  # flags of sync_file_range
_KEEP_SIZE = 1  # FALLOC_FL_KEEP_SIZE


def sync(paths: Collection[Path]) -> None:
    """Flush files and folders, all on one file system. Any that is gone is passed over.

    Each commit of the file system's journal writes some 30 kB. So the data of all is sent first,
    and the first flush then commits for the rest. Many are flushed by flushing the whole file
    system, which also waits for whatever other programs have written.
    """
    if len(paths) > _MOST_ONE_BY_ONE:
        with closing(_each_opened(paths)) as descriptors:
            if (first := next(descriptors, None)) is None or _libc().syncfs(first) == 0:
                return
    for step in (_send, os.fsync) if len(paths) > 1 else (os.fsync,):
        with closing(_each_opened(paths)) as descriptors:
            for descriptor in descriptors:
                step(descriptor)


def _each_opened(paths: Collection[Path]) -> Generator[int, None, None]:
    for path in paths:
        with suppress(FileNotFoundError), opened(path) as descriptor:
            yield descriptor


@contextmanager
def opened(path: Path, flags: int = os.O_RDONLY) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def start_flush(descriptor: int) -> None:
    """Have a file's data sent to the disk without waiting, so that a later flush is short."""
    _send(descriptor, _WRITE)


def _send(descriptor: int, flags: int = _WRITE_AND_WAIT) -> None:
    whole = ctypes.c_int64(0)
    if _libc().sync_file_range(descriptor, whole, whole, flags) != 0:
        number = ctypes.get_errno()
        # The kernel tells of a failed write only once, so the flush would not.
        if number not in (errno.ENOSYS, errno.EPERM, errno.EINVAL, errno.ESPIPE):
            raise OSError(number, os.strerror(number))


def allocate(path: Path, offset: int, size: int) -> None:
    """Take space for a file without changing its length, which recovery goes by."""
    # Only musl lacks the first name, and its offsets always have 64 bits.
    call = getattr(_libc(), "fallocate64", None) or _libc().fallocate
    with opened(path, os.O_WRONLY) as descriptor:
        if call(descriptor, _KEEP_SIZE, ctypes.c_int64(offset), ctypes.c_int64(size)) != 0:
            number = ctypes.get_errno()
            raise OSError(number, os.strerror(number))


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


def replace_text(path: Path, text: str) -> None:
    """Change a small file so that a power cut leaves either the old text or the new."""
    draft = path.with_name(f"{path.name}.new")
    draft.write_text(text, "utf-8")
    sync([draft])
    draft.replace(path)
    sync([path.parent])
