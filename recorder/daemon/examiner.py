"""Has each event's file analysed before it is closed, without ever keeping it waiting for long."""

import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from recorder.analysis import summary as summaries
from recorder.analysis.lines import Line
from recorder.comtrade import Config, Rate, Record
from recorder.comtrade.binary import MISSING
from recorder.config.lines import LineSettings
from recorder.engine.orders import End
from recorder.storage.account import Findings
from recorder.storage.cff_file import CffFile

log = logging.getLogger(__name__)

_DEADLINE_S = 0.1
#: Where nothing is waiting for the message: at shutdown, and in a capture.
_PATIENT_S = 10.0
#: Of a longer record only so much, from its start, is analysed.
_MOST_BYTES = 24 * 2**20
_MOST_WAITING = 3


class Examiner:
    def __init__(self, lines: dict[str, LineSettings], patient: bool) -> None:
        self.lines, self.patient = lines, patient
        self._pool = ThreadPoolExecutor(1, "analysis")
        self._room = threading.Semaphore(_MOST_WAITING)

    def __call__(
        self, file: CffFile, end: End, late: Callable[[Findings], None]
    ) -> Findings | None:
        streams = {stream.source: stream for stream in file.layout.streams}
        if not any(stream.waveform for stream in streams.values()):
            return None
        rows = file.read(0, min(file.data.rows, _MOST_BYTES // file.data.dtype.itemsize + 1))
        if not self._room.acquire(blocking=False):
            log.warning(
                "record %s gets no summary: analysis is not keeping up", end.layout.event_id
            )
            return None
        config = file.config(end)
        job = self._pool.submit(
            self._analyse,
            config,
            rows,
            lambda: [each.line(name, streams) for name, each in self.lines.items()],
        )

        def pass_on(done: Future[Findings | None]) -> None:
            if findings := done.result():
                late(findings)

        try:
            return job.result(_PATIENT_S if self.patient else _DEADLINE_S)
        except TimeoutError:
            job.add_done_callback(pass_on)
            return None

    def _analyse(
        self, config: Config, rows: np.ndarray, lines: Callable[[], Sequence[Line]]
    ) -> Findings | None:
        try:
            rate_hz, raw = config.rates[0].hz, rows["analog"]
            status = np.unpackbits(
                rows["status"], axis=1, count=len(config.status), bitorder="little"
            )
            times_ns = (
                np.arange(len(rows)) * (1e9 / rate_hz)
                if rate_hz
                else rows["stamp"] * (1e3 * config.timemult)
            )
            record = Record(
                replace(config, rates=(Rate(rate_hz, len(rows)),)),
                raw,
                raw == MISSING[config.data_type],
                status.view(bool),
                np.rint(times_ns).astype(np.int64),
            )
            summary = summaries.summarize(record, lines=lines())
            return Findings(summary.as_json(), summary.text())
        except Exception:  # the record matters more than what can be said of it
            log.exception("analysis failed, so this record has no summary")
            return None
        finally:
            self._room.release()

    def close(self) -> None:
        self._pool.shutdown()
