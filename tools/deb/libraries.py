"""Makes the package's Python environment from wheels, for a machine other than this one."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import Distribution, distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from deb.strip import stripped

MACHINES = {"arm64": "aarch64", "amd64": "x86_64"}
#: The C library is 2.36 in Debian 12, the oldest system that has Python 3.11.
GLIBC_MINOR = 36
#: The recorder serves files of these, and never imports them. uplot-python would bring IPython.
_ONLY_FILES = ("uplot-python",)
#: Tests, sources of compiled code, and what only serves to build against a library.
_UNUSED = (
    *("bin", "*.dist-info/RECORD", "*.dist-info/direct_url.json", "*.dist-info/REQUESTED"),
    *("numpy/**/tests", "numpy/f2py", "numpy/distutils", "numpy/_core/include", "numpy/_core/lib"),
    *("numpy/random/lib", "numpy/random/_examples", "pandas/tests", "pyarrow/tests"),
    *("numpy/_core/_[!m]*_tests.*", "numpy/_core/_simd.*", "uplot/[!_]*.py", "share"),
    *(f"**/*.{suffix}" for suffix in ("pyi", "pyx", "pxd", "pxi", "c", "cpp", "h")),
)


@dataclass(frozen=True)
class Target:
    arch: str
    python: str

    @property
    def markers(self) -> dict[str, str]:
        return {
            "platform_machine": MACHINES[self.arch],
            "python_version": self.python,
            "python_full_version": f"{self.python}.0",
            "implementation_version": f"{self.python}.0",
        }

    @property
    def pip_options(self) -> list[str]:
        systems = [f"manylinux_2_{minor}" for minor in range(GLIBC_MINOR, 4, -1)]
        systems += ["manylinux2014", "linux"]  # the last is what `pip wheel` makes
        platforms = [f"--platform={system}_{MACHINES[self.arch]}" for system in systems]
        return [*platforms, f"--python-version={self.python}", "--only-binary=:all:"]


def pip(*arguments: str | Path) -> None:
    command = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", *arguments]
    subprocess.run(command, check=True, stdout=sys.stderr, env=os.environ | {"PYTHONPATH": ""})


def as_wheel(source: str, folder: Path) -> Path:
    """Return a wheel of a project's folder, or of a name on the index. A wheel is left as it is."""
    if source.endswith(".whl"):
        return Path(source).resolve()
    pip("wheel", "--no-deps", "--wheel-dir", folder, source)
    [wheel] = folder.iterdir()
    return wheel


def install(wheels: Mapping[Path, Iterable[str]], target: Target, site: Path) -> None:
    """Install the wheels, each with its extras, and all that they need on the target.

    pip judges a requirement's condition, such as `python_version < "3.13"`, by the Python that it
    runs on. So what it leaves out is found here, and it is asked again.
    """
    wanted = [Requirement(f"{w.name.split('-')[0]}[{','.join(e)}]") for w, e in wheels.items()]
    asked = {f"{wheel}[{','.join(extras)}]".removesuffix("[]") for wheel, extras in wheels.items()}
    while True:
        pip("install", "--no-compile", "--target", site, *target.pip_options, *sorted(asked))
        missing, unneeded = compare(wanted, target, site)
        if not missing:
            for library in unneeded:
                _uninstall(library, site)
            return
        if missing <= asked:
            sys.exit(f"pip did not install {', '.join(sorted(missing))}.")
        asked |= missing
        shutil.rmtree(site)


def _uninstall(library: Distribution, site: Path) -> None:
    for file in library.files or ():
        if ".." not in file.parts:  # a command, which `prune` deletes
            (path := site / file).unlink(missing_ok=True)
            for folder in path.parents[: len(file.parts) - 1]:
                with suppress(OSError):  # another library has files in it
                    folder.rmdir()


def compare(
    wanted: Iterable[Requirement], target: Target, site: Path
) -> tuple[set[str], list[Distribution]]:
    """Return the requirements on the target that `site` lacks, and what it holds needlessly."""
    installed = {canonicalize_name(each.name): each for each in distributions(path=[str(site)])}
    waiting, seen, missing, unneeded = list(wanted), set(), set(), dict(installed)
    while waiting:
        needed = waiting.pop()
        needed.marker = None
        if str(needed) in seen:
            continue
        seen.add(str(needed))
        found = installed.get(name := canonicalize_name(needed.name))
        unneeded.pop(name, None)
        if not found or not needed.specifier.contains(found.version, prereleases=True):
            missing.add(str(needed))
            continue
        conditions = [target.markers | {"extra": extra} for extra in ("", *needed.extras)]
        for each in map(Requirement, (name not in _ONLY_FILES and found.requires) or []):
            if not each.marker or any(map(each.marker.evaluate, conditions)):
                waiting.append(each)
    return missing, list(unneeded.values())


def prune(site: Path) -> None:
    """Delete what the recorder never loads. Licences stay."""
    unused = [path for pattern in _UNUSED for path in site.glob(pattern)]
    # botocore describes every service of AWS, and upload uses one.
    unused += [path for path in site.glob("botocore/data/*/") if path.name != "s3"]
    # Pygments comes with rich, which could only want it for a traceback.
    lexers = site.glob("pygments/lexers/*.py")
    unused += [p for p in lexers if p.stem not in ("__init__", "_mapping", "python", "special")]
    for path in unused:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    for path in site.rglob("*.so"):
        path.write_bytes(stripped(path.read_bytes()))


def licences(site: Path) -> list[str]:
    """Return a line for each library, with its version and the licence that it states."""
    found = sorted(distributions(path=[str(site)]), key=lambda each: each.name.lower())
    return [f"{each.name} {each.version}: {_licence(each)}" for each in found]


def _licence(library: Distribution) -> str:
    def stated(field: str) -> list[str]:
        return library.metadata.get_all(field) or []

    classes = [c.split(" :: ")[-1] for c in stated("Classifier") if c.startswith("License ::")]
    names = [name for name in stated("License") if "\n" not in name]
    return ", ".join(stated("License-Expression") or names or classes) or "see its folder"
