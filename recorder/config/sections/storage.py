"""The `storage:` section."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from recorder.config.fields import Held, Nanoseconds, RelativePath, Section, WholeNumber, Word
from recorder.core import MILLISECOND
from recorder.core.units import parse_quantity, parse_size


def _per_cent(typed: Any) -> float:
    quantity = parse_quantity(str(typed))
    if quantity.unit not in ("", "%") or not 0 < quantity.value <= 100:
        raise ValueError("must be a share above 0 and up to 100 %")
    return float(quantity.value)


Size = Annotated[int, BeforeValidator(lambda typed: parse_size(str(typed)))]


class Limits(Section):
    max_size: Annotated[Size, Field(gt=0)] | None = None
    max_count: Annotated[WholeNumber, Field(gt=0)] | None = None
    max_age: Annotated[Nanoseconds, Field(gt=0)] | None = None


class StorageSettings(Section):
    path: RelativePath = Field("records", validate_default=True)
    max_size: Annotated[Size, Field(gt=0)] | None = None
    #: None is a twentieth of the disk, but at most 500 MB.
    min_free: Size | None = None
    when_full: Word[Literal["overwrite", "stop"]] = "overwrite"
    warn_at: Annotated[float, BeforeValidator(_per_cent)] | None = None
    events: Limits = Limits()
    archive: Limits = Limits()
    sync: Held = 400 * MILLISECOND
    socket: RelativePath | None = None
    eof_marker: bool = True
