"""Asks the far ends about this end's faults, answers their questions, and announces `location`.

An end keeps only its own observations and the last reply about each. Asking again therefore mends
whatever was lost, by an outage or a restart. All reading and arithmetic is on one thread.
"""

import asyncio
import logging
import secrets
import sqlite3
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf

from recorder.analysis.two_ends.pairing import Observation
from recorder.comtrade import ComtradeError
from recorder.core.tasks import supervised_task
from recorder.core.worker import Worker
from recorder.outputs.base import Message, OutputContext
from recorder.outputs.far_end import messages
from recorder.outputs.far_end.done import read_done, write_done
from recorder.outputs.far_end.messages import Question, Reply, SentObservation
from recorder.outputs.far_end.observe import OwnObservation, observe
from recorder.outputs.far_end.verdict import SETTLE_S, WAIT_S, FarReply, verdict
from recorder.storage.catalogue.index import Query

log = logging.getLogger(__name__)

_KEEP_S = 3600.0
_MOST_KEPT, _MOST_WAITING, _MOST_RECOVERED = 256, 64, 32
#: A question is repeated after a fifth of the time that it has been open, within these limits.
_SOONEST_S, _LATEST_S = 1.0, 30.0
#: A reply holds what was seen this near to the fault, so that a run of faults can be matched.
_NEAR_S = 60.0
_TURN_S, _DRAIN_S, _WARN_EVERY_S = 0.25, 8.0, 10.0
_NO_BROKER = "this recorder has no connection to the broker"


@dataclass
class _Entry:
    seen: OwnObservation
    since_s: float
    #: Whether it is a fault that still lacks its final answer.
    open: bool
    token: str = ""
    asked_s: float = -inf
    heard: FarReply | None = None
    #: When its verdict is next to be worked out.
    judge_s: float = 0.0
    published: tuple[str, int] | None = None
    #: Whether the far end has been sent it, or has no need of it.
    told: bool = False


