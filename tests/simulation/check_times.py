"""No time is further out than its tmq_code allows, as far as the wire could have revealed it."""

import numpy as np

from tests.simulation.truth import NEVER

#: C37.111-2013, 7.4.12. The manual takes "locked" as a microsecond.
_BOUNDS_NS = np.array([1000, *(10**power for power in range(11)), *[NEVER] * 4])
#: A CFG gives its start to the microsecond.
_ROUNDING_NS = 1000


def check_times(outcome):
    for stream in outcome.streams:
        if (unit := outcome.publisher_of(stream)) is None:
            continue
        serials, allowed_ns = stream.serials, _BOUNDS_NS[stream.tmq_code] + _ROUNDING_NS
        judged = np.ones(len(serials), bool)
        if outcome.kind(stream.source) == "goose":
            # Only a change has a time, and it shows from the next row of the file.
            judged[:1], judged[1:] = False, np.diff(serials) != 0
            judged &= ~_doubted(stream)
            allowed_ns += round(stream.period_ns)
        out_ns = stream.times_ns - unit.taken_ns[serials]
        is_true = abs(out_ns) - unit.unseen_ns[serials] <= allowed_ns
        from_stated_ns = abs(stream.times_ns - unit.stated_ns[serials])
        is_as_stated = from_stated_ns + unit.admitted_ns[serials] <= allowed_ns
        if (wrong := np.flatnonzero(judged & ~is_true & ~is_as_stated)).size:
            n = wrong[0]
            yield (
                "time",
                f"sample {stream.rows[n] + 1} of {stream.source} in {stream.file}, taken at "
                f"{unit.taken_ns[serials[n]] / 1e9:.4f} s, is {out_ns[n] / 1e9:+.6f} s out under "
                f"tmq_code {stream.tmq_code:X}; {len(wrong)} are out",
            )


def _doubted(stream):
    """Return the rows on which a note admits a doubt. States only borrow the file's tmq_code."""
    if any("arrival" in text for _, text in stream.notes):
        return np.ones(len(stream.rows), bool)
    late = [row for row, text in stream.notes if "the change shown here" in text]
    return np.isin(stream.rows, late)
