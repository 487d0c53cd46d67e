"""Copies finished files to a folder, an SFTP server or S3, from a thread of its own."""

import logging
import os
import sqlite3
import threading
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any, Protocol
from urllib.parse import unquote

from recorder.alarms import Alarms
from recorder.config.upload import UploadSettings
from recorder.errors import UsageError

log = logging.getLogger(__name__)

_MODULES = {"file": "fsspec", "sftp": "sshfs", "s3": "s3fs"}
_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 60.0
_TIMEOUT_S = 20


class Backlog(Protocol):
    root: Path

    def not_uploaded(self, kinds: Sequence[str]) -> list[dict[str, Any]]: ...

    def mark_uploaded(self, file: str) -> None: ...


def insist_on_extra(settings: UploadSettings) -> None:
    if find_spec(_MODULES[settings.target.scheme]) is None:
        raise UsageError(
            'upload: this needs an extra. Run: pip install "comtrade-recorder[upload]"'
        )


class Uploader:
    def __init__(
        self, settings: UploadSettings, alarms: Alarms, backlog: Callable[[], Backlog | None]
    ) -> None:
        insist_on_extra(settings)
        self.settings = settings
        self.uploaded = 0
        self._alarms, self._backlog = alarms, backlog
        self._wake, self._closing = threading.Event(), threading.Event()
        self._remote: Any = None
        self._thread = threading.Thread(target=self._work, name="upload", daemon=True)
        for talker in ("asyncssh", "botocore", "aiobotocore", "s3fs"):
            logging.getLogger(talker).setLevel(logging.ERROR)

    def open(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def close(self, timeout_s: float) -> None:
        """Send what is waiting if there is time. The next start takes up the rest."""
        self._closing.set()
        self._wake.set()
        self._thread.join(timeout_s)
        self._backlog = lambda: None
        self._alarms.clear("upload")

    def _work(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            last_try = self._closing.is_set()
            self._wake.clear()
            try:
                while self._send_some():
                    retry_s = _FIRST_RETRY_S
                    self._alarms.clear("upload")
                pause = (self._wake, _LAST_RETRY_S)
            except sqlite3.Error:  # the catalogue has an alarm of its own
                pause = (self._closing, _FIRST_RETRY_S)
            except Exception as error:  # each library has kinds of its own
                self._remote = None
                self._alarms.set(
                    "upload",
                    f"upload: {self.settings.url}: {self._without_secrets(error)}. "
                    "It will be tried again.",
                )
                pause, retry_s = (self._closing, retry_s), min(2 * retry_s, _LAST_RETRY_S)
            if last_try:
                return
            pause[0].wait(pause[1])

    def _without_secrets(self, error: Exception) -> str:
        text = str(error) or type(error).__name__
        for secret in filter(
            None, (self.settings.password, self.settings.access_key, self.settings.secret_key)
        ):
            text = text.replace(secret.get_secret_value(), "***")
        return text.rstrip(".")

    def _send_some(self) -> bool:
        if (backlog := self._backlog()) is None:
            return False
        waiting = backlog.not_uploaded(sorted(self.settings.kinds, reverse=True))  # events first
        for message in waiting[: None if waiting and waiting[0]["kind"] == "event" else 1]:
            local = backlog.root / message["file"]
            if local.exists():
                self._send(local, message["file"])
                self.uploaded += 1
                log.log(
                    logging.INFO if message["kind"] == "event" else logging.DEBUG,
                    "uploaded %s",
                    message["file"],
                )
            backlog.mark_uploaded(message["file"])
        return bool(waiting)

    def _send(self, local: Path, name: str) -> None:
        """Put one file in place. It appears under its name only when it is whole."""
        target = self.settings.target
        remote = self._remote = self._remote or self._connect()
        if target.scheme == "s3":
            remote.put_file(
                str(local),
                f"{target.hostname}/{PurePosixPath(unquote(target.path).strip('/'), name)}",
            )
            return
        path = PurePosixPath(unquote(target.path).removeprefix("/~/") or ".", name)
        draft = f"{path}.part"
        remote.makedirs(str(path.parent), exist_ok=True)
        remote.put_file(str(local), draft)
        if target.scheme == "file":
            with Path(draft).open("rb") as copy:
                os.fsync(copy.fileno())
        if remote.size(draft) != local.stat().st_size:
            raise OSError(f"the copy of {name} has the wrong size")
        if target.scheme == "file":
            Path(draft).replace(path)
        else:
            remote.mv(draft, str(path))

    def _connect(self) -> Any:
        import fsspec

        settings, target = self.settings, self.settings.target
        options: dict[str, Any] = {}
        if target.scheme == "sftp":
            from sshfs import SSHFileSystem

            # Left to itself, sshfs accepts any host's key.
            known_hosts = settings.known_hosts or Path("~/.ssh/known_hosts").expanduser()
            secret = settings.password and settings.password.get_secret_value()
            return SSHFileSystem(
                target.hostname,
                port=target.port or 22,
                username=settings.username or unquote(target.username or "") or (),
                password=secret,
                client_keys=[str(settings.key_file)] if settings.key_file else None,
                passphrase=secret,
                known_hosts=str(known_hosts),
                config=None,
                agent_path=None,
                connect_timeout=_TIMEOUT_S,
                keepalive_interval=_TIMEOUT_S,
                skip_instance_cache=True,
            )
        if settings.access_key and settings.secret_key:
            options = {
                "key": settings.access_key.get_secret_value(),
                "secret": settings.secret_key.get_secret_value(),
                "endpoint_url": settings.endpoint,
                "client_kwargs": {
                    "region_name": settings.region or "us-east-1",
                    "verify": str(settings.ca_file) if settings.ca_file else True,
                },
                "config_kwargs": {"retries": {"max_attempts": 0}},
            }
        return fsspec.filesystem(target.scheme, skip_instance_cache=True, **options)
