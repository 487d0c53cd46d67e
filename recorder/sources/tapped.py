"""What the sources of a process bus share: their taps, their alarms and a log that cannot flood."""

import logging
from collections import Counter
from typing import Annotated, TypeVar

from pydantic import Field

from recorder.config.fields import ExistingFile, OneOrMore, Text, WholeNumber
from recorder.config.sources import SourceSettings
from recorder.sources.base import Source, Surroundings
from recorder.timing import SECOND

#: Of a stream that keeps changing, only so many changes a minute are logged.
_MOST_LOGGED = 10


class TappedSettings(SourceSettings):
    interface: OneOrMore[Text]
    appid: Annotated[WholeNumber, Field(le=0xFFFF)] | None = None
    simulated: bool = False
    conf_rev: Annotated[WholeNumber, Field(lt=2**32)] | None = None
    scl: ExistingFile | None = None

    @property
    def remedy(self) -> str:
        """What to do about a stream that these settings do not fit."""
        if self.scl:
            return f"bring {self.scl.name} up to date"
        return "describe it under `channels`" + ("" if self.conf_rev is None else " and `conf_rev`")


S = TypeVar("S", bound=TappedSettings)


class TappedSource(Source[S]):
    def __init__(self, name: str, settings: S, surroundings: Surroundings) -> None:
        super().__init__(name, settings, surroundings)
        self._network, self._alarms = surroundings.network, surroundings.alarms
        self._taps = list(dict.fromkeys(map(self._network.tap, dict.fromkeys(settings.interface))))
        self._logged: Counter[int] = Counter()

    async def close(self) -> None:
        for tap in self._taps:
            self._network.untap(tap)

    @property
    def exhausted(self) -> bool:
        return self._network.exhausted

    def _log(self, level: int, message: str) -> None:
        minute = self._network.elapsed_ns // (60 * SECOND)
        self._logged = Counter({minute: self._logged[minute] + 1})
        if self._logged[minute] <= _MOST_LOGGED:
            logging.getLogger(type(self).__module__).log(level, "%s: %s", self.name, message)

    def _alarm(self, kind: str, message: str) -> None:
        self._alarms.set(f"{self.name}.{kind}", f"{self.name}: {message}")
