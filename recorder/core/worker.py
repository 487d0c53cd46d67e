"""A thread for calls that may never return, such as those to a device or a network share.

The standard library's pools wait for their threads at exit, so one hung call would prevent a stop.
"""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

_CLOSE_S = 2.0


class Worker:
    """Makes one call at a time, in order. What a call raises goes to whoever waits for it."""

    def __init__(self, name: str) -> None:
        self._calls: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._began_s: float | None = None
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)

    @property
    def busy_s(self) -> float:
        """How long the present call has taken so far."""
        began_s = self._began_s
        return 0.0 if began_s is None else time.monotonic() - began_s

    def submit(self, call: Callable[..., T], *arguments: Any) -> Future[T]:
        if self._thread.ident is None:
            self._thread.start()
        future: Future[T] = Future()
        self._calls.put((future, lambda: call(*arguments)))
        return future

    async def run(self, call: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.wrap_future(self.submit(call, *arguments))

    def stop(self) -> None:
        """Have the thread end after the calls submitted so far."""
        self._calls.put(None)

    async def close(self) -> None:
        """Stop, and wait a short while for the calls that are left."""
        last = self.submit(int)
        self.stop()
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.wrap_future(last), _CLOSE_S)

    def _work(self) -> None:
        while item := self._calls.get():
            future, call = item
            if future.set_running_or_notify_cancel():
                self._began_s = time.monotonic()
                try:
                    future.set_result(call())
                except SystemExit as error:  # from a library; it must not end the daemon
                    future.set_exception(RuntimeError(f"exit was called with {error.code!r}"))
                except Exception as error:
                    future.set_exception(error)
                self._began_s = None
            del item, future, call  # a result may be a whole record
