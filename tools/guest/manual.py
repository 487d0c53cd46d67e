"""Takes the commands of a manual's page, so that the trials run them as printed."""

import re
import textwrap
from pathlib import Path


def commands(page: Path, heading: str) -> list[str]:
    """Return the `sh` blocks between a heading and the next."""
    section = re.search(
        rf"^#+ {re.escape(heading)}\n((?: *```.*?```\n|(?!#)[^\n]*\n)*)",
        page.read_text("utf-8"),
        re.MULTILINE | re.DOTALL,
    )
    if not section:
        raise LookupError(f'{page} has no heading "{heading}"')
    blocks = re.findall(r"^ *```sh\n(.*?)^ *```", section[1], re.MULTILINE | re.DOTALL)
    return [textwrap.dedent(block) for block in blocks]
