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
    phases_from,
)
from recorder.cli.terminal import argument, option, warn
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
    from recorder.cli.analysis.options import AnalysisOptions
    from recorder.config.sections.address import Address
    from recorder.outputs.child.listener import listen
    from recorder.web.listener import require_extra

    require_extra()
    from recorder.cli.batch import find_records
    from recorder.web.folder.index import FolderIndex
    from recorder.web.folder.routes import Folder
    from recorder.web.record.opening import MOST_RECORDS
    from recorder.web.record.store import GivenRecords, RecordStore
    from recorder.web.record.viewer import RecordView
    from recorder.web.server import serve_records

    files = list(dict.fromkeys(files))
    if len(files) > MOST_RECORDS:
        raise UsageError(f"up to {MOST_RECORDS} records can be shown together. Give fewer.")
    options = AnalysisOptions(length, z1, z0, radial, phases_from(currents, voltages))
    folders = [file for file in files if file.is_dir()]
    if folders and len(files) > 1:
        raise UsageError(f"{folders[0]}: a folder is shown by itself. Leave the others out.")

    def viewed(file: Path) -> RecordView:
        record, summary = options.read(file)
        return RecordView(record, summary, options.for_record(record), options.named)

    records = {}
    if folders:
        os.scandir(folders[0]).close()  # raises the reason why it cannot be searched
        index = FolderIndex(
            folders[0],
            find=lambda: find_records(folders),
            summarize=lambda path: options.read(path)[1],
            trust_stored=options == AnalysisOptions(),
        )
        index.start()
        store: RecordStore = Folder(index, viewed)
    else:
        distinct = len({file.name for file in files}) == len(files)
        for number, file in enumerate(files, 1):
            shown = viewed(file)
            warn(shown.record.warnings)
            records[file.name if distinct else f"{number} {file.name}"] = file, shown
        store = GivenRecords(records)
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
