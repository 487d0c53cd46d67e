"""Some pairs of typer and click fail at the help, and others let a missing argument through."""

import pytest
from typer.testing import CliRunner

from recorder.cli import app


@pytest.mark.parametrize("command", ["run", "list", "info", "convert", "view"])
def test_help_is_shown_and_a_missing_argument_is_named(command):
    shown, bare = (CliRunner().invoke(app, [command, *more]) for more in (["--help"], []))
    assert (shown.exit_code, bare.exit_code) == (0, 2)
    assert "Usage:" in shown.output
    assert "Missing argument" in bare.output
