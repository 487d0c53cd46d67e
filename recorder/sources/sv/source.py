"""Source `type: sv`: IEC 61850-9-2 sampled values from a process bus or a capture of one."""

import logging
from collections import Counter
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from recorder.comtrade.model import DataType
from recorder.config.fields import Hertz, OneOrMore, Text, Word
from recorder.config.scl import control_block, substation_of
from recorder.config.sources import ChannelSettings, distinct_names
from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Block, Stream
from recorder.protocols.scl import STANDARD_SCALES, SvBlock, SvChannel
from recorder.protocols.sv.frame import StreamHeader
from recorder.protocols.sv.rate import declared_rate
from recorder.protocols.sv.samples import ARRIVAL, CONF_REV, Samples
from recorder.protocols.sv.senders import Publisher, PublisherSelector, Selected
from recorder.sources.base import SourceContext
from recorder.sources.bus_source import BusSettings, BusSource
from recorder.sources.sv.dataset import Dataset, le_channels, unknown_channels
from recorder.sources.sv.receiver import Receiver

_SILENT_NS = 500 * MILLISECOND
_TWIN_ALARM_NS, _LOSS_ALARM_NS = 600 * SECOND, 60 * SECOND
_NOT_FOUND_NS = 2 * SECOND
_MOST_LISTED = 20


