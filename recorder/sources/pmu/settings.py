"""The keys of a PMU source."""

from typing import Annotated, Self

from pydantic import Field, PlainValidator, model_validator

from recorder.config.fields import KeyProblem, Long, Text, WholeNumber, Word
from recorder.config.sources import SourceSettings
from recorder.core import SECOND
from recorder.protocols.c37118.deviation import FloatFreq
from recorder.sources.address import Address, parse_address


class PmuSettings(SourceSettings):
    idcode: Annotated[WholeNumber, Field(le=0xFFFF)]
    url: Annotated[Address, PlainValidator(parse_address)] | None = None
    listen: Annotated[Address, PlainValidator(parse_address)] | None = None
    interface: Text | None = None
    cfg: Annotated[WholeNumber, Field(ge=2, le=3)] = 2
    timeout: Long = 5 * SECOND
    keep_rectangular: bool = True
    freq: Word[FloatFreq] = "auto"

    @property
    def peer(self) -> Address | None:
        """Where commands go, if it is the recorder that connects."""
        return self.url if self.url and self.url.is_one_host else None

    @property
    def local(self) -> Address | None:
        """Where the recorder listens. A `url` that is a group, or no host, can only mean that."""
        return self.listen or (None if self.peer else self.url)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        local = self.local
        if not (self.url or local or self.interface):
            others = "`listen` if the PMU sends unasked, or the `interface` of a mirror port"
            raise KeyProblem("url", f"is required, or {others}. Add one.")
        if self.url and self.listen and not self.peer:
            raise KeyProblem("url", "must be the PMU's own address. Correct it, or remove it.")
        if local and local.ip is None:
            raise KeyProblem(
                "listen", "needs an address of this host, such as 0.0.0.0, not a name."
            )
        if local and local.scheme == "tcp" and self.peer:
            raise KeyProblem("listen", "a PMU that connects to us needs no `url`. Remove one.")
        if self.interface and (self.url or local) and not (local and local.is_multicast):
            raise KeyProblem(
                "interface",
                "has effect only with a multicast group, or with no address. Remove it.",
            )
        if self.timeout < SECOND:
            raise KeyProblem("timeout", "must be 1 s or more.")
        return self
