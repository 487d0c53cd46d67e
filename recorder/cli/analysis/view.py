"""`recorder view`."""

import os
import sys
import threading
from pathlib import Path
from typing import Annotated
from urllib.parse import urlencode

import typer

from recorder.cli.analysis.analyze import (
    Z0,
    Z1,
    Currents,
    Length,
    Radial,
    Voltages,
    channels_from,
    summarized,
)
from recorder.cli.terminal import argument, option
from recorder.core.errors import UsageError


def view(
    files: Annotated[
        list[Path],
        argument(
            "FILE_OR_FOLDER...",
            "A record, a folder to list, or several records of one event. The first is end A.",
        ),
    ],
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
    """Show COMTRADE records in the web browser, on one time axis. Needs no running recorder."""
    from recorder.cli.analysis.line_options import LineOptions
    from recorder.config.sections.address import Address
    from recorder.outputs.child.listener import listen
    from recorder.web.listener import require_extra

    require_extra()
    from recorder.cli.analysis.view_folder import open_folder
    from recorder.web.record.opening import MOST_RECORDS
    from recorder.web.record.store import GivenRecords
    from recorder.web.record.viewer import RecordView
    from recorder.web.server import serve_records

    files = list(dict.fromkeys(files))
    if len(files) > MOST_RECORDS:
        raise UsageError(f"up to {MOST_RECORDS} records can be shown together. Give fewer.")
    options, named = (
        LineOptions(length, z1, z0, radial),
        (channels_from(currents), channels_from(voltages)),
    )
    folders = [file for file in files if file.is_dir()]
    if folders and len(files) > 1:
        raise UsageError(f"{folders[0]}: a folder is shown by itself. Leave the others out.")
    distinct = len({file.name for file in files}) == len(files)
    records = {}
    for number, file in enumerate([] if folders else files, 1):
        record, summary = summarized(file, currents, voltages, options)
        viewed = RecordView(record, summary, options.for_record(record, *named), named)
        records[file.name if distinct else f"{number} {file.name}"] = file, viewed
    store = (
        open_folder(folders[0], currents, voltages, options) if folders else GivenRecords(records)
    )
    with listen(Address(port=port or 0), "the page", "Choose another with --port.") as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        if len(records) > 1:
            url += f"#/record?{urlencode({'file': list(records)}, doseq=True, errors='replace')}"

        def announce() -> None:
            print(
                f"The {'folder' if folders else 'record'} is at {url} until you press Ctrl+C.",
                flush=True,
            )
            if browser:
                _open(url)

        serve_records(listener, store, announce)


def _open(url: str) -> None:
    import webbrowser

    # With no screen it would start a text browser, which cannot show the page.
    if sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & os.environ.keys():
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
