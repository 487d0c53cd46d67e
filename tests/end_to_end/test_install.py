import json
import subprocess
import sys
import zipfile

from recorder import __version__
from tests import needs, site


def test_version():
    assert site.command("--version").stdout == f"recorder {__version__}\n"


def test_demo_works_from_the_wheel_alone(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=needs.ROOT, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path)
    where = [sys.executable, "-c", "import recorder; print(recorder.__file__)"]
    assert subprocess.check_output(where, cwd=tmp_path, text=True).startswith(str(tmp_path))

    result = site.command("demo", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    message = json.loads(result.stdout[result.stdout.index("{") : result.stdout.rindex("}") + 1])
    record = site.Opened(tmp_path / "demo-records" / message["file"])
    assert str(record.path) in result.stdout
    assert message["causes"][0]["channel"] == "feeder.IA"
    assert abs(record.file.analog[0]).max() > 8000
