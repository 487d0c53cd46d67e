"""The local socket through which `recorder status`, `trigger` and `doctor` reach the daemon.

A request is a line, and the answer a line of JSON. Only the daemon's user and group may connect.
The socket is a file, as a rule in the storage folder. Since that can be taken away, the daemon also
listens on a name in Linux's abstract namespace. Such a name has no owner or mode, so each end
checks who the other is.
"""

import asyncio
import errno
import hashlib
import json
import os
import pwd
import socket
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from recorder.core.alarms import Alarms
from recorder.core.errors import RecorderError
from recorder.core.mounts import Mount
from recorder.core.tasks import supervised_task

_TIMEOUT_S = 10.0
_CHECK_S = 0.5
_FIRST_ORDINARY_UID = 1000
_NOT_PERMITTED = "not permitted. Run this as the recorder's user, or as one in its group"


class NotRunningError(RecorderError):
    """Nothing listens on the socket."""


class NotPermittedError(RecorderError):
    """This user may not ask."""


class RefusedError(RecorderError):
    """The daemon cannot meet the request."""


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


def _abstract_name(purpose: str, path: Path) -> str:
    root = Path("/").stat()  # containers may share the host's network, and use the same path
    place = os.fsencode(f"{root.st_dev}:{root.st_ino}:{os.path.realpath(path)}")
    return f"\0comtrade-recorder/{purpose}/{hashlib.sha256(place).hexdigest()}"


def _peer(connection: socket.socket) -> tuple[int, int]:
    """Return the user and the group of the process at the other end."""
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    _, uid, gid = struct.unpack("iII", credentials)
    return uid, gid


def _connect_by_name(connection: socket.socket, name: str) -> None:
    """Any user can take a name, so only this one or a system account is trusted."""
    connection.connect(name)
    uid, _ = _peer(connection)
    if uid != os.geteuid() and uid >= _FIRST_ORDINARY_UID:
        raise ConnectionRefusedError


def _may_ask(uid: int, gid: int) -> bool:
    if uid in (0, os.geteuid()) or gid == os.getegid():
        return True
    try:
        return os.getegid() in os.getgrouplist(pwd.getpwuid(uid).pw_name, gid)
    except KeyError:
        return False


def claim_name(purpose: str, path: Path) -> socket.socket | None:
    """Listen on the abstract name for a path, or raise OSError if another recorder does.

    Return None if anyone else has the name, which must not keep a recorder from starting.
    """
    name, listener = _abstract_name(purpose, path), socket.socket(socket.AF_UNIX)
    try:
        listener.bind(name)
        listener.listen(socket.SOMAXCONN)
    except OSError:
        listener.close()
    else:
        return listener
    with socket.socket(socket.AF_UNIX) as connection:
        connection.setblocking(False)
        try:
            _connect_by_name(connection, name)
        except OSError:
            return None
    raise OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE))


def is_claimed(purpose: str, path: Path) -> bool:
    """Say whether anything listens on the abstract name for a path. Any user can ask this."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.setblocking(False)
        return connection.connect_ex(_abstract_name(purpose, path)) != errno.ECONNREFUSED


class ControlServer:
    """`answer` raises ValueError, with the reason, for a request that it cannot meet."""

    def __init__(self, path: Path, answer: Callable[[str], dict[str, Any]], alarms: Alarms) -> None:
        self._path, self._answer, self._alarms = path, answer, alarms
        self._mount = Mount(path.parent)
        self._on_file: asyncio.Server | None = None
        self._on_name: asyncio.Server | None = None
        self._file: os.stat_result | None = None
        self._watching: asyncio.Task[None] | None = None

    async def open(self) -> None:
        with suppress(OSError):
            if listener := claim_name("control", self._path):
                self._on_name = await asyncio.start_unix_server(
                    self._serve_by_name, sock=listener, limit=256
                )
        await self._listen_on_file()
        self._watching = supervised_task("control", self._watch, self._alarms)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_S)
            if not await asyncio.to_thread(self._file_is_there):
                await self._listen_on_file()

    def _file_is_there(self) -> bool:
        try:
            return self._file is not None and os.path.samestat(self._file, self._path.stat())
        except OSError:
            return False

    async def _listen_on_file(self) -> None:
        if self._on_file:  # it would keep a disk that was taken away from being mounted again
            self._on_file.close()
        self._on_file = self._file = None
        if not self._mount.present():
            return
        try:
            listener = await asyncio.to_thread(self._bind)
        except OSError as error:
            if self._on_name and self._watching and isinstance(error, FileNotFoundError):
                return  # the folder is away, and the name serves meanwhile
            self._alarms.set(
                "control",
                f"{self._path}: no socket for `recorder status` and `recorder trigger`: "
                f"{error.strerror or error}. `storage.socket` can put it elsewhere.",
            )
            return
        # From 3.13, asyncio would look up the name that was bound, which may hold a closed fd.
        options: dict[str, Any] = {"cleanup_socket": False} if sys.version_info >= (3, 13) else {}
        self._on_file = await asyncio.start_unix_server(
            self._serve, sock=listener, limit=256, **options
        )
        self._alarms.clear("control")

    def _bind(self) -> socket.socket:
        listener = socket.socket(socket.AF_UNIX)
        try:
            if self._path.is_socket():
                self._path.unlink()
            os.fchmod(listener.fileno(), 0o600)  # so that it is never open to others, even briefly
            with _address(self._path) as address:
                listener.bind(address)
            self._path.chmod(0o660)
            self._file = self._path.stat()
        except OSError:
            listener.close()
            raise
        return listener

    async def _serve_by_name(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        await self._serve(reader, writer, _may_ask(*_peer(writer.get_extra_info("socket"))))

    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, permitted: bool = True
    ) -> None:
        with suppress(OSError, TimeoutError):
            async with asyncio.timeout(_TIMEOUT_S):
                try:
                    request = (await reader.readline()).decode().strip()
                    answer = self._answer(request) if permitted else {"error": _NOT_PERMITTED}
                except ValueError as error:
                    answer = {"error": str(error)}
                writer.write(json.dumps(answer).encode() + b"\n")
                await writer.drain()
        writer.close()

    async def close(self) -> None:
        if self._watching:
            self._watching.cancel()
        if self._file_is_there():
            with suppress(OSError):
                self._path.unlink()
        for server in filter(None, (self._on_file, self._on_name)):
            server.close()


def _connect(connection: socket.socket, path: Path) -> None:
    try:
        with _address(path) as address:
            connection.connect(address)
    except (PermissionError, TimeoutError):
        raise
    except OSError:
        _connect_by_name(connection, _abstract_name("control", path))


def ask(path: Path, request: str) -> dict[str, Any]:
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_TIMEOUT_S)
            _connect(connection, path)
            connection.sendall(f"{request}\n".encode())
            with connection.makefile("rb") as stream:
                answer: dict[str, Any] = json.loads(stream.readline())
    except PermissionError:
        raise NotPermittedError(f"{path}: {_NOT_PERMITTED}.") from None
    except (FileNotFoundError, ConnectionRefusedError):
        message = "no recorder is running with this storage. Start one with `recorder run`"
        raise NotRunningError(f"{path.parent}: {message}.") from None
    except (OSError, ValueError):
        raise RecorderError(f"{path}: the recorder does not answer. See its log.") from None
    if "error" in answer:
        kind = NotPermittedError if answer["error"] == _NOT_PERMITTED else RefusedError
        raise kind(f"The recorder refused: {answer['error']}.")
    return answer
