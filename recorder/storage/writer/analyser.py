"""Has each event's file analysed before it is closed, without ever keeping it waiting for long."""

import logging
import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from recorder.analysis import summary as summaries
from recorder.analysis.lines import Line
from recorder.analysis.stored_lines import lines_inf
from recorder.comtrade import Record
from recorder.config.sections.lines import LineSettings
from recorder.core.block import Stream
from recorder.engine.commands import End
from recorder.storage.files.cff_file import CffFile
from recorder.storage.files.header import Findings
from recorder.storage.writer.excerpt import excerpt

log = logging.getLogger(__name__)

_DEADLINE_S = 0.1
#: A record of phasors runs for a minute or so, and has many channels to search.
_PHASOR_DEADLINE_S = 0.4
#: Where nothing is waiting for the message: at shutdown, and in a capture.
_LONG_DEADLINE_S = 10.0
_MOST_WAITING = 3
_FAILED = "analysis failed, so this record has no summary"
_PARTIAL = "\nThis is from part of a large record. `recorder analyze` reads all of it."


def _can_swing(stream: Stream) -> bool:
    is_slow = not (stream.events or stream.of_waveform)
    return is_slow and any(channel.unit in ("Hz", "W") for channel in stream.analog)


class FaultAnalyser:
    def __init__(self, lines: dict[str, LineSettings], may_wait: bool) -> None:
        self.lines, self.may_wait = lines, may_wait
        self.late: deque[tuple[CffFile, Findings]] = deque()
        self._pool = ThreadPoolExecutor(1, "analysis")
        self._room = threading.Semaphore(_MOST_WAITING)

    def __call__(self, file: CffFile, end: End) -> Findings | None:
        """Return what analysis finds, if that is quick. Otherwise it comes later, in `late`."""
        streams = {stream.source: stream for stream in file.layout.streams}
        if not any(stream.waveform or _can_swing(stream) for stream in streams.values()):
            return None
        lines = [each.line(name, streams) for name, each in self.lines.items()]
        file.line_data = lines_inf(lines)
        if not self._room.acquire(blocking=False):
            log.warning(
                "record %s gets no summary: analysis is not keeping up", end.layout.event_id
            )
            return None
        try:
            named = (
                name
                for each in self.lines.values()
                for name in each.currents + (each.voltages or ())
            )
            record = excerpt(file, end, {name.partition(".")[0] for name in named})
        except Exception:
            self._room.release()
            log.exception(_FAILED)
            return None
        partial = record.raw.shape != (file.data.rows, *file.data.dtype["analog"].shape)
        job = self._pool.submit(self._analyse, record, lines, end, partial)

        def pass_on(done: Future[Findings | None]) -> None:
            if findings := done.result():
                self.late.append((file, findings))

        has_waveforms = any(stream.waveform for stream in streams.values())
        deadline_s = _DEADLINE_S if has_waveforms else _PHASOR_DEADLINE_S
        try:
            return job.result(_LONG_DEADLINE_S if self.may_wait else deadline_s)
        except TimeoutError:
            job.add_done_callback(pass_on)
            return None

    def _analyse(
        self, record: Record, lines: Sequence[Line], end: End, partial: bool
    ) -> Findings | None:
        try:
            triggered = [cause.channel for cause in end.causes]
            summary = summaries.summarize(record, lines=lines, triggered=triggered)
            return Findings(summary.as_json(), summary.text().rstrip() + _PARTIAL * partial)
        except Exception:  # the record matters more than what can be said of it
            log.exception(_FAILED)
            return None
        finally:
            self._room.release()

    def close(self) -> None:
        """Wait for what is late."""
        self._pool.shutdown()
