"""The parts of the package that can be tried without building it."""

import shlex
import subprocess
import sys

import pytest
from deb.libraries import Target, compare
from deb.strip import stripped
from guest.manual import commands
from packaging.requirements import Requirement

from tests import needs, site


def describe(site, installed):
    for name, required in installed.items():
        lines = [f"Name: {name}", "Version: 1", *(f"Requires-Dist: {each}" for each in required)]
        (site / f"{name}-1.dist-info").mkdir()
        (site / f"{name}-1.dist-info/METADATA").write_text("\n".join(lines))


def test_what_only_the_wrapper_of_uplot_requires_is_left_out(tmp_path):
    installed = {"top": ["uplot-python", "numpy"], "uplot_python": ["ipython", "numpy"]}
    describe(tmp_path, installed | {"ipython": ["jedi"], "jedi": [], "numpy": []})
    missing, unneeded = compare([Requirement("top")], Target("arm64", "3.11"), tmp_path)
    assert (missing, {each.name for each in unneeded}) == (set(), {"ipython", "jedi"})


@pytest.mark.parametrize(
    ("target", "missing"),
    [
        (Target("amd64", "3.13"), {"deep>=2"}),
        (Target("arm64", "3.11"), {"deep>=2", "backport", "arm"}),
    ],
)
def test_requirements_are_judged_for_the_target_and_not_for_this_machine(tmp_path, target, missing):
    installed = {
        "top": ["Some_Library; extra == 'web'", "unwanted; extra == 'plot'"],
        "some.library": [
            *("top", "deep>=2", "backport; python_version < '3.13'"),
            "arm; platform_machine == 'aarch64'",
        ],
        "deep": [],
    }
    describe(tmp_path, installed)
    assert compare([Requirement("top[web]")], target, tmp_path)[0] == missing


def test_a_library_without_its_debugging_data_is_smaller_and_still_works(tmp_path):
    whole, small = tmp_path / "whole.so", tmp_path / "small.so"
    source = "static int n = 40; int answer(int more) { return n += more; }"
    compiler = [needs.program("gcc"), "-g3", "-shared", "-fPIC", "-xc", "-", "-o", whole]
    subprocess.run(compiler, input=source, text=True, check=True)
    small.write_bytes(stripped(whole.read_bytes()))
    assert small.stat().st_size < whole.stat().st_size - 10_000
    call = f"import ctypes; print(ctypes.CDLL({str(small)!r}).answer(2))"
    assert subprocess.check_output([sys.executable, "-S", "-c", call]) == b"42\n"
    read = subprocess.run(["readelf", "-SW", small], capture_output=True, text=True, check=True)
    assert (".debug" in read.stdout, ".dynsym" in read.stdout, read.stderr) == (False, True, "")
    assert stripped(b"INPUT(libc.so.6)") == b"INPUT(libc.so.6)"


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("disc", ["discover"]), ("run site.yaml --p", ["--pcap"]), ("run si", [])],
)
def test_bash_completes_commands_and_options_and_leaves_files_to_itself(typed, offered):
    script = f"""recorder() {{ {shlex.join(site.RECORDER)} "$@"; }}
        . {shlex.quote(str(needs.ROOT))}/tools/deb/completion.bash
        COMP_WORDS=(recorder {typed}) COMP_CWORD={len(typed.split())}
        _recorder recorder; echo "${{COMPREPLY[@]}}" """
    assert subprocess.check_output(["bash", "-c", script], text=True).split() == offered


@pytest.mark.parametrize(
    ("heading", "first"),
    [
        ("Installing", ["sudo apt install"]),
        ("Starting", ["sudo recorder discover", "sudo recorder status"]),
        ("Removing", ["sudo apt remove"]),
        ("chrony's socket", ["sudo mkdir -p"]),
        ("linuxptp 3", ["sudo mkdir -p"]),
    ],
)
def test_the_trials_find_their_commands_in_the_manual(heading, first):
    blocks = commands(needs.ROOT / "docs/service.md", heading)
    assert [" ".join(block.split()[:3]) for block in blocks] == first
