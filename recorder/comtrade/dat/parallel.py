"""Work on a long file's blocks, shared among the cores. numpy lets threads run side by side."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

#: More would only wait for each other, since the steps between numpy's calls take turns.
_MOST_THREADS = 4
#: A file of so few blocks is done before threads would pay.
_FIRST_ALONE = 2


def map_in_order(
    work: Callable[[Item], Result], items: Iterator[Item]
) -> Iterator[tuple[Item, Result]]:
    """Yield each item with its result, in order, holding only a few of them at a time."""
    threads = min(usable_cores(), _MOST_THREADS)
    for item in islice(items, _FIRST_ALONE if threads > 1 else None):
        yield item, work(item)
    waiting: deque[tuple[Item, Future[Result] | None]] = deque()

    def oldest() -> tuple[Item, Result]:
        item, future = waiting.popleft()
        return item, future.result() if future else work(item)

    with ThreadPoolExecutor(threads, "read") as pool:
        for item in items:
            try:
                waiting.append((item, pool.submit(work, item)))
            except RuntimeError:  # no thread can be started, or the program is ending
                waiting.append((item, None))
            if len(waiting) > 2 * threads:
                yield oldest()
        while waiting:
            yield oldest()


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
