"""The distance to a fault, from one record or from both ends, with a line that may be typed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from recorder.analysis.lines import Line
from recorder.analysis.report import Summary
from recorder.analysis.stored_lines import stored_lines
from recorder.analysis.summary import summarize
from recorder.analysis.two_ends.locate import Answer
from recorder.analysis.two_ends.records import locate_records
from recorder.web.record.viewer import RecordView

LETTERS = "ABCDEF"


def distances(view: RecordView, typed: Line | None) -> dict[str, Any]:
    """Return each record's own distance, and that from the first record and another as far end."""
    ends = [
        {
            "location": summary.location and summary.location.as_json(),
            "notes": [note for note in summary.notes if "distance" in note],
        }
        for summary in (_on_line(part, typed) for part in view.parts)
    ]
    both = _from_both(view.parts, typed)
    return {"ends": ends, "both": both and both[1].as_json() | {"far_end": both[0]}}


def with_distances(view: RecordView, typed: Line | None) -> Summary:
    """Return the summary for a report, with what `distances` gives."""
    if len(view.parts) == 1:
        return _on_line(view, typed)
    notes = [
        f"from {letter}, by its record alone: {place.text()}"
        for letter, part in zip(LETTERS, view.parts, strict=False)
        if (place := _on_line(part, typed).location)
    ]
    if both := _from_both(view.parts, typed):
        far_end, answer = both
        found = answer.location.text() if answer.location else f"no distance, as {answer.reason}"
        notes = [f"from A, by both A and {LETTERS[far_end]}: {found}", *answer.notes, *notes]
    return replace(view.summary, notes=(*view.summary.notes, *notes))


def _on_line(view: RecordView, typed: Line | None) -> Summary:
    if not (typed and view.summary.verdict == "fault"):
        return view.summary
    return summarize(view.record, currents=view.named[0], voltages=view.named[1], lines=[typed])


def _from_both(views: Sequence[RecordView], typed: Line | None) -> tuple[int, Answer] | None:
    """Return the first record that gives a place as the far end, or else the first one's answer."""
    near, *others = views
    stored = stored_lines(near.record)
    line = typed or next((each for each in near.lines if each not in stored), None)
    answers = [
        (n, locate_records(near.record, far.record, line, (near.named, far.named)))
        for n, far in enumerate(others, 1)
        if (line or stored or stored_lines(far.record)) and far.summary.verdict == "fault"
    ]
    return min(answers, key=lambda each: each[1].location is None, default=None)
