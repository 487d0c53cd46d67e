"""The base of an output whose server runs in a child process."""

import asyncio
import codecs
import os
import pickle
import socket
import sys
from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from typing import Any, ClassVar, Self

from recorder.core.tasks import supervised_task
from recorder.outputs.base import Output, S
from recorder.outputs.child import link

_RESTART_S = 2.0
_EXIT_S = 0.1


class ChildProcessOutput(Output[S], ABC):
    """The daemon holds the port, so clients wait in its backlog while the child is restarted."""

    wants_status = False
    #: `module:function`. The child enters this async context manager, giving it a `main.Child`.
    server: ClassVar[str]
    #: For a child that asks regularly: if it asks nothing in such a period, it is taken to hang.
    longest_silence_s: ClassVar[float | None] = None
    #: True from when the child is ready until it ends.
    serving = False
    _task: asyncio.Task[None] | None = None
    _child_input: asyncio.StreamWriter | None = None

    @abstractmethod
    def listen(self) -> socket.socket:
        """Return the listening socket, or raise `RecorderError`."""

    @abstractmethod
    async def answer(self, question: str, *arguments: Any) -> object:
        """Answer the child's `Link.ask`, or raise `RequestError`."""

    def child_settings(self) -> object:
        """Return what the child is configured with. It must import whatever that is made of."""
        return self.settings

    def wake_child(self) -> None:
        """Tell the child that there is something new to ask for."""
        if self._child_input and not self._child_input.is_closing():
            self._child_input.write(b"\n")

    async def open(self) -> None:
        self._listener = self.listen()
        self._task = supervised_task(self.name, self._keep_running, self.context.alarms)

    async def close(self, successor: Self | None) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
            self._listener.close()
        self.context.alarms.clear(self.name)

    async def _keep_running(self) -> None:
        while True:
            try:
                ending = await self._run_child()
            except OSError as error:
                ending = f"cannot start ({error.strerror})"
            finally:
                self.serving = False
            alarm = f"{self.name}: the server {ending}. It is being started again."
            self.context.alarms.set(self.name, alarm)
            await asyncio.sleep(_RESTART_S)

    async def _run_child(self) -> str:
        """Return how the child ended."""
        with ExitStack() as stack:
            pairs = [[stack.enter_context(end) for end in socket.socketpair()] for _ in range(2)]
            numbers = [self._listener.fileno(), *(theirs.fileno() for _, theirs in pairs)]
            # Its log goes through ours, which never waits for a reader.
            our_log, its_log = map(stack.enter_context, socket.socketpair())
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "recorder.outputs.child.main", self.name),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.DEVNULL,
                stderr=its_log.fileno(),
                pass_fds=numbers,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                process_group=0,  # Ctrl+C is for the daemon
            )
            assert process.stdin is not None
            root = self.context.settings().storage.path
            process.stdin.write(pickle.dumps((self.server, self.child_settings(), root, numbers)))
            self._child_input = process.stdin
            answering = [asyncio.create_task(link.answer(ours, self._reply)) for ours, _ in pairs]
            its_log.close()
            copying = asyncio.create_task(_copy_log(our_log))
            ending = asyncio.create_task(process.wait())
            silence = asyncio.create_task(self._wait_for_silence())
            try:
                # A server whose questions go unanswered is started again too.
                watched = [ending, silence, *answering]
                await asyncio.wait(watched, return_when=asyncio.FIRST_COMPLETED)
            finally:
                hung = not silence.cancel()
                process.stdin.close()  # its sign to end
                for task in answering:
                    task.cancel()
                await asyncio.wait(answering)
                await asyncio.wait([ending], timeout=_EXIT_S)
                with suppress(ProcessLookupError):
                    process.kill()
                await ending
                with suppress(TimeoutError):
                    await asyncio.wait_for(copying, _EXIT_S)
            for task in answering:
                if not task.cancelled():
                    task.result()
            return "hung" if hung else f"ended with status {ending.result()}"

    async def _wait_for_silence(self) -> None:
        if self.longest_silence_s is None:
            await asyncio.Event().wait()
            return
        while True:
            self._asked = False
            # In steps, so that a pause of the daemon itself is not held against the child.
            for _ in range(10):
                await asyncio.sleep(self.longest_silence_s / 10)
            if not self._asked:
                return

    async def _reply(self, question: str, *arguments: Any) -> object:
        self._asked = True
        if question != "ready":
            return await self.answer(question, *arguments)
        self.serving = True
        self.context.alarms.clear(self.name)
        return None


async def _copy_log(source: socket.socket) -> None:
    source.setblocking(False)
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    while data := await asyncio.get_running_loop().sock_recv(source, 2**16):
        print(decoder.decode(data), end="", file=sys.stderr)
