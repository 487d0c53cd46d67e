"""The records of `recorder view FOLDER`, read as `recorder analyze` reads them."""

import os
from pathlib import Path

from recorder.cli.analysis.analyze import channels_from, read_and_summarize
from recorder.cli.analysis.line_options import LineOptions
from recorder.cli.batch import find_records
from recorder.web.folder.index import FolderIndex
from recorder.web.folder.routes import Folder
from recorder.web.record.viewer import RecordView


def open_folder(
    root: Path, currents: str | None, voltages: str | None, lines: LineOptions
) -> Folder:
    """Begin to search a folder, and return at once."""
    os.scandir(root).close()  # raises the reason why it cannot be searched
    named = channels_from(currents), channels_from(voltages)

    def view(path: Path) -> RecordView:
        record, summary = read_and_summarize(path, currents, voltages, lines)
        return RecordView(record, summary, lines.for_record(record, *named), named)

    index = FolderIndex(
        root,
        find=lambda: find_records([root]),
        summarize=lambda path: read_and_summarize(path, currents, voltages, lines)[1],
        trust_stored=lines == LineOptions() and not any(named),
    )
    index.start()
    return Folder(index, view)