class Exchange:
    """`send` publishes to the group, and returns False if there is no connection."""

    def __init__(self, context: OutputContext, send: Callable[[Message], bool]) -> None:
        self.send, self._context = send, context
        self._entries: deque[_Entry] = deque(maxlen=_MOST_KEPT)
        self._records: deque[tuple[Message, float | None, float]] = deque()
        self._inbox: deque[tuple[bytes, float]] = deque(maxlen=_MOST_WAITING)
        self._done: list[str] = []
        self._recovered = self._busy = False
        self._warned_s = -inf
        self._worker, self._work = Worker("far end"), asyncio.Event()
        self._task = supervised_task("far end", self._run, context.alarms)

    def take_record(self, message: Message) -> None:
        if message["kind"] == "event" and (lines := self._lines_in(message)):
            now_s, newest_ns = time.monotonic(), self._context.sample_time(lines[0][2])
            live_s = None if newest_ns is None else now_s - newest_ns / 1e9
            if len(self._records) < _MOST_WAITING:
                self._records.append((message, live_s, now_s))
            else:
                self._give_up(message, "the analysis is not keeping up")
            self._work.set()

    def take_message(self, payload: bytes) -> None:
        self._inbox.append((payload[: messages.LARGEST_BYTES + 1], time.monotonic()))
        self._work.set()

    async def drain(self) -> None:
        """Give recent faults a few seconds to be located at both ends, then say what is known."""

        def waits(entry: _Entry) -> bool:
            return time.monotonic() - entry.since_s < WAIT_S and (entry.open or not entry.told)

        until_s = time.monotonic() + _DRAIN_S
        while time.monotonic() < until_s and (
            self._busy or self._records or any(map(waits, self._entries))
        ):
            await asyncio.sleep(0.05)
        self._task.cancel()
        for entry in list(self._entries):
            if entry.open and not entry.published:
                await self._judge(entry, inf)
        await asyncio.sleep(0)  # announcing takes a turn of the loop

    def close(self) -> None:
        self._task.cancel()
        self._worker.stop()
        self._context.alarms.clear_all("far_end.")

    async def _run(self) -> None:
        storage = self._context.settings().storage.path
        self._done = await self._worker.run(read_done, storage)
        while True:
            self._work.clear()
            self._busy = True
            if not self._recovered:
                await self._recover()
            if self._records:
                await self._observe(*self._records.popleft())
            for _ in range(len(self._inbox)):
                await self._receive(*self._inbox.popleft())
            while self._entries and time.monotonic() - self._entries[0].since_s > _KEEP_S:
                self._entries.popleft()
            for entry in list(self._entries):
                if entry.open and time.monotonic() >= entry.judge_s:
                    await self._judge(entry, time.monotonic() - entry.since_s)
            for entry in self._entries:
                if entry.open:
                    self._ask(entry)
            self._busy = False
            if not self._records:
                idle = self._recovered and not any(entry.open for entry in self._entries)
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._work.wait(), _LATEST_S if idle else _TURN_S)

    async def _recover(self) -> None:
        """Take up the records of the last hour, from before the recorder was started."""
        if (catalogue := self._context.catalogue()) is None:
            return
        storage = self._context.settings().storage.path

        def recent() -> list[tuple[Message, None, float]]:
            found = []
            for message in catalogue.find(Query(kind="event", limit=_MOST_RECOVERED)):
                with suppress(OSError):
                    age_s = time.time() - (storage / message["file"]).stat().st_mtime
                    if age_s < _KEEP_S:
                        found.append((message, None, time.monotonic() - max(age_s, 0)))
            return found

        with suppress(sqlite3.Error):  # the catalogue has an alarm of its own
            self._records.extend(await self._worker.run(recent))
        self._recovered = True

    def _lines_in(self, record: Message) -> list[tuple[str, str, str]]:
        """Return the name, the far end and the source of each line whose currents it holds."""
        return [
            (name, line.far_end, source)
            for name, line in self._context.settings().lines.items()
            if line.far_end and (source := line.currents[0].partition(".")[0]) in record["sources"]
        ]

    async def _observe(self, record: Message, live_s: float | None, ended_s: float) -> None:
        far_ends = {name: far_end for name, far_end, _ in self._lines_in(record)}
        if not far_ends or any(e.seen.record["file"] == record["file"] for e in self._entries):
            return
        path = self._context.settings().storage.path / record["file"]
        try:
            found = await self._worker.run(observe, path, record, far_ends, live_s, ended_s)
        except ComtradeError as error:
            self._give_up(record, str(error))
            return
        earlier = [entry.seen.observation for entry in self._entries]
        for seen in found:
            own = seen.observation
            # The start of a record may repeat the end of the one before.
            if own.phasors and any(
                e.phasors and e.line == own.line and e.same_stamp(own) for e in earlier
            ):
                continue
            is_open = seen.inception_time is not None and seen.key not in self._done
            self._entries.append(_Entry(seen, time.monotonic(), is_open, told=not is_open))

    def _give_up(self, record: Message, why: str) -> None:
        alarm = (
            f"record {record['id']} is not shared with the far end: {why}. Use `recorder locate`."
        )
        self._context.alarms.set("far_end.record", alarm, for_s=_KEEP_S)

    @property
    def _origin(self) -> str:
        return self._context.settings().address

    def _toward(self, far_end: str) -> tuple[list[_Entry], int]:
        """Return what was seen on the lines to a far end, and the number of those lines."""
        count = sum(line.far_end == far_end for line in self._context.settings().lines.values())
        return [entry for entry in self._entries if entry.seen.far_end == far_end], count

    def _ask(self, entry: _Entry) -> None:
        now_s = time.monotonic()
        if now_s - entry.asked_s < min(max((now_s - entry.since_s) / 5, _SOONEST_S), _LATEST_S):
            return
        question = Question(
            origin=self._origin,
            to=entry.seen.far_end,
            token=secrets.token_hex(8),
            new=entry.heard is None,
            fault=SentObservation.of(replace(entry.seen.observation, phasors=None), now_s),
        )
        if self.send(question.model_dump(mode="json")):
            entry.token, entry.asked_s = question.token, now_s

    async def _receive(self, payload: bytes, came_s: float) -> None:
        try:
            message = await self._worker.run(messages.parse, payload)
        except ValueError as error:
            if came_s - self._warned_s >= _WARN_EVERY_S:
                self._warned_s = came_s
                log.warning("mqtt: a message on the phasors topic is ignored: %s", error)
            return
        if message.to != self._origin:
            return
        self._context.alarms.clear(f"far_end.silent.{message.origin}")
        if isinstance(message, Question):
            self._reply(message, message.fault.observation(came_s, 0))
            return
        for entry in self._toward(message.origin)[0]:
            if entry.token == message.token:
                half_s = (came_s - entry.asked_s) / 2
                far = [each.observation(came_s - half_s, half_s) for each in message.observations]
                entry.heard, entry.judge_s, entry.token = FarReply(message.lines, far), 0.0, ""

    def _reply(self, question: Question, fault: Observation) -> None:
        def apart_s(entry: _Entry) -> float:
            own = entry.seen.observation
            return min(abs(own.unix_s - fault.unix_s), abs(own.host_s - fault.host_s))

        entries, lines = self._toward(question.origin)
        near = sorted((entry for entry in entries if apart_s(entry) < _NEAR_S), key=apart_s)
        near, now_s = near[: messages.MOST_OBSERVATIONS], time.monotonic()
        stated = [SentObservation.of(entry.seen.observation, now_s) for entry in near]
        to, token = question.origin, question.token
        reply = Reply(origin=self._origin, to=to, token=token, lines=lines, observations=stated)
        sent = self.send(reply.model_dump(mode="json"))
        for entry in near:
            entry.told |= sent
            # The far end has a new record, or is back. A question under way is given its time.
            if question.new and (not entry.token or now_s - entry.asked_s > _SOONEST_S):
                entry.asked_s = -inf

    async def _judge(self, entry: _Entry, waited_s: float) -> None:
        seen = entry.seen
        entries, lines = self._toward(seen.far_end)
        own = [each.seen.observation for each in entries]
        entry.judge_s = entry.since_s + next((s for s in (SETTLE_S, WAIT_S) if s > waited_s), inf)
        silence = f"{seen.far_end} does not answer" if entry.token else _NO_BROKER
        found = await self._worker.run(verdict, seen, own, lines, entry.heard or silence, waited_s)
        if found is None:
            return
        answer, ends = found
        if entry.token and entry.heard is None:
            alarm = f"{seen.far_end} does not answer. Check that it runs, and its lines' `far_end`."
            self._context.alarms.set(f"far_end.silent.{seen.far_end}", alarm, for_s=_KEEP_S)
        if entry.published != (answer.verdict, ends):
            entry.published = answer.verdict, ends
            about = {"id": seen.record["id"], "line": seen.line.name, "far_end": seen.far_end}
            about |= {"inception_time": seen.inception_time, "ends": ends}
            self._context.announce("location", about | answer.as_json())
        # Records that differ may yet be followed by the right one.
        if not seen.observation.phasors or (ends == 2 and answer.verdict != "different"):
            entry.open = False
            self._done = [*self._done[-2 * _MOST_KEPT :], seen.key]
            await self._worker.run(write_done, self._context.settings().storage.path, self._done)
