"""The private parts of open61850 that `hooks` relies on are where it expects them."""

import inspect
import re
import tomllib
from importlib.metadata import version

from open61850.server import MmsServer, ServerConnection, protocol
from open61850.server.reporting import ReportEngine

from recorder.config.load import load
from recorder.outputs.mms import hooks
from recorder.outputs.mms.icd import format_icd
from recorder.outputs.mms.output import LIBRARY_VERSION
from recorder.sources import source_types
from tests import needs, site


def test_the_library_is_pinned():
    project = tomllib.loads((needs.ROOT / "pyproject.toml").read_text())["project"]
    assert project["optional-dependencies"]["mms"] == [f"open61850=={LIBRARY_VERSION}"]
    assert version("open61850") == LIBRARY_VERSION


def test_the_hooks_have_not_moved(tmp_path):
    def parameters(function):
        return list(inspect.signature(function).parameters)

    assert parameters(ServerConnection._service) == ["self", "request"]
    assert parameters(ReportEngine._on_write) == ["self", "connection", "name", "value"]
    assert "SERVICES_SUPPORTED" in protocol.association_accept.__code__.co_names
    settings = load(site.write_config(tmp_path, mms={}), source_types())
    engine = ReportEngine(MmsServer(hooks.model_of(format_icd(settings))))
    engine.stop()
    block = engine.controls["REC1DR", "LLN0$BR$brcb01"]
    assert (block.ever_enabled, block.next_entry, list(block.buffer)) == (False, 1, [])
    with engine._lock, engine._lock:
        assert (block.engine, block.owner) == (engine, None)


def test_no_other_file_uses_a_private_part():
    private = re.compile(r"(?<!self)\._[a-z]|import .*\b_[a-z]")
    files = (needs.ROOT / "recorder/outputs/mms").glob("*.py")
    texts = {path.name: path.read_text().replace("successor.", "self.") for path in files}
    assert [name for name, text in texts.items() if private.search(text)] == ["hooks.py"]
