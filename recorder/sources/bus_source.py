"""What the sources of a process bus share: some settings, and their taps."""

from typing import Annotated, TypeVar

from pydantic import Field

from recorder.config.fields import ExistingFile, OneOrMore, Text, WholeNumber
from recorder.config.sources import SourceSettings
from recorder.protocols.goose import message as goose
from recorder.protocols.sv import frame as sv
from recorder.sources.base import Source, SourceContext
from recorder.sources.source_log import SourceLog

#: For each type of source, the EtherType of its frames and the key that names its stream.
_STREAMS = {"sv": (sv.ETHERTYPE, "sv_id"), "goose": (goose.ETHERTYPE, "gocb_ref")}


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

    def __init__(self, name: str, settings: S, context: SourceContext) -> None:
        super().__init__(name, settings, context)
        self._network, self._log = context.network, SourceLog(name, context)
        self._ports = list(
            dict.fromkeys(map(self._network.port, dict.fromkeys(settings.interface)))
        )
        ethertype, key = _STREAMS[settings.type]
        self._wanted: tuple[int, str] = (ethertype, getattr(settings, key))
        self._held = list(self._ports)
        for port in self._held:
            port.wanted[self._wanted] += 1

    async def close(self) -> None:
        while self._held:  # so a second call takes nothing from another source of the stream
            port = self._held.pop()
            port.wanted[self._wanted] -= 1
            self._network.release(port)

    @property
    def exhausted(self) -> bool:
        return self._network.exhausted
