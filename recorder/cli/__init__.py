"""The `recorder` command.

Each command is a function in a module of this package, and is registered with typer below. Its
docstring is its help text. A command imports its heavy modules inside the function, so that the
others start quickly. It reports a user's mistake by raising `RecorderError` or `UsageError`, which
`main` turns into one message and an exit status, as it does a `ComtradeError`.
"""

import logging
import os
import sys
from io import TextIOWrapper
from typing import Annotated

import typer

from recorder import __version__
from recorder.cli.analysis.analyze import analyze
from recorder.cli.analysis.locate import locate
from recorder.cli.analysis.merge import merge
from recorder.cli.analysis.plot import plot
from recorder.cli.analysis.view import view
from recorder.cli.conversion.convert import convert
from recorder.cli.demo import demo
from recorder.cli.discover import discover
from recorder.cli.doctor import doctor
from recorder.cli.icd import icd
from recorder.cli.info import info
from recorder.cli.operate import export, list_records, status, trigger
from recorder.cli.repeats import SingleValueCommand
from recorder.cli.replay import replay
from recorder.cli.run import check, run
from recorder.cli.soe import soe
from recorder.cli.trial import trial
from recorder.cli.validate import validate
from recorder.comtrade.errors import ComtradeError
from recorder.core.errors import RecorderError

app = typer.Typer(
    help="An open disturbance recorder for power systems.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo)
app.command()(run)
app.command()(check)
app.command()(doctor)
app.command("test-triggers")(trial)
app.command()(discover)
app.command()(status)
app.command()(trigger)
app.command("list")(list_records)
app.command()(export)
app.command()(soe)
app.command()(icd)
app.command()(replay)
app.command()(info)
app.command()(validate)
app.command()(convert)
app.command()(analyze)
app.command()(locate)
app.command()(merge)
app.command()(plot)
app.command()(view)
for _command in app.registered_commands:
    _command.cls = SingleValueCommand


def _print_version(asked: bool) -> None:
    if asked:
        print(f"recorder {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")


def main() -> None:
    """Run the command line, and turn a user's mistake into one message and an exit status."""
    # Numpy's threads would spin on the other cores after each small product, and gain nothing.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Pydantic would search every installed package for plugins, and show them the secrets.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    if isinstance(sys.stdout, TextIOWrapper):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="recorder")
    except RecorderError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
    except ComtradeError as error:
        print(error, file=sys.stderr)
        sys.exit(1)
    except OSError as error:
        print(f"{error.filename}: {error.strerror}" if error.filename else error, file=sys.stderr)
        sys.exit(1)
