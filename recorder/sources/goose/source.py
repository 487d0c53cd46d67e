"""Source `type: goose`: the states that one IEC 61850 GOOSE control block publishes."""

import logging
from collections import deque
from dataclasses import replace
from typing import Any

from recorder.core import SECOND
from recorder.core.block import Block
from recorder.protocols.goose.message import GOOSE_ETHERTYPE, Message
from recorder.protocols.goose.points import numbered
from recorder.protocols.goose.sequence import LONGEST_LAN_LAG_NS
from recorder.sources.base import SourceContext
from recorder.sources.bus_source import BusSource
from recorder.sources.goose.dataset import GooseDataset
from recorder.sources.goose.publishers import Publisher, Publishers
from recorder.sources.goose.receiver import Receiver
from recorder.sources.goose.settings import GooseSettings

COUNTS = ("frames", "lost", "duplicates", "late", "changes", "restarts", "expiries", "ignored")

#: A quiet publisher repeats itself every second or every few.
_NOT_FOUND_NS = 10 * SECOND
#: No device restarts this often in this time: two are taking turns.
_RESTARTS, _RESTARTS_NS = 4, 20 * SECOND
_ALARM_LASTS_NS = 600 * SECOND


class GooseSource(BusSource[GooseSettings]):
    Settings = GooseSettings

    def __init__(self, name: str, settings: GooseSettings, context: SourceContext) -> None:
        super().__init__(name, settings, context, (GOOSE_ETHERTYPE, settings.gocb_ref))
        self._label = f'GOOSE "{settings.gocb_ref}"'
        self._receiver = Receiver(
            self._dataset, settings.time == "stamp", context.calendar, self._network.stamping
        )
        #: The real publishers, and the simulated ones.
        self._publishers = {False: Publishers(), True: Publishers()}
        #: Whether simulated messages are being recorded, and until when the others count as alive.
        self._simulated: bool | None = None
        self._others_alive_ns = 0
        #: The publisher of each kind that was recorded last.
        self._recorded: dict[bool, Publisher] = {}
        #: The missed states that have been reported, and when there were last no others.
        self._missed_states = self._complete_ns = self._expiries = 0
        self._last_note = ""
        self._restarts_ns: deque[int] = deque(maxlen=_RESTARTS)
        self._arrived_ns = 0

    def poll(self) -> list[Block]:
        receiver, settings = self._receiver, self.settings
        received = [
            (m, port.name) for port in self._ports for m in port.goose.get(settings.gocb_ref, ())
        ]
        if len(self._ports) > 1:
            received.sort(key=lambda each: each[0].arrival_ns)
        for message, interface in received:
            self._arrived_ns = message.arrival_ns
            if settings.appid in (None, message.appid) and message.simulated >= settings.simulated:
                publishers = self._publishers[message.simulated]
                if publishers.admits(message, interface):
                    self._offer(message)
                else:
                    receiver.counts["ignored"] += 1
                    self._take_over(message.arrival_ns)
        self._take_over(self._present_ns())
        if receiver.state is None:
            if self._network.elapsed_ns - self._searched_ns >= _NOT_FOUND_NS:
                self._warn_not_found()
            return []
        receiver.advance(self._present_ns())
        self._check_health(self._present_ns())
        return self._logged(receiver.blocks())

    def drain(self) -> list[Block]:
        if self._receiver.state is None:
            self._warn_not_found()
        else:
            self._take_over(self._present_ns(), final=True)
            self._receiver.finish(self._present_ns())
            self._report_losses(self._present_ns(), final=True)
        return self._logged(self._receiver.blocks())

    def status(self) -> dict[str, Any]:
        state, counts = self._receiver.state, self._receiver.counts + self._receiver.sequence.counts
        return {
            "state": "waiting" if state is None else "silent" if state.expired else "receiving",
            **{key: counts[key] for key in COUNTS},
        }

    def _present_ns(self) -> int:
        read_ns = [port.present_ns for port in self._ports if port.present_ns is not None]
        return max(min(read_ns, default=0), self._arrived_ns)

    def _take_over(self, now_ns: int, final: bool = False) -> None:
        for publishers in self._publishers.values():
            for message in publishers.take_over(now_ns, final) or ():
                self._receiver.counts["ignored"] -= 1
                self._offer(message)

    def _offer(self, message: Message) -> None:
        """Take a message of the followed real or simulated publisher."""
        if not self._is_recorded_kind(message):
            self._receiver.counts["ignored"] += 1
            return
        choice = self._publishers[message.simulated].choice
        new = choice.followed
        assert new is not None
        old = self._recorded.get(message.simulated, new)
        self._recorded[message.simulated] = new
        if new != old:
            why = "has been taken over by another publisher, which is recorded now."
            self.event_alarm("replaced", f"{self._label} {why}", _ALARM_LASTS_NS)
            note = f"the messages now come from {new.beside(old)}, not from {old.beside(new)}"
            self._receiver.replace_publisher(note)
            if choice.changed_to_twin:
                # The other's messages may have hidden the silence, but they do not fill it.
                self._report_gap("was silent while another publisher sent")
        self._feed(message)

    def _is_recorded_kind(self, message: Message) -> bool:
        """Say whether to record a message. A real publisher takes over from a simulated one at
        once, and a simulated one from a real one only when that has expired.
        """
        receiver, last = self._receiver, self._receiver.sequence.last
        if last is None or self._simulated == message.simulated:
            self._simulated = message.simulated
            return True
        known = self._others_alive_ns >= message.arrival_ns
        # An edition 1 device marks its own messages when it is put in test mode.
        same_device = (last.appid, last.sender) == (message.appid, message.sender)
        switched = same_device and not known and receiver.sequence.continues(message)
        if switched or self._simulated or message.arrival_ns > receiver.deadline_ns:
            if not switched:
                self._others_alive_ns = receiver.deadline_ns
                receiver.change_over()
            self._simulated = message.simulated
            return True
        self._others_alive_ns = message.arrival_ns + max(message.time_to_live_ns, SECOND)
        if not known:
            note = "simulated messages come beside the real ones, which alone are recorded"
            receiver.note(message.arrival_ns, note)
        return False

    def _feed(self, message: Message) -> None:
        receiver = self._receiver
        if receiver.state is None:
            self.log(logging.INFO, f"{self._label} with {len(message.values)} values")
        restarts = receiver.counts["restarts"]
        receiver.feed(message)
        if receiver.counts["restarts"] > restarts:
            self._restarts_ns.append(message.arrival_ns)
            # It may be back within timeAllowedToLive. Skipped states have an alarm of their own.
            if not receiver.sequence.skipped:
                self._report_gap("was off for a restart")

    def _dataset(self, message: Message) -> GooseDataset:
        settings, points = self.settings, numbered(message.values)
        why = settings.why_unfit(message)
        if settings.channels and not why:
            pairs = zip(settings.points, points, strict=True)
            points = [replace(listed, kind=sent.kind) for listed, sent in pairs]
        outcome = f"Its values are recorded as D1, D2 and so on; {settings.remedy}."
        self._report("dataset", why and f"has {why}. {outcome}")
        return settings.dataset(self.name, self.context.frequency_hz, points)

    def _check_health(self, present_ns: int) -> None:
        state, restarts_ns = self._receiver.state, self._restarts_ns
        assert state is not None
        self._report("silent", state.expired and "has stopped: its timeAllowedToLive has run out.")
        self._report("commissioning", state.message.nds_com and "says that it needs commissioning.")
        self._report_losses(present_ns)
        choice, why = self._publishers[state.message.simulated].choice, None
        if (ours := choice.followed) and (twins := choice.twins(present_ns)):
            same_appid = ours.appid == twins[0].appid
            why = (
                f"has two publishers. {ours.beside(twins[0])} is recorded and "
                f"{twins[0].beside(ours)} is not; "
                + ("give each a name of its own." if same_appid else "choose with `appid`.")
            )
        elif len(restarts_ns) == _RESTARTS and present_ns - restarts_ns[0] < _RESTARTS_NS:
            why = "keeps restarting, as if it had two publishers. Give each a name of its own."
        self._report("twins", why)

    def _report_losses(self, present_ns: int, final: bool = False) -> None:
        """A pulse that was missed leaves no record to hold a note, so it needs an alarm."""
        receiver = self._receiver
        # A slower LAN may yet bring the state.
        if receiver.missed_states <= self._missed_states:
            self._complete_ns = present_ns
        if final or present_ns - self._complete_ns >= LONGEST_LAN_LAG_NS:
            if receiver.missed_states > self._missed_states:
                why = "has lost a state on the way (stNum skips), so a change may be missing."
                self.event_alarm("lost", f"{self._label} {why}", _ALARM_LASTS_NS)
            self._missed_states = receiver.missed_states
        # An expiry that is over by the next poll never shows as `silent`.
        expiries, state = receiver.counts["expiries"], receiver.state
        if expiries > self._expiries and state and not state.expired:
            self._report_gap("was silent beyond its timeAllowedToLive")
        self._expiries = expiries
        self.expire_alarms()

    def _report_gap(self, why: str) -> None:
        message = f"{self._label} {why}, so a change may be missing."
        self.event_alarm("gap", message, _ALARM_LASTS_NS)

    def _logged(self, blocks: list[Block]) -> list[Block]:
        for note in (note for block in blocks for note in block.notes):
            if note != self._last_note:
                self.log(logging.WARNING, note)
            self._last_note = note
        return blocks

    def _report(self, kind: str, message: str | bool | None) -> None:
        """Raise an alarm about the stream, or clear it if there is no message."""
        self.set_alarm(kind, f"{self._label} {message}" if message else None)

    def _warn_not_found(self) -> None:
        others = {
            f"{reference!r} (APPID {appid:#06x}{', simulated' if simulated else ''})"
            for port in self._ports
            for reference, appid, simulated in port.goose_seen
        }
        subject = f"{self._label} is not heard{' as simulated' * self.settings.simulated}"
        self._report_not_found(subject, others, "No GOOSE is heard there at all.")
