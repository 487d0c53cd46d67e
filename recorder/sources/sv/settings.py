"""The keys of an SV source, and the dataset that they describe."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from recorder.comtrade.model import DataType
from recorder.config.fields import Hertz, KeyProblem, OneOrMore, Text, Word
from recorder.config.scl import control_block, substation_of
from recorder.config.sources import ChannelSettings, distinct_names
from recorder.core.block import Stream
from recorder.protocols.scl.datasets import STANDARD_SCALES
from recorder.protocols.scl.model import SvBlock, SvChannel
from recorder.protocols.sv.values import QUALITY_BYTES, Format, fit_int32, row_bytes, width
from recorder.sources.bus_source import BusSettings
from recorder.sources.sv.dataset import LE_CHANNELS, Dataset, le_channels, unknown_channels


class SvSettings(BusSettings):
    sv_id: Text
    rate: Annotated[Hertz, Field(ge=50, le=1_000_000, multiple_of=1)] | None = None
    channels: Annotated[OneOrMore[ChannelSettings], AfterValidator(distinct_names)] | None = None
    format: OneOrMore[Word[Format]] = ("int32",)
    quality: bool = True

    @model_validator(mode="after")
    def _from_scl(self) -> Self:
        if self.scl is None:
            count = len(self.channels) if self.channels else LE_CHANNELS
            if len(self.format) not in (1, count):
                raise KeyProblem(
                    "format", f"give one for all channels, or one for each of {count}."
                )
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
        count = len(self._formats)
        if (size := row_bytes(self._formats, self.quality)) != data_bytes:
            return f"{data_bytes} bytes a sample, not the {size} of {count} channels"
        if self.conf_rev not in (None, conf_rev):
            return f"confRev {conf_rev}, not {self.conf_rev}"
        return None

    @property
    def _formats(self) -> tuple[str, ...]:
        """The format of each channel."""
        count = len(self.channels) if self.channels else LE_CHANNELS
        return self.format * count if len(self.format) == 1 else self.format

    def describe(self, name: str, frequency_hz: float) -> Stream:
        return self.dataset(name, frequency_hz).stream

    def dataset(self, name: str, frequency_hz: float, bare_bytes: int | None = None) -> Dataset:
        """Return the dataset as configured, or that many bytes of bare counts."""
        formats = self._formats
        analog = [
            c.channel(name, STANDARD_SCALES.get(c.unit, 1.0) if each == "int32" else 1.0)
            for c, each in zip(self.channels or (), formats, strict=False)
        ]
        analog, with_quality = analog or le_channels(name), self.quality
        if bare_bytes is not None:
            tried = (formats[0], "int32", "int16", "int8")
            bare = next(each for each in tried if bare_bytes % width(each) == 0)
            with_quality = self.quality and bare_bytes % (width(bare) + QUALITY_BYTES) == 0
            with_quality &= bare == formats[0]
            formats = (bare,) * (bare_bytes // (width(bare) + QUALITY_BYTES * with_quality))
            analog = unknown_channels(name, len(formats))
        stream = Stream(
            name,
            tuple(analog),
            (),
            DataType.BINARY32 if fit_int32(formats) else DataType.FLOAT32,
            frequency_hz,
            about=f"IEC 61850-9-2 sampled values, svID {self.sv_id}",
            simulated=self.simulated,
        )
        return Dataset(stream, formats, with_quality)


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
