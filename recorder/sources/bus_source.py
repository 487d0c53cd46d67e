"""What the SV and GOOSE sources share: some settings, their ports, and the search for a stream."""

from typing import Annotated, TypeVar

from pydantic import Field

from recorder.config.fields import ExistingFile, OneOrMore, Text, WholeNumber
from recorder.config.sources import SourceSettings
from recorder.sources.base import Source, SourceContext

_MOST_LISTED = 20


class BusSettings(SourceSettings):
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


S = TypeVar("S", bound=BusSettings)


class BusSource(Source[S]):
    pause_s = 0.2  # the kernel stamps each frame, and its ring holds seconds of them

    def __init__(
        self, name: str, settings: S, context: SourceContext, wanted: tuple[int, str]
    ) -> None:
        """`wanted` is the stream's EtherType, and its svID or gocbRef."""
        super().__init__(name, settings, context)
        self._network, self._wanted = context.network, wanted
        interfaces = dict.fromkeys(settings.interface)
        self._ports = list(dict.fromkeys(map(self._network.port, interfaces)))
        #: When the source began, or last reported that its stream is not found.
        self._searched_ns = self._network.elapsed_ns
        for port in self._ports:
            port.wanted[wanted] += 1

    @property
    def interfaces(self) -> list[str]:
        return [port.name for port in self._ports]

    async def close(self) -> None:
        while self._ports:  # so a second call takes nothing from another source of the stream
            port = self._ports.pop()
            port.wanted[self._wanted] -= 1
            port.users -= 1

    @property
    def exhausted(self) -> bool:
        return self._network.exhausted

    def _report_not_found(self, subject: str, others: set[str], if_no_others: str) -> None:
        """Raise the alarm for a stream that has never come, and list the streams that have."""
        self._searched_ns = self._network.elapsed_ns
        where = " or ".join(port.name for port in self._ports)
        listed = f"Heard there: {', '.join(sorted(others)[:_MOST_LISTED])}."
        self.set_alarm("silent", f"{subject} on {where}. {listed if others else if_no_others}")
