"""Refuses an option that takes one value and is given several, since only the last would count."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand

from recorder.core.errors import UsageError


class SingleValueCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for option, count in Counter(given).items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                raise UsageError(
                    f"{option.opts[0]} is given {count} times, but takes one value. "
                    "Give it once, or run the command once for each."
                )
        return super().parse_args(ctx, args)
