"""Starts the recorder's own sources, with no configuration, for the streams on a network."""

from collections.abc import Container, Iterator

from recorder.core.alarms import Alarms
from recorder.protocols.sv.frame import StreamHeader
from recorder.sources.base import SourceContext
from recorder.sources.bus.network import Network
from recorder.sources.bus.port import BusPort
from recorder.sources.sv.settings import SvSettings
from recorder.sources.sv.source import SvSource
from recorder.timing.clock import Clock
from recorder.timing.zones import Calendar


class ScannedSvSource(SvSource):
    estimates_rate = False  # these commands can ask the user for the rate


def scan_context(network: Network, clock: Clock, frequency_hz: float | None) -> SourceContext:
    return SourceContext(frequency_hz or 0, Calendar(clock.scale), clock, network, Alarms())


def goose_name(reference: str) -> str:
    """Return a name for a control block's source: IED1LD0_gcb1 for IED1LD0/LLN0$GO$gcb1."""
    device, _, control = reference.partition("/")
    return f"{device}_{control.rpartition('$')[2]}"


def new_sv_streams(
    port: BusPort, known: Container[object], rate_hz: int | None = None
) -> Iterator[tuple[tuple[str, int, bool], StreamHeader, SvSettings]]:
    """Yield the key, header and settings of each stream whose key is not yet in `known`."""
    for header in port.sv_seen:
        key = sv_id, appid, simulated = header.sv_id, header.appid, header.simulated
        if key not in known and header.data_bytes:
            settings = SvSettings.model_construct(
                interface=(port.name,), sv_id=sv_id, appid=appid, simulated=simulated, rate=rate_hz
            )
            yield key, header, settings
