"""The changes of the status channels that tell of one circuit's protection and breaker."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from recorder.analysis.circuits import Phases
from recorder.analysis.lines import Line
from recorder.analysis.protection.names import Role, role_of
from recorder.comtrade.model import StatusChannel
from recorder.comtrade.record import Record

Kind = Literal["trigger", "pickup", "operate", "trip", "failure", "breaker_open", "breaker_closed"]

#: The circuit field of the status channels that show the recorder's own triggers.
OWN_TRIGGERS = "trigger"
_CONTACTS = ("closed", "open", "position")
_MOST_CHANGES = 50
# A contact that changes back within this time has bounced.
_BOUNCE_S = 0.004


@dataclass(frozen=True, order=True)
class Signal:
    """A status channel's change, in seconds from the first sample."""

    time: float
    kind: Kind
    channel: str


def read_signals(
    record: Record, since: float, ours: Phases, others: Sequence[Phases], line: Line | None
) -> list[Signal]:
    """Return the changes from a time on, in order, less those that are named for other circuits."""
    first = max(int(np.searchsorted(record.times_ns, since * 1e9)) - 1, 0)
    states, times = record.status[first:], record.times_ns[first + 1 :] / 1e9
    changed = states[1:] != states[:-1]
    own = _labels_of(ours)
    foreign = [labels for each in others if (labels := _labels_of(each) - own)]
    own = own.difference(*map(_labels_of, others))
    found: list[Signal] = []
    for column in np.flatnonzero(changed.any(axis=0)):
        channel = record.config.status[column]
        labels = _labels(f"{channel.name},{channel.circuit}")
        elsewhere = not labels & own and any(labels & each for each in foreign)
        role = _role(channel, line, elsewhere)
        rows = np.flatnonzero(changed[:, column])[:_MOST_CHANGES]
        if role:
            found += _signals(channel.name, role, bool(states[0, column]), times[rows].tolist())
    return sorted(found)


def _role(
    channel: StatusChannel, line: Line | None, elsewhere: bool
) -> Role | Literal["trigger"] | None:
    trips, breakers = (line.trip, line.breaker) if line else ((), ())
    if channel.circuit == OWN_TRIGGERS:
        return "trigger"
    if channel.name in trips:
        return "trip"
    if channel.name in breakers:
        return "position"
    # A source named `trip` has other channels too, but `cb1.closed` needs its source's name.
    role = role_of(channel.name.removeprefix(f"{channel.circuit}."))
    if role is None and (whole := role_of(channel.name)) in ("closed", "open"):
        role = whole
    replaced = trips if role in ("trip", "operate") else breakers if role in _CONTACTS else ()
    return None if elsewhere or replaced else role


def _signals(
    name: str, role: Role | Literal["trigger"], was_on: bool, times: list[float]
) -> list[Signal]:
    # Changes in quick succession are one, at the time of the first, or none if they cancel out.
    bursts = np.split(times, np.flatnonzero(np.diff(times) > _BOUNCE_S) + 1)
    settled = [float(burst[0]) for burst in bursts if len(burst) % 2]
    if role == "closed" or role == "open" or role == "position":
        # Fault current flows through the breaker, so it was closed unless the name says otherwise.
        was_closed = role == "position" or was_on == (role == "closed")
        kinds: tuple[Kind, Kind] = ("breaker_open", "breaker_closed")
        return [Signal(time, kinds[n % 2], name) for n, time in enumerate(settled) if was_closed]
    return [Signal(time, role, name) for time in settled[was_on::2]]


def _labels(text: str) -> set[str]:
    """Return the words of a name, each with the number that follows it: `Line 2` is `line2`."""
    joined = re.sub(r"(?<=[^\W\d_])[ _-](?=\d)", "", text.casefold())
    return set(re.findall(r"[^\W_]+", joined))


def _labels_of(phases: Phases) -> set[str]:
    return set.intersection(*(_labels(f"{c.name},{c.circuit}") for c in phases.channels))
