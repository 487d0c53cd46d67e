"""The open sources. One that fails is an alarm and is opened anew, while the others go on."""

import asyncio
import logging
from collections.abc import Iterable, Mapping
from typing import Any

from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.core.errors import RecorderError
from recorder.core.tasks import supervised_task
from recorder.engine.transforms import Batch
from recorder.sources import make_source
from recorder.sources.base import Source
from recorder.sources.computed import ComputedSource

log = logging.getLogger(__name__)

#: A device or file system that takes longer than this to open is taken to hang.
OPEN_S = 5.0
_LOOK_FOR_DEVICE_S = 1.0


class NoAnswerError(RecorderError):
    def __init__(self, source: Source[Any]) -> None:
        super().__init__(f"{source.name}: its device or file system does not answer.")


class ClosedSource(Source[Any]):
    """A placeholder for a source that is not open. Its first `close` closes that source."""

    def __init__(self, source: Source[Any], state: str) -> None:
        super().__init__(source.name, source.settings, source.context)
        self._source: Source[Any] | None = source
        self._state = state

    def poll(self) -> list[Block]:
        return []

    async def close(self) -> None:
        if source := self._source:
            self._source = None
            await close_all([source])

    @property
    def exhausted(self) -> bool:
        return self._state == "ended" or self.context.network.exhausted

    def status(self) -> dict[str, Any]:
        return {"state": self._state, "frames": 0, "lost": 0}


async def open_all(sources: Iterable[Source[Any]]) -> dict[Source[Any], Exception]:
    """Open sources side by side, and return the error of each that fails or hangs."""
    tasks = {source: asyncio.create_task(source.open()) for source in sources}
    if not tasks:
        return {}
    try:
        _, hanging = await asyncio.wait(tasks.values(), timeout=OPEN_S)
    finally:
        for task in tasks.values():
            task.cancel()
        results = await asyncio.gather(*tasks.values(), return_exceptions=True)
    failed = {s: e for s, e in zip(tasks, results, strict=True) if isinstance(e, Exception)}
    return failed | {s: NoAnswerError(s) for s, task in tasks.items() if task in hanging}


async def close_all(sources: Iterable[Source[Any]]) -> None:
    results = await asyncio.gather(*(each.close() for each in sources), return_exceptions=True)
    for result in results:
        if isinstance(result, Exception):
            log.error("a source failed to close", exc_info=result)


class RunningSources:
    def __init__(self, alarms: Alarms) -> None:
        self.by_name: dict[str, Source[Any]] = {}
        #: The names of those that have ever failed.
        self.failed: set[str] = set()
        self._alarms = alarms
        self._supervisors: dict[str, tuple[asyncio.Task[None], asyncio.Queue[Exception]]] = {}

    def poll(self, source: Source[Any]) -> list[Block]:
        try:
            return source.poll()
        except Exception as error:
            self._fail(source, error)
            return self.drain(source)

    def feed(self, inputs: Mapping[str, list[Block]]) -> list[Block]:
        """Give each named computed source its input's blocks, and return what they all make."""
        batch: Batch = {}
        for name, blocks in inputs.items():
            if isinstance(source := self.by_name[name], ComputedSource):
                try:
                    source.feed(blocks, batch)
                except Exception as error:
                    self._fail(source, error)
        return [block for name in inputs for block in self.poll(self.by_name[name])]

    def drain(self, source: Source[Any]) -> list[Block]:
        try:
            return source.drain()
        except Exception:
            self.failed.add(source.name)
            log.exception("%s: its last samples are lost", source.name)
            return []

    def status(self, name: str) -> dict[str, Any]:
        try:
            return self.by_name[name].status()
        except Exception as error:
            self._fail(self.by_name[name], error)
            return self.by_name[name].status()

    def withdraw(self, name: str) -> Source[Any]:
        """Stop polling and restarting a source, and return what the caller must close."""
        if name in self._supervisors:
            self._supervisors.pop(name)[0].cancel()
        self._alarms.clear(f"task.source {name}")
        self._alarms.clear_all(f"{name}.")
        closed = self.by_name[name] = ClosedSource(self.by_name[name], "waiting")
        return closed

    async def reopen(self, source: Source[Any]) -> None:
        """Close a source, and open it anew in the background until that works."""
        closed = self.by_name[source.name] = ClosedSource(source, "retrying")
        await closed.close()
        self._supervise(source.name)

    async def wait_for_device(self, source: Source[Any], error: Exception) -> None:
        """Raise an alarm for a source that did not open, and keep trying to open it."""
        self._alarms.set(f"{source.name}.open", f"{error} It is waited for.")
        await self.reopen(source)

    def statuses(self) -> tuple[dict[str, dict[str, Any]], list[str]]:
        """Return each source's status, and those that should deliver samples now and do not."""
        found = {name: self.status(name) for name in list(self.by_name)}
        quiet = (name for name, status in found.items() if status["state"] != "receiving")
        return found, [name for name in quiet if not self.by_name[name].idles]

    async def close(self) -> None:
        tasks = [task for task, _ in self._supervisors.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(close_all(self.by_name.values()), *tasks, return_exceptions=True)

    def _fail(self, source: Source[Any], error: Exception) -> None:
        name = source.name
        self.failed.add(name)
        self.by_name[name] = ClosedSource(source, "ended" if source.finite else "retrying")
        if source.finite:  # from its start again, it would make the same records again
            log.error("source %s failed", name, exc_info=error)
            self._alarms.set(f"{name}.failed", f"{name} failed, and its input ends here ({error}).")
        else:
            self._supervise(name).put_nowait(error)

    def _supervise(self, name: str) -> asyncio.Queue[Exception]:
        """Return the queue for a source's failures. A task answers each with a restart."""
        if name in self._supervisors:
            return self._supervisors[name][1]
        failures: asyncio.Queue[Exception] = asyncio.Queue()

        async def work() -> None:
            if failures.empty():
                await self._open(name)
            error = await failures.get()
            await self.by_name[name].close()
            self._alarms.clear_all(f"{name}.")
            raise error

        self._supervisors[name] = supervised_task(f"source {name}", work, self._alarms), failures
        return failures

    async def _open(self, name: str) -> None:
        while True:
            try:
                self.by_name[name] = await _open_again(self.by_name[name])
            except RecorderError as error:
                if not self._alarms.stands(f"{name}.open"):
                    raise
                self._alarms.set(f"{name}.open", f"{error} It is waited for.")
                await asyncio.sleep(_LOOK_FOR_DEVICE_S)
            else:
                self._alarms.clear(f"{name}.open")
                return


async def _open_again(closed: Source[Any]) -> Source[Any]:
    source = make_source(closed.name, closed.settings, closed.context)
    try:
        source.context.network.open()
        await source.open()
    except BaseException:
        await close_all([source])
        raise
    return source
