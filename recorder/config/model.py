"""The settings, section by section. Each source type brings a section of its own."""

import re
import socket
from datetime import timedelta, timezone, tzinfo
from difflib import get_close_matches
from typing import Annotated, Any, Literal, Self
from urllib.parse import unquote, urlsplit
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    SecretStr,
    ValidationInfo,
    WrapValidator,
    field_validator,
    model_validator,
)

from recorder.comtrade.model import AnalogChannel
from recorder.config.fields import (
    Hertz,
    KeyProblem,
    Measured,
    Nanoseconds,
    OneOrMore,
    RelativePath,
    Section,
    Text,
    Word,
)
from recorder.engine.block import Stream
from recorder.engine.capture import Windows
from recorder.engine.measures import MEASURES
from recorder.engine.triggers import DEFAULT_HYSTERESIS, NO_THRESHOLD, Condition, Direction, Trigger
from recorder.timing import SECOND
from recorder.units import parse_quantity

#: The limits of what is held in memory, and of a record's length.
LONGEST_HELD_NS = 600 * SECOND
LONGEST_RECORD_NS = 86400 * SECOND


def _limited(limit_ns: int) -> Any:
    def check(typed: Any, handler: Any) -> int:
        length_ns: int = handler(typed)
        if length_ns > limit_ns:
            raise ValueError(f"is too long. The most is {limit_ns // SECOND} s")
        return length_ns

    return WrapValidator(check)


Held = Annotated[Nanoseconds, _limited(LONGEST_HELD_NS)]
Long = Annotated[Nanoseconds, _limited(LONGEST_RECORD_NS)]


class SourceSettings(Section):
    """What every entry of `sources:` has."""

    type: Word[str]

    def describe(self, name: str, frequency_hz: float) -> Stream | None:
        """Return the channels that the source will have, if that is known before it is heard."""
        return None


def _ratio(typed: Any) -> tuple[float, float]:
    sides = re.split(r"[/:]", typed) if isinstance(typed, str) else []
    if len(sides) == 2:
        primary, secondary = map(parse_quantity, sides)
        unit = secondary.unit or primary.unit
        ratio = (primary.to(unit) or 0, secondary.to(unit) or 0)
        if min(ratio) > 0:
            return ratio
    raise ValueError("write primary/secondary, both above 0, such as 1200/5 or 110 kV/100 V")


class ChannelSettings(Section):
    """One analog channel. A count `x` stands for `scale * x + offset`."""

    name: Text
    unit: Text = "NONE"
    scale: float | None = None
    offset: float = 0.0
    phase: Annotated[Text, Field(max_length=2)] = ""
    ratio: Annotated[tuple[float, float], PlainValidator(_ratio)] = (1.0, 1.0)
    values: Word[Literal["primary", "secondary"]] = "primary"

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float | None) -> float | None:
        if scale == 0:
            raise ValueError("a scale of 0 would erase the channel. Give the size of one count")
        return scale

    def channel(self, circuit: str, default_scale: float = 1.0) -> AnalogChannel:
        return AnalogChannel(
            self.name,
            self.unit,
            a=self.scale or default_scale,
            b=self.offset,
            phase=self.phase,
            circuit=circuit,
            primary=self.ratio[0],
            secondary=self.ratio[1],
            is_primary=self.values == "primary",
        )


def distinct_names(channels: tuple[ChannelSettings, ...]) -> tuple[ChannelSettings, ...]:
    seen = set()
    for channel in channels:
        if channel.name in seen:
            raise ValueError(f'two channels are named "{channel.name}". Rename one')
        seen.add(channel.name)
    return channels


class TriggerSettings(Section):
    channels: OneOrMore[Text]
    measure: Word[str] | None = None
    above: Measured | None = None
    below: Measured | None = None
    rate_above: Measured | None = None
    edge: Word[Direction] | None = None
    direction: Word[Direction] = "both"
    hold: Held = Field(0, alias="for")
    hysteresis: Measured = DEFAULT_HYSTERESIS
    window: Held | None = None
    sustain: bool = False

    @property
    def _conditions(self) -> list[Condition]:
        keys: tuple[Condition, ...] = ("above", "below", "rate_above", "edge")
        return [key for key in keys if getattr(self, key) is not None]

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if not self._conditions:
            raise ValueError("has no condition. Add one of above, below, rate_above or edge")
        condition, *others = self._conditions
        if others:
            raise KeyProblem(others[0], f"cannot go with `{condition}`. Make it a second trigger.")
        unused = {"edge": ("measure", "hysteresis", "window", "direction"), "rate_above": ()}
        for key in unused.get(condition, ("window", "direction")):
            if key in self.model_fields_set:
                raise KeyProblem(key, f"has no effect with `{condition}`. Remove it.")
        if self.measure not in (None, *MEASURES):
            raise KeyProblem("measure", f"unknown measure. Use one of {', '.join(MEASURES)}.")
        if self.rate_above is not None and self.rate_above.value <= 0:
            raise KeyProblem("rate_above", "must be above 0. For a fall, add `direction: falling`.")
        if self.window == 0:
            raise KeyProblem("window", "must be above 0.")
        if self.hysteresis.value < 0 or (
            self.hysteresis.unit == "%" and self.hysteresis.value >= 100
        ):
            raise KeyProblem("hysteresis", "must be 0 or more, and below 100 %.")
        return self

    def trigger(self, name: str) -> Trigger:
        return Trigger(
            name,
            self.channels,
            self._conditions[0],
            self.above or self.below or self.rate_above or NO_THRESHOLD,
            self.measure,
            self.edge or self.direction,
            self.hold,
            self.hysteresis,
            self.window,
            self.sustain,
        )


