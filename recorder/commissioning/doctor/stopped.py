"""Opens the sources of a recorder that is not running, and stores nothing."""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from copy import deepcopy
from pathlib import Path

from recorder.commissioning.doctor.findings import Facts, Finding
from recorder.commissioning.partial import with_sources
from recorder.config.model import Settings
from recorder.config.redaction import without_secrets
from recorder.core.alarms import Alarms
from recorder.core.errors import RecorderError
from recorder.daemon.examination import Probes, gather
from recorder.daemon.pipeline import Pipeline
from recorder.daemon.time_offsets import TimeOffsets
from recorder.timing.clock import Clock

_POLL_S = 0.1
_WHEN_RUNNING = "Start the recorder, and run this again."


@asynccontextmanager
async def listening(
    settings: Settings, probes: Probes, findings: list[Finding], as_recorder: bool
) -> AsyncIterator[Callable[[], Awaitable[Facts]]]:
    """Yield a function that polls the sources for a moment, and returns the facts.

    Each source that is not opened adds a finding. `as_recorder` is False where this process lacks
    the recorder's rights.
    """
    alarms = Alarms()
    clock, offsets = settings.clock.make(alarms), TimeOffsets(alarms)
    await clock.open()
    pipeline = await _open(settings, clock, alarms, findings, as_recorder)

    async def facts() -> Facts:
        for _ in range(3):
            pipeline.step()
            offsets.check(pipeline)
            await asyncio.sleep(_POLL_S)
        return deepcopy(gather(pipeline, settings, alarms, probes))

    try:
        yield facts
    finally:
        await pipeline.close()
        await clock.close()


async def _open(
    settings: Settings, clock: Clock, alarms: Alarms, findings: list[Finding], as_recorder: bool
) -> Pipeline:
    """Open as the daemon does, again and again without the sources that it refuses."""
    unopened = [found for name in settings.sources if (found := _spared(name, settings))]
    while True:
        names = settings.sources.keys() - {each.subject for each in unopened}
        pipeline = Pipeline(part := with_sources(settings, names), None, clock, alarms)
        try:
            await pipeline.open()
        except RecorderError as error:
            unopened += _refused(without_secrets(str(error), settings), pipeline, part, as_recorder)
            await pipeline.close()
        else:
            break
    findings += unopened
    for name in sorted(names - part.sources.keys()):
        message = f"Could not check it without its input, {settings.computed_from()[name]}."
        findings.append(Finding("source", name, "unknown", message, "See to that source first."))
    return pipeline


def _spared(name: str, settings: Settings) -> Finding | None:
    """Return a finding for a source that would use up its input if it were opened."""
    own = settings.sources[name]
    path: Path | None = getattr(own, "path", None)
    if own.type == "folder" and path:
        if os.access(path, os.R_OK | os.X_OK, effective_ids=True):
            return Finding("source", name, "ok", f"{path} can be read. Its files are left alone.")
        message = f"Could not check it, since {path} cannot be read or is not made yet."
        return Finding("source", name, "unknown", message, _WHEN_RUNNING)
    if own.type == "raw" and path and os.path.exists(path) and not path.is_file():  # noqa: PTH110
        message = f"Could not check it: reading {path} would take the samples from the recorder."
        return Finding("source", name, "unknown", message, _WHEN_RUNNING)
    return None


def _refused(why: str, pipeline: Pipeline, settings: Settings, as_recorder: bool) -> list[Finding]:
    """A refusal begins with the name of its source or interface, and ends with its remedy."""
    named = [
        name
        for name, source in pipeline.sources.items()
        if why.startswith(tuple(f"{each}: " for each in (name, *source.interfaces)))
    ]
    check = "capture" if "not permitted to capture" in why else "source"
    cause, _, remedy = why.partition(". ")
    if not as_recorder and "ermi" in why:  # "permitted" or "Permission"
        message = f"Could not check it as this user ({cause})."
        return [
            Finding(check, n, "unknown", message, "Use sudo.") for n in named or settings.sources
        ]
    if not remedy or remedy.startswith("There are"):
        cause, remedy = why, "Connect the device, or correct the source's keys."
    cause = cause.removesuffix(".")
    return [
        Finding(check, name, "problem", f"{cause.removeprefix(f'{name}: ')}.", remedy)
        for name in named or settings.sources
    ]
