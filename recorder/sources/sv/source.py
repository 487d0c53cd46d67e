"""One stream of sampled values: its publisher, its state and its alarms.

| State     | Event              | Action                                   | Next      |
|-----------|--------------------|------------------------------------------|-----------|
| waiting   | no sample for 2 s  | alarm, with the streams that are there   | waiting   |
| any       | samples come       | pass them to the receiver                | receiving |
| receiving | none for 0.5 s     | flush the receiver, and raise the alarm  | silent    |
| any       | an overload        | flush the receiver                       | shed      |
| shed      | that ends          | as if samples had just come              |           |
"""

import logging
from collections import Counter
from dataclasses import replace
from typing import Any

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Block, Stream
from recorder.protocols.sv.frame import SV_ETHERTYPE, StreamHeader
from recorder.protocols.sv.rate import declared_rate
from recorder.protocols.sv.samples import CONF_REV, Samples
from recorder.protocols.sv.senders import Publisher, PublisherSelector, Selected
from recorder.sources.base import SourceContext
from recorder.sources.bus_source import BusSource
from recorder.sources.sv.dataset import Dataset
from recorder.sources.sv.receiver import Receiver
from recorder.sources.sv.settings import SvSettings

COUNTS = ("frames", "lost", "missing_samples", "duplicates", "late")
_SILENT_NS = 500 * MILLISECOND
_TWIN_ALARM_NS, _LOSS_ALARM_NS = 600 * SECOND, 60 * SECOND
_NOT_FOUND_NS = 2 * SECOND


