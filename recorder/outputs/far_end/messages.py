"""What the ends say to each other on `recorder-group/GROUP/phasors`: questions and replies.

A fault's age is stated as of the message. The time from a question to its reply limits how long
that reply was under way, and so how wrong the age can be.
"""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from recorder.analysis.two_ends.pairing import Observation
from recorder.analysis.two_ends.terminal import read_terminal

LARGEST_BYTES = 512 * 1024
MOST_OBSERVATIONS = 24
_Name = Annotated[str, Field(max_length=300, pattern=r"^[^\x00-\x1f\x7f]*$")]
_Seconds = Annotated[float, Field(ge=0, le=1e6)]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)


class SentObservation(_Strict):
    """An `Observation` as it is sent."""

    line: _Name
    ohms: Annotated[float, Field(ge=1e-9, le=1e9)]
    time: AwareDatetime
    synchronised: bool
    age: Annotated[float, Field(ge=-1e6, le=1e6)]
    age_error: _Seconds
    spread: _Seconds
    phasors: dict[str, Any] | None
    lacks: _Name | None

    @classmethod
    def of(cls, each: Observation, now_s: float) -> Self:
        return cls(
            line=each.line[:300],
            ohms=each.ohms,
            time=datetime.fromtimestamp(each.unix_s, UTC),
            synchronised=each.synchronised,
            age=round(now_s - each.host_s, 3),
            age_error=each.host_error_s,
            spread=each.spread_s,
            phasors=each.phasors,
            lacks=each.lacks,
        )

    def observation(self, sent_s: float, error_s: float) -> Observation:
        """Return it on this host's clock, by which it was sent at `sent_s`, give or take."""
        stamp = self.time.timestamp(), self.synchronised
        host = sent_s - self.age, self.age_error + error_s
        return Observation(
            self.line, self.ohms, *stamp, *host, self.spread, self.phasors, self.lacks
        )


class _Addressed(_Strict):
    origin: _Name
    to: _Name
    token: _Name


class Question(_Addressed):
    """`new` says that the far end has never replied about this fault."""

    kind: Literal["question"] = "question"
    new: bool
    fault: SentObservation


class Reply(_Addressed):
    """`lines` is how many of its lines name the asking end."""

    kind: Literal["reply"] = "reply"
    lines: Annotated[int, Field(ge=0, le=1000)]
    observations: Annotated[list[SentObservation], Field(max_length=MOST_OBSERVATIONS)]


_EITHER: TypeAdapter[Question | Reply] = TypeAdapter(
    Annotated[Question | Reply, Field(discriminator="kind")]
)


def parse(payload: bytes) -> Question | Reply:
    """Raise ValueError, with the reason, for anything but a well-formed message."""
    if len(payload) > LARGEST_BYTES:
        raise ValueError(f"it is over {LARGEST_BYTES} bytes")
    try:
        message = _EITHER.validate_json(payload)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"])) or "it"
        raise ValueError(ascii(f"{where}: {first['msg']}"[:200])[1:-1]) from None
    for each in message.observations if isinstance(message, Reply) else ():
        if each.phasors is not None:
            read_terminal(each.phasors)
    return message
