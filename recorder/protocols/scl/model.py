"""What a recorder needs of an SCL file, as values."""

from dataclasses import dataclass

from recorder.protocols.goose.points import Point


@dataclass(frozen=True)
class Address:
    mac: str | None = None
    appid: int | None = None
    vlan: int | None = None


@dataclass(frozen=True)
class SvChannel:
    name: str
    unit: str
    scale: float
    offset: float
    phase: str
    description: str
    #: The transformer's rated primary value in `unit`, and its ratio, where they are given.
    rated: float | None
    ratio: float | None


@dataclass(frozen=True, kw_only=True)
class ControlBlock:
    ied: str
    name: str
    #: The svID or gocbRef, by which the stream is known on the wire.
    identity: str
    address: Address
    conf_rev: int | None
    #: Why the dataset cannot be described, if it cannot.
    problem: str | None = None


@dataclass(frozen=True, kw_only=True)
class SvBlock(ControlBlock):
    #: One of these at most is given.
    per_second: int | None = None
    per_cycle: int | None = None
    channels: tuple[SvChannel, ...] = ()
    #: The type of all its values, or of each.
    format: tuple[str, ...] = ("int32",)
    quality: bool = True


@dataclass(frozen=True, kw_only=True)
class GooseBlock(ControlBlock):
    points: tuple[Point, ...] = ()


@dataclass(frozen=True)
class Substation:
    name: str | None
    frequency_hz: float | None
    #: Between phases, where the station has one voltage level only.
    voltage_v: float | None
    sampled_values: tuple[SvBlock, ...]
    goose: tuple[GooseBlock, ...]
