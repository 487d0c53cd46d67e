"""Failures that are understood and not yet mended. They are counted apart, and never as sound.

Each has a line in docs/testing.md. None covers a missed fault, an altered or foreign sample, or a
time beyond its code.
"""

import re

_MISPLACED = {"window", "after an invented gap", "out of order"}
_DISORDER = ("outage", "loss", "thinning", "repeats", "reordering", "stall")
#: Arrival shows a step only if it is larger than the jitter, or for a PMU than the time of a poll.
_SMALL_S = {"sv": 0.005, "pmu": 0.2}
#: It takes this long to learn how late a stream's frames usually are.
_LEARNING_S = 1


def known_limit(scenario, problems):
    """Return the limit that accounts for all of a run's problems, if one does."""
    found = set()
    for name, text in problems:
        source = re.findall(r"of ([a-z]+\d)", text)[-1] if name in _MISPLACED else None
        named = [s for s in scenario.sources if s.name == source and s.kind in _SMALL_S]
        limits = (_limit(scenario, s, *step) for s in named for step in _steps(scenario, s))
        found.add(next(filter(None, limits), None))
    return None if None in found else min(found)


def _steps(scenario, source):
    """Yield the time and size of each step of a publisher's clock. None is a size unknown."""
    for mishap in scenario.having("step", "unlocked", "restart", source=source.name):
        if mishap.kind == "restart":
            yield mishap.end_s, None
            yield mishap.end_s + mishap.size, None
        else:
            yield mishap.at_s, mishap.size
            if mishap.kind == "unlocked":
                yield mishap.end_s, -mishap.size


def _limit(scenario, source, at_s, size_s):
    def is_near(mishaps, after_s):
        margin_s = source.delay_s + 0.25
        return any(m.at_s - margin_s <= at_s <= m.end_s + after_s for m in mishaps)

    unread = scenario.having("busy") if source.kind == "pmu" else []
    if is_near(scenario.having(*_DISORDER, source=source.name) + unread, 0.5):
        return "a clock steps while its frames are lost, late or out of order"
    starts = scenario.having("reload source", "replacement", source=source.name)
    if at_s < _LEARNING_S or is_near(starts + scenario.having("recorder restart"), _LEARNING_S):
        return "a clock steps in the first second of its stream"
    if size_s and abs(size_s) < _SMALL_S[source.kind]:
        return "a clock steps by too little for arrival to show it"
    return None
