"""Lists of names in a report."""

from collections.abc import Sequence

_MOST = 6


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST} more" if len(names) > _MOST else ""
    return ", ".join(names[:_MOST]) + more
