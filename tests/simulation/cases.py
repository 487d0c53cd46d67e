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
    "a PMU is reloaded while it restarts": case(
        PMU, [4.2], ("restart", 2.4, 2.5, 2), ("reload source", 3.4)
    ),
    "a PMU is reloaded before its configuration has come": Scenario(
        (PMU, GOOSE),
        (Fault("goose1", 3.958, 0.2),),
        (Mishap("recorder restart", "", 3.631, 0.1), Mishap("reload source", "pmu1", 3.772)),
    ),
    "a PMU restarts in its first second": case(
        replace(CONCENTRATOR, delay_s=0.08), [0.458], ("restart", 0.382, 0.3, 0.5)
    ),
    "a PMU restarts after two frames": case(
        Source("pmu1", "pmu", 25, "concentrator", 0.08), [3.156], ("restart", 0.05, 2.5, 0.5)
    ),
    "a small step at the end of a batch": replace(
        case(Source("pmu1", "pmu", 25, "direct", 0.02), [2.681], ("step", 2.879, 0, 0.175)),
        seed=4671,
    ),
    "the host is set forward in a trip's record": Scenario(
        (SV, GOOSE),
        (Fault("goose1", 1.7), Fault("sv1", 2.6)),
        (Mishap("host corrected", "", 2.65, 0, 37),),
        Limits(1, 2),
        length_s=8,
    ),
    "the host is set back in a trip, with room for one record": Scenario(
        (replace(GOOSE, timing="unsynchronised"), SV),
        (Fault("sv1", 2.4), Fault("goose1", 4.266, 0.2)),
        (Mishap("host corrected", "", 4.299, 0, -37),),
        Limits(1, 0.3, max_count=1),
        length_s=7.6,
        seed=1079,
    ),
    "two steps of the host while it is busy": case(
        Source("sv1", "sv", 4000, "free"),
        [3.4],
        ("busy", 3.41, 2.5),
        ("host corrected", 3.45, 0, -0.7),
        ("host corrected", 4.2, 0, -3600),
    ),
    "two steps of the host around a trip": replace(
        case(GOOSE, [3.56], ("host set", 3.535, 0, 0.06), ("host corrected", 3.595, 0, -3600)),
        seed=2893,
    ),
    "reordering ends in an outage": replace(
        case(SV, [1.424], ("reordering", 1.448, 0.2, 0.08), ("outage", 1.462, 0.6)), seed=7789
    ),
    "reordering with late copies": case(
        SV, [3], ("repeats", 2, 8, 0.15), ("reordering", 2.2, 2, 0.08)
    ),
    "a unit locks amid reordering": case(
        SV, [3], ("reordering", 1.5, 8, 0.02), ("unlocked", 2.5, 0.5, -0.175)
    ),
    "a unit is reloaded before it shows its rate": Scenario(
        (Source("sv1", "sv", 1000, "global", 0.002),),
        (Fault("sv1", 0.36),),
        (Mishap("reload source", "sv1", 0.27),),
    ),
    "a unit restarts before it shows its rate": Scenario(
        (Source("sv1", "sv", 800, "global"), GOOSE),
        (Fault("goose1", 0.177, 0.4),),
        (Mishap("restart", "sv1", 0.128, 0.3, 2),),
        Limits(0.5, 2),
    ),
    "a unit stops while its frames are held up": case(
        SV, [2.9], ("stall", 3, 0.6), ("restart", 3.45, 2.5)
    ),
    "a reloaded unit is slow to show its rate": Scenario(
        (Source("sv1", "sv", 1600, "free"), replace(PMU, delay_s=0.4)),
        (Fault("sv1", 1.091, 0.4),),
        (Mishap("reload source", "sv1", 1.021), Mishap("stall", "sv1", 1.46, 0.6)),
        Limits(0.5, 2),
    ),
    "a PMU is replaced before it makes a stream": case(
        Source("pmu1", "pmu", 25, "direct", 0.4),
        [2.783],
        ("outage", 0.05, 2.5),
        ("replacement", 2.562, 2.5),
    ),
    "a relay's clock is set back amid reordering": replace(
        case(GOOSE, [3.263], ("reordering", 0.05, 8, 0.08), ("step", 3.271, 0, -37)), seed=5244
    ),
    "a unit stops early in a long hold-up": case(
        SV, [2.9], ("stall", 3, 1), ("restart", 3.45, 2.5)
    ),
    "a relay restarts within its timeAllowedToLive": case(
        GOOSE, [1.515], ("restart", 1.462, 0.3, 2)
    ),
    "a twin hides a relay's restart": replace(
        case(
            replace(GOOSE, timing="unsynchronised"),
            [3.898],
            ("restart", 3.886, 1),
            ("twin", 3.921, 3),
        ),
        seed=9400,
    ),
    "one sample follows on after a second's silence": case(
        Source("sv1", "sv", 800, "global", 0.002, samples_per_frame=2),
        [4.058],
        ("restart", 5.826, 1, 2),
    ),
    "only PMU_TQ tells": case(CONCENTRATOR, [3], ("unlocked", 1, 5, 0.0005)),
}
