"""`recorder validate`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from recorder.cli.terminal import AsJson, argument
from recorder.comtrade.errors import counted
from recorder.core.errors import RecorderError

if TYPE_CHECKING:
    from recorder.comtrade import Finding

_JSON_KEYS = ("severity", "rule", "clause", "section", "line", "message")


def validate(
    files: Annotated[
        list[Path], argument("FILE_OR_FOLDER...", "Records, or folders to search for them.")
    ],
    as_json: AsJson = False,
) -> None:
    """Check COMTRADE records against the standard. Ends with status 1 if any has an error."""
    from recorder import comtrade
    from recorder.cli.batch import Failure, find_records, run_each

    records = []
    for given in files:
        inside = find_records([given]) if given.is_dir() else [given]
        records += inside
        if not inside:
            raise RecorderError(f"{given}: it holds no .cff, .cfg or zipped record.")
    results = [
        (file, [_unreadable(file, each.reason)] if isinstance(each, Failure) else each)
        for file, each in run_each(comtrade.validate, records, "Validating")
    ]
    failed = sum(any(f.severity == "error" for f in findings) for _, findings in results)
    if as_json:
        listing = [
            {"file": str(file), "findings": [{k: getattr(f, k) for k in _JSON_KEYS} for f in found]}
            for file, found in results
        ]
        print(json.dumps(listing, indent=2))
    else:
        for file, found in results:
            print(_text(file, found))
        if any(given.is_dir() for given in files):
            total = counted(len(results), "record")
            print(f"{total}: {len(results) - failed} conforming, {failed} not")
    if failed:
        raise typer.Exit(1)


def _unreadable(file: Path, reason: str) -> "Finding":
    from recorder.comtrade.conformity.rules import Report

    report = Report("CFF" if file.suffix.lower() == ".cff" else "CFG", file)
    report.add("file-unreadable", None, reason)
    return report.findings()[0]


def _text(file: Path, findings: "list[Finding]") -> str:
    lines = [
        f"{f.file}{f':{f.line}' if f.line else ''}: {f.severity}: {f.message} "
        f"[{f.rule}, {f.clause}]"
        for f in findings
    ]
    errors = sum(finding.severity == "error" for finding in findings)
    kinds = {"error": errors, "warning": len(findings) - errors}
    counts = [counted(count, word) for word, count in kinds.items() if count]
    verdict = ", ".join(["does not conform" if errors else "conforms", *counts])
    return "\n".join([*lines, f"{file}: {verdict}"])
