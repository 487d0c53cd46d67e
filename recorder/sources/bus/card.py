"""What a network card's driver says of its link and of the frames that it lost."""

import socket
from contextlib import suppress
from pathlib import Path

#: Not `rx_dropped`, which also counts the frames that nothing listens for.
_ERRORS = ("rx_errors", "rx_missed_errors")


def card_state(name: str) -> dict[str, int | None]:
    """Return `card_errors` and `has_link`, each None where it cannot be read."""
    found: dict[str, int | None] = {"card_errors": None, "has_link": None}
    folder = Path("/sys/class/net", name)
    with suppress(OSError, ValueError):
        # /sys may show another network namespace.
        if int((folder / "ifindex").read_text()) == socket.if_nametoindex(name):
            counts = (int((folder / "statistics" / each).read_text()) for each in _ERRORS)
            found["card_errors"] = sum(counts)
            found["has_link"] = int((folder / "carrier").read_text())
    return found
