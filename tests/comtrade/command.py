"""Running the `recorder` command inside the test's own process."""

import io
import sys
from contextlib import redirect_stderr, redirect_stdout
from unittest import mock

import pytest

from recorder.cli import main


def run(*arguments):
    """Return the exit status, standard output and standard error."""
    with (
        mock.patch.object(sys, "argv", ["recorder", *map(str, arguments)]),
        mock.patch("logging.basicConfig"),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return ended.value.code, out.getvalue(), err.getvalue()
