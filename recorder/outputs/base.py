"""The life cycle that all outputs share, and what they are given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

from recorder.config import model
from recorder.config.fields import Section
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.engine.triggers.detector import Reading
from recorder.storage.catalogue.index import Catalogue

S = TypeVar("S", bound=Section)
Message = dict[str, Any]


@dataclass(frozen=True)
class Command:
    """A trigger from outside. `unix_ns` None means now, and `event_id` None a new event."""

    origin: str
    unix_ns: int | None = None
    event_id: str | None = None


@dataclass(frozen=True)
class OutputContext:
    """What the daemon hands to every output. Only the first four are safe on other threads."""

    alarms: Alarms
    #: The whole configuration, as it is now.
    settings: Callable[[], model.Settings]
    #: None while it is not open. Its methods wait for the disk, so call them on a thread.
    catalogue: Callable[[], Catalogue | None]
    #: Gives a topic and a message to the log and to all outputs.
    announce: Callable[[str, Message], None]
    #: Starts a `manual`, `command` or `group` event. Gives its id and time, or raises ValueError.
    trigger: Callable[[str, Command], Message]
    status: Callable[[], Message]
    #: The present value of each trigger on each channel.
    readings: Callable[[], list[Reading]]
    #: Each source's samples of the last so many nanoseconds.
    latest: Callable[[int], dict[str, list[Block]]]
    #: The present in Unix nanoseconds, as a source's samples have it. None if it plays back.
    sample_time: Callable[[str], int | None]
    #: For each trigger and channel, the `count` of its pickups, and the last `time` and `value`.
    pickups: Callable[[], dict[tuple[str, str], Message]]


class Output(Generic[S]):
    """`check`, `open`, `handle` for each message and `change` at each reload, then `close`.

    All are called on the event loop that records, so none may block.
    """

    Settings: ClassVar[type[Section]]
    #: The status is gathered only while some output wants it.
    wants_status: ClassVar[bool] = True
    #: Whether new records wait in the catalogue's outbox until this output marks them announced.
    reads_outbox: ClassVar[bool] = False

    def __init__(self, name: str, settings: S, context: OutputContext) -> None:
        self.name, self.settings, self.context = name, settings, context

    @classmethod
    def check(cls, settings: S) -> None:
        """Raise `RecorderError` if these settings cannot work. This has no side effects."""

    async def open(self) -> None:
        """Take hold of the port or file. Raise `RecorderError` if that cannot be done."""

    def handle(self, topic: str, message: Message) -> None:
        """Take a message of one of the MQTT topics, such as `record`, or an empty `catalogue`."""

    def change(self, settings: S) -> bool:
        """Take on a reloaded section, or return False to be replaced by a new output."""
        return settings == self.settings

    async def drain(self) -> None:
        """Use up to ten seconds to deliver what waits, because the recorder is stopping."""

    async def close(self, successor: Self | None) -> None:
        """Let go, even if `open` failed. A `successor` is opened next, and can take what waits."""

    def status(self) -> Message:
        """Return its keys of the status's `delivery`."""
        return {}