class SvSettings(BusSettings):
    sv_id: Text
    rate: Annotated[Hertz, Field(ge=50, le=1_000_000, multiple_of=1)] | None = None
    channels: Annotated[OneOrMore[ChannelSettings], AfterValidator(distinct_names)] | None = None
    format: Word[Literal["int32", "float32"]] = "int32"
    quality: bool = True

    @model_validator(mode="after")
    def _from_scl(self) -> Self:
        if self.scl is None:
            return self
        replaced = ("channels", "format", "quality", "conf_rev")
        blocks = substation_of(self.scl, self.model_fields_set, replaced).sampled_values
        return self.described_by(control_block(blocks, "sv_id", self.sv_id, self.appid))

    def described_by(self, block: SvBlock) -> Self:
        """Return these settings with the dataset of a control block."""
        dataset = {"format": block.format, "quality": block.quality, "conf_rev": block.conf_rev}
        return self.model_copy(update=dataset | {"channels": tuple(map(_listed, block.channels))})

    def why_unfit(self, data_bytes: int, conf_rev: int) -> str | None:
        """Say what a stream has that these settings contradict, if anything."""
        described = self.dataset("", 0)
        if (size := described.data_bytes) != data_bytes:
            count = len(described.stream.analog)
            return f"{data_bytes} bytes a sample, not the {size} of {count} channels"
        if self.conf_rev not in (None, conf_rev):
            return f"confRev {conf_rev}, not {self.conf_rev}"
        return None

    def describe(self, name: str, frequency_hz: float) -> Stream:
        return self.dataset(name, frequency_hz).stream

    def dataset(self, name: str, frequency_hz: float, bare_bytes: int | None = None) -> Dataset:
        """Return the dataset as configured, or that many bytes of bare counts."""
        scales = STANDARD_SCALES if self.format == "int32" else {}
        analog = [c.channel(name, scales.get(c.unit, 1.0)) for c in self.channels or ()]
        analog, with_quality = analog or le_channels(name), self.quality
        if bare_bytes is not None:
            with_quality = self.quality and bare_bytes % 8 == 0
            analog = unknown_channels(name, bare_bytes // (8 if with_quality else 4))
        stream = Stream(
            name,
            tuple(analog),
            (),
            DataType.BINARY32 if self.format == "int32" else DataType.FLOAT32,
            frequency_hz,
            about=f"IEC 61850-9-2 sampled values, svID {self.sv_id}",
            simulated=self.simulated,
        )
        return Dataset(stream, with_quality)


def _listed(channel: SvChannel) -> ChannelSettings:
    rated, ratio = channel.rated, channel.ratio
    return ChannelSettings.model_construct(
        name=channel.name,
        unit=channel.unit,
        scale=channel.scale,
        offset=channel.offset,
        phase=channel.phase,
        ratio=(rated, float(f"{rated / ratio:.9g}")) if rated and ratio else (1.0, 1.0),
    )


class SvSource(BusSource[SvSettings]):
    Settings = SvSettings

    def __init__(self, name: str, settings: SvSettings, context: SourceContext) -> None:
        super().__init__(name, settings, context)
        self._selector = PublisherSelector()
        self._publisher: Publisher | None = None
        self._receiver: Receiver | None = None
        self._bare_bytes: int | None = None  # the size of a stream that its settings do not fit
        self._earlier: Counter[str] = Counter()  # the counts of receivers that were replaced
        self._change_note: str | None = None  # for the first block of another publisher
        self._state = "waiting"
        self._received_ns = self._any_received_ns = self._listed_ns = 0
        self._heavy_loss_ns = self._conflict_ns = 0
        self._announced: Stream | None = None

    def poll(self) -> list[Block]:
        now_ns, batches = self._network.elapsed_ns, self._batches()
        blocks = []
        if batches:
            self._any_received_ns = now_ns
            blocks = self._receive(self._selector.feed(batches))
            self._warn_of_twins()
        elif now_ns - self._any_received_ns > _SILENT_NS:
            blocks = self._receive(self._selector.flush())
        if self._receiver is None:
            if now_ns - self._listed_ns >= _NOT_FOUND_NS:
                self._warn_unheard()
        elif self._state == "receiving" and now_ns - self._received_ns > _SILENT_NS:
            self._state = "silent"
            blocks += self._noted(self._receiver.flush(final=False))
            self._log.alarm("silent", f'stream "{self.settings.sv_id}" has stopped.')
            if self._receiver.undecided:
                self._warn_no_rate()
        return self._logged(blocks)

    def drain(self) -> list[Block]:
        if self._receiver is None:
            self._warn_unheard()
            return []
        blocks = self._receive(self._selector.flush())
        blocks += self._noted(self._receiver.flush(final=True))
        if self._receiver.undecided:
            self._warn_no_rate()
        return self._logged(blocks)

    def status(self) -> dict[str, Any]:
        timeline = self._receiver and self._receiver.timeline
        counts = self._earlier.copy()
        counts.update(self._counts())
        keys = ("frames", "lost", "missing_samples", "duplicates", "late")
        return {
            "state": self._state,
            "rate": timeline.counting.rate_hz if timeline else None,
            **{key: counts[key] for key in keys},
        }

    def _counts(self) -> dict[str, int]:
        if (receiver := self._receiver) is None:
            return {}
        order = receiver.timeline and receiver.timeline.order
        return {
            "frames": receiver.frames,
            "lost": -(-receiver.missing_samples // receiver.samples_per_frame),
            "missing_samples": receiver.missing_samples,
            "duplicates": order.duplicates if order else 0,
            "late": order.late if order else 0,
        }

    def _batches(self) -> dict[StreamHeader, Samples]:
        """Return the last batch of each stream that the settings name, from all its LANs."""
        batches: dict[StreamHeader, Samples] = {}
        for port in self._ports:
            for header, samples in port.sampled_values.get(self.settings.sv_id, {}).items():
                if header.simulated != self.settings.simulated or header.data_bytes < 4:
                    continue
                if self.settings.appid not in (None, header.appid):
                    continue
                if header in batches:
                    samples = Samples.join([batches[header], samples])
                    samples = samples[samples.meta[:, ARRIVAL].argsort(kind="stable")]
                batches[header] = samples
        return batches

    def _receive(self, selected: Selected) -> list[Block]:
        blocks = []
        for publisher, samples in selected:
            if publisher != self._publisher:
                blocks += self._change_to(publisher, int(samples.meta[0, CONF_REV]))
            blocks += self._feed(samples)
        return blocks

    def _feed(self, samples: Samples) -> list[Block]:
        assert self._receiver is not None
        if self._state == "silent":
            self._log.log(logging.INFO, f'stream "{self.settings.sv_id}" is back')
        if self._state != "receiving":
            self._log.clear("silent")
        self._state, self._received_ns = "receiving", self._network.elapsed_ns
        blocks = self._noted(self._receiver.feed(samples))
        if self._receiver.lacks_rate:
            self._warn_no_rate()
        if (timeline := self._receiver.timeline) and timeline.conflicts:
            timeline.conflicts, self._conflict_ns = 0, self._received_ns
            self._log.alarm(
                "address",
                f'two units send "{self.settings.sv_id}" from one address, so records may mix '
                "their samples or miss a fault. Give each an svID of its own.",
            )
        elif self._received_ns - self._conflict_ns > _TWIN_ALARM_NS:
            self._log.clear("address")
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
            self._log.clear("twins")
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
        self._log.alarm("twins", message)

    def _warn_of_loss(self) -> None:
        if self._receiver and self._receiver.loss.take_heavy():
            self._heavy_loss_ns = self._network.elapsed_ns
            self._log.alarm(
                "loss",
                f'heavy loss: over a fifth of the samples of "{self.settings.sv_id}" are missing. '
                "The rest are recorded, but a trigger may miss a fault. Check the network.",
            )
        elif self._network.elapsed_ns - self._heavy_loss_ns > _LOSS_ALARM_NS:
            self._log.clear("loss")

    def _change_to(self, publisher: Publisher, conf_rev: int) -> list[Block]:
        """Begin a new stream, and return the last blocks of the one before."""
        blocks = []
        if self._publisher and self._receiver:
            blocks = self._noted(self._receiver.flush(final=True))
            if self._receiver.undecided:
                self._warn_no_rate()
            self._earlier.update(self._counts())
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
        if why is None:
            self._log.clear("dataset")
        else:
            self._log.alarm(
                "dataset",
                f'stream "{settings.sv_id}" has {why}. It is recorded as bare counts CH1, CH2 '
                f"and so on; {settings.remedy}.",
            )
        return self._bare_bytes != before

    def _logged(self, blocks: list[Block]) -> list[Block]:
        for block in blocks:
            if block.stream is not self._announced and block.grid:
                self._announced, rate_hz = block.stream, block.grid.rate_hz
                self._log.log(
                    logging.INFO, f'stream "{self.settings.sv_id}" at {rate_hz} samples a second'
                )
                self._log.clear("rate")
                if self.settings.rate not in (None, rate_hz):
                    self._log.alarm(
                        "rate",
                        f"the rate given is {self.settings.rate:g}, but smpCnt shows {rate_hz}, "
                        "which is used. Correct the setting, or remove it.",
                    )
            for note in block.notes:
                self._log.log(logging.WARNING, note)
        self._warn_of_loss()
        return blocks

    def _warn_no_rate(self) -> None:
        self._log.alarm(
            "rate", f'stream "{self.settings.sv_id}" does not show its rate. Set `rate`.'
        )

    def _warn_unheard(self) -> None:
        self._listed_ns = self._network.elapsed_ns
        sv_seen = [
            f'"{header.sv_id}" (APPID {header.appid:#06x}'
            + (", which needs `simulated: true`)" if header.simulated else ")")
            for port in self._ports
            for header in port.sv_seen
        ]
        listed = ", ".join(sorted(set(sv_seen))[:_MOST_LISTED])
        kind = "simulated stream" if self.settings.simulated else "stream"
        where = " or ".join(port.name for port in self._ports)
        others = (
            f"Heard there: {listed}." if sv_seen else "No sampled values are heard there at all."
        )
        self._log.alarm(
            "silent", f'{kind} "{self.settings.sv_id}" is not heard on {where}. {others}'
        )
