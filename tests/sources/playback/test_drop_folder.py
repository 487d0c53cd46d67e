"""The ledger of a drop folder."""

import json
import os
from pathlib import Path

from recorder.sources.playback.drop_folder import Drop, DropFolder


def test_ledger_is_flushed_before_it_takes_its_name_and_its_folder_after(tmp_path, monkeypatch):
    ledger, flushed = tmp_path / "ledger.json", []

    def note(descriptor):
        flushed.append((Path(f"/proc/self/fd/{descriptor}").is_dir(), ledger.exists()))

    monkeypatch.setattr(os, "fsync", note)
    DropFolder(tmp_path, 0, ledger, []).mark_taken(Drop("a.cff", [1, 2], "unreadable"))
    assert flushed == [(False, False), (True, True)]
    assert json.loads(ledger.read_text())["taken"] == {"a.cff": [1, 2]}
