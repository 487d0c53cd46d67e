"""Copies to an SFTP server. It needs no shell and no extension of version 3 of the protocol."""

import asyncio
import re
from collections.abc import Awaitable
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import TypeVar
from urllib.parse import unquote

import asyncssh
from asyncssh import SFTPClient, SFTPClientFile, SFTPError

from recorder.config.sections.upload import UploadSettings

T = TypeVar("T")

_TIMEOUT_S = 60
#: So much must be written within the timeout.
_CHUNK_BYTES = 2**18
_LOST = (asyncssh.SFTPConnectionLost, asyncssh.SFTPNoConnection, asyncssh.DisconnectError)
_NOT_ALLOWED = (asyncssh.SFTPOpUnsupported, asyncssh.SFTPPermissionDenied)


class SftpTarget:
    def __init__(self, settings: UploadSettings) -> None:
        self._settings = settings
        self._root = PurePosixPath(re.sub("^/~(/|$)", "", unquote(settings.target.path)))
        self._runner: asyncio.Runner | None = None
        self._ssh: asyncssh.SSHClientConnection | None = None

    def put(self, local: Path, name: str) -> None:
        if self._ssh is None:
            try:
                self._sftp = self._run(self._connect())
            except Exception as error:
                raise ConnectionError(str(error) or type(error).__name__) from None
        path = self._root / name
        draft = f"{path}.part" if self._settings.rename else str(path)
        try:
            self._write(local, draft)
            if self._settings.rename:
                self._rename(draft, str(path))
        except ConnectionError as error:
            # This file may be the cause. If it is not, the next connection fails too.
            self.close()
            raise OSError(str(error)) from None
        except SFTPError:
            if self._settings.rename:
                with suppress(SFTPError):  # it would take the room that smaller files need
                    self._run(self._sftp.remove(draft))
            raise

    def remove(self, name: str) -> None:
        self._run(self._sftp.remove(str(self._root / name)))

    def close(self) -> None:
        ssh, self._ssh = self._ssh, None
        if ssh:
            ssh.close()
            with suppress(OSError, asyncssh.Error):
                self._run(ssh.wait_closed())
        if self._runner:
            self._runner.close()
            self._runner = None

    def _run(self, request: Awaitable[T]) -> T:
        """Wait for one request. Raise ConnectionError if the server is gone or silent."""
        self._runner = self._runner or asyncio.Runner()
        try:
            return self._runner.run(asyncio.wait_for(request, _TIMEOUT_S))
        except TimeoutError:
            raise ConnectionError(f"no answer in {_TIMEOUT_S} s") from None
        except _LOST as error:
            raise ConnectionError(str(error)) from None

    async def _connect(self) -> SFTPClient:
        settings, target = self._settings, self._settings.target
        secret = settings.password.get_secret_value() if settings.password else None
        self._ssh = await asyncssh.connect(
            target.hostname or "",
            target.port or 22,
            username=settings.username or unquote(target.username or "") or (),
            password=secret,
            client_keys=[str(settings.key_file)] if settings.key_file else None,
            passphrase=secret,
            known_hosts=str(settings.known_hosts or Path("~/.ssh/known_hosts").expanduser()),
            config=None,
            agent_path=None,
        )
        return await self._ssh.start_sftp_client()

    def _create(self, path: str) -> SFTPClientFile:
        with suppress(SFTPError):
            return self._run(self._sftp.open(path, "wb"))
        # Servers differ in what they say of a folder that exists, so only the opening is judged.
        for folder in reversed(PurePosixPath(path).parents[:-1]):
            with suppress(SFTPError):
                self._run(self._sftp.mkdir(str(folder)))
        return self._run(self._sftp.open(path, "wb"))

    def _write(self, local: Path, path: str) -> None:
        with local.open("rb") as original:
            copy = self._create(path)
            try:
                while chunk := original.read(_CHUNK_BYTES):
                    self._run(copy.write(chunk))
                with suppress(*_NOT_ALLOWED):
                    self._run(copy.fsync())
            except ConnectionError:
                raise
            except (OSError, SFTPError):
                self._run(copy.close())
                raise
            self._run(copy.close())
            # A server may let files be written and not looked at, or take them away at once.
            with suppress(*_NOT_ALLOWED, asyncssh.SFTPNoSuchFile):
                if self._run(self._sftp.stat(path)).size not in (None, original.tell()):
                    raise asyncssh.SFTPFailure("the copy has the wrong size")

    def _rename(self, draft: str, path: str) -> None:
        with suppress(SFTPError):
            return self._run(self._sftp.posix_rename(draft, path))
        try:
            return self._run(self._sftp.rename(draft, path))
        except _NOT_ALLOWED as error:
            raise asyncssh.SFTPFailure(
                f"the server does not rename files ({error}). Allow that, or set `rename: false`"
            ) from None
        except SFTPError:
            # The plain request does not replace a file, and an earlier try may have left one.
            if not self._run(self._sftp.exists(path)):
                raise
        self._run(self._sftp.remove(path))
        return self._run(self._sftp.rename(draft, path))
