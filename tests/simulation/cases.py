"""Scenarios in which the recorder once failed, kept by name since seeds change with the mix."""

from dataclasses import replace

from tests.simulation.scenario import Fault, Limits, Mishap, Scenario, Source

SV = Source("sv1", "sv", 4000, "global")
PMU = Source("pmu1", "pmu", 50, "direct", 0.02)
CONCENTRATOR = Source("pmu1", "pmu", 50, "concentrator", 0.02)
GOOSE = Source("goose1", "goose", 0, "stamp", 0.002)
ADC = Source("adc1", "adc", 1000, "stamps", ppm=80)


def case(source, faults_s, *mishaps, **limits):
    """Each mishap is its kind, and then its time, length and size."""
    return Scenario(
        (source,),
        tuple(Fault(source.name, at_s) for at_s in faults_s),
        tuple(Mishap(kind, source.name, *figures) for kind, *figures in mishaps),
        Limits(1, 2, **limits),
        length_s=faults_s[-1] + 5,
    )


CASES = {
    "a twin, and a short outage": case(SV, [3.2, 8], ("twin", 1, 20), ("outage", 3, 0.15)),
    "a fault at the end of max": case(SV, [2, 3.9, 4.2, 5.98], max=5),
    "a storm": case(Source("pmu1", "pmu", 25, "direct", 0.02), range(2, 1000, 20)),
    "every third frame": case(SV, [4], ("thinning", 2, 8, 3)),
    "stamps go back as a sag begins": case(PMU, [3], ("step", 3, 0, -1)),
    "stamps go back just before a sag": case(PMU, [3.02], ("step", 3, 0, -1)),
    "a stream starts in a fault": case(SV, [3], ("outage", 0, 3.02)),
    "a step before a sag": case(PMU, [3], ("step", 2.8, 0, 37)),
    "a step after a sag": case(PMU, [3], ("step", 3.5, 0, 37)),
    "the counter jumps on locking": case(SV, [3], ("unlocked", 0, 3.5, -0.175)),
    "a trip as the host is set back": replace(
        case(GOOSE, [0.177], ("host corrected", 0.05, 0, -0.3)), host="unknown"
    ),
    "a trip after the host is set back": case(GOOSE, [3.3], ("host corrected", 3, 0, -37)),
    "a relay with a twin": case(GOOSE, [3], ("twin", 2.5, 3)),
    "a reload during a fault": case(PMU, [3], ("reload source", 3.04)),
    "a reload just before a fault": case(SV, [4], ("reload source", 3.5)),
    "a fault in a short gap": case(SV, [3], ("outage", 2.95, 0.15)),
    "a converter pauses early": case(ADC, [3.7], ("outage", 1.1, 2.5)),
    "plain reordering": case(SV, [3], ("reordering", 1, 8, 0.02)),
    "a step in a batch with a repeated CFG-2": case(
        Source("pmu1", "pmu", 25, "direct", 0.02), [2.192], ("step", 1.926, 0, 0.3)
    ),
    "a unit is replaced before it shows its rate": case(
        Source("sv1", "sv", 800, "global"), [0.1], ("replacement", 0.25, 0.5)
    ),
    "a trip just after the waveforms begin": Scenario(
        (GOOSE, SV), (Fault("goose1", 3.7),), (Mishap("outage", "sv1", 0, 3.6),), Limits(1, 2)
    ),
    "a unit on a local clock restarts": case(
        Source("sv1", "sv", 800, "local"), [3.973], ("restart", 3.773, 0.3, 0.5)
    ),
    "a relay is off while the recorder is busy": case(
        GOOSE, [3.5], ("busy", 2.2, 2.5), ("restart", 3, 1)
    ),
    "the highest count is lost in every wrap": replace(
        case(
            Source("sv1", "sv", 800, "global"),
            [1.4],
            ("replacement", 1.278, 0.05),
            ("loss", 1.094, 8, 0.6),
            ("repeats", 0.05, 8, 0.15),
        ),
        seed=6070,
        length_s=5.3,
    ),
    "only PMU_TQ tells": case(CONCENTRATOR, [3], ("unlocked", 1, 5, 0.0005)),
}
