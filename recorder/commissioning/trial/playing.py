"""Runs an input through the daemon's own pipeline, with no storage, output or time daemon."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from recorder.config.model import Settings
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.core.errors import RecorderError
from recorder.daemon.pipeline import Pipeline
from recorder.engine.commands import Triggered
from recorder.engine.triggers.detector import Change, Reading
from recorder.timing.clock import SystemClock
from recorder.timing.scale import installed_time_scale


@dataclass(frozen=True)
class Input:
    """`settings` has only sources that open no socket or device."""

    settings: Settings
    about: str
    capture: list[Path] | None = None
    #: What was matched or assumed, for the user.
    notes: tuple[str, ...] = ()
    #: Says whether the input has a status channel, named as SOURCE.CHANNEL.
    has_status: Callable[[str], bool] = lambda _: True
    modelled: bool = False
    #: The PMUs whose phasors are computed here, under assumed names.
    assumed: frozenset[str] = frozenset()
    #: When the waveforms begin that those phasors are computed from.
    start_ns: int | None = None


@dataclass
class Outcome:
    changes: list[Change] = field(default_factory=list)
    events: list[Triggered] = field(default_factory=list)
    #: By trigger and channel: the last reading, and the lowest and highest of those taken.
    readings: dict[tuple[str, str], Reading] = field(default_factory=dict)
    ranges: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)
    blind: set[tuple[str, str]] = field(default_factory=set)
    alarms: dict[str, str] = field(default_factory=dict)
    #: The time of each stream's first sample.
    first_ns: dict[str, int] = field(default_factory=dict)
    #: The blocks of the source that was asked for.
    blocks: list[Block] = field(default_factory=list)


class _Listener:
    def __init__(self, outcome: Outcome, kept: str | None) -> None:
        self._outcome, self._kept = outcome, kept

    def feed(self, block: Block) -> None:
        self._outcome.first_ns.setdefault(block.stream.source, block.time(0))
        if block.stream.source == self._kept:
            self._outcome.blocks.append(block)

    def end(self, source: str) -> None:
        """Nothing is held back."""


def play(settings: Settings, capture: list[Path] | None, keep: str | None = None) -> Outcome:
    return asyncio.run(_play(settings, capture, keep))


async def _play(settings: Settings, capture: list[Path] | None, keep: str | None) -> Outcome:
    outcome, alarms = Outcome(), Alarms()
    pipeline = Pipeline(settings, capture, SystemClock(installed_time_scale()), alarms)
    pipeline.block_listeners.append(_Listener(outcome, keep))
    pipeline.engine.listeners.append(lambda _, change: outcome.changes.append(change))
    try:
        await pipeline.open()
        while True:
            outcome.events += [each for each in pipeline.step() if isinstance(each, Triggered)]
            _read(pipeline, outcome)
            outcome.alarms |= alarms.by_key()
            if pipeline.exhausted:
                break
            await asyncio.sleep(0)
        pipeline.drain()
        outcome.events += [e for e in pipeline.finish("it ended") if isinstance(e, Triggered)]
        _read(pipeline, outcome)
        outcome.alarms |= alarms.by_key()
    finally:
        await pipeline.close()
    if failed := pipeline.running.failed:
        raise RecorderError(f"{', '.join(sorted(failed))} failed on this input. Please report it.")
    return outcome


def _read(pipeline: Pipeline, outcome: Outcome) -> None:
    for reading in pipeline.engine.readings():
        outcome.readings[key := (reading.trigger, reading.channel)] = reading
        if (value := reading.value) is not None:
            low, high = outcome.ranges.get(key, (value, value))
            outcome.ranges[key] = min(low, value), max(high, value)
    outcome.blind |= {(t, c) for t, channels in pipeline.engine.blind().items() for c in channels}
