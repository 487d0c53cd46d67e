"""Keeps a source to one PMU, when several send with its IDCODE. Many leave the factory as 1.

A sender is an address and a UDP port, since PMUs behind a router may share an address. Another port
of the same address that takes over is the same PMU after a restart.
"""

from collections import Counter
from typing import NamedTuple

from recorder.protocols.c37118.configuration import LARGEST_CONFIGURATION
from recorder.protocols.c37118.frames import HEAD_BYTES, Kind, Run
from recorder.sources.pmu.link import Mailbox
from recorder.sources.twins import SenderChoice

_MOST_SENDERS = 8
_MOST_PORTS = 1000


class Sender(NamedTuple):
    host: str
    port: int

    def beside(self, other: "Sender") -> str:
        """Return the shortest name that tells it from another."""
        return f"{self.host} port {self.port}" if self.host == other.host else self.host


#: Frames to decode, and the PMU that sent those before them, if that was another.
Delivery = tuple[list[Run], Sender | None]


class Senders:
    """The followed PMU's configuration may come from an address that sends no data."""

    def __init__(self, received_ns: int, configured_host: str | None) -> None:
        #: The one address whose data is taken, if the choice is made elsewhere.
        self.only: str | None = None
        #: When data last came from the followed PMU.
        self.received_ns = received_ns
        self.choice: SenderChoice[Sender, Run] = SenderChoice()
        self._configured_host = configured_host
        self._configurations: dict[Sender, list[Run]] = {}
        self._configured_by: Sender | None = None
        self._frames_from: Counter[Sender] = Counter()
        self._established: Sender | None = (
            None  # the followed one, once its port has sent two frames
        )

    def select(self, mail: Mailbox, now_ns: int, overdue_ns: int | None) -> list[Delivery]:
        """Return the frames of the followed PMU.

        Another may replace it after a silence of `overdue_ns`; None says that no more will come.
        """
        choice = self.choice
        if len(mail) == 1 and not choice.has_others:
            [(host, run)] = mail
            if run.kind == Kind.DATA and (host, run.port) == self._established == choice.followed:
                self.received_ns = now_ns
                return [([run], None)]
        deliveries: list[Delivery] = [([], None)]
        if choice.followed is None:
            wanted = (Sender(h, r.port) for h, r in mail if r.kind == Kind.DATA)
            choice.followed = next((s for s in wanted if s.host == self._configured_host), None)
        for host, run in mail:
            sender, before = Sender(host, run.port), choice.followed
            if run.kind in (Kind.CFG2, Kind.CFG3):
                self._remember(sender, run)
                if before is None or self._configuration_sender(before) == sender:
                    self._configured_by = sender
                    deliveries[-1][0].append(run)
            elif run.kind == Kind.DATA and self._admits(sender, run, now_ns):
                self._deliver(deliveries, before, [run], now_ns)
        before = choice.followed
        if before and self.received_ns != now_ns:
            successor = choice.successor(now_ns, final=overdue_ns is None)
            overdue = overdue_ns is None or now_ns - self.received_ns > overdue_ns
            if successor and overdue:
                self._deliver(deliveries, before, choice.take_over(successor), now_ns)
        self._established = before if before and self._frames_from[before] > 1 else None
        return deliveries

    def _admits(self, sender: Sender, run: Run, now_ns: int) -> bool:
        if len(self._frames_from) > _MOST_PORTS:
            self._frames_from = Counter(dict(self._frames_from.most_common(_MOST_SENDERS)))
        self._frames_from[sender] += len(run)
        if self.only not in (None, sender.host):
            return False
        if (followed := self.choice.followed) and followed != sender:
            if followed.host == sender.host:
                # Some senders open a new socket for each datagram.
                if self._frames_from[followed] < 2:
                    self.choice.follow(sender)
            elif sender.host == self._configured_host:
                self.choice.follow(sender)
        return self.choice.admits(sender, run, now_ns)

    def _deliver(
        self, deliveries: list[Delivery], before: Sender | None, runs: list[Run], now_ns: int
    ) -> None:
        followed, self.received_ns = self.choice.followed, now_ns
        if followed != before:
            assert followed is not None
            if before and (before.host != followed.host or self.choice.changed_to_twin):
                deliveries.append(([], before))
                self._configured_by = None
            source = self._configuration_sender(followed)
            if source and source != self._configured_by:
                self._configured_by = source
                deliveries[-1][0].extend(self._configurations[source])
        deliveries[-1][0].extend(runs)

    def _configuration_sender(self, followed: Sender) -> Sender | None:
        """Return whose configuration describes a PMU's data: best its own, and never a twin's."""
        usable = [
            each
            for each in reversed(self._configurations)
            if each == followed or each not in self._frames_from
        ]
        own = (each for each in usable if each.host == followed.host)
        if followed in usable and not any(s.host == followed.host and not s.port for s in usable):
            return followed
        return next(own, usable[0] if usable else None)

    def _remember(self, sender: Sender, frame: Run) -> None:
        earlier = self._configurations.pop(sender, [])
        continues = frame.kind == Kind.CFG3 and frame.data[HEAD_BYTES : HEAD_BYTES + 2] > b"\0\1"
        if not continues or sum(run.size for run in earlier) > LARGEST_CONFIGURATION:
            earlier = []
        self._configurations[sender] = [*earlier, frame]
        if len(self._configurations) > _MOST_SENDERS:
            followed = self.choice.followed
            del self._configurations[next(s for s in self._configurations if s != followed)]
