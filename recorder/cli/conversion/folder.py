"""`recorder convert FOLDER FOLDER`: which files are inputs, and what each one's output is named."""

import os
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from recorder.cli import formats
from recorder.cli.batch import BESIDE_CFG, Failure, run_each, visible_files
from recorder.cli.conversion.outputs import Outcome
from recorder.cli.terminal import warn
from recorder.comtrade.errors import counted, listed
from recorder.core.errors import RecorderError, UsageError

#: Inputs that may hold several records, which then get a folder of the input's name.
_SEVERAL = (*formats.ZIPS, ".zic", *formats.PQDIF, *formats.CAPTURES)
_INPUTS = (".cff", ".cfg", ".csv", *_SEVERAL)
_KEPT_FORMS = (".cff", ".cfg", *formats.ZIPS, *formats.PQDIF)

Job = Callable[[Path, Path], Outcome]


def convert_folder(top: Path, out: Path, suffix: str | None, job: Job) -> None:
    """Run `job(input, output)` on each input below `top`. Without `suffix`, forms are kept."""
    if out.exists() and not out.is_dir():
        raise RecorderError(f"{out}: a file is in the way of this folder. Name another")
    inputs, others = _find(top, out)
    if not inputs:
        raise RecorderError(f"{top}: it holds no record, table, capture or PQDIF file")
    natural = partial(_natural_target, top, out, suffix)
    exceptions = _clashes(inputs, natural)
    each = partial(_convert_one, job, natural, exceptions)
    failed = 0
    for source, result in list(run_each(each, inputs, "Converting")):
        outcome = Outcome(failures=[result.reason]) if isinstance(result, Failure) else result
        if outcome.files and source in exceptions:
            outcome.warnings.append("another input has its name, so its output is numbered")
        warn(f"{source}: {line}" for line in outcome.warnings)
        for line in (*(f"skipped: {line}" for line in outcome.skipped), *outcome.failures):
            print(f"{source}: {line}", file=sys.stderr)
        for file in outcome.files:
            print(file)
        failed += bool(outcome.failures)
    if others:
        warn([f"left out, since the extension is not that of an input: {listed(others, 200)}"])
    if failed:
        raise RecorderError(f"{failed} of {counted(len(inputs), 'input')} could not be converted")


def _find(top: Path, out: Path) -> tuple[list[Path], list[str]]:
    """Return the inputs, and the names of the files that are neither one nor part of one."""
    files = visible_files(top)
    if out.resolve() != top.resolve() and out.resolve().is_relative_to(top.resolve()):
        earlier = top / out.resolve().relative_to(top.resolve())
        files = [file for file in files if not file.is_relative_to(earlier)]
    records = {str(f.with_suffix("")).casefold() for f in files if f.suffix.lower() == ".cfg"}
    inputs, others = [], []
    for file in files:
        kind = file.suffix.lower()
        if kind in _INPUTS or file.is_dir() or _is_capture(file):
            inputs.append(file)
        elif kind not in BESIDE_CFG or str(file.with_suffix("")).casefold() not in records:
            others.append(str(file.relative_to(top)))
    return inputs, others


def _is_capture(file: Path) -> bool:
    with suppress(OSError, RecorderError):
        return file.suffix.lower() not in (*BESIDE_CFG, *formats.SINGLE) and formats.is_capture(
            file
        )
    return False


def _natural_target(top: Path, out: Path, suffix: str | None, source: Path) -> Path:
    own = source.suffix if source.suffix.lower() in _KEPT_FORMS else ".cff"
    stem = source.stem
    if source.suffix.lower() not in _INPUTS:  # a capture that is compressed, or one of several
        stem = re.sub(r"(?i)(\.p?cap(ng)?)?\.[a-z][a-z0-9]{1,2}$", "", source.name)
    return (out / source.relative_to(top)).with_name(stem + (suffix or own))


def _clashes(inputs: list[Path], natural: Callable[[Path], Path]) -> dict[Path, Path | None]:
    """Return a numbered output for each input whose own is another's, or None if it is an input.

    Case tells no names apart, since it does not on Windows or a memory card.
    """

    def claims(source: Path, target: Path) -> set[str]:
        holds_one = source.suffix.lower() in formats.SINGLE or target.suffix == source.suffix
        return {
            str(target).casefold(),
            str(target if holds_one else target.with_suffix("")).casefold(),
        }

    originals = {os.path.realpath(source) for source in inputs}
    wanted = {source: natural(source) for source in inputs}
    taken = {str(folder).casefold() for target in wanted.values() for folder in target.parents}
    exceptions: dict[Path, Path | None] = {}
    later = []
    for source, target in wanted.items():
        if os.path.realpath(target) in originals:
            exceptions[source] = None
        elif taken.isdisjoint(claims(source, target)):
            taken |= claims(source, target)
        else:
            later.append(source)
    for source in later:
        target, number = wanted[source], 1
        while claims(source, target) & taken or os.path.realpath(target) in originals:
            number += 1
            target = target.with_stem(f"{wanted[source].stem}-{number}")
        taken |= claims(source, target)
        exceptions[source] = target
    return exceptions


def _convert_one(
    job: Job, natural: Callable[[Path], Path], exceptions: Mapping[Path, Path | None], source: Path
) -> Outcome:
    if (target := exceptions.get(source, natural(source))) is None:
        raise UsageError(f"its output {natural(source)} is an input. Choose another OUT")
    if source.exists() and not source.is_file():  # reading a FIFO would wait for ever
        raise RecorderError("this is not a regular file")
    target.parent.mkdir(parents=True, exist_ok=True)
    return job(source, target)
