"""`recorder doctor`."""

import json
import logging
import os
import re
import sys
import threading
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from recorder import __version__
from recorder.cli.printing import printable
from recorder.cli.run import ConfigPath, load_settings
from recorder.cli.secrets import load_with_secrets
from recorder.cli.terminal import AsJson, duration_ns, option
from recorder.core.errors import RecorderError, UsageError

if TYPE_CHECKING:
    from recorder.commissioning.doctor.findings import Finding
    from recorder.commissioning.doctor.visit import Visit

_NEAR_A_SECRET = re.compile(r"(?i)pass|token|secret|key\b|url|mqtt|upload|://|@")
#: These name a secret's variable or file, and cannot quote it.
_UNSEEN_SECRET = re.compile(r": (the environment variable \w+ is not set|cannot read /.*)\.$")
_WORDS = {"ok": "ok", "warning": "WARNING", "problem": "PROBLEM", "unknown": "UNKNOWN"}


def doctor(
    config: ConfigPath,
    duration: Annotated[str, option("--duration TIME", "How long to count frames.")] = "3s",
    timeout: Annotated[str, option("--timeout TIME", "Give up this long after that.")] = "60s",
    as_json: AsJson = False,
) -> None:
    """Check a site: its sources, clock, disk, broker and upload. The output holds no secret."""
    from recorder.commissioning.doctor.findings import Finding
    from recorder.commissioning.doctor.visit import Visit

    watch_s = duration_ns("--duration", duration) / 1e9
    limit_s = min(watch_s + duration_ns("--timeout", timeout) / 1e9, threading.TIMEOUT_MAX)
    visit, mistakes = Visit(config, watch_s), list[UsageError]()
    logging.disable()  # a library may log anything
    warnings.simplefilter("ignore")
    thread = threading.Thread(target=_examine, args=(visit, config, mistakes), daemon=True)
    thread.start()
    thread.join(limit_s)
    if mistakes:
        raise mistakes[0]
    findings = list(visit.findings)
    if thread.is_alive():
        message = f"Could not check the rest: something has not answered in {limit_s:g} s."
        remedy = "Look for a disk, share or device that hangs, or raise --timeout."
        findings.append(Finding("doctor", "", "unknown", message, remedy))
    passed = all(each.result in ("ok", "warning") for each in findings)
    _print(findings, visit.running, passed, as_json)
    sys.stdout.flush()
    os._exit(0 if passed else 1)  # an ordinary exit would wait for a name look-up that hangs


def _examine(visit: "Visit", config: Path, mistakes: list[UsageError]) -> None:
    from recorder.commissioning.doctor.findings import Finding
    from recorder.config.place import load_place
    from recorder.config.redaction import without_secrets

    try:
        visit.run(load_place(config).storage, lambda: load_with_secrets(config, load_settings))
    except Exception as error:
        if isinstance(error, RecorderError) and not visit.findings:
            mistakes.append(UsageError(without_quotations(str(error), config)))
            return
        text = without_secrets(str(error), visit.settings) if visit.settings else ""
        message = f"Could not check the rest ({type(error).__name__}: {text or 'no details'})."
        visit.findings.append(Finding("doctor", "", "unknown", message, "Use sudo, or report it."))


def without_quotations(problems: str, config: Path) -> str:
    """Withhold what is said of a mistake in or near a secret, since that may quote it."""
    lines = []
    with suppress(OSError):
        lines = config.read_bytes().replace(b"\0", b"").decode(errors="replace").splitlines()
    shown = []
    for problem in problems.splitlines():
        if match := re.match(rf"{re.escape(str(config))}:(\d+): ", problem):
            near = lines[max(int(match[1]) - 2, 0) : int(match[1])]
            risky = _NEAR_A_SECRET.search(" ".join([problem[match.end() :], *near]))
            if risky and not _UNSEEN_SECRET.search(problem):
                problem = (
                    f"{match[0]}there is a mistake here, which is not quoted in case it is in a "
                    "secret. `recorder check` shows it."
                )
        shown.append(problem)
    return "\n".join(shown)


def _print(findings: list["Finding"], running: bool | None, passed: bool, as_json: bool) -> None:
    import platform
    from collections import Counter
    from dataclasses import asdict

    system = f"Python {platform.python_version()}, Linux {platform.release()} {platform.machine()}"
    if as_json:
        head = {"version": __version__, "system": system, "running": running, "ok": passed}
        print(json.dumps(head | {"findings": list(map(asdict, findings))}, indent=2))
        return
    print(f"recorder {__version__}, {system}")
    for each in findings:
        about = f"{each.check} {each.subject}".strip()
        print(printable(f"{_WORDS[each.result]:8} {about}: {each.message}"))
        if each.remedy:
            print(printable(f"{'':8} Remedy: {each.remedy}"))
    count = Counter(each.result for each in findings)
    print(
        f"Problems: {count['problem']}. Could not check: {count['unknown']}. "
        f"Warnings: {count['warning']}."
    )
