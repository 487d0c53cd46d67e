"""What the two writers share."""

import threading
from dataclasses import dataclass, field

from recorder.core.alarms import Alarms
from recorder.storage.catalogue.worker import CatalogueWorker
from recorder.storage.files.folder import Folder
from recorder.storage.files.names import Site


@dataclass
class WriterContext:
    site: Site
    folder: Folder
    catalogue: CatalogueWorker
    alarms: Alarms
    #: For each kind of file, how many rounds in a row have failed.
    failures: dict[str, int] = field(default_factory=lambda: {"event": 0, "archive": 0})
    #: The kinds of file whose last round found the disk full.
    wanting_room: set[str] = field(default_factory=set)
    #: How often the disk has reported a failed write. The kernel tells only one of the writers.
    io_errors: int = 0
    #: Set once the events that an earlier run left have had their turn.
    events_recovered: threading.Event = field(default_factory=threading.Event)
