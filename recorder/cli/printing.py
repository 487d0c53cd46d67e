"""Printing lists that may be long, and may hold any text."""

import json
from collections.abc import Iterable


def printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def print_json_list(items: Iterable[object]) -> None:
    """Print what `json.dumps(list(items), indent=2)` gives, one item at a time."""
    before = "["
    for item in items:
        print(before + json.dumps([item], indent=2)[1:-2], end="")
        before = ","
    print("[]" if before == "[" else "\n]")
