"""Judges a scenario, and cuts one that fails down to what makes it fail."""

import traceback
from dataclasses import fields, replace

from tests.simulation.check_faults import check_faults
from tests.simulation.check_samples import check_samples
from tests.simulation.check_times import check_times
from tests.simulation.draw import draw
from tests.simulation.known_limits import known_limit
from tests.simulation.outcome import simulate
from tests.simulation.scenario import Limits


def judge(outcome):
    """Return what is wrong, as pairs of a short name and a sentence."""
    crashes = [("crash", a.text) for a in outcome.conduct.alarms if a.key.startswith("task")]
    return [*crashes, *check_samples(outcome), *check_times(outcome), *check_faults(outcome)]


def problems_of(scenario):
    try:
        outcome = simulate(scenario)
    except Exception:
        return [("crash", traceback.format_exc(-4))]
    return judge(outcome)


def reduced(scenario, name):
    """Return a scenario with the same kind of problem, from which nothing more can be taken."""
    for simpler in _simpler(scenario):
        if any(found == name for found, _ in problems_of(simpler)):
            return reduced(simpler, name)
    return scenario


def _simpler(scenario):
    for source in scenario.sources if len(scenario.sources) > 1 else ():
        yield replace(
            scenario,
            sources=tuple(each for each in scenario.sources if each is not source),
            faults=tuple(each for each in scenario.faults if each.source != source.name),
            mishaps=tuple(each for each in scenario.mishaps if each.source != source.name),
        )
    for key in ("mishaps", "faults"):
        for n in range(len(events := getattr(scenario, key))):
            yield replace(scenario, **{key: events[:n] + events[n + 1 :]})
    for limit in fields(Limits):
        if limit.default is None and getattr(scenario.limits, limit.name) is not None:
            yield replace(scenario, limits=replace(scenario.limits, **{limit.name: None}))
    if scenario.host != "ptp":
        yield replace(scenario, host="ptp")


def report(scenario, problems):
    lines = [f"Seed {scenario.seed} fails:", *(f"  {text}." for _, text in problems)]
    lines += ["Its scenario:", str(scenario)]
    return "\n".join([*lines, f"Repeat it with: python -m tests.simulation {scenario.seed}"])


def verdict(seed, reduce=False):
    """Return a seed's report, or None if it is sound; and the known limit that it met, if any."""
    scenario = draw(seed)
    if not (problems := problems_of(scenario)):
        return None, None
    limit = known_limit(scenario, problems)
    if reduce:
        scenario = reduced(scenario, problems[0][0])
        problems = problems_of(scenario)
    return report(scenario, problems) + " --reduce" * reduce, limit
