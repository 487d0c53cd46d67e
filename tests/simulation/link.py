"""The way from a publisher to the host, on which frames are lost, repeated, delayed and mixed."""

from dataclasses import dataclass

import numpy as np

from tests.simulation.truth import NEVER, during, ns

_JITTER_NS = 20_000
#: Frames in a burst follow each other this closely.
_BURST_NS = 2_000
#: A receiver must wait this long for a frame that was overtaken. The manual promises 0.2 s.
_OVERTAKEN_NS = ns(0.1)


@dataclass
class Delivery:
    #: For each copy that arrives, which frame it is and when it comes.
    frames: np.ndarray
    times_ns: np.ndarray
    #: For each frame, its first arrival or NEVER, and whether that was in time to find its place.
    first_ns: np.ndarray
    in_order: np.ndarray


def deliver(scenario, source, life, sent_ns, on):
    """Carry the frames that leave at `sent_ns`, where `on` is set."""
    chance = np.random.default_rng([scenario.seed, life.number, *source.name.encode()])
    count, kept = len(sent_ns), on.copy()
    times_ns = sent_ns + ns(source.delay_s) + chance.integers(_JITTER_NS, size=count)
    again_ns = np.zeros(count, np.int64)
    mishaps = [m for m in scenario.mishaps if m.source == source.name and not life.is_twin]
    for mishap in mishaps:
        hit = during(sent_ns, mishap)
        # Each has dice of its own, so that a scenario stays the same when another is taken out.
        dice = np.random.default_rng([scenario.seed, ns(mishap.at_s)]).random(count)
        if mishap.kind == "outage":
            kept &= ~hit
        elif mishap.kind == "loss":
            kept &= ~hit | (dice >= mishap.size)
        elif mishap.kind == "thinning":
            kept &= ~hit | (np.arange(count) % mishap.size == 0)
        elif mishap.kind == "reordering":
            times_ns += (hit * dice * ns(mishap.size)).astype(np.int64)
        elif mishap.kind == "repeats":
            again_ns[hit] = ns(mishap.size)
    frames = np.concatenate([np.flatnonzero(kept), np.flatnonzero(kept & (again_ns > 0))])
    times_ns = np.concatenate([times_ns[kept], (times_ns + again_ns)[kept & (again_ns > 0)]])
    order = times_ns.argsort(kind="stable")
    frames, times_ns = frames[order], times_ns[order]
    for stall in (m for m in mishaps if m.kind == "stall"):
        times_ns[during(times_ns, stall)] = ns(stall.end_s)
    spacing_ns = np.arange(len(frames)) * _BURST_NS
    times_ns = np.maximum.accumulate(times_ns - spacing_ns) + spacing_ns
    first_ns, in_order = np.full(count, NEVER), np.zeros(count, bool)
    newest_ns = np.maximum.accumulate(sent_ns[frames])
    overtaken_at_ns = times_ns[newest_ns.searchsorted(sent_ns[frames])]
    behind_ns = np.maximum(newest_ns - sent_ns[frames], times_ns - overtaken_at_ns)
    first_ns[frames[::-1]] = times_ns[::-1]
    in_order[frames[behind_ns <= _OVERTAKEN_NS]] = True
    return Delivery(frames, times_ns, first_ns, in_order)
