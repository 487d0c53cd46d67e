"""Opens the sources of new settings while those of the old ones run.

A new source is opened beside the running ones, so that its failure costs them nothing. One that
needs a device or port that a leaving source holds can only be checked now. It is opened last, when
all else has worked and that source has been closed.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from recorder.core.errors import RecorderError
from recorder.daemon.running import OPEN_S, NoAnswerError, close_all, open_all
from recorder.sources.base import Source


class Replacement:
    """`make` gives the new source of each name. Whatever is left in `opened` must be closed."""

    def __init__(self, names: Sequence[str], make: Callable[[str], Source[Any]]) -> None:
        self.opened: dict[str, Source[Any]] = {}
        self._names, self._make = names, make

    async def open_beside(self, running: Sequence[Source[Any]], leaving: Sequence[str]) -> set[str]:
        """Open all that can be, and return the sources that must close before the rest can."""
        fresh, claims = self._make_missing(), Counter[frozenset[str]]()
        for source in list(fresh):
            try:
                async with asyncio.timeout(OPEN_S):
                    holders = frozenset(each.name for each in await source.check(running))
            except TimeoutError:
                raise NoAnswerError(source) from None
            if not holders or not holders.issubset(leaving):
                continue
            claims[holders] += not source.shares_port
            if claims[holders] > len(holders):
                raise RecorderError(f"{source.name}: another source has the same device or port.")
            fresh.remove(source)
            await close_all([self.opened.pop(source.name)])
        await _open(fresh)
        return set[str]().union(*claims)

    async def open_rest(self) -> None:
        await _open(self._make_missing())

    async def close_live(self) -> None:
        """Close those whose samples would pile up during a wait. They can be opened again."""
        live = [name for name, source in self.opened.items() if not source.can_wait]
        await close_all([self.opened.pop(name) for name in live])

    def _make_missing(self) -> list[Source[Any]]:
        missing = [name for name in self._names if name not in self.opened]
        for name in missing:
            self.opened[name] = self._make(name)
        return [self.opened[name] for name in missing]


async def _open(sources: Sequence[Source[Any]]) -> None:
    if sources:
        sources[0].context.network.open()
    for error in (await open_all(sources)).values():
        raise error
