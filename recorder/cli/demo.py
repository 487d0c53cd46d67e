"""`recorder demo`."""

import json
import logging
import os
import shlex
import sys
import time
from pathlib import Path
from typing import Annotated, Any

from recorder.cli.messages import causes_in_words, fault_in_words
from recorder.cli.run import load_settings, run_daemon
from recorder.cli.terminal import option
from recorder.core.errors import UsageError

_HEAD = """\
# Written by `recorder demo`, anew each time. Copy it, change a threshold, and try the copy with
#   recorder run COPY.yaml --pcap demo.pcap
"""
_SITE = """\
station: Demo Yard
device: REC1
company: Example Power
frequency: 50

storage:
  {storage}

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
_REPORT = """\
A simulated fault was recorded.
  Fault:     {fault}
  Trigger:   {causes}
  Record:    {file}
  Settings:  {config}

To read about the fault, to see its waveforms, and to watch a live feeder:
{activate}  recorder analyze {file}
  recorder view {file}
  recorder demo --serve"""
_LIVE_HEAD = """\
# Written by `recorder demo --serve`, anew each time. While that runs, saved changes take effect.
"""
# A folder of its own, so that this limit can delete no record but the simulation's.
_LIVE_STORAGE = "path: live\n  events: {max_count: 100}"
_LIVE_TAIL = """
# This computer's clock is the simulation's true time. A real site needs a time source.
clock:
  accuracy: 1 ms

web:
  listen: 127.0.0.1:{port}
"""


def demo(
    output: Annotated[
        Path, option("--output FOLDER", "Where the record, capture and configuration go.")
    ] = Path("demo-records"),
    serve: Annotated[
        bool, option("--serve", "Keep running, with the web page, until Ctrl+C.")
    ] = False,
    port: Annotated[
        int | None, option("--port PORT", "The page's. Default: 8061.", min=1, max=65535)
    ] = None,
) -> None:
    """Record a fault from a simulated merging unit. Needs no root, hardware or broker."""
    from recorder.daemon import Daemon
    from recorder.offline import simulation

    if port and not serve:
        raise UsageError("--port has no effect without --serve. Add that.")
    logging.getLogger("recorder").setLevel(logging.WARNING)
    output.mkdir(parents=True, exist_ok=True)
    if serve:
        _serve(output / "live.yaml", port)
        return
    config, capture = output / "demo.yaml", output / "demo.pcap"
    config.write_text(_HEAD + _SITE.format(sv_id=simulation.SV_ID, storage="path: ."))
    simulation.write_capture(capture, int(time.time()) - simulation.SECONDS)

    on_terminal = sys.stdout.isatty()

    def show(topic: str, message: dict[str, Any]) -> None:
        if topic == "record" and on_terminal:
            print(_report(message, output / message["file"], config))
        elif topic == "record":
            print(
                "A simulated fault from phase A to earth was recorded. The MQTT message would be:"
            )
            print(json.dumps(message, indent=2))
            print(f"The record: {output.absolute() / message['file']}")
            print(f"Its configuration: {config.absolute()}")

    daemon = Daemon(load_settings(config), capture)
    daemon.notifier.listeners.append(show)
    run_daemon(daemon)


def _report(message: dict[str, Any], file: Path, config: Path) -> str:
    # `tools/demo` runs this from an environment that the user's shell has not activated.
    activate = Path(sys.prefix, "bin", "activate")
    needs_activating = activate.exists() and os.environ.get("VIRTUAL_ENV") != sys.prefix
    return _REPORT.format(
        fault=fault_in_words(message["summary"]) if message["summary"] else "not analysed",
        causes=causes_in_words(message),
        file=shlex.quote(str(file)),
        config=config,
        activate=f"  . {shlex.quote(str(activate))}\n" if needs_activating else "",
    )


def _serve(config: Path, port: int | None) -> None:
    from recorder.config.sections.address import Address
    from recorder.config.sections.web import PORT
    from recorder.core.alarms import Alarms
    from recorder.daemon import Daemon
    from recorder.offline import simulation
    from recorder.outputs.child.listener import listen
    from recorder.web.listener import require_extra

    require_extra()
    address = Address(port=port or PORT)
    # Tried first, since a demo that is running already would take on the file written below.
    listen(address, "the page", "Choose another with --port.").close()
    site = _SITE.format(sv_id=simulation.SV_ID, storage=_LIVE_STORAGE)
    config.write_text(_LIVE_HEAD + site + _LIVE_TAIL.format(port=address.port))
    settings = load_settings(config)
    clock = settings.clock.make(Alarms())
    daemon = Daemon(settings, clock=clock)
    daemon.pipeline.network = simulation.SimulatedBus(clock)
    greeting = [
        f"The page is at http://{address}/ until you press Ctrl+C.",
        "A simulated fault comes in a few seconds, and another every minute.",
        f"Change a threshold while it runs in {config.absolute()}",
    ]

    def show(topic: str, message: dict[str, Any]) -> None:
        while greeting:
            print(greeting.pop(0), flush=True)
        if topic == "record":
            print(f"Recorded {settings.storage.path / message['file']}", flush=True)

    daemon.notifier.listeners.append(show)
    run_daemon(daemon, config=config)
