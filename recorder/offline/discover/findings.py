"""What discovery has found, whichever input it came from."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from recorder.comtrade.model import AnalogChannel
from recorder.protocols.goose.points import Point


@dataclass(frozen=True)
class Level:
    """An analog channel, with what is known of its size in its own unit."""

    channel: AnalogChannel
    rms: float | None = None
    #: False where what is measured is noise, or nothing.
    energised: bool = False
    rated: float | None = None
    description: str = ""


@dataclass
class FoundStream:
    """One stream. Whatever the input does not tell is None."""

    type: Literal["sv", "goose", "pmu"]
    #: The svID, gocbRef or IDCODE.
    identity: str
    #: What its source should be called.
    name: str
    #: The keys of its source, but for the interface and the channels.
    keys: dict[str, Any]
    #: For each key whose value is a guess, what it should be.
    guesses: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    appid: int | None = None
    mac: str | None = None
    vlan: int | None = None
    conf_rev: int | None = None
    simulated: bool = False
    rate_hz: float | None = None
    synchronisation: str | None = None
    frames: int | None = None
    lost: int | None = None
    #: The power system's frequency as measured.
    frequency_hz: float | None = None
    levels: list[Level] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    #: Its dataset's status channels, and those of them that never rest.
    status: dict[str, bool | None] = field(default_factory=dict)
    chattering: list[str] = field(default_factory=list)
    #: True if the source must list its channels, unless it points at `scl`.
    listed: bool = False
    scl: Path | None = None


@dataclass
class Findings:
    #: The interface or file, as it was named.
    origin: str
    streams: list[FoundStream]
    interface: str | None = None
    station: str | None = None
    frequency_hz: float | None = None
    warnings: list[str] = field(default_factory=list)
