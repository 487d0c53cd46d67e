"""Gives a command that is run by hand the secrets that systemd gives the service.

They are in `secrets.env` beside the configuration. Only variables that the configuration names, and
the environment lacks, are taken from it.
"""

import logging
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from recorder.core.errors import UsageError

log = logging.getLogger(__name__)

T = TypeVar("T")

_UNSET = re.compile(r"the environment variable (\w+) is not set")
#: It passes for any secret: a password, a token, or a broker's address with a user's name.
_STAND_IN = "mqtts://user@unseen.invalid"
_LARGEST_FILE = 2**20
_ASSIGNMENT = re.compile(
    r"""^[ \t]*(\w+)[ \t]*=[ \t]*(?:'([^']*)'|"((?:\\.|[^"\\])*)"|((?:\\.|[^\\\n])*))""",
    re.MULTILINE | re.DOTALL,
)


def parse_environment(text: str) -> dict[str, str]:
    """Read assignments by the rules for `EnvironmentFile=` in systemd.exec(5)."""
    return {
        name: single
        or re.sub(r'\\(?:\n|(["\\`$]))', r"\1", double)
        or re.sub(r"\\(?:\n|(.))", r"\1", bare.strip())
        for name, single, double, bare in _ASSIGNMENT.findall(text)
    }


def load_with_secrets(config: Path, load: Callable[[Path], T], only_checking: bool = False) -> T:
    """With `only_checking`, a secret in a file that this user may not read is only a warning."""
    try:
        return load(config)
    except UsageError as error:
        if not (names := sorted(set(_UNSET.findall(str(error))))):
            raise
        refusal = error
    path, why, forbidden = config.with_name("secrets.env"), "is not in", False
    try:
        with path.open(encoding="utf-8-sig", errors="surrogateescape") as file:
            found = parse_environment(file.read(_LARGEST_FILE).replace("\0", ""))
    except OSError as error:
        found, forbidden = {}, isinstance(error, PermissionError)
        why = "may be in" if forbidden else why
    if unseen := [name for name in names if not found.get(name)]:
        remedy = "which this user may not read. Use sudo." if forbidden else "where it belongs."
        message = f"could not see the secret {', '.join(unseen)}: it {why} {path}, {remedy}"
        if not (forbidden and only_checking):
            raise UsageError(f"{refusal}\n{config}: {message}")
        log.warning("%s: %s The rest is checked.", config, message)
    os.environ.update({name: found.get(name, _STAND_IN) for name in names})
    return load(config)
