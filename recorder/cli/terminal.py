"""What several commands take from the command line, or show on standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from recorder.core.errors import UsageError
from recorder.core.units import parse_duration_ns

if TYPE_CHECKING:
    from recorder.comtrade.transform.conversion import Stage


def argument(metavar: str, text: str) -> object:
    return typer.Argument(metavar=metavar, help=text)


def option(name: str, text: str, **limits: Any) -> object:
    """Declare an option as its help shows it: `--rate HZ`, or `--force` for a switch."""
    flag, _, metavar = name.partition(" ")
    return typer.Option(flag, metavar=metavar or None, help=text, **limits)


AsJson = Annotated[bool, option("--json", "Print JSON.")]
Force = Annotated[bool, option("--force", "Replace an existing OUT.")]


@contextmanager
def reading(flag: str) -> Iterator[None]:
    """Turn a ValueError into a UsageError that names the option."""
    try:
        yield
    except ValueError as error:
        raise UsageError(f"{flag}: {str(error).removesuffix('.')}.") from None


def duration_ns(flag: str, typed: str) -> int:
    with reading(flag):
        return parse_duration_ns(typed)


def duration_s(flag: str, typed: str | None) -> float | None:
    return None if typed is None else duration_ns(flag, typed) / 1e9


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
