"""The keys of an SV source, and the dataset that they describe."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from recorder.comtrade.model import DataType
from recorder.config.fields import Hertz, OneOrMore, Text, Word
from recorder.config.scl import control_block, substation_of
from recorder.config.sources import ChannelSettings, distinct_names
from recorder.core.block import Stream
from recorder.protocols.scl.datasets import STANDARD_SCALES
from recorder.protocols.scl.model import SvBlock, SvChannel
from recorder.sources.bus_source import BusSettings
from recorder.sources.sv.dataset import Dataset, le_channels, unknown_channels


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
