"""The local socket through which `recorder status` and `recorder trigger` reach the daemon.

A request is a line, and the answer a line of JSON. Only the daemon's user and group may connect.
"""

import asyncio
import json
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from recorder.alarms import Alarms
from recorder.errors import RecorderError

_TIMEOUT_S = 10.0
_RETRY_S = 2.0


def socket_path(storage: Path, configured: Path | None) -> Path:
    return configured or storage / "control.sock"


@contextmanager
def _address(path: Path) -> Iterator[str]:
    """Yield a name for the path that fits the 108 bytes of a socket's address."""
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


class ControlServer:
    """`answer` raises ValueError, with the reason, for a request that it cannot meet."""

    def __init__(self, path: Path, answer: Callable[[str], dict[str, Any]], alarms: Alarms) -> None:
        self._path, self._answer, self._alarms = path, answer, alarms
        self._server: asyncio.Server | None = None
        self._retrying: asyncio.Task[None] | None = None

    async def open(self) -> None:
        if not await self._listen():
            self._retrying = asyncio.create_task(self._keep_trying())

    async def _keep_trying(self) -> None:
        while not await self._listen():
            await asyncio.sleep(_RETRY_S)

    async def _listen(self) -> bool:
        try:
            listener = await asyncio.to_thread(self._bind)
        except OSError as error:
            self._alarms.set(
                "control",
                f"{self._path}: no socket for `recorder status` and `recorder trigger`: "
                f"{error.strerror or error}. `storage.socket` can put it elsewhere.",
            )
            return False
        self._server = await asyncio.start_unix_server(self._serve, sock=listener, limit=256)
        self._alarms.clear("control")
        return True

    def _bind(self) -> socket.socket:
        listener = socket.socket(socket.AF_UNIX)
        try:
            if self._path.is_socket():
                self._path.unlink()
            os.fchmod(listener.fileno(), 0o600)  # so that it is never open to others, even briefly
            with _address(self._path) as address:
                listener.bind(address)
            self._path.chmod(0o660)
        except OSError:
            listener.close()
            raise
        return listener

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, TimeoutError):
            async with asyncio.timeout(_TIMEOUT_S):
                try:
                    answer = self._answer((await reader.readline()).decode().strip())
                except ValueError as error:
                    answer = {"error": str(error)}
                writer.write(json.dumps(answer).encode() + b"\n")
                await writer.drain()
        writer.close()

    async def close(self) -> None:
        if self._retrying:
            self._retrying.cancel()
        if self._server:
            self._server.close()
            with suppress(OSError):
                self._path.unlink()


def ask(path: Path, request: str) -> dict[str, Any]:
    try:
        with socket.socket(socket.AF_UNIX) as connection, _address(path) as address:
            connection.settimeout(_TIMEOUT_S)
            connection.connect(address)
            connection.sendall(f"{request}\n".encode())
            with connection.makefile("rb") as stream:
                answer: dict[str, Any] = json.loads(stream.readline())
    except PermissionError:
        message = "not permitted. Run this as the recorder's user, or as one in its group"
        raise RecorderError(f"{path}: {message}.") from None
    except (FileNotFoundError, ConnectionRefusedError):
        message = "no recorder is running with this storage. Start one with `recorder run`"
        raise RecorderError(f"{path.parent}: {message}.") from None
    except (OSError, ValueError):
        raise RecorderError(f"{path}: the recorder does not answer. See its log.") from None
    if "error" in answer:
        raise RecorderError(f"The recorder refused: {answer['error']}.")
    return answer
