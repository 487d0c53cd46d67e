"""`recorder view`."""

import os
import sys
import threading
from typing import Annotated

import typer

from recorder.cli.analyze import Z0, Z1, Currents, File, Length, Radial, Voltages, summarized
from recorder.cli.terminal import option


def view(
    file: File,
    port: Annotated[
        int | None, option("--port PORT", "Default: any free port.", min=1, max=65535)
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page in the web browser.")] = True,
    currents: Currents = None,
    voltages: Voltages = None,
    length: Length = None,
    z1: Z1 = None,
    z0: Z0 = None,
    radial: Radial = False,
) -> None:
    """Show a COMTRADE record in the web browser, until Ctrl+C. Needs no running recorder."""
    from recorder.cli.line_options import LineOptions
    from recorder.config.web import Address
    from recorder.web.listener import listen, require_extra

    require_extra()
    from recorder.web.server import serve_records
    from recorder.web.store import GivenRecords
    from recorder.web.viewer import RecordView

    record, summary = summarized(file, currents, voltages, LineOptions(length, z1, z0, radial))
    viewed = RecordView(record, summary)
    with listen(Address(port=port or 0), "Choose another with --port.") as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/"

        def announce() -> None:
            print(f"The record is at {url} until you press Ctrl+C.", flush=True)
            if browser:
                _open(url)

        serve_records(listener, GivenRecords({file.name: (file, viewed)}), announce)


def _open(url: str) -> None:
    import webbrowser

    # With no screen it would start a text browser, which cannot show the page.
    if sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & os.environ.keys():
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
