"""One stream of synchrophasors: its links, its dialogue, and its alarms."""

import logging
import resource
from collections import Counter
from functools import partial
from typing import Any

from recorder.core import SECOND
from recorder.core.block import Block, Stream
from recorder.core.errors import RecorderError
from recorder.protocols.c37118.configuration import Configuration
from recorder.protocols.c37118.frames import Command, Kind
from recorder.sources.base import Source, SourceContext
from recorder.sources.pmu.capture import CaptureLink
from recorder.sources.pmu.dial import TcpDial, UdpDial, read_links
from recorder.sources.pmu.dialogue import Dialogue
from recorder.sources.pmu.link import Link, LinkPool, Mailbox
from recorder.sources.pmu.listen import TcpPort, UdpPort
from recorder.sources.pmu.receiver import LONGEST_WAIT_NS, Receiver, feed_together
from recorder.sources.pmu.senders import Delivery, Sender, Senders
from recorder.sources.pmu.settings import PmuSettings
from recorder.timing.scale import Leap

COUNTS = (
    *("frames", "lost", "damaged", "skipped_bytes", "undecoded"),
    *("duplicates", "late", "misdated", "surplus", "clock_steps"),
)

_UNDECODED_NS = 3 * SECOND
_ALARM_LASTS_NS = 600 * SECOND
_MOST_LISTED = 20
#: This bounds the arrays, when every source is due at once after a stall.
_MOST_TOGETHER = 200
_COUNT_ALARMS = {
    "damaged": "damaged frames or stray bytes are skipped. `status` counts them.",
    "misdated": "frames whose time stamps fit no others are left out. Check the PMU's clock.",
    "late": "frames that come too long after their neighbours are left out. `status` counts them.",
    "surplus": "frames come faster than the PMU's configuration says, or their stamps crowd "
    "together; the surplus is left out.",
    "clock_steps": "the PMU's clock has stepped, so its times before or since are wrong. Check it.",
    "deviations": "the PMU sends a floating-point FREQ near 0 Hz, which is taken as a deviation "
    "from the nominal frequency. Set `freq` to deviation, or to absolute if that is wrong.",
    "negative": "the PMU sends a FREQ far below 0, which is recorded as sent. It may be a "
    "deviation in mHz. Have the PMU send FREQ as an integer.",
    "crowded": "the PMU's stamps do not run through each second (FRACSEC does not count in "
    "TIME_BASE), so the frames are spread evenly over it. Check the PMU.",
    "replacements": "another PMU has taken over the IDCODE, and is recorded now.",
}


