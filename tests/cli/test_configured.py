"""What all commands that take a configuration do alike."""

import os
from unittest import mock

import pytest
from typer.testing import CliRunner

from recorder.cli import app
from recorder.core import mounts
from tests import rig
from tests.comtrade.command import run


@pytest.mark.parametrize("command", ["check", "icd"])
def test_secrets_are_taken_from_secrets_env(tmp_path, command):
    config = rig.configure(tmp_path, mms={}, mqtt={"url": {"env": "TEST_BROKER"}})
    (tmp_path / "secrets.env").write_text("TEST_BROKER=mqtt://127.0.0.1\n")
    with mock.patch.dict(os.environ):
        assert CliRunner().invoke(app, [command, str(config)]).exception is None


@pytest.mark.parametrize("command", ["list", "soe", "export"])
def test_storage_that_is_not_mounted_does_not_pass_for_empty(tmp_path, monkeypatch, command):
    config = rig.configure(tmp_path, storage={"path": "disk/records"})
    (tmp_path / "fstab").write_text(f"LABEL=x {tmp_path}/disk ext4 nofail 0 2\n")
    monkeypatch.setattr(mounts, "_FSTAB", tmp_path / "fstab")
    out = [tmp_path / "out.cff"] if command == "export" else []
    status, _, err = run(command, config, *out, "--from", "2026-03-01", "--to", "2026-03-02")
    assert status == 1
    assert "nothing is mounted" in err
