"""The keys of a GOOSE source."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from recorder.comtrade.model import DataType
from recorder.config.fields import KeyProblem, OneOrMore, Section, Text, Word
from recorder.config.scl import control_block, substation_of
from recorder.core.block import Stream
from recorder.protocols.goose.message import Kind, Message
from recorder.protocols.goose.points import Point, why_unfit
from recorder.protocols.scl.model import GooseBlock
from recorder.sources.bus_source import BusSettings
from recorder.sources.goose.dataset import GooseDataset


class PointSettings(Section):
    """One value of the dataset. A number `x` stands for `scale * x + offset`."""

    name: Annotated[Text, Field(max_length=64)]
    kind: Word[Kind] | None = Field(None, alias="type")
    unit: Text = "NONE"
    scale: float = 1.0
    offset: float = 0.0

    @model_validator(mode="after")
    def _scalable(self) -> Self:
        if self.scale == 0:
            raise KeyProblem("scale", "0 would erase the channel. Give the size of one count.")
        for key in ("unit", "scale", "offset"):
            if key in self.model_fields_set and self.kind not in (None, "number"):
                raise KeyProblem(key, f"has no effect with type {self.kind}. Remove it.")
        return self


def _bare_name(typed: Any) -> Any:
    return typed if isinstance(typed, dict) else {"name": typed}


class GooseSettings(BusSettings):
    gocb_ref: Text
    channels: OneOrMore[Annotated[PointSettings, BeforeValidator(_bare_name)]] | None = None
    time: Word[Literal["stamp", "arrival"]] = "stamp"
    trigger_on_test: bool = False

    @model_validator(mode="after")
    def _from_scl(self) -> Self:
        if self.scl is None:
            return self
        blocks = substation_of(self.scl, self.model_fields_set, ("channels", "conf_rev")).goose
        return self.described_by(control_block(blocks, "gocb_ref", self.gocb_ref, self.appid))

    def described_by(self, block: GooseBlock) -> Self:
        """Return these settings with the dataset of a control block."""
        channels = tuple(PointSettings.model_construct(**asdict(each)) for each in block.points)
        return self.model_copy(update={"channels": channels, "conf_rev": block.conf_rev})

    @property
    def points(self) -> list[Point]:
        return [Point(c.name, c.kind, c.unit, c.scale, c.offset) for c in self.channels or ()]

    def why_unfit(self, message: Message) -> str | None:
        """Say what a message has that these settings contradict, if anything."""
        if self.conf_rev not in (None, message.conf_rev):
            return f"confRev {message.conf_rev}, not {self.conf_rev}"
        return why_unfit(self.points, message.values) if self.channels else None

    def describe(self, name: str, frequency_hz: float) -> Stream | None:
        known = self.channels and all(channel.kind for channel in self.channels)
        return self.dataset(name, frequency_hz, self.points).stream if known else None

    def dataset(self, name: str, frequency_hz: float, points: Sequence[Point]) -> GooseDataset:
        stream = Stream(
            name,
            (),
            (),
            DataType.FLOAT32,
            frequency_hz,
            about=f"IEC 61850 GOOSE, gocbRef {self.gocb_ref}",
            waveform=False,
            simulated=self.simulated,
            events=True,
        )
        return GooseDataset(stream, points, self.trigger_on_test or self.simulated)
