"""The `phasors` source: the transform, and the server that passes its reports on."""

from typing import Any

from recorder import __version__
from recorder.core.block import Block
from recorder.core.errors import RecorderError
from recorder.protocols.c37118.encode import Encoder
from recorder.sources.base import SourceContext
from recorder.sources.computed import ComputedSource, Transform
from recorder.sources.computed.phasors.server import Server
from recorder.sources.computed.phasors.settings import PhasorSettings
from recorder.sources.computed.phasors.transform import Synchrophasors


class PhasorSource(ComputedSource[PhasorSettings]):
    Settings = PhasorSettings
    shares_port = False

    def __init__(self, name: str, settings: PhasorSettings, context: SourceContext) -> None:
        super().__init__(name, settings, context)
        self._rate_hz: float | None = None
        self._server = settings.serve and Server(
            settings.serve, settings.idcode, self.log, context.clock.now_ns
        )

    async def open(self) -> None:
        try:
            if self._server:
                await self._server.open()
        except RecorderError as error:
            raise RecorderError(f"{self.name}: {error}") from None

    async def close(self) -> None:
        if self._server:
            self._server.close()

    def transform(self, first: Block) -> Transform:
        layout, scale = self.settings.layout(self.name, first.stream), self.context.calendar.scale
        made = Synchrophasors(layout, first, scale)
        self._rate_hz = float(layout.configuration.rate_hz)
        if self._server:
            header = f"comtrade-recorder {__version__}: {layout.stream.about}"
            header += ", which is simulated" * layout.stream.simulated
            window_s = layout.window.length_s
            self._server.configure(
                Encoder(layout.configuration, layout.service_class, window_s, header, scale)
            )
        return made

    def poll(self) -> list[Block]:
        made = super().poll()
        if self._server:
            for each in filter(len, made):
                self._server.publish(each)
        return made

    def status(self) -> dict[str, Any]:
        status = super().status() | {"rate": self._rate_hz}
        if self._server:
            status |= {"clients": len(self._server.clients), "dropped": self._server.dropped}
        return status
