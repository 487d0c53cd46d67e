"""A GOOSE dataset as channels, and one message as a row of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.model import AnalogChannel, DataType, StatusChannel
from recorder.core.block import Stream
from recorder.protocols.goose.message import Message
from recorder.protocols.goose.points import Point, qualities
from recorder.protocols.scl.datasets import distinct

_FLAGS = ("questionable", "test", "simulated", "expired")
_VALIDITY, _QUESTIONABLE, _TEST = 0x0003, 0x0003, 0x0800
_LARGEST_FLOAT = 3.4e38
#: Each kind's status channels, and the bit of the value that each shows.
_CONTACTS = {"boolean": (("", 1),), "position": ((" closed", 2), (" open", 1))}


@dataclass(frozen=True)
class Row:
    raw: NDArray[np.float32]
    status: NDArray[np.bool_]
    unusable: NDArray[np.bool_]
    muted: bool

    def expired(self) -> "Row":
        """Return the same state once it is out of date: still shown, but no longer measured."""
        status = np.append(self.status[:-1], True)
        return replace(self, status=status, unusable=np.ones_like(self.unusable))


class GooseDataset:
    """Give it the messages that are recorded, in order: whether one is muted depends on the last.

    The points must all have their kinds.
    """

    def __init__(self, stream: Stream, points: Sequence[Point], trigger_on_test: bool) -> None:
        """Take a stream that has no channels, and add them."""
        self._numbers = [n for n, point in enumerate(points) if point.kind == "number"]
        self._qualities = [n for n, point in enumerate(points) if point.kind == "quality"]
        contacts = [
            (n, point.name + suffix, mask)
            for n, point in enumerate(points)
            for suffix, mask in _CONTACTS.get(point.kind or "", ())
        ]
        self._contacts = [n for n, _, _ in contacts]
        self._masks = np.array([mask for _, _, mask in contacts], np.int64)
        owned = qualities(points)
        self._quality_of = np.array([owned.get(n, -1) for n in range(len(points))], np.int64)
        self._trigger_on_test = trigger_on_test
        self._unmuted: Row | None = None

        wanted = [name for _, name, _ in contacts]
        wanted += [f"{points[n].name} invalid" for n in self._qualities]
        names = [*distinct([*_FLAGS, *wanted])[len(_FLAGS) :], *_FLAGS]
        numbers = [points[n] for n in self._numbers]
        analog = map(_analog, distinct([point.name for point in numbers]), numbers)
        self.stream = replace(
            stream,
            analog=tuple(replace(channel, circuit=stream.source) for channel in analog),
            status=tuple(StatusChannel(name, circuit=stream.source) for name in names),
            flags=frozenset(names[len(contacts) :]),
        )

    def row(self, message: Message) -> Row:
        # The 0 at the end is the quality of every value that has none.
        values = np.array([*(each.value for each in message.values), 0], np.float64)
        numbers, words = values[self._numbers], values[self._qualities].astype(np.int64)
        absent = ~(np.abs(numbers) <= _LARGEST_FLOAT)
        raw = np.where(absent, MISSING[DataType.FLOAT32], numbers).astype(np.float32)
        contacts = values[self._contacts].astype(np.int64) & self._masks != 0
        flags = [(words & _VALIDITY == _QUESTIONABLE).any(), (words & _TEST).any()]
        status = np.concatenate([contacts, _invalid(words), flags, [message.simulated, False]])

        quality = values[self._quality_of].astype(np.int64)
        testing = (quality & _TEST != 0) & (not self._trigger_on_test)
        suspect = _invalid(quality) | testing
        row = Row(raw, status, absent | suspect[self._numbers], muted=False)
        recorded = testing[self._numbers + self._contacts]
        in_test = (message.simulated and not self._trigger_on_test) or (
            len(recorded) > 0 and recorded.all()
        )
        if in_test or self._only_suspect_changes(row, suspect, testing):
            return replace(row, muted=True)
        self._unmuted = row
        return row

    def _only_suspect_changes(
        self, row: Row, suspect: NDArray[np.bool_], testing: NDArray[np.bool_]
    ) -> bool:
        """Say whether all that triggers would see change is invalid or under test.

        One function under test must not hide the real trip of another in the same dataset.
        """
        if (seen := self._unmuted) is None:
            return False
        changed = (row.status != seen.status)[: len(self._contacts)]
        if not changed.any() or (changed & ~suspect[self._contacts]).any():
            return False
        measured = ((row.raw != seen.raw) & ~row.unusable).any()
        return bool((changed & testing[self._contacts]).any() or not measured)


def _analog(name: str, point: Point) -> AnalogChannel:
    scaling = (point.scale, point.offset)
    return AnalogChannel(name, point.unit, *scaling, min=-_LARGEST_FLOAT, max=_LARGEST_FLOAT)


def _invalid(quality: NDArray[np.int64]) -> NDArray[np.bool_]:
    validity = quality & _VALIDITY
    return (validity > 0) & (validity < _QUESTIONABLE)
