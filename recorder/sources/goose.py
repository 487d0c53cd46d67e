"""Source `type: goose`: the states that one IEC 61850 GOOSE control block publishes."""

import logging
from collections import deque
from dataclasses import replace
from typing import Any

from recorder.engine.block import Block
from recorder.protocols.goose import Message
from recorder.protocols.goose_points import numbered
from recorder.sources.base import Surroundings
from recorder.sources.goose_dataset import GooseDataset
from recorder.sources.goose_receiver import Receiver
from recorder.sources.goose_settings import GooseSettings
from recorder.sources.tapped import TappedSource
from recorder.timing import SECOND

COUNTS = ("frames", "lost", "duplicates", "late", "changes", "restarts", "expiries", "ignored")

#: A quiet publisher repeats itself every second or every few.
_UNHEARD_NS = 10 * SECOND
_MOST_LISTED = 20
#: No device restarts this often in this time: two are taking turns.
_RESTARTS, _RESTARTS_NS = 4, 20 * SECOND

Publisher = tuple[int, bool]  # the APPID, and whether it is simulated


class GooseSource(TappedSource[GooseSettings]):
    Settings = GooseSettings

    def __init__(self, name: str, settings: GooseSettings, surroundings: Surroundings) -> None:
        super().__init__(name, settings, surroundings)
        self._receiver = Receiver(
            self._dataset, settings.time == "stamp", surroundings.calendar, self._network.stamping
        )
        self._followed: Publisher | None = None
        #: The publishers that are heard but not recorded, and until when each counts as alive.
        self._rivals: dict[Publisher, int] = {}
        self._restarts_ns: deque[int] = deque(maxlen=_RESTARTS)
        self._arrived_ns, self._listed_ns = 0, self._network.elapsed_ns

    def poll(self) -> list[Block]:
        receiver, settings = self._receiver, self.settings
        messages = [m for tap in self._taps for m in tap.goose.get(settings.gocb_ref, ())]
        if len(self._taps) > 1:
            messages.sort(key=lambda message: message.arrival_ns)
        for message in messages:
            self._arrived_ns = message.arrival_ns
            wanted = settings.appid in (None, message.appid)
            if wanted and message.simulated >= settings.simulated and self._admits(message):
                self._feed(message)
        if receiver.state is None:
            if self._network.elapsed_ns - self._listed_ns >= _UNHEARD_NS:
                self._warn_unheard()
            return []
        receiver.advance(self._present_ns())
        self._look_after(self._present_ns())
        return self._told(receiver.blocks())

    def drain(self) -> list[Block]:
        if self._receiver.state is None:
            self._warn_unheard()
        else:
            self._receiver.finish(self._present_ns())
        return self._told(self._receiver.blocks())

    def status(self) -> dict[str, Any]:
        state, counts = self._receiver.state, self._receiver.counts + self._receiver.order.counts
        return {
            "state": "waiting" if state is None else "silent" if state.expired else "receiving",
            **{key: counts[key] for key in COUNTS},
        }

    def _present_ns(self) -> int:
        read_ns = [tap.present_ns for tap in self._taps if tap.present_ns is not None]
        return max(min(read_ns, default=0), self._arrived_ns)

    def _admits(self, message: Message) -> bool:
        """Keep to one publisher while it lives, but never let a test set hide the real one."""
        receiver, publisher = self._receiver, (message.appid, message.simulated)
        if self._followed in (None, publisher):
            self._followed = publisher
            return True
        assert self._followed is not None
        appid, simulated = self._followed
        known = self._rivals.get(publisher, 0) >= message.arrival_ns
        # An edition 1 device marks its own messages when it is put in test mode.
        switched = appid == message.appid and not known and receiver.order.continues(message)
        outranks = simulated and not message.simulated
        if switched or outranks or message.arrival_ns > receiver.deadline_ns:
            if not switched:
                self._rivals[self._followed] = receiver.deadline_ns
                receiver.change_over()
            self._followed = publisher
            self._rivals.pop(publisher, None)
            return True
        receiver.counts["ignored"] += 1
        if publisher not in self._rivals and len(self._rivals) >= _MOST_LISTED:
            return False
        self._rivals[publisher] = message.arrival_ns + max(message.time_to_live_ns, SECOND)
        if message.simulated and not simulated and not known:
            note = "simulated messages come beside the real ones, which alone are recorded"
            receiver.note(message.arrival_ns, note)
        return False

    def _feed(self, message: Message) -> None:
        receiver = self._receiver
        if receiver.state is None:
            count = len(message.values)
            self._voice.log(logging.INFO, f'GOOSE "{message.gocb_ref}" with {count} values')
        restarts = receiver.counts["restarts"]
        receiver.feed(message)
        if receiver.counts["restarts"] > restarts:
            self._restarts_ns.append(message.arrival_ns)

    def _dataset(self, message: Message) -> GooseDataset:
        settings, points = self.settings, numbered(message.values)
        why = settings.why_unfit(message)
        if settings.channels and not why:
            pairs = zip(settings.points, points, strict=True)
            points = [replace(listed, kind=sent.kind) for listed, sent in pairs]
        outcome = f"Its values are recorded as D1, D2 and so on; {settings.remedy}."
        self._report("dataset", why and f"has {why}. {outcome}")
        return settings.dataset(self.name, self.surroundings.frequency_hz, points)

    def _look_after(self, present_ns: int) -> None:
        state, restarts_ns = self._receiver.state, self._restarts_ns
        assert state is not None and self._followed is not None  # noqa: PT018
        self._report("silent", state.expired and "has stopped: its timeAllowedToLive has run out.")
        self._report("commissioning", state.message.nds_com and "says that it needs commissioning.")
        self._rivals = {key: until for key, until in self._rivals.items() if until >= present_ns}
        twins = [appid for appid, simulated in self._rivals if simulated == self._followed[1]]
        why = None
        if twins:
            why = (
                f"has two publishers. APPID {self._followed[0]:#06x} is recorded and "
                f"{twins[0]:#06x} is not; choose with `appid`."
            )
        elif len(restarts_ns) == _RESTARTS and present_ns - restarts_ns[0] < _RESTARTS_NS:
            why = "keeps restarting, as if it had two publishers. Give each a name of its own."
        self._report("twins", why)

    def _told(self, blocks: list[Block]) -> list[Block]:
        for note in (note for block in blocks for note in block.notes):
            self._voice.log(logging.WARNING, note)
        return blocks

    def _report(self, kind: str, message: str | bool | None) -> None:
        """Raise an alarm about the stream, or clear it if there is no message."""
        if message:
            self._voice.alarm(kind, f'GOOSE "{self.settings.gocb_ref}" {message}')
        else:
            self._voice.clear(kind)

    def _warn_unheard(self) -> None:
        self._listed_ns = self._network.elapsed_ns
        heard = {
            f"{reference!r} (APPID {appid:#06x}{', simulated' if simulated else ''})"
            for tap in self._taps
            for reference, appid, simulated in tap.goose_heard
        }
        listed = ", ".join(sorted(heard)[:_MOST_LISTED])
        others = f"Heard there: {listed}." if heard else "No GOOSE is heard there at all."
        how = " as simulated" if self.settings.simulated else ""
        where = " or ".join(tap.name for tap in self._taps)
        self._report("silent", f"is not heard{how} on {where}. {others}")
