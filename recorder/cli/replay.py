"""`recorder replay`."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from recorder.cli import formats
from recorder.cli.terminal import argument, option
from recorder.core.errors import UsageError

log = logging.getLogger(__name__)

_USUAL_ASDUS = {12800: 8, 15360: 8, 14400: 6}
_LATE_NS = 5_000_000


def replay(
    files: Annotated[list[Path], argument("FILE...", "Any COMTRADE record, or a capture.")],
    interface: Annotated[str, option("--interface IF", "The network interface to send on.")],
    rate: Annotated[
        int | None,
        option("--rate HZ", "Samples a second. [default: 80 a cycle]", min=1000, max=65536),
    ] = None,
    asdus: Annotated[
        int | None,
        option("--asdus N", "Samples a frame. [default: as the rate's standard]", min=1, max=8),
    ] = None,
    wishes: Annotated[
        list[str] | None,
        option("--map SLOT=CHANNEL", "Fill a slot, as in IA=3 or VB=Ub. Repeatable."),
    ] = None,
    sv_id: Annotated[str, option("--sv-id TEXT", "The stream's svID.")] = "REPLAY",
    appid: Annotated[str, option("--appid HEX", "The stream's APPID.")] = "0x4000",
    destination: Annotated[str, option("--destination MAC", "Where to.")] = "01:0c:cd:04:00:00",
    vlan: Annotated[int | None, option("--vlan ID", "Add a VLAN tag.", min=0, max=4094)] = None,
    conf_rev: Annotated[int, option("--conf-rev N", "confRev.", min=0, max=2**32 - 1)] = 1,
    smp_synch: Annotated[
        int, option("--smp-synch N", "smpSynch: 0 none, 1 local, 2 global.", min=0, max=255)
    ] = 1,
    simulation: Annotated[
        bool, typer.Option(help="Without the simulation bit, relays in service act on the stream.")
    ] = True,
    loop: Annotated[bool, option("--loop", "Repeat until stopped.")] = False,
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
    with record_of(files) as file:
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


@contextmanager
def record_of(files: list[Path]) -> Iterator[Path]:
    """Yield the record itself, or the one that a capture gives."""
    if not formats.are_one_capture(files):
        yield files[0]
        return
    from recorder.offline.extract import extract

    with TemporaryDirectory(prefix="recorder-") as scratch:
        records = extract(files, Path(scratch))
        if len(records) > 1:
            raise UsageError(
                f"{files[0]}: the capture gives {len(records)} records. "
                "Make them with `recorder convert`, and give one."
            )
        yield records[0]
