"""What the demo and the daemon show a person, and what they give a pipe."""

import json
import os
import pty
import shlex
import subprocess
from contextlib import suppress

from tests import site


def on_terminal(*arguments, cwd):
    ours, theirs = pty.openpty()
    shown = b""
    with subprocess.Popen([*site.RECORDER, *arguments], stdout=theirs, stderr=theirs, cwd=cwd) as p:
        os.close(theirs)
        with suppress(OSError):  # the end of a terminal's output is an error
            while data := os.read(ours, 4096):
                shown += data
    os.close(ours)
    assert p.returncode == 0
    return shown.decode().splitlines()


def test_a_terminal_gets_a_few_plain_lines_and_a_pipe_gets_json(tmp_path):
    lines = on_terminal("demo", "--output", "my demo", cwd=tmp_path)
    assert len(lines) <= 12
    assert "A-G fault, cleared after" in lines[1]
    [advice] = (shlex.split(line) for line in lines if "recorder analyze" in line)
    assert "A-G fault" in site.command(*advice[1:], cwd=tmp_path).stdout

    run = ("run", "my demo/demo.yaml", "--pcap", "my demo/demo.pcap")
    lines = on_terminal(*run, cwd=tmp_path)
    [trigger] = (line for line in lines if line.startswith("INFO trigger "))
    [record] = (line for line in lines if line.startswith("INFO record "))
    assert " on feeder." in trigger
    assert ".cff: A-G fault, cleared after" in record
    assert "{" not in trigger + record
    assert max(len(trigger), len(record)) < 200

    piped = site.command(*run, cwd=tmp_path).stderr.partition("INFO record ")[2]
    assert json.loads(piped.splitlines()[0])["summary"]["fault"] == "A-G"
