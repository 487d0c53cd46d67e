"""Source `type: replay`: a COMTRADE record played as live signals."""

import logging
from functools import cached_property
from typing import Any, Self

from pydantic import model_validator

from recorder import comtrade
from recorder.config.fields import KeyProblem, RelativePath
from recorder.core.block import Block, Stream
from recorder.sources.base import Source, SourceContext
from recorder.sources.playback.player import Playback, PlaybackSettings, Speed

log = logging.getLogger(__name__)


class ReplaySettings(PlaybackSettings):
    file: RelativePath
    speed: Speed = 1.0
    loop: bool = False

    @cached_property
    def record(self) -> comtrade.Record:
        return comtrade.read(self.file)

    @model_validator(mode="after")
    def _readable(self) -> Self:
        try:
            self.record  # noqa: B018
        except comtrade.ComtradeError as error:
            raise KeyProblem("file", str(error)) from None
        return self

    def describe(self, name: str, frequency_hz: float) -> Stream:
        return self.stream(name, self.record, self.file.name, frequency_hz)


class ReplaySource(Source[ReplaySettings]):
    Settings = ReplaySettings

    def __init__(self, name: str, settings: ReplaySettings, context: SourceContext) -> None:
        super().__init__(name, settings, context)
        stream = settings.describe(name, context.frequency_hz)
        self._playback = Playback(settings.record, stream, context, settings.speed, settings.loop)

    async def open(self) -> None:
        for warning in self.settings.record.warnings:
            log.warning("%s: %s", self.name, warning)

    def poll(self) -> list[Block]:
        return self._playback.poll()

    @property
    def exhausted(self) -> bool:
        return self._playback.done

    @property
    def finite(self) -> bool:
        return not self.settings.loop

    @property
    def plays_back(self) -> bool:
        return True

    @property
    def has_backlog(self) -> bool:
        return self._playback.behind

    def status(self) -> dict[str, Any]:
        state = "ended" if self.exhausted else "receiving"
        return {"state": state, "frames": self._playback.played, "lost": 0}
