"""The files of events. Each has a fault number, and is summarised and named as soon as it ends."""

from recorder.engine.commands import End, Layout
from recorder.storage.files.cff_file import CffFile
from recorder.storage.writer.analyser import FaultAnalyser
from recorder.storage.writer.context import WriterContext
from recorder.storage.writer.fault_numbers import FaultNumbers
from recorder.storage.writer.flush import EVENT_FLUSH_S
from recorder.storage.writer.open_files import OpenFiles, Sealed
from recorder.storage.writer.trouble import AccessCheck


class EventFiles(OpenFiles):
    kind = "event"

    def __init__(self, context: WriterContext) -> None:
        super().__init__(context)
        self.analyser: FaultAnalyser | None = None
        self.numbers = FaultNumbers(context.folder)
        self._access = AccessCheck(self._root, context.alarms)

    @property
    def _flush_s(self) -> float:
        return EVENT_FLUSH_S

    def close(self) -> None:
        if self.analyser:
            self.analyser.close()
        self._report_late_summaries()

    def _take_folder(self) -> None:
        try:
            super()._take_folder()
        finally:
            self.context.catalogue.start()
            self.context.events_recovered.set()
        self._access.look_ahead(self.context.site)

    def _recover(self) -> None:
        self._finish_leftovers()
        self.numbers.load()

    def _number(self, layout: Layout) -> int:
        return self.numbers.of(layout.event_id)

    def _end(self, file: CffFile, end: End) -> None:
        findings = self.analyser(file, end) if self.analyser else None
        self._sealed[file] = Sealed(file.seal(end, findings), end, findings)
        del self._open[file.layout]

    def _rename_sealed(self) -> None:
        super()._rename_sealed()
        self._report_late_summaries()

    def _report_late_summaries(self) -> None:
        late = self.analyser.late if self.analyser else None
        while late and late[0][0].layout not in self._open:
            file, findings = late.popleft()
            name = file.path.relative_to(self._root).as_posix()
            self.context.catalogue.add(
                "summary", {"id": file.layout.event_id, "file": name, "summary": findings.facts}
            )
