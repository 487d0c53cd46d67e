"""The keys of a `phasors` source."""

from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from recorder.config.fields import Hertz, KeyProblem, OneOrMore, Text, WholeNumber, Word
from recorder.config.sources import ComputedSettings, SourceSettings
from recorder.core.block import Stream
from recorder.core.errors import RecorderError
from recorder.sources.address import Address, parse_address
from recorder.sources.computed.phasors.layout import Layout, lay_out

_FASTEST_HZ = 240
_WITHOUT_WAVEFORMS = ("goose", "phasors", "pmu")


class PhasorSettings(ComputedSettings):
    rate: Hertz | None = None
    service_class: Word[Literal["p", "m"]] = Field("p", alias="class")
    channels: OneOrMore[Text] | None = None
    serve: Annotated[Address, PlainValidator(parse_address)] | None = None
    idcode: Annotated[WholeNumber, Field(ge=1, le=0xFFFE)] = 1

    @property
    def local(self) -> Address | None:
        return self.serve

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.rate is not None and (self.rate % 1 or not 1 <= self.rate <= _FASTEST_HZ):
            raise KeyProblem(
                "rate", f"must be a whole number of reports a second, from 1 to {_FASTEST_HZ}."
            )
        if self.serve and (self.serve.scheme != "tcp" or self.serve.ip is None):
            raise KeyProblem(
                "serve", "needs TCP and an address of this host. Write it like tcp://0.0.0.0:4712."
            )
        return self

    def layout(self, name: str, given: Stream) -> Layout:
        """Raise `RecorderError` if the stream can give no phasors."""
        rate_hz = round(self.rate or given.frequency_hz)
        if self.serve and given.frequency_hz not in (50, 60):
            raise RecorderError(
                f"C37.118 knows only 50 and 60 Hz, not {given.frequency_hz:g}. Remove `serve`."
            )
        return lay_out(name, given, self.channels, rate_hz, self.service_class.upper(), self.idcode)

    def describe_from(self, name: str, of: SourceSettings, given: Stream | None) -> Stream | None:
        if of.type in _WITHOUT_WAVEFORMS:
            raise RecorderError(f"{self.of} has no waveforms. Name a source that has.")
        return given and self.layout(name, given).stream
