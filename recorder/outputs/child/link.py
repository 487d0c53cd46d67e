"""Questions from the server's process to the daemon, one at a time over a pair of sockets.

The daemon sets the pace, so no number of clients can take more than a fixed share of its time.
Questions are JSON: the daemon unpickles nothing from the process that faces the network.
"""

import asyncio
import json
import logging
import pickle
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

log = logging.getLogger(__name__)

#: After each answer the daemon pauses for so many times the processor time that it took.
_PAUSE_FACTOR = 19
_LEAST_PAUSE_S = 0.005
_TIMEOUT_S = 5.0
_MOST_WAITING = 64
_NO_ANSWER = (503, "The recorder does not answer. See its log."), None


@dataclass
class RequestError(Exception):
    """A request that cannot be met: its HTTP status, and the cause and the remedy."""

    status: int
    message: str


async def answer(end: socket.socket, reply: Callable[..., Awaitable[object]]) -> None:
    """Pass each question to `reply`, which may raise `RequestError`, until the link closes."""
    reader, writer = await asyncio.open_connection(sock=end)
    with closing(writer), suppress(OSError):
        while line := await reader.readline():
            began_s = time.process_time()
            outcome: tuple[tuple[int, str] | None, object]
            try:
                outcome = None, await reply(*json.loads(line))
            except RequestError as refusal:
                outcome = (refusal.status, refusal.message), None
            except Exception:  # nothing that the server asks may end the recording
                log.exception("a server's request failed")
                outcome = (500, "The recorder could not answer. Its log says why."), None
            data = pickle.dumps(outcome)
            writer.write(len(data).to_bytes(8) + data)
            pause_s = _PAUSE_FACTOR * (time.process_time() - began_s)
            await writer.drain()
            await asyncio.sleep(min(max(pause_s, _LEAST_PAUSE_S), _TIMEOUT_S / 2))


class Link:
    """The server's end of the link."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._reading = asyncio.Lock()
        self._asked: set[asyncio.Task[Any]] = set()

    async def ask(self, *question: object) -> Any:
        if len(self._asked) >= _MOST_WAITING:
            raise RequestError(503, "Too many requests are waiting. Try again in a moment.")
        deadline_s = time.monotonic() + _TIMEOUT_S
        # An exchange outlives whoever asked, or the next would be given its answer.
        self._asked.add(task := asyncio.create_task(self._exchange(question, deadline_s)))
        task.add_done_callback(self._asked.discard)
        await asyncio.wait([task], timeout=_TIMEOUT_S)
        refusal, value = task.result() if task.done() else _NO_ANSWER
        if refusal:
            raise RequestError(*refusal)
        return value

    async def _exchange(self, question: object, deadline_s: float) -> Any:
        async with self._reading:
            with suppress(OSError, EOFError):
                if time.monotonic() <= deadline_s:
                    self._writer.write(json.dumps(question).encode() + b"\n")
                    size = int.from_bytes(await self._reader.readexactly(8))
                    return pickle.loads(await self._reader.readexactly(size))
        return _NO_ANSWER
