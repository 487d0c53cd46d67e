"""The manual's links lead somewhere, and its tutorial works as printed."""

import os
import re
import shlex
import subprocess

import pytest

from tests import needs, site

PAGES = [needs.ROOT / "README.md", *sorted((needs.ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def anchors(page):
    """Return the anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    names = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {*names, *(f"{name}-{n}" for name in names for n in range(1, names.count(name)))}


def links(page):
    """Return the file and the anchor of each relative link."""
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose(page))
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in targets]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_relative_link_and_anchor_resolves(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert not broken


def test_the_readme_lists_every_page():
    listed = {file for file, _ in links(PAGES[0])}
    assert [page.name for page in PAGES[1:] if page.resolve() not in listed] == []


def installed_clone(folder):
    """Stand in for a clone in which `tools/demo` has nothing left to install."""
    scripts = {
        ".venv/bin/recorder": f'exec {shlex.join(site.RECORDER)} "$@"',
        ".venv/bin/activate": f"PATH={shlex.quote(str(folder))}/.venv/bin:$PATH",
        "tools/demo": 'exec .venv/bin/recorder demo "$@"',
    }
    for name, line in scripts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"#!/bin/sh\n{line}\n")
        (folder / name).chmod(0o755)
    return folder


def test_the_tutorial_runs_as_printed_up_to_its_live_steps(tmp_path):
    offline, live, _ = (needs.ROOT / "docs/tutorial.md").read_text("utf-8").partition("\n## 6. ")
    assert live
    script, promised = "", []
    for language, block in FENCED.findall(offline):
        if language == "text":
            promised += block.splitlines()
        else:
            script += f"cat > site.yaml <<'END'\n{block}END\n" if language == "yaml" else block

    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=installed_clone(tmp_path / "clone"),
        env=os.environ | {"HOME": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=240,
    )

    assert done.returncode == 0, done.stdout
    assert promised
    assert [line for line in promised if line not in done.stdout] == [], done.stdout
    folder = tmp_path / "first-record"
    assert (folder / "fault.png").read_bytes().startswith(b"\x89PNG")
    assert "trigger overcurrent, feeder.IA" in (folder / "fault.hdr").read_text("utf-8")
