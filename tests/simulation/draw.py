"""Draws a scenario from a seed."""

from random import Random

from tests.simulation.scenario import Fault, Limits, Mishap, Scenario, Source

_LINK = ("outage", "loss", "thinning", "repeats", "reordering", "stall")
_UNIT = ("restart", "twin", "replacement", "step", "unlocked")
_ADC = ("outage", "stall", "restart")
_RECORDER = ("host corrected", "host set", "busy", "recorder restart", "reload other")
_RELOADS = ("reload source", "reload trigger")
_STEPS_S = (0.06, 0.175, 0.3, 0.7, 1, 2, 37, 3600)

#: For each kind of mishap, the lengths and the sizes to choose from.
_CHOICES = {
    "outage": ((0.01, 0.05, 0.15, 0.3, 0.6, 0.98, 1, 1.4, 2.5), (0,)),
    "loss": ((0.5, 2, 8), (0.01, 0.1, 0.3, 0.6)),
    "thinning": ((0.5, 2, 8), (2, 3, 5)),
    "repeats": ((0.2, 2, 8), (0.0001, 0.005, 0.05, 0.15)),
    "reordering": ((0.2, 2, 8), (0.003, 0.02, 0.08)),
    "stall": ((0.1, 0.3, 0.6, 1), (0,)),
    "restart": ((0.05, 0.3, 1, 2.5), (0, 0.5, 2)),
    "twin": ((0.5, 3, 20), (0,)),
    "replacement": ((0.05, 0.5, 2.5), (0,)),
    "step": ((0,), (*_STEPS_S, *(-s for s in _STEPS_S))),
    "unlocked": ((0.5, 2, 5), (0.0005, -0.0005, 0.004, 0.175, -0.175, -0.4)),
    "host corrected": ((0,), (0.002, -0.002, *_STEPS_S, *(-s for s in _STEPS_S))),
    "host set": ((0,), (*_STEPS_S, *(-s for s in _STEPS_S))),
    "busy": ((0.4, 1, 2.5), (0,)),
    "recorder restart": ((0.1, 1), (0,)),
}


def draw(seed):
    chance = Random(seed)
    kinds = chance.choices(("sv", "sv", "pmu", "goose", "adc"), k=chance.choice((1, 1, 1, 2, 2, 3)))
    sources = tuple(_source(chance, f"{kind}{n}", kind) for n, kind in enumerate(kinds, 1))
    faults = _faults(chance, sources)
    count = chance.choice((0, 1, 1, 2, 2, 3, 4, 5))
    mishaps = tuple(_mishap(chance, sources, faults) for _ in range(count))
    limits = _limits(chance)
    length_s = round(max(fault.at_s for fault in faults) + limits.post + 3, 1)
    host = chance.choice(("ptp", "ptp", "ntp", "unknown"))
    return Scenario(sources, faults, mishaps, limits, host, length_s, seed)


def _source(chance, name, kind):
    pick = chance.choice
    if kind == "sv":
        timing = pick(("global", "global", "dated", "local", "free"))
        ppm = pick((-40, 3, 40)) if timing == "free" else 0
        rate = pick((800, 800, 1000, 1600, 4000))
        framing = pick((1, 1, 2)), pick((True, False))
        return Source(name, kind, rate, timing, pick((0.0005, 0.002)), ppm, *framing)
    if kind == "pmu":
        timing = pick(("direct", "concentrator"))
        return Source(name, kind, pick((25, 50, 50)), timing, pick((0.02, 0.08, 0.4)))
    if kind == "goose":
        return Source(name, kind, 0, pick(("stamp", "stamp", "unsynchronised")), 0.002)
    timing = pick(("stamps", "counted", "arrival"))
    return Source(name, kind, pick((800, 1000)), timing, 0.0005, pick((-80, 5, 80)))


def _faults(chance, sources):
    faults, at_s = [], chance.uniform(0.1, 4)
    for _ in range(chance.choice((1, 1, 2, 3, 5))):
        for_s = chance.choice((0.08, 0.08, 0.2, 0.4))
        faults.append(Fault(chance.choice(sources).name, round(at_s, 3), for_s))
        at_s += for_s + chance.uniform(0.1, chance.choice((0.6, 2.5)))
    return tuple(faults)


def _mishap(chance, sources, faults):
    source = chance.choice(sources)
    own = _ADC if source.kind == "adc" else _LINK + _UNIT
    kind = chance.choice(chance.choices((own, _RECORDER, _RELOADS), (6, 3, 1))[0])
    for_s, size = map(chance.choice, _CHOICES.get(kind, ((0,), (0,))))
    # Most begin or end close to a fault, where they do the most harm.
    near_s = chance.choice(faults).at_s + chance.uniform(-1, 1) * chance.choice((0.05, 0.5, 3))
    at_s = max(round(near_s - chance.choice((0, for_s)), 3), 0.05)
    return Mishap(kind, "" if kind in _RECORDER else source.name, at_s, for_s, size)


def _limits(chance):
    def seldom(*values):
        return chance.choice(values) if chance.random() < 0.15 else None

    pre, post = chance.choice((0.2, 0.5, 1)), chance.choice((0.3, 1, 2))
    longest = chance.choice((None, None, pre + post, pre + post + 1))
    count = seldom(1, 2)
    when_full = count and chance.choice(("stop", "overwrite"))
    return Limits(pre, post, longest, seldom(False), seldom(0.5, 2), seldom(1, 2), count, when_full)
