"""`recorder discover`."""

import json
import logging
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from recorder.cli import formats
from recorder.cli.terminal import argument, duration_ns, option, progress_bars
from recorder.core.errors import RecorderError, UsageError

if TYPE_CHECKING:
    from recorder.offline.discover.findings import Findings
    from recorder.protocols.scl.model import Substation

log = logging.getLogger(__name__)

_LISTEN = "5s"
_SCL_SUFFIXES = (".scd", ".cid", ".icd", ".iid", ".sed", ".ssd", ".scl", ".xml")
_MOST_WARNINGS = 30


def discover(
    origins: Annotated[
        list[str], argument("INTERFACE|CAPTURE...|SCL", "Where to look for streams.")
    ],
    scl: Annotated[
        Path | None, option("--scl FILE", "Name the channels that are heard from this SCL file.")
    ] = None,
    ied: Annotated[
        list[str] | None, option("--ied NAME", "Of an SCL file, take only this IED. May be a glob.")
    ] = None,
    duration: Annotated[
        str | None, option("--duration TIME", f"How long to listen to an interface: {_LISTEN}.")
    ] = None,
    as_json: Annotated[
        bool, option("--json", "Print the streams and the configuration as JSON.")
    ] = False,
) -> None:
    """Find the streams, and print a working configuration. An interface is only listened to."""
    from recorder.offline.discover import configuration, report

    findings = _look(origins, scl, ied or [], duration)
    if not findings.streams:
        _warn(findings.warnings)
        remedy = (
            "Check the cable and the switch's VLANs, or listen longer with --duration."
            if findings.interface
            else "Give a file with sampled values, GOOSE or synchrophasors."
        )
        raise RecorderError(f"{findings.origin}: no streams were found. {remedy}")
    draft = configuration.draft(findings)
    print(report.table(findings), file=sys.stderr)
    _warn(draft.warnings)
    text = json.dumps(report.as_json(findings, draft), indent=2) + "\n" if as_json else draft.text
    sys.stdout.buffer.write(text.encode())  # UTF-8 whatever the locale, as `run` will read it


def _warn(warnings: list[str]) -> None:
    from recorder.offline.discover.configuration import printable

    if len(warnings) > _MOST_WARNINGS:  # the last are about the whole
        half, left = _MOST_WARNINGS // 2, len(warnings) - _MOST_WARNINGS
        warnings = [*warnings[:half], f"{left} more are listed by --json.", *warnings[-half:]]
    for warning in warnings:
        log.warning("%s", printable(warning))


def _look(
    origins: list[str], scl: Path | None, ieds: list[str], duration: str | None
) -> "Findings":
    from recorder.offline.discover import live, scl_file

    origin, paths = origins[0], list(map(Path, origins))
    kind, path = _kind_of(origin), paths[0]
    if origins[1:] and (kind != "a capture" or not formats.are_one_capture(paths)):
        raise UsageError(f"{origin} is {kind}. Only a capture can be given as several files.")
    for flag, given, kinds in (
        ("--scl", scl, ("an interface", "a capture")),
        ("--ied", ieds, ("an SCL file",)),
        ("--duration", duration, ("an interface",)),
    ):
        if given and kind not in kinds:
            raise UsageError(f"{flag} goes with {' or '.join(kinds)}, not {kind}. Remove it.")
    if kind == "an SCL file":
        return scl_file.from_scl(path, _read(path), ieds)
    labels = (scl, _read(scl)) if scl else None
    if kind == "a capture":
        with _sources_silenced(), progress_bars() as stage:
            return live.from_capture(paths, labels, stage("Reading"))
    listen_ns = duration_ns("--duration", duration or _LISTEN)
    log.info("listening on %s for %s", origin, duration or _LISTEN)
    with _sources_silenced():
        return live.from_interface(origin, listen_ns, labels)


def _kind_of(origin: str) -> str:
    from recorder.protocols.scl.document import looks_like_xml

    path, interfaces = Path(origin), [name for _, name in socket.if_nameindex()]
    if origin in interfaces:
        return "an interface"
    if not path.exists() or path.is_dir():
        listed = ", ".join(interfaces)
        raise UsageError(f"{origin}: no such file or interface. The interfaces are: {listed}.")
    if path.is_file() and not formats.is_capture(path):  # a pipe can be read only once
        with path.open("rb") as file:
            if looks_like_xml(file.read(4096)) or path.suffix.lower() in _SCL_SUFFIXES:
                return "an SCL file"
    return "a capture"


def _read(path: Path) -> "Substation":
    from recorder.config.scl import read_scl
    from recorder.protocols.scl.document import SclError

    try:
        return read_scl(path)
    except SclError as error:
        raise RecorderError(f"{error}.") from None


@contextmanager
def _sources_silenced() -> Iterator[None]:
    """Hide the sources' advice on a configuration that does not exist yet, but not file damage."""
    from recorder.core import alarms
    from recorder.sources import base

    loggers = [alarms.log, base.log, logging.getLogger("recorder.timing")]
    for each in loggers:
        each.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for each in loggers:
            each.setLevel(logging.NOTSET)
