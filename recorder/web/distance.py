"""The distance to a fault, from one record or from both ends, with a line that may be typed."""

from collections.abc import Sequence
from typing import Any

from recorder.analysis.lines import Line
from recorder.analysis.location.records import locate_records
from recorder.analysis.stored_lines import stored_lines
from recorder.analysis.summary import summarize
from recorder.web.viewer import RecordView


def distances(views: Sequence[RecordView], typed: Line | None) -> dict[str, Any]:
    """Return each record's own distance, and that from the first record and another as far end."""
    return {"ends": [_from_one(view, typed) for view in views], "both": _from_both(views, typed)}


def _from_one(view: RecordView, typed: Line | None) -> dict[str, Any]:
    summary = view.summary
    if typed and summary.verdict == "fault":
        currents, voltages = view.named
        summary = summarize(view.record, currents=currents, voltages=voltages, lines=[typed])
    notes = [note for note in summary.notes if "distance" in note]
    return {"location": summary.location and summary.location.as_json(), "notes": notes}


def _from_both(views: Sequence[RecordView], typed: Line | None) -> dict[str, Any] | None:
    near, *others = views
    stored = stored_lines(near.record)
    line = typed or next((each for each in near.lines if each not in stored), None)
    answers = [
        locate_records(near.record, far.record, line, (near.named, far.named)).as_json()
        | {"far_end": n}
        for n, far in enumerate(others, 1)
        if (line or stored or stored_lines(far.record)) and far.summary.verdict == "fault"
    ]
    return next((each for each in answers if each["location"]), answers[0] if answers else None)
