"""Finds the channels on which a trigger cannot see, because samples are missing or unusable.

A measure that is undefined on whole samples, as the frequency of a dead line is, is not blind.
"""

from collections.abc import Iterable
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from recorder.core import MILLISECOND, SECOND
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.engine.measures import Values
from recorder.engine.triggers.detector import PickupDetector
from recorder.engine.triggers.screen import Measured

#: Blindness this long could hide a fault, even one that is cleared in two cycles.
SHORTEST_NS = 25 * MILLISECOND
#: A measure outlasts a hole of half a cycle.
_BRIDGED_NS = 10 * MILLISECOND
#: A channel counts as blind for this long afterwards, so that the alarm does not come and go.
_HELD_NS = 5 * SECOND
#: Silence is measured only at polls, so it may seem shorter by this much.
_POLL_NS = 500 * MILLISECOND
_MOST_NAMED = 8


class BlindTime:
    """Adds up the time for which each channel of a detector has had neither sample nor value."""

    def __init__(self, detector: PickupDetector) -> None:
        self._detector = detector
        self._lost_ns = np.zeros(len(detector.bindings), np.int64)
        self._next: int | None = None
        #: True if a loss ran on to the end of the last block.
        self.is_adding_up = False

    def find(self, block: Block, gap_ns: int, slight: bool, some: Measured | None) -> list[str]:
        """Return the channels that were blind in a block, or in the gap before it.

        `some` is None if the block was not measured, because no trigger could change in it. It has
        all channels unless the loss is `slight`. Blocks in which nothing is lost may be left out.
        """
        # Slight loss counts only if it leaves a measure undefined, and so may run on.
        is_edge = self._detector.trigger.condition == "edge"
        if slight and not (some and (is_edge or np.isnan(some.values[:, -1]).any())):
            return []
        values = None
        if some:
            block, values = some.block, np.zeros((len(self._lost_ns), len(some.block)))
            values[some.channels] = some.values
        times_ns = block.times()
        lost = self._lost(block, values, times_ns)
        carried_ns = self._lost_ns * (gap_ns > 0 or block.index == self._next)
        steps_ns = np.diff(times_ns, append=block.known_ns + 1)
        lost_ns = carried_ns + gap_ns + lost @ steps_ns
        undefined = lost[:, -1] if values is None else lost[:, -1] | np.isnan(values[:, -1])
        self._lost_ns, self._next = np.where(undefined, lost_ns, 0), block.stop
        self.is_adding_up = bool(self._lost_ns.any())
        return [each.channel for each in compress(self._detector.bindings, lost_ns >= SHORTEST_NS)]

    def _lost(
        self, block: Block, values: Values | None, times_ns: NDArray[np.int64]
    ) -> NDArray[np.bool_]:
        bindings = self._detector.bindings
        lost = np.zeros((len(bindings), len(block)), bool)
        if self._detector.trigger.condition == "edge" and values is not None:
            lost = np.isnan(values)
        elif block.unusable is not None and not block.stream.derived:
            unusable = block.unusable
            if optional := list(block.stream.optional):  # alone, they are undefined and not lost
                others = np.delete(unusable, optional, axis=1)
                unusable = unusable & others.any(axis=1, keepdims=True)
            lost = np.array([unusable[:, list(b.inputs)].any(axis=1) for b in bindings])
            if values is None:
                last_good_ns = np.maximum.accumulate(np.where(lost, -(2**62), times_ns), axis=1)
                lost &= times_ns - _BRIDGED_NS > last_good_ns
            else:
                lost &= np.isnan(values)
        return lost if block.muted is None else lost | block.muted


def has_slight_loss(block: Block) -> bool:
    """Say whether a block has only the usual damage, a stray frame, which no screen is blind to."""
    if block.muted is not None or block.unusable is None or not block.grid:
        return False
    channels = block.unusable.shape[1]
    lost_rows = len(set((np.flatnonzero(block.unusable) // channels).tolist()))
    return lost_rows < min(float(block.grid.rate_hz) * _BRIDGED_NS / SECOND, len(block))


def is_blind_between(last: Block, first: Block, silence_ns: int) -> bool:
    """Say whether a fault could hide between a stream's last block and its successor's first.

    Times that go back, or skip much more than the source was silent, show a step of its clock. Then
    only the silence tells.
    """
    gap_ns = first.time(0) - last.known_ns
    stepped = not -SHORTEST_NS < gap_ns <= silence_ns + _POLL_NS
    return first.grid is not None and (silence_ns > _POLL_NS if stepped else gap_ns >= SHORTEST_NS)


class BlindAlarms:
    """One alarm for each source on which a trigger is blind, or has just been."""

    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        #: For each source, its blind (trigger, channel) pairs and when each was last seen so.
        self.blind: dict[str, dict[tuple[str, str], int]] = {}

    def add(self, source: str, pairs: Iterable[tuple[str, str]], now_ns: int) -> None:
        known = self.blind.setdefault(source, {})
        before = len(known)
        known.update(dict.fromkeys(pairs, now_ns))
        if len(known) > before:
            self._raise(source)

    def tick(self, now_ns: int) -> None:
        for source, known in list(self.blind.items()):
            kept = {pair: at_ns for pair, at_ns in known.items() if now_ns - at_ns < _HELD_NS}
            if not kept:
                del self.blind[source]
                self._alarms.clear(f"blind.{source}")
            elif len(kept) < len(known):
                self.blind[source] = kept
                self._raise(source)

    def _raise(self, source: str) -> None:
        triggers, channels = (sorted(set(each)) for each in zip(*self.blind[source], strict=True))
        who = (
            f"trigger {triggers[0]} is" if len(triggers) == 1 else f"triggers {_some(triggers)} are"
        )
        self._alarms.set(
            f"blind.{source}",
            f"{source}: {who} blind on {_some(channels)} at times or throughout, because samples "
            "are missing, invalid or marked as a test. A fault could be missed.",
        )


def _some(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (" and more" if len(names) > _MOST_NAMED else "")