class SvSource(BusSource[SvSettings]):
    Settings = SvSettings
    #: Whether a stream that ends before it shows its rate is kept, at an estimated rate.
    estimates_rate = True

    def __init__(self, name: str, settings: SvSettings, context: SourceContext) -> None:
        super().__init__(name, settings, context, (SV_ETHERTYPE, settings.sv_id))
        self._label = f'stream "{settings.sv_id}"'
        self._selector = PublisherSelector()
        self._publisher: Publisher | None = None
        self._receiver: Receiver | None = None
        self._bare_bytes: int | None = None  # the size of a stream that its settings do not fit
        self._earlier: Counter[str] = Counter()  # the counts of receivers that were replaced
        self._change_note: str | None = None  # for the first block of another publisher
        self._state = "waiting"
        self._received_ns = self._any_received_ns = 0
        self._announced: Stream | None = None

    def poll(self) -> list[Block]:
        now_ns, batches = self._network.elapsed_ns, self._batches()
        blocks = []
        if batches:
            self._any_received_ns = now_ns
            blocks = self._receive(self._selector.feed(batches))
            self._warn_of_twins()
        elif self.settings.sv_id in self._network.shed:
            return self._shed()
        elif now_ns - self._any_received_ns > _SILENT_NS:
            blocks = self._receive(self._selector.flush())
        if self._receiver is None:
            self._state = "waiting"
            if now_ns - self._searched_ns >= _NOT_FOUND_NS:
                self._warn_not_found()
        elif self._state != "silent" and now_ns - self._received_ns > _SILENT_NS:
            self._state = "silent"
            blocks += self._noted(self._receiver.flush(final=False))
            self.set_alarm("silent", f"{self._label} has stopped.")
            if self._receiver.undecided:
                self._warn_no_rate()
        return self._logged(blocks)

    def _shed(self) -> list[Block]:
        """Hand on what is held back. The overload's own alarm tells of this silence."""
        blocks = []
        if self._state != "shed":
            blocks = self._receive(self._selector.flush())
            blocks += self._noted(self._receiver.flush(final=False)) if self._receiver else []
        self._state = "shed"
        self._received_ns = self._searched_ns = self._network.elapsed_ns
        return self._logged(blocks)

    def drain(self) -> list[Block]:
        if self._receiver is None:
            self._warn_not_found()
            return []
        blocks = self._receive(self._selector.flush())
        blocks += self._noted(self._receiver.flush(final=True, estimate=self.estimates_rate))
        if self._receiver.undecided:
            self._warn_no_rate()
        return self._logged(blocks)

    def status(self) -> dict[str, Any]:
        timeline = self._receiver and self._receiver.timeline
        counts = self._earlier + (self._receiver.counts() if self._receiver else Counter())
        return {
            "state": self._state,
            "rate": timeline.counting.rate_hz if timeline else None,
            **{key: counts[key] for key in COUNTS},
        }

    def _batches(self) -> dict[StreamHeader, Samples]:
        """Return the last batch of each stream that the settings name, from all its LANs."""
        batches: dict[StreamHeader, Samples] = {}
        for port in self._ports:
            for header, samples in port.sampled_values.get(self.settings.sv_id, {}).items():
                if header.simulated != self.settings.simulated or not header.data_bytes:
                    continue
                if self.settings.appid not in (None, header.appid):
                    continue
                if header in batches:
                    samples = Samples.join([batches[header], samples]).by_arrival()
                batches[header] = samples
        return batches

    def _receive(self, selected: Selected) -> list[Block]:
        blocks = []
        for publisher, samples in selected:
            if publisher != self._publisher:
                blocks += self._change_to(publisher, samples.row(0)[CONF_REV])
            blocks += self._feed(samples)
        return blocks

    def _feed(self, samples: Samples) -> list[Block]:
        assert self._receiver is not None
        if self._state == "silent":
            self.log(logging.INFO, f"{self._label} is back")
        self.set_alarm("silent", None)
        self._state, self._received_ns = "receiving", self._network.elapsed_ns
        blocks = self._noted(self._receiver.feed(samples))
        if self._receiver.lacks_rate:
            self._warn_no_rate()
        if (timeline := self._receiver.timeline) and timeline.conflicts:
            timeline.conflicts = 0
            self.event_alarm(
                "address",
                f'two units send "{self.settings.sv_id}" from one address, so records may mix '
                "their samples or miss a fault. Give each an svID of its own.",
                _TWIN_ALARM_NS,
            )
        return blocks

    def _noted(self, blocks: list[Block]) -> list[Block]:
        """Put the note of a change of publisher on the first block after it."""
        if blocks and self._change_note:
            blocks[0] = replace(blocks[0], notes=(self._change_note, *blocks[0].notes))
            self._change_note = None
        return blocks

    def _warn_of_twins(self) -> None:
        recorded, twins = self._selector.recorded, self._selector.twins(_TWIN_ALARM_NS)
        if recorded is None or not twins:
            self.set_alarm("twins", None)
            return
        appid, sv_id = recorded.header.appid, self.settings.sv_id
        if appids := sorted({twin.header.appid for twin in twins} - {appid}):
            others = " or ".join(f"{each:#06x}" for each in appids)
            message = (
                f'two streams have svID "{sv_id}". APPID {appid:#06x} from {recorded.address} '
                f"is recorded and {others} is not; choose with `appid`."
            )
        else:
            others = " or ".join(sorted({twin.address for twin in twins}))
            message = (
                f'two units send "{sv_id}" with one APPID. {recorded.address} is recorded '
                f"and {others} is not. Give each an svID of its own."
            )
        self.set_alarm("twins", message)

    def _change_to(self, publisher: Publisher, conf_rev: int) -> list[Block]:
        """Begin a new stream, and return the last blocks of the one before."""
        blocks = []
        if self._publisher and self._receiver:
            blocks = self._noted(self._receiver.flush(final=True, estimate=self.estimates_rate))
            if self._receiver.undecided:
                self._warn_no_rate()
            self._earlier += self._receiver.counts()
            self._change_note = (
                "the stream's APPID, dataset or rate changed"
                if publisher.sender == self._publisher.sender
                else f"the stream now comes from {publisher.address}, not {self._publisher.address}"
            )
        settings, frequency_hz = self.settings, self.context.frequency_hz
        self._publisher = publisher
        self._check_dataset(conf_rev)
        self._receiver = Receiver(
            self._dataset,
            int(settings.rate) if settings.rate else declared_rate(publisher.header, frequency_hz),
            self.context.calendar.scale,
            self._network.stamping,
            lambda conf_rev: self._dataset() if self._check_dataset(conf_rev) else None,
        )
        return blocks

    def _dataset(self) -> Dataset:
        return self.settings.dataset(self.name, self.context.frequency_hz, self._bare_bytes)

    def _check_dataset(self, conf_rev: int) -> bool:
        """Decide whether the settings describe the stream. Return whether that has changed."""
        assert self._publisher is not None
        settings, size, before = self.settings, self._publisher.header.data_bytes, self._bare_bytes
        why = settings.why_unfit(size, conf_rev)
        self._bare_bytes = size if why else None
        outcome = f"It is recorded as bare counts CH1, CH2 and so on; {settings.remedy}."
        self.set_alarm("dataset", why and f"{self._label} has {why}. {outcome}")
        return self._bare_bytes != before

    def _logged(self, blocks: list[Block]) -> list[Block]:
        for block in blocks:
            if block.stream is not self._announced and block.grid:
                self._announced, rate_hz = block.stream, block.grid.rate_hz
                self.log(logging.INFO, f"{self._label} at {rate_hz} samples a second")
                self.set_alarm("rate", None)
                if self.settings.rate not in (None, rate_hz):
                    self.set_alarm(
                        "rate",
                        f"the rate given is {self.settings.rate:g}, but smpCnt shows {rate_hz}, "
                        "which is used. Correct the setting, or remove it.",
                    )
            for note in block.notes:
                self.log(logging.WARNING, note)
        if self._receiver and self._receiver.loss.take_heavy():
            self.event_alarm(
                "loss",
                f'heavy loss: over a fifth of the samples of "{self.settings.sv_id}" are missing. '
                "The rest are recorded, but a trigger may miss a fault. Check the network.",
                _LOSS_ALARM_NS,
            )
        self.expire_alarms()
        return blocks

    def _warn_no_rate(self) -> None:
        self.set_alarm("rate", f"{self._label} does not show its rate. Set `rate`.")

    def _warn_not_found(self) -> None:
        others = {
            f'"{header.sv_id}" (APPID {header.appid:#06x}'
            + (", which needs `simulated: true`)" if header.simulated else ")")
            for port in self._ports
            for header in port.sv_seen
        }
        subject = f"{'simulated ' * self.settings.simulated}{self._label} is not heard"
        self._report_not_found(subject, others, "No sampled values are heard there at all.")
