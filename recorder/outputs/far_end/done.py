"""The faults whose location is final, kept so that a restart does not take them up again."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path

from recorder.core.durable import replace_text

log = logging.getLogger(__name__)


def read_done(storage: Path) -> list[str]:
    """A list that is lost costs only a message sent twice, so it counts as empty."""
    try:
        return [str(key) for key in json.loads(_path(storage).read_bytes())["done"]]
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return []


def write_done(storage: Path, keys: Sequence[str]) -> None:
    try:
        _path(storage).parent.mkdir(exist_ok=True)
        replace_text(_path(storage), json.dumps({"version": 1, "done": keys}))
    except OSError as error:
        log.warning("a restart may publish `location` again: %s", error)


def _path(storage: Path) -> Path:
    return storage / "state" / "locations.json"
