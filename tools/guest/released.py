"""Lays out the released version for the guest: a clone, and the environment that its manual makes.

The host does it, since pip takes seven minutes under emulation. The `web` extra is left out.
"""

import subprocess
import sys
from pathlib import Path

from deb import libraries
from deb.build import ROOT, byte_compile, make_environment, site_packages
from deb.libraries import Target

COMMIT = "7d03467"


def main(folder: Path) -> None:
    target, clone, environment = Target("arm64", "3.11"), folder / "clone", folder / "opt/recorder"
    clone.mkdir()
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", COMMIT])
    subprocess.run(["tar", "-x", "-C", clone], input=archive, check=True)
    wheel = libraries.as_wheel(str(clone), folder / "wheel")
    libraries.install({wheel: ()}, target, site_packages(environment, target))
    make_environment(folder, "opt/recorder", "opt/recorder/bin/recorder", target)
    byte_compile(folder, target)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
