"""The child process. It reads its settings from standard input, and ends when that closes."""

import asyncio
import ctypes
import logging
import os
import pickle
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

from recorder.core.errors import RecorderError
from recorder.outputs.child.link import Link, RequestError

_CAPABILITY_VERSION_3 = 0x20080522


class Child(NamedTuple):
    """What a server is given."""

    #: What the output's `child_settings` returns.
    settings: Any
    storage: Path
    listener: socket.socket
    #: Both links lead to the output's `answer`. Questions that wait for the disk go over the
    #: second, so that a stalled disk does not hold up the others.
    engine: Link
    catalogue: Link
    #: Set when the output calls `wake_child`.
    woken: asyncio.Event


def _drop_privileges() -> None:
    """Leave the processor, the memory and the right to capture frames to the daemon."""
    # A service manager signals every process, and the daemon still has records to finish then.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with suppress(OSError):
        os.nice(10)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    if sys.platform == "linux" and os.geteuid():
        header, none = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
        ctypes.CDLL(None).capset(header, none)


async def _serve(server: str, settings: Any, root: Path, descriptors: list[int]) -> None:
    listener, *ends = (socket.socket(fileno=each) for each in descriptors)
    engine, catalogue = [Link(*await asyncio.open_connection(sock=end)) for end in ends]
    stopping, woken = asyncio.Event(), asyncio.Event()

    def read_input() -> None:
        (woken if os.read(sys.stdin.fileno(), 4096) else stopping).set()

    asyncio.get_running_loop().add_reader(sys.stdin, read_input)
    async with resolve_name(server)(Child(settings, root, listener, engine, catalogue, woken)):
        with suppress(RequestError):
            await engine.ask("ready")
        await stopping.wait()
    os._exit(0)  # without waiting for a conversion that nobody will receive


if __name__ == "__main__":
    _drop_privileges()
    logging.basicConfig(format=f"%(levelname)s {sys.argv[1]}: %(message)s")
    try:
        asyncio.run(_serve(*pickle.load(sys.stdin.buffer)))
    except RecorderError as error:
        sys.exit(str(error))
