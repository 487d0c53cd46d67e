"""The slow signals of a phasor record (C37.111-2013, Annex H), without what STAT marks invalid."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from recorder.comtrade.model import AnalogChannel, Config
from recorder.comtrade.phases import PHASES, Role, roles
from recorder.comtrade.record import Record
from recorder.comtrade.si_units import plain_unit
from recorder.dsp.arrays import Floats, Phasors
from recorder.dsp.circuit import complex_power

Kind = Literal["power", "frequency", "angle", "voltage", "current", "other"]
_KINDS: dict[str, Kind] = {
    "W": "power",
    "Hz": "frequency",
    "deg": "angle",
    "rad": "angle",
    "V": "voltage",
    "A": "current",
}
_INVALID_BIT = re.compile(r"(?:(.*)[_:])?DTVLD", re.IGNORECASE)
_LEAST_WAVEFORM_SAMPLES = 4
_UNWRAPPED, _COMPUTED = " (unwrapped)", " (computed)"


@dataclass(frozen=True)
class Signal:
    """A channel, or what is computed from phasors: a magnitude, an angle or a power.

    `columns` has one channel, or the two of each phasor, voltages first. `factor` takes the values
    to the unit without its prefix.
    """

    name: str
    unit: str
    kind: Kind
    columns: tuple[int, ...]
    factor: float = 1.0

    @property
    def is_channel(self) -> bool:
        return len(self.columns) == 1 and self.kind != "angle"


def is_slow(record: Record) -> bool:
    """Tell whether a record has too few samples a cycle to hold waveforms."""
    stride = max(len(record) // 1000, 1)
    steps = np.diff(record.times_ns[::stride]) / stride
    cycle_ns = 1e9 / (record.config.frequency_hz or 50)
    return len(steps) > 0 and bool(
        np.quantile(steps, 0.1) * _LEAST_WAVEFORM_SAMPLES > 1.01 * cycle_ns
    )


def station_of(name: str) -> str:
    return name.rpartition(":")[0]


def channels_named(triggered: Sequence[str]) -> set[str]:
    """Return the channel names that causes may mean, which give them as `SOURCE.NAME`."""
    return {name for c in triggered for name in (c, c.partition(".")[2], c.replace(".", ":", 1))}


def stations_named(triggered: Sequence[str]) -> set[str]:
    """Return the stations that causes may mean: `SOURCE.STATION:NAME`, or `STATION.NAME`."""
    parts = (each.partition(".") for each in triggered)
    return {station_of(name) or source for source, _, name in parts}


def without_invalid(record: Record) -> Record:
    """Return the record with a station's values missing wherever its DTVLD bit is set."""
    config, missing = record.config, record.missing
    for station, bit in _invalid_bits(config):
        if (rows := np.flatnonzero(record.status[:, bit])).size:
            missing = missing.copy() if missing is record.missing else missing
            ours = [n for n, each in enumerate(config.analog) if station_of(each.name) == station]
            missing[rows[:, None], ours] = True
    return record if missing is record.missing else replace(record, missing=missing)


def _invalid_bits(config: Config) -> list[tuple[str, int]]:
    """Return each station with its bit. Channels that name no station go with the only one."""
    matches = (_INVALID_BIT.fullmatch(each.name.strip()) for each in config.status)
    bits = [(match[1] or "", n) for n, match in enumerate(matches) if match]
    stations = {station_of(each.name) for each in config.analog}
    return [(stations.pop(), bits[0][1])] if len(bits) == len(stations) == 1 else bits


