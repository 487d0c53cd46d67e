"""Lets no option that takes one value drop the others without a word."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand

from recorder.cli.terminal import warn
from recorder.core.errors import UsageError

#: Repeating one of these asks for more data, so a result from the last alone would be wrong.
_SELECTIONS = ("--source", "--channels")


class SingleValueCommand(TyperCommand):
    """Of any other option the last value counts, as scripts that override a default expect."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for option, count in Counter(given).items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                problem = f"{option.opts[0]} is given {count} times, but takes one value."
                if option.opts[0] in _SELECTIONS:
                    raise UsageError(f"{problem} Give it once, or run the command once for each.")
                warn([f"{problem} The last counts."])
        return super().parse_args(ctx, args)