class RecordSettings(Section):
    pre: Held = Windows.pre_ns
    post: Long = Windows.post_ns
    max: Long = Windows.max_ns
    retrigger: bool = True
    holdoff: Long = 0

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.pre + self.post > self.max:
            needed_s = (self.pre + self.post) / SECOND
            raise KeyProblem("max", f"must hold pre and post. Set it to {needed_s:g} s or more.")
        return self

    def windows(self) -> Windows:
        return Windows(self.pre, self.post, self.max, self.retrigger, self.holdoff)


class StorageSettings(Section):
    path: RelativePath = Field("records", validate_default=True)
    eof_marker: bool = True


class MqttSettings(Section):
    url: SecretStr
    username: Text | None = None
    password: SecretStr | None = None
    ca_file: RelativePath | None = None
    cert_file: RelativePath | None = None
    key_file: RelativePath | None = None

    @model_validator(mode="after")
    def _usable(self) -> Self:
        try:
            url = urlsplit(self.url.get_secret_value())
            usable = url.scheme in ("mqtt", "mqtts") and url.hostname and url.port != 0
            self.host.encode("idna")
        except ValueError:
            usable = False
        if not usable:
            raise KeyProblem("url", "write it as mqtt://HOST:1883, or mqtts://HOST:8883 for TLS.")
        for key in ("ca_file", "cert_file", "key_file"):
            path = getattr(self, key)
            if path is not None and not self.tls:
                raise KeyProblem(key, "has no effect without TLS. Start the url with mqtts://.")
            if path is not None and not path.is_file():
                raise KeyProblem(key, f"there is no file {path}.")
        if self.key_file and not self.cert_file:
            raise KeyProblem("key_file", "needs `cert_file` too.")
        if self.login[1] and not self.login[0]:
            raise KeyProblem("password", "needs `username` too.")
        return self

    @property
    def tls(self) -> bool:
        return urlsplit(self.url.get_secret_value()).scheme == "mqtts"

    @property
    def host(self) -> str:
        return urlsplit(self.url.get_secret_value()).hostname or ""

    @property
    def port(self) -> int:
        return urlsplit(self.url.get_secret_value()).port or (8883 if self.tls else 1883)

    @property
    def login(self) -> tuple[str | None, str | None]:
        url = urlsplit(self.url.get_secret_value())
        password = (
            self.password.get_secret_value() if self.password else unquote(url.password or "")
        )
        return self.username or unquote(url.username or "") or None, password or None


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
    close = get_close_matches(text.lower(), zones, n=1)
    remedy = (
        f'Did you mean "{zones[close[0]]}"?'
        if close
        else "Write one such as Europe/Prague or +5h45"
    )
    raise ValueError(f'unknown time zone "{text[:64]}". {remedy}')


def _source(typed: Any, info: ValidationInfo) -> SourceSettings:
    """Check an entry of `sources:` against the section that its type brings."""
    if not isinstance(typed, dict):
        raise ValueError("must be a section, with `type` and that type's keys indented below it")
    assert info.context is not None
    types = info.context["source_types"]
    name = next((str(value).lower() for key, value in typed.items() if key.lower() == "type"), None)
    if name not in types:
        problem = "is required" if name is None else f'there is no source type "{name}"'
        raise KeyProblem("type", f"{problem}. Use one of: {', '.join(types)}.")
    settings: SourceSettings = types[name]().model_validate(typed, context=info.context)
    return settings


Name = Annotated[Text, Field(max_length=64)]


class Settings(Section):
    """The whole file."""

    station: Name
    device: Name = Field(default_factory=socket.gethostname)
    company: Name = ""
    frequency: Annotated[Hertz, Field(ge=10, le=1000)]
    timezone: Annotated[tzinfo, PlainValidator(_zone)] | None = None
    timestamps: Word[Literal["utc", "local"]] = "utc"
    storage: StorageSettings = Field({}, validate_default=True)
    sources: dict[str, Annotated[SourceSettings, PlainValidator(_source)]]
    triggers: Annotated[dict[str, TriggerSettings], BeforeValidator(lambda typed: typed or {})] = (
        Field({})
    )
    record: RecordSettings = RecordSettings()
    mqtt: MqttSettings | None = None

    @field_validator("sources", mode="before")
    @classmethod
    def _named_plainly(cls, typed: Any) -> Any:
        if not typed:
            raise ValueError("at least one source is required. Add one, indented below this key")
        for name in typed if isinstance(typed, dict) else ():
            if not name or len(name) > 64 or re.search(r"[.*?\[\]]", name):
                message = (
                    "a source's name has 1 to 64 characters, and none of . * ? [ ]. Rename it."
                )
                raise KeyProblem(name, message)
        return typed

    def engine_triggers(self) -> list[Trigger]:
        return [settings.trigger(name) for name, settings in self.triggers.items()]
