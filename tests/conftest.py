import os

import pytest
from hypothesis import HealthCheck, Phase, settings

from recorder.comtrade import validate

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    phases=[Phase.explicit, Phase.generate],  # shrinking a long stream takes minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

pytest_plugins = ["tests.services"]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With RECORDER_NO_SKIPS set, as in CI, a test that would be skipped fails instead."""
    report = yield
    if report.skipped and os.environ.get("RECORDER_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"no test may be skipped here: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def every_recorded_file_conforms(request):
    """Validate each file that the recorder wrote into the test's folder, by whatever route."""
    folder = request.getfixturevalue("tmp_path") if "tmp_path" in request.fixturenames else None
    yield
    for path in folder.rglob("*.cff") if folder else ():
        if path.is_file() and b"[Recorder Record]" in path.read_bytes():
            errors = [finding for finding in validate(path) if finding.severity == "error"]
            assert errors == [], path
