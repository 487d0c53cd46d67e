"""A scenario made real: its publishers, and the configuration at each moment."""

import json

from tests.simulation import adc, goose, pmu, sv, truth

KINDS = {"sv": sv, "goose": goose, "pmu": pmu, "adc": adc}
#: For each kind of source, a key and two values that make no difference to what is recorded.
_HARMLESS = {
    "sv": ("appid", 0x4000, None),
    "goose": ("appid", 1, None),
    "pmu": ("cfg", 3, 2),
    "adc": ("tolerance", "0.11 %", "0.1 %"),
}


def publishers(scenario):
    """Return the units of each source, by its name."""
    return {
        source.name: [
            KINDS[source.kind].publish(scenario, source, life)
            for life in truth.lives(scenario, source)
        ]
        for source in scenario.sources
    }


def configuration(scenario, time_ns):
    """Return the text of the file, with the reloads up to a time."""

    def reloads(kind, name=None):
        return sum(truth.ns(m.at_s) <= time_ns for m in scenario.having(kind, source=name))

    sources, triggers = {}, {}
    for source in scenario.sources:
        key, *values = _HARMLESS[source.kind]
        changed = {key: values[1 - reloads("reload source", source.name) % 2]}
        sources[source.name] = _given(KINDS[source.kind].settings(source) | changed)
        version = reloads("reload trigger", source.name)
        triggers[f"on_{source.name}"] = KINDS[source.kind].trigger(source, version)
    record = _given(vars(scenario.limits))
    storage = {"min_free": 0, "when_full": record.pop("when_full", None)}
    storage["events"] = _given({"max_count": record.pop("max_count", None)})
    names = {"station": "Yard", "device": "REC1", "company": f"Acme {reloads('reload other')}"}
    sections = {"sources": sources, "triggers": triggers, "record": record}
    general = {"frequency": 50, "timezone": "UTC", "storage": _given(storage)}
    return json.dumps(names | general | sections)


def _given(section):
    return {key: value for key, value in section.items() if value is not None}
