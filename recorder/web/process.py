"""The daemon's web server. It reads its settings from standard input, and ends with that."""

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

from recorder.config.web import WebSettings
from recorder.core.errors import RecorderError
from recorder.web.link import Link, RequestError
from recorder.web.listener import tls_context

_CAPABILITY_VERSION_3 = 0x20080522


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


async def _serve(settings: WebSettings, root: Path, descriptors: list[int]) -> None:
    from recorder.web.server import serving
    from recorder.web.station import Station
    from recorder.web.store import Storage

    listener, *ends = (socket.socket(fileno=each) for each in descriptors)
    engine, catalogue = [Link(*await asyncio.open_connection(sock=end)) for end in ends]
    dismissed = asyncio.Event()
    asyncio.get_running_loop().add_reader(sys.stdin, dismissed.set)
    routes = Station(engine, catalogue).routes()
    store, tls = Storage(root, catalogue), tls_context(settings)
    async with serving(listener, store, routes, settings.bearer, tls):
        with suppress(RequestError):
            await engine.ask("ready")
        await dismissed.wait()
    os._exit(0)  # without waiting for a conversion that nobody will receive


if __name__ == "__main__":
    _drop_privileges()
    logging.basicConfig(format="%(levelname)s web: %(message)s")
    try:
        asyncio.run(_serve(*pickle.load(sys.stdin.buffer)))
    except RecorderError as error:
        sys.exit(str(error))
