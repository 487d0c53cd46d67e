"""What several commands take from the command line, or show on standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from recorder.core.errors import UsageError
from recorder.core.units import parse_duration_ns

if TYPE_CHECKING:
    from recorder.comtrade.transform.conversion import Stage

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


@contextmanager
def reading(option: str) -> Iterator[None]:
    """Turn a ValueError into a UsageError that names the option."""
    try:
        yield
    except ValueError as error:
        raise UsageError(f"{option}: {str(error).removesuffix('.')}.") from None


def duration_ns(option: str, typed: str) -> int:
    with reading(option):
        return parse_duration_ns(typed)


def duration_s(option: str, typed: str | None) -> float | None:
    return None if typed is None else duration_ns(option, typed) / 1e9


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


@contextmanager
def progress_bars() -> Iterator["Stage"]:
    """Show one bar at a time on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda name: lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bars:

        def stage(name: str) -> Callable[[float], None]:
            for finished in bars.task_ids:
                bars.remove_task(finished)
            task = bars.add_task(name, total=None)
            return lambda done: bars.update(task, total=1, completed=done)

        yield stage
