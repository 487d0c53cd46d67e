"""`recorder validate`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from recorder.cli.terminal import AsJson, argument, progress_bars
from recorder.comtrade.errors import counted

if TYPE_CHECKING:
    from recorder.comtrade import Finding

_JSON_KEYS = ("severity", "rule", "clause", "section", "line", "message")


def validate(
    files: Annotated[list[Path], argument("FILE...", "A .cff or .cfg for each record.")],
    as_json: AsJson = False,
) -> None:
    """Check COMTRADE records against the standard. Ends with status 1 if any has an error."""
    from recorder import comtrade

    results = []
    with progress_bars() as stage:
        progress = stage("Validating")
        for done, file in enumerate(files, 1):
            results.append((file, comtrade.validate(file)))
            progress(done / len(files))
    if as_json:
        listing = [
            {"file": str(file), "findings": [{k: getattr(f, k) for k in _JSON_KEYS} for f in found]}
            for file, found in results
        ]
        print(json.dumps(listing, indent=2))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        for file, found in results:
            print(_text(file, found).encode(encoding, "replace").decode(encoding))
    if any(finding.severity == "error" for _, found in results for finding in found):
        raise typer.Exit(1)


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
