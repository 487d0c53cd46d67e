"""`recorder replay`."""

import logging
import re
from pathlib import Path
from typing import Annotated

import typer

from recorder.core.errors import UsageError

log = logging.getLogger(__name__)

_USUAL_ASDUS = {12800: 8, 15360: 8, 14400: 6}
_LATE_NS = 5_000_000


def replay(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Any COMTRADE record.")],
    interface: Annotated[str, typer.Option(metavar="IF", help="The network interface to send on.")],
    rate: Annotated[
        int | None,
        typer.Option(
            metavar="HZ", min=1000, max=65536, help="Samples a second. [default: 80 a cycle]"
        ),
    ] = None,
    asdus: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=8, help="Samples a frame. [default: as the rate's standard]"
        ),
    ] = None,
    wishes: Annotated[
        list[str] | None,
        typer.Option(
            "--map", metavar="SLOT=CHANNEL", help="Fill a slot, as in IA=3 or VB=Ub. Repeatable."
        ),
    ] = None,
    sv_id: Annotated[str, typer.Option(metavar="TEXT", help="The stream's svID.")] = "REPLAY",
    appid: Annotated[str, typer.Option(metavar="HEX", help="The stream's APPID.")] = "0x4000",
    destination: Annotated[
        str, typer.Option(metavar="MAC", help="Where to.")
    ] = "01:0c:cd:04:00:00",
    vlan: Annotated[
        int | None, typer.Option(metavar="ID", min=0, max=4094, help="Add a VLAN tag.")
    ] = None,
    conf_rev: Annotated[int, typer.Option(metavar="N", min=0, max=2**32 - 1, help="confRev.")] = 1,
    smp_synch: Annotated[
        int, typer.Option(metavar="N", min=0, max=255, help="smpSynch: 0 none, 1 local, 2 global.")
    ] = 1,
    simulation: Annotated[
        bool, typer.Option(help="Without the simulation bit, relays in service act on the stream.")
    ] = True,
    loop: Annotated[bool, typer.Option("--loop", help="Repeat until stopped.")] = False,
) -> None:
    """Publish a record as IEC 61850-9-2 sampled values."""
    from recorder.offline.playout.prepare import prepare
    from recorder.offline.playout.sender import open_interface, send
    from recorder.protocols.sv.encode import Publisher

    if not re.fullmatch(r"(0x)?[0-9a-f]{1,4}", appid, re.IGNORECASE):
        raise UsageError("--appid: give up to four hexadecimal digits, such as 0x4000.")
    if not re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", destination, re.IGNORECASE):
        raise UsageError("--destination: give a MAC address, such as 01:0c:cd:04:00:00.")
    if not re.fullmatch(r"[ -~]{1,80}", sv_id):
        raise UsageError("--sv-id: give 1 to 80 printable ASCII characters.")
    stream = prepare(file, rate, wishes or ())
    publisher = Publisher(
        sv_id,
        int(appid, 16),
        asdus or _USUAL_ASDUS.get(stream.rate_hz, 1),
        conf_rev,
        smp_synch,
        simulation,
        bytes.fromhex(re.sub("[:-]", "", destination)),
        vlan_id=vlan,
    )
    with open_interface(interface) as sender:
        for slot, name in stream.names.items():
            print(f"{slot} <- {name}")
        print(
            f'Sending "{sv_id}" on {interface}: {len(stream.values)} samples at {stream.rate_hz} a '
            f"second, {publisher.asdus} a frame, simulation bit {'set' if simulation else 'CLEAR'}",
            flush=True,
        )
        try:
            latest_ns = send(sender, publisher, stream.rate_hz, stream.values, stream.quality, loop)
        except KeyboardInterrupt:
            return
    if latest_ns > _LATE_NS:
        log.warning(
            "frames left up to %.0f ms late, which a relay may take for loss", latest_ns / 1e6
        )
