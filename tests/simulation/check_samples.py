"""Every sample written is one that its publisher sent, and a file's stream has one publisher."""

import numpy as np

from tests.simulation.truth import NEVER


def check_samples(outcome):
    seen = set()
    for stream in outcome.streams:
        where = f"{stream.source} in {stream.file}"
        if (stream.file, stream.source) in seen:
            yield "twice", f"{where} has every channel twice"
        seen.add((stream.file, stream.source))
        if (unit := outcome.publisher_of(stream)) is None:
            numbers = np.unique(stream.publishers).tolist()
            yield "mixed", f"{where} is not the samples of one publisher; it names {numbers}"
            continue
        if not len(stream.rows):
            continue
        serials, steps = stream.serials, np.diff(stream.serials)
        sampled = outcome.kind(stream.source) != "goose"
        # A pulse between two rows shows in the second, beside the newest state's number.
        is_pulse = np.zeros(len(serials), bool)
        for n, earlier in () if sampled else stream.passed_over(unit):
            is_pulse[n] = (
                stream.values[n] in unit.values[np.append(earlier, serials[max(n - 1, 0)])]
            )
        wrong = {
            "never sent": unit.arrival_ns[serials] == NEVER,
            "altered": (unit.values[serials] != stream.values) & ~is_pulse,
            "out of order": np.append(False, steps < sampled),
            "after an invented gap": np.append(False, (steps == 1) & (np.diff(stream.rows) > 1)),
        }
        for what, found in wrong.items():
            if found.any():
                row, at_s = stream.rows[found][0], unit.taken_ns[serials[found][0]] / 1e9
                yield what, f"sample {row + 1} of {where}, taken at {at_s:.4f} s, is {what}"
