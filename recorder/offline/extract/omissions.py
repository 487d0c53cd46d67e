"""Says what of a capture is in none of its records, and refuses one that gives no record."""

import logging

from recorder.core.errors import RecorderError, UsageError
from recorder.offline.extract.goose import History
from recorder.offline.extract.streams import CaptureStreams
from recorder.offline.extract.survey import Survey
from recorder.protocols.net.tunnels import MOST_TUNNELS
from recorder.sources.sv.source import SvSource

log = logging.getLogger(__name__)


def check_streams(reading: CaptureStreams, survey: Survey) -> None:
    name, port = reading.network.file.name, reading.network.port("")
    placed = {stretch.key[0] for stretch in survey.stretches}
    heard = placed | {key[0] for key in survey.histories}
    absent = [source for source in reading.sources.values() if source.name not in heard]
    if unplaced := [source.name for source in absent if isinstance(source, SvSource)]:
        message = (
            f"{name}: too little of {', '.join(unplaced[:5])} to show the sample rate. "
            "Give it with --sv-rate, such as --sv-rate 4000."
        )
        if not placed:
            raise UsageError(message)
        log.warning("%s Left out.", message)
    if not heard and absent:
        alarms = reading.context.alarms.messages() or [f"{absent[0].name} has no usable sample."]
        raise RecorderError(f"{name}: {alarms[-1]}")
    counts = port.status()
    malformed = f"{counts['malformed']} malformed{f': {port.fault}' if port.fault else ''}"
    if not heard:
        raise RecorderError(
            f"{name}: no stream to convert among its {counts['frames']} packets ({malformed}). "
            "Capture sampled values, GOOSE or a PMU, in whole frames and within at most "
            f"{MOST_TUNNELS} tunnels."
        )
    if counts["malformed"]:
        log.warning("%s: frames of sampled values or GOOSE are left out (%s)", name, malformed)
    if counts["foreign"]:
        what = "packets that hold no sampled values, GOOSE or PMU frames are left out"
        log.info("%s: %d %s", name, counts["foreign"], what)


def check_goose(history: History, spans_ns: list[tuple[int, int]]) -> None:
    """Warn if the records that hold a history, which have these spans, lack any of its changes."""
    outside = history.changes_outside(spans_ns)
    if outside or not spans_ns:
        log.warning(
            "%s: %s left out, since no waveform or PMU was captured at that time. "
            "`recorder run --pcap` with a goose source records GOOSE on its own.",
            history.stream.source,
            f"{outside} changes of this GOOSE are" if spans_ns else "this GOOSE is",
        )
