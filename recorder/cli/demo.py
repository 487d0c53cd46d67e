"""`recorder demo`."""

import json
import logging
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from recorder.cli.run import load_settings, run_daemon

_CONFIG = """\
# Written by `recorder demo`, anew each time. Copy it, change a threshold, and try the copy with
#   recorder run COPY.yaml --pcap demo.pcap
station: Demo Yard
device: REC1
company: Example Power
frequency: 50

storage:
  path: .

sources:
  feeder:
    type: sv
    interface: eth1
    sv_id: {sv_id}
    simulated: true

triggers:
  overcurrent:
    channels: feeder.I[ABC]
    above: 1200 A
    for: 5 ms
  undervoltage:
    channels: feeder.V[ABC]
    below: 50 kV
"""


def demo(
    output: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Where the record, capture and configuration go.")
    ] = Path("demo-records"),
) -> None:
    """Record a fault from a simulated merging unit. Needs no root, hardware or broker."""
    from recorder import simulation
    from recorder.daemon import Daemon

    output.mkdir(parents=True, exist_ok=True)
    config, capture = output / "demo.yaml", output / "demo.pcap"
    config.write_text(_CONFIG.format(sv_id=simulation.SV_ID))
    simulation.write_capture(capture, int(time.time()) - simulation.SECONDS)

    def show(topic: str, message: dict[str, Any]) -> None:
        if topic == "record":
            print(
                "A simulated fault from phase A to earth was recorded. The MQTT message would be:"
            )
            print(json.dumps(message, indent=2))
            print(f"The record: {output.absolute() / message['file']}")
            print(f"Its configuration: {config.absolute()}")

    logging.getLogger("recorder").setLevel(logging.WARNING)
    daemon = Daemon(load_settings(config), capture)
    daemon.notifier.listeners.append(show)
    run_daemon(daemon)