class PmuSource(Source[PmuSettings]):
    Settings = PmuSettings

    def __init__(self, name: str, settings: PmuSettings, context: SourceContext) -> None:
        super().__init__(name, settings, context)
        self._network = context.network
        #: True if it reads a capture or a mirror port, whose batches it must take as they come.
        self._overhears = bool(self._network.capture or not (settings.url or settings.listen))
        self._pool = LinkPool.of(self._network)
        self._pool.sources += 1
        self._ordinal = self._pool.sources
        scale = context.calendar.scale
        self._receiver = Receiver(
            name, settings.idcode, settings.keep_rectangular, scale, self._announce, settings.freq
        )
        #: Frames for this source. Its links put them here.
        self.mailbox: Mailbox = []
        self._links = self._make_links()
        for link in self._links:
            link.subscribe(settings.idcode, self.mailbox)
        self._ports = [link for link in self._links if isinstance(link, UdpPort)]
        self._dialogue = Dialogue(
            self._links[0],
            settings.idcode,
            settings.cfg,
            lambda: scale.to_unix(context.clock.now_ns()) // SECOND,
        )
        self._state = "waiting"
        self._due_ns = 0
        #: What a shared turn has left for this source's own poll: frames to decode, or blocks.
        self._deliveries: list[Delivery] | None = None
        self._blocks: list[Block] = []
        self.senders = Senders(
            self._network.elapsed_ns, settings.peer.host if settings.peer else None
        )
        self._unplaced_since_ns: int | None = None  # when data first came since the last block
        self._timeout_ns = self._overdue_ns = settings.timeout
        self._timed_by: Configuration | None = None  # whose rate those two are for
        self._announced: Stream | None = None
        self._alarmed_counts: Counter[str] = Counter()

    @property
    def interfaces(self) -> list[str]:
        return [self.settings.interface or ""] if self._overhears else []

    def _make_links(self) -> list[Link]:
        """Return the links, with the one that takes commands first."""
        if self._overhears:
            return [CaptureLink.of(self._network, self.settings.interface or "")]
        peer, local, interface = self.settings.peer, self.settings.local, self.settings.interface
        if local and local.scheme == "tcp":
            return [self._pool.shared(local, TcpPort, partial(TcpPort, local))]
        port = None
        if local:
            make = partial(UdpPort, local, interface)
            port = self._pool.shared((local, interface), UdpPort, make)
        links: list[Link] = [port] if port else []
        if peer and peer.scheme == "udp":
            return [UdpDial(peer, None if local and local.is_multicast else port), *links]
        return [TcpDial(peer), *links] if peer else links

    async def open(self) -> None:
        allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        needed = 2 * self._pool.sources + 512
        if 0 < allowed < needed:
            raised = needed if most == resource.RLIM_INFINITY else min(needed, most)
            resource.setrlimit(resource.RLIMIT_NOFILE, (raised, most))
        try:
            for link in self._links:
                link.open()
        except RecorderError as error:
            raise RecorderError(f"{self.name}: {error}") from None

    def take_over(self, old: Source[Any]) -> None:
        """Carry on a stream that comes unasked, whose next configuration may be a minute away."""
        if not isinstance(old, PmuSource) or self.settings.peer or old._links != self._links:
            return
        ours, theirs = self.settings, old.settings
        if (ours.idcode, ours.keep_rectangular) == (theirs.idcode, theirs.keep_rectangular):
            self._receiver, old._receiver = old._receiver, self._receiver
            self.senders, old.senders = old.senders, self.senders
            self.mailbox[:], old.mailbox[:] = old.mailbox, []
            self._alarmed_counts = old._alarmed_counts

    def poll(self) -> list[Block]:
        now_ns = self._network.elapsed_ns
        if now_ns < self._due_ns:
            for port in self._ports:  # unlike TCP, they lose what is not read in time
                port.read(now_ns)
            return []
        if not self._overhears:
            if now_ns != self._pool.shared_ns:
                self._share_turn(now_ns)
            self._pool.polled[self] = None
        blocks = self._receive(now_ns, self._overdue_ns)
        self._dialogue.send_due_command(self._receiver, now_ns)
        self._check_health(now_ns)
        if not (self._overhears or self._dialogue.waits_for_answer):
            self._due_ns = self._pool.next_batch_ns(self._ordinal, now_ns)
        return blocks

    def drain(self) -> list[Block]:
        now_ns = self._network.elapsed_ns
        self._pool.polled.pop(self, None)
        if isinstance(link := self._links[0], CaptureLink):
            link.finish()
        blocks = self._receive(now_ns, None) + self._report(self._receiver.drain(now_ns))
        self._raise_count_alarms(now_ns)
        if self._announced is None and self._network.capture:
            self.set_alarm("stream", self._why_no_data())
        return blocks

    async def close(self) -> None:
        local = self.settings.local
        # Data by UDP would go on for ever. That to a group is for others too.
        by_udp = self._ports or isinstance(self._links[0], UdpDial)
        if self._dialogue.data_requested and by_udp and not (local and local.is_multicast):
            self._dialogue.send(Command.DATA_OFF)
        self._pool.sources -= 1
        self._pool.polled.pop(self, None)
        for link in self._links:
            link.leave(self.settings.idcode, self.mailbox)

    @property
    def exhausted(self) -> bool:
        return self._network.exhausted

    def status(self) -> dict[str, Any]:
        configuration = self._receiver.configuration
        return {
            "state": self._state,
            "rate": float(configuration.rate_hz) if configuration else None,
            **{key: self._receiver.counts.get(key, 0) for key in COUNTS},
        }

    def _announce(self, leap: Leap) -> None:
        """Live, a valid leap table outranks one PMU. A capture may be of a simulated leap."""
        self.context.calendar.scale.announce(leap, overrule=bool(self._network.capture))

    def _share_turn(self, now_ns: int) -> None:
        """Read for all the sources that are due, and decode the steady ones' frames together."""
        self._pool.shared_ns = now_ns
        sources: list[PmuSource] = [
            each
            for each in self._pool.polled
            if each._due_ns <= now_ns and each._deliveries is None
        ]
        for start in range(0, len(sources), _MOST_TOGETHER):
            self._receive_together(sources[start : start + _MOST_TOGETHER], now_ns)

    def _receive_together(self, sources: list["PmuSource"], now_ns: int) -> None:
        read_links([link for each in sources for link in each._links], now_ns)
        arrival_ns, work = self.context.clock.monotonic_ns(), {}
        for each in sources:
            try:
                deliveries = each._deliveries = each._select(now_ns, arrival_ns, each._overdue_ns)
            except Exception:  # its own poll meets this again, and so it alone fails
                continue
            if len(deliveries) == 1:
                work[each._receiver] = deliveries[0][0]
        blocks = feed_together(work, now_ns)
        for each in sources:
            if (block := blocks.get(each._receiver)) is not None:
                each._deliveries, each._blocks = [], [block]

    def _select(self, now_ns: int, arrival_ns: int, overdue_ns: int | None) -> list[Delivery]:
        """Empty the mailbox. `arrival_ns` is read after the sockets, so no frame can seem early."""
        for _, run in () if self._overhears else self.mailbox:
            run.arrival_ns = arrival_ns
        self._dialogue.check_connection(self._receiver, now_ns)
        deliveries = self.senders.select(self.mailbox, now_ns, overdue_ns)
        self.mailbox.clear()
        return deliveries

    def _receive(self, now_ns: int, overdue_ns: int | None) -> list[Block]:
        deliveries, blocks = self._deliveries, self._blocks
        self._deliveries, self._blocks = None, []
        if deliveries is None:
            for link in self._links:
                link.read(now_ns)
            deliveries = self._select(now_ns, self.context.clock.monotonic_ns(), overdue_ns)
        for runs, replaced in deliveries:
            if replaced:
                blocks += self._change_sender(replaced, now_ns)
            if self._unplaced_since_ns is None and runs and runs[-1].kind == Kind.DATA:
                self._unplaced_since_ns = now_ns
            blocks += self._receiver.feed(runs, now_ns)
        return self._report(blocks)

    def _change_sender(self, old: Sender, now_ns: int) -> list[Block]:
        new = self.senders.choice.followed
        assert new is not None
        self._receiver.counts["replacements"] += 1
        note = f"the frames now come from {new.beside(old)}, not from {old.beside(new)}"
        return self._receiver.change_sender(note, now_ns)

    def _check_health(self, now_ns: int) -> None:
        receiver, dialogue, link = self._receiver, self._dialogue, self._links[0]
        if (configuration := receiver.configuration) and configuration is not self._timed_by:
            self._timed_by, rate_hz = configuration, configuration.rate_hz
            periods_ns = 3 * SECOND * rate_hz.denominator // rate_hz.numerator
            self._timeout_ns = max(self.settings.timeout, periods_ns)
            self._overdue_ns = max(SECOND, periods_ns)
        # However slow its data, a PMU answers at once.
        asking = dialogue.began_ns is not None and not dialogue.data_requested
        timeout_ns = self.settings.timeout if asking else self._timeout_ns
        silent = now_ns - max(self.senders.received_ns, dialogue.began_ns or 0) > timeout_ns
        undecoded = receiver.undecoded
        stuck = silent or (undecoded is not None and now_ns - undecoded[0] > _UNDECODED_NS)
        if silent:
            self._unplaced_since_ns = None
        stuck |= self._stamps_are_frozen
        if stuck or (link.trouble and not self._ports):
            self._state = "silent" if self._announced else "waiting"
        if link.trouble:
            self.set_alarm("link", link.trouble)
        elif stuck:
            self.set_alarm("stream", self._why_no_data())
        if not link.trouble and (stuck or self.senders.received_ns == now_ns):
            self.set_alarm("link", None)
        if silent and dialogue.began_ns is not None:
            dialogue.disconnect(now_ns)
        self._raise_count_alarms(now_ns)

    @property
    def _stamps_are_frozen(self) -> bool:
        """True if data has kept coming for a while, and none of it has made a block."""
        since_ns = (
            self.senders.received_ns if self._unplaced_since_ns is None else self._unplaced_since_ns
        )
        return self.senders.received_ns - since_ns > self._timeout_ns + _UNDECODED_NS

    def _why_no_data(self) -> str:
        receiver, idcode = self._receiver, self.settings.idcode
        where = " or ".join(link.name for link in self._links)
        peer = None if self._network.capture else self.settings.peer
        if receiver.fault:
            return f"{receiver.fault}."
        if undecoded := receiver.undecoded:
            return self._why_undecoded(undecoded[1])
        if receiver.counts["frames"]:
            if self._stamps_are_frozen:
                return "the time stamps of the frames do not advance. Check the PMU's clock."
            return f"the stream with IDCODE {idcode} on {where} has fallen silent."
        if receiver.configuration:
            hint = "If it sends by UDP, add `listen`" if peer and not self._ports else "Check it"
            return f"the PMU sent its configuration, but no data comes on {where}. {hint}."
        if seen := sorted({code for link in self._links for code, _ in link.seen} - {idcode}):
            listed = ", ".join(map(str, seen[:_MOST_LISTED]))
            return f"IDCODE {idcode} is not heard on {where}. Heard: {listed}. Check `idcode`."
        if any(link.garbled for link in self._links):
            return f"what comes on {where} is not C37.118. Check the port and the PMU's protocol."
        if peer:
            return f"{peer} does not answer IDCODE {idcode}. Check `idcode` and the port."
        return f"IDCODE {idcode} is not heard on {where}, nor is any other PMU."

    def _why_undecoded(self, size: int) -> str:
        if configuration := self._receiver.configuration:
            return (
                f"data frames have {size} bytes, but the PMU's configuration describes "
                f"{configuration.frame_bytes}. They cannot be decoded until it sends the right one."
            )
        remedy = (
            "Capture from before the connection is made."
            if self._network.capture
            else f"The last {LONGEST_WAIT_NS // SECOND} s are kept. Have the PMU send its CFG-2"
            + ("." if self.settings.peer else " unasked, or give `url` so that it can be asked.")
        )
        return f"data comes without a configuration frame, so it cannot be decoded. {remedy}"

    def _raise_count_alarms(self, now_ns: int) -> None:
        choice, message = self.senders.choice, None
        if choice.has_others and choice.followed and (twins := choice.twins(now_ns)):
            message = (
                f"IDCODE {self.settings.idcode} comes from more than one address; only "
                f"{choice.followed.beside(twins[0])} is recorded. "
                "Give each PMU an IDCODE of its own."
            )
        self.set_alarm("twins", message)
        for kind, count in self._receiver.counts.items():
            if kind in _COUNT_ALARMS and count > self._alarmed_counts[kind]:
                self._alarmed_counts[kind] = count
                self.event_alarm(kind, _COUNT_ALARMS[kind], _ALARM_LASTS_NS)
        self.expire_alarms()

    def _report(self, blocks: list[Block]) -> list[Block]:
        if blocks:
            self._unplaced_since_ns = None
        # Held samples may come out after the link has gone, and must not count as a return.
        linked = self._ports or not (self._links and self._links[0].trouble)
        if blocks and linked and self._state != "receiving":
            if self._state == "silent":
                self.log(logging.INFO, "the stream is back")
            self._state = "receiving"
            self.set_alarm("stream", None)
        for block in blocks:
            for note in block.notes:
                self.log(logging.INFO, note)
            if block.stream is not self._announced and block.grid:
                self._announced, rate_hz = block.stream, float(block.grid.rate_hz)
                self.log(
                    logging.INFO,
                    f"IDCODE {self.settings.idcode} at {rate_hz:g} frames a second, "
                    f"{len(block.stream.analog)} analog channels",
                )
        return blocks
