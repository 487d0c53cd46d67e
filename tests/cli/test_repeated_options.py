"""An option that takes one value never keeps only the last of several without a word."""

import pytest
import typer

from recorder.cli import app
from recorder.core.errors import UsageError
from tests import site

COMMANDS = typer.main.get_command(app).commands


def test_export_of_two_sources_is_refused(tmp_path):
    span = ("--from", "2026-01-01T00:00:00", "--to", "2026-01-01T00:00:01")
    sources = ("--source", "a", "--source=b")
    result = site.command("export", site.write_config(tmp_path), "out.cff", *span, *sources)
    assert result.returncode == 2
    assert "--source is given 2 times" in result.stderr


@pytest.mark.parametrize("name", COMMANDS)
def test_no_command_takes_a_single_value_twice_in_silence(name, capsys):
    for option in COMMANDS[name].params:
        if (flag := option.opts[0]).startswith("--") and not (option.multiple or option.is_flag):
            try:
                COMMANDS[name].make_context(name, [flag, "1", flag, "2"], resilient_parsing=True)
                said = capsys.readouterr().err
            except UsageError as error:
                said = str(error)
            assert f"{flag} is given 2 times" in said


def test_a_later_value_overrides_an_earlier_one():
    arguments = ["a.yaml", "--duration", "1", "--duration", "2"]
    assert COMMANDS["run"].make_context("run", arguments).params["duration"] == "2"
