"""What the daemon tells the server: its settings, and the state in the terms of IEC 61850-7-4."""

import time
from collections import deque
from dataclasses import dataclass, replace
from enum import IntEnum
from ipaddress import IPv4Network, IPv6Network

#: So many changes are kept for a server that is started again. A record makes two or three.
_KEPT_CHANGES = 900


@dataclass(frozen=True)
class ServerSettings:
    """The `mms:` section as plain data, which spares the server the import of pydantic."""

    #: The logical device's whole name.
    device: str
    allow: tuple[IPv4Network | IPv6Network, ...]
    revision: int
    commands: bool
    max_clients: int
    idle_s: float


class Health(IntEnum):
    OK = 1
    WARNING = 2
    ALARM = 3


@dataclass(frozen=True)
class Change:
    """RcdStr, RcdMade and FltNum from one moment on."""

    number: int = 0
    unix_s: float = 0.0
    started: bool = False
    made: bool = False
    fault_number: int = 0


@dataclass(frozen=True)
class State:
    """The daemon's answer to the server's regular question."""

    changes: list[Change]
    health: Health
    used_percent: int
    synchronised: bool
    #: The values of RDRE's settings, by name.
    settings: dict[str, int]
    #: True if the server should ask for the daemon to look in the catalogue.
    catalogue_changed: bool


class Recordings:
    """Turns triggers and stored files into changes. RcdMade rises once for each file."""

    def __init__(self) -> None:
        self.now = Change()
        self._changes: deque[Change] = deque(maxlen=_KEPT_CHANGES)
        self._due_s: dict[str, float] = {}  # the events that have no file yet

    def start(self, event_id: str, longest_s: float) -> None:
        self._due_s[event_id] = time.monotonic() + longest_s
        self._change(made=False)

    def finish(self, event_id: str, fault_number: int) -> None:
        self._change(made=False)
        self._due_s.pop(event_id, None)
        self._change(made=True, fault_number=max(fault_number, self.now.fault_number))

    def after(self, number: int) -> list[Change]:
        self._change(made=self.now.made)
        if number >= self.now.number:
            return []
        return [change for change in self._changes if change.number > number]

    def _change(self, made: bool, fault_number: int | None = None) -> None:
        # An event that the storage refused or lost must not hold RcdStr up for ever.
        self._due_s = {id_: s for id_, s in self._due_s.items() if s > time.monotonic()}
        number = self.now.fault_number if fault_number is None else fault_number
        new = replace(self.now, started=bool(self._due_s), made=made, fault_number=number)
        if new != self.now:
            self.now = replace(new, number=new.number + 1, unix_s=time.time())
            self._changes.append(self.now)
