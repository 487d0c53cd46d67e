"""The keys that commands need which start no source. Loading them does not load the engine."""

import re
import socket
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    Field,
    PlainValidator,
    ValidationError,
)

from recorder.config.document import read_document
from recorder.config.fields import (
    Section,
    Text,
    Word,
    did_you_mean,
)
from recorder.config.problems import explain
from recorder.config.sections.mqtt import topic_level
from recorder.config.sections.soe import SoeSettings
from recorder.config.sections.storage import StorageSettings
from recorder.core.errors import UsageError
from recorder.timing.zones import Calendar, typed_time

if TYPE_CHECKING:
    from recorder.timing.scale import TimeScale


def _zone(typed: Any) -> tzinfo:
    text = str(typed).strip()
    if match := re.fullmatch(r"(?i:UTC)?([+-])(0?\d|1[0-4])(?:[h:]([0-5]\d))?", text):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(offset if match[1] == "+" else -offset)
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        zones = {name.lower(): name for name in available_timezones()}
    if text.lower() in zones:
        return ZoneInfo(zones[text.lower()])
    remedy = did_you_mean(text, zones.values()) or "Write one such as Europe/Prague or +5h45"
    raise ValueError(f'unknown time zone "{text[:64]}". {remedy}')


Name = Annotated[Text, Field(max_length=64)]


class Place(Section):
    """The station and its storage: the keys needed by commands that start no source."""

    station: Name
    device: Name = Field(default_factory=socket.gethostname)
    company: Name = ""
    timezone: Annotated[tzinfo, PlainValidator(_zone)] | None = None
    timestamps: Word[Literal["utc", "local"]] = "utc"
    storage: StorageSettings = Field({}, validate_default=True)
    soe: SoeSettings = Field({}, validate_default=True)

    @property
    def address(self) -> str:
        """STATION/DEVICE, as it stands in MQTT topics."""
        return f"{topic_level(self.station)}/{topic_level(self.device)}"

    def calendar(self, scale: "TimeScale") -> Calendar:
        return Calendar(scale, self.timezone, self.timestamps == "local")

    def typed_time(self, text: str) -> datetime:
        """Read a time, or raise ValueError. One with no offset is as the files are stamped."""
        return typed_time(text, self.timezone if self.timestamps == "local" else UTC)


def load_place(path: Path) -> Place:
    """Read only the keys of `Place`, so that a mistake elsewhere in the file does not matter."""
    document = read_document(path)
    given = document.content if isinstance(document.content, dict) else {}
    own = {key: value for key, value in given.items() if key.lower() in Place.model_fields}
    try:
        return Place.model_validate(own, context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise UsageError("\n".join(explain(document, each) for each in error.errors())) from None