class Signals:
    def __init__(self, record: Record, known: Sequence[Role] = ()) -> None:
        self.record = without_invalid(record)
        self._analog = record.config.analog
        self._roles = known or roles(self._analog)
        self.all = [*self._channels()]
        measured = {station_of(each.name) for each in self.all if each.kind == "power"}
        self.all += [each for each in self._powers() if station_of(each.name) not in measured]

    def find(self, name: str, unit: str) -> Signal | None:
        return next((each for each in self.all if (each.name, each.unit) == (name, unit)), None)

    def values(self, signal: Signal) -> Floats:
        """Return primary values. An angle is unwrapped, and its usual rate of turn taken out."""
        columns = signal.columns
        with np.errstate(all="ignore"):
            if len(columns) > 2:
                volts, amps = np.split(np.array([self.phasor(n) for n in columns[::2]]), 2)
                values = complex_power(volts, amps).real.copy()
            elif len(columns) == 2:
                phasor = self.phasor(columns[0])
                values = np.angle(phasor, deg=True) if signal.kind == "angle" else np.abs(phasor)
            elif signal.kind in ("angle", "frequency"):
                values = self.record.scaled(columns[0])
            else:
                values = self.record.primary(columns[0])
            values[~(np.abs(values) < 1e30)] = np.nan
        if signal.kind == "angle":
            _unwrap(self.record.times_ns / 1e9, values, 360 if signal.unit != "rad" else 2 * np.pi)
        return values

    def phasor(self, column: int) -> Phasors:
        """Return the primary phasors of one of the `pairs`."""
        first = self.record.primary(column)
        if self._roles[column].part == "real":
            second = self.record.primary(column + 1)
            return np.asarray((first + 1j * second) * (self._roles[column].factor or 1))
        angle = self.record.scaled(column + 1)  # a transformer's ratio does not apply to it
        in_radians = self._analog[column + 1].unit.lower().startswith("rad")
        turn = np.exp(1j * (angle if in_radians else np.radians(angle)))
        return np.asarray(first * (self._roles[column].factor or 1) * turn)

    def pairs(self) -> list[int]:
        """Return the first column of each phasor. One that is there in both forms counts once."""
        names = {each.name for each in self._analog}
        return [
            n
            for n, (first, second) in enumerate(zip(self._roles, self._roles[1:], strict=False))
            if (first.part, second.part) in (("magnitude", "angle"), ("real", "imaginary"))
            and not (self._analog[n].name.endswith("_rect") and self._analog[n].name[:-5] in names)
        ]

    def _channels(self) -> Iterator[Signal]:
        pairs = set(self.pairs())
        for n, (channel, role) in enumerate(zip(self._analog, self._roles, strict=True)):
            unit, factor = plain_unit(channel.unit) or (channel.unit, 1.0)
            kind = _KINDS.get(unit) or _KINDS.get({"I": "A", "V": "V", None: ""}[role.quantity])
            if role.part == "real" and n in pairs:
                yield Signal(channel.name, unit, kind or "other", (n, n + 1))
                yield Signal(channel.name, "deg", "angle", (n, n + 1))
            elif role.part not in ("real", "imaginary"):
                kind = "angle" if role.part == "angle" else kind or "other"
                yield Signal(channel.name, channel.unit, kind, (n,), factor)

    def _powers(self) -> Iterator[Signal]:
        """Yield the power of each set of currents, with the first like voltages of its station."""
        stations: dict[str, dict[tuple[str | None, str | None], list[int]]] = {}
        for n in self.pairs():
            if (role := self._roles[n]).factor:
                found = stations.setdefault(station_of(self._analog[n].name), {})
                found.setdefault((role.quantity, role.phase), []).append(n)
        for station, found in stations.items():
            sets = _three_phases(found, "V"), _three_phases(found, "I")
            if not all(sets):  # a single phase, or phasors whose phase is not known
                lone = (
                    [[n] for (q, _), ns in found.items() if q == each for n in ns] for each in "VI"
                )
                sets = next(lone), next(lone)
                if len(sets[0]) != 1:
                    continue
            for amps in sets[1]:
                current = self._analog[amps[0]].name.rpartition(":")[2]
                name = f"{station}:" * bool(station) + "P" + f" of {current}" * (len(sets[1]) > 1)
                columns = tuple(n + half for n in sets[0][0] + amps for half in (0, 1))
                yield Signal(name, "W", "power", columns)


def _three_phases(
    found: dict[tuple[str | None, str | None], list[int]], quantity: str
) -> list[list[int]]:
    """Return sets of A, B and C, or else each positive sequence three times over."""
    phases = (found.get((quantity, phase), []) for phase in PHASES)
    sets = [list(each) for each in zip(*phases, strict=False)]
    return sets or [[n] * 3 for n in found.get((quantity, "+"), [])]


def _unwrap(times: Floats, angles: Floats, turn: float) -> None:
    known = ~np.isnan(angles)
    if known.sum() > 1:
        steps, changes = np.diff(times[known]), np.diff(angles[known])
        rate = np.median(((changes + turn / 2) % turn - turn / 2) / np.maximum(steps, 1e-9))
        angles[known] = np.unwrap(angles[known] - rate * times[known], period=turn)


def shown_column(record: Record, name: str, unit: str) -> int | None:
    """Return the column of a signal, in a record that has been through `with_signal`."""
    found = [(each.name, each.unit) for each in record.config.analog]
    names = (name + _UNWRAPPED, name + _COMPUTED, name)
    return next((found.index((each, unit)) for each in names if (each, unit) in found), None)


def with_signal(record: Record, name: str, unit: str) -> Record:
    """Return the record, with a signal as its last channel if no channel holds it as it is."""
    signals = Signals(record)
    if (signal := signals.find(name, unit)) is None or signal.is_channel:
        return record
    values = signals.values(signal)[:, None]
    added = AnalogChannel(name + (_UNWRAPPED if signal.kind == "angle" else _COMPUTED), unit)
    return replace(
        record,
        config=replace(record.config, analog=(*record.config.analog, added)),
        raw=np.hstack([record.raw, values]),
        missing=np.hstack([record.missing, np.isnan(values)]),
    )
