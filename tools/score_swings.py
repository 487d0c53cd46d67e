"""Print the errors of the swing summary on seeded ring-downs, and how often it sees one in none."""

import argparse
import time
from collections.abc import Iterator

import numpy as np

from recorder.analysis.summary import summarize
from recorder.comtrade import AnalogChannel, Config, Rate, Record
from recorder.dsp.arrays import Floats

RATES = (10, 25, 30, 50, 60, 100, 120)
KINDS = ("plain", "step", "fault", "drift", "lost frames", "from the start", "growing", "sustained")


def power_record(megawatts: Floats, rate: int) -> Record:
    analog = (AnalogChannel("line1:P", "MW"),)
    config = Config("Test", "PMU", analog, (), 50, (Rate(rate, len(megawatts)),), 0, 0)
    return Record.from_counts(config, megawatts[:, None])


def ring_down(seed: int, kind: str, noise: float) -> tuple[Floats, int, float, float]:
    """Return a swing of 10 MW with a lesser second mode, its rate, frequency and damping."""
    random = np.random.default_rng(seed)
    rate, hz = int(random.choice(RATES)), float(np.exp(random.uniform(np.log(0.2), np.log(2))))
    damping = {"growing": random.uniform(-0.03, -0.005), "sustained": 0.0}.get(
        kind, random.uniform(0.01, 0.15)
    )
    before = 0 if kind == "from the start" else random.uniform(2, 30)
    lasting = random.uniform(8, 15) / hz if damping < 0 else random.uniform(25, 60)
    t = np.arange(int((before + lasting) * rate)) / rate - before

    def mode(hz: float, damping: float) -> Floats:
        decay = 2 * np.pi * hz * damping / np.sqrt(1 - damping**2)
        wave = np.exp(-decay * t.clip(0)) * np.cos(2 * np.pi * hz * t + random.uniform(0, 7))
        return np.asarray(wave * (t >= 0))

    first = mode(hz, damping)
    second = mode(
        hz * random.uniform(1.4, 3) ** (1 if hz < 0.8 else -1), random.uniform(0.03, 0.15)
    )
    second *= min(random.uniform(0.2, 0.6), 0.6 * np.linalg.norm(first) / np.linalg.norm(second))
    values = 300 + 10 * (first + second + noise * random.standard_normal(len(t)))
    if kind in ("step", "fault"):
        values += random.uniform(-60, 60) * (t >= 0)
    if kind == "fault":
        values[(t >= -0.12) & (t < 0)] *= 0.3
    if kind == "drift":
        values += random.uniform(-1, 1) * t + 10 * np.sin(t / 15 + random.uniform(0, 7))
    if kind == "lost frames":
        gap = random.uniform(0, 5)
        values[(random.random(len(t)) < 0.05) | ((t > gap) & (t < gap + 0.5))] = np.nan
    return values, rate, hz, damping


def no_swings(seed: int) -> Iterator[tuple[str, Floats, int]]:
    random = np.random.default_rng(seed)
    rate = int(random.choice(RATES))
    t = np.arange(int(random.uniform(10, 90) * rate)) / rate - random.uniform(2, 8)
    white, after = random.standard_normal(len(t)), t.clip(0)
    level = 300 + white * random.choice([0, 0.02, 0.3])
    lag = np.exp(-np.arange(3 * rate) / (0.3 * rate))
    shapes = {
        "white noise": 300 + white,
        "slow noise": level + np.convolve(random.standard_normal(len(t)), lag)[: len(t)],
        "random walk": level + random.standard_normal(len(t)).cumsum(),
        "step": level + 50 * (t > 0),
        "slow step": level + 50 * np.exp(-after / random.uniform(0.1, 5)),
        "ramp": level + 10 * t.clip(0, random.uniform(1, 20)),
        "dip": level - 50 * after * np.exp(-after / random.uniform(0.5, 8)),
        "reclosing": level - 200 * ((t > 0) & (t < 0.1)) - 90 * ((t > 0) & (t < 1.1)),
    }
    return ((name, values, rate) for name, values in shapes.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=50, help="records of each kind")
    parser.add_argument("--noise", type=float, default=0.03, help="RMS, over the first amplitude")
    parser.add_argument("--seed", type=int, default=100_000, help="the first seed")
    options = parser.parse_args()
    began = time.process_time()
    print(f"{'Kind':16} Within  Missed  Median and worst: Hz, points of damping")
    for n, kind in enumerate(KINDS):
        errors = []
        for seed in range(first := options.seed + 1000 * n, first + options.count):
            values, rate, hz, damping = ring_down(seed, kind, options.noise)
            if found := summarize(power_record(values, rate)).oscillation:
                errors.append((abs(found.frequency - hz), 100 * abs(found.damping - damping)))
        within = sum(hz <= 0.02 and points <= 1 for hz, points in errors)
        middle, worst = np.median(errors, axis=0), np.max(errors, axis=0)
        print(
            f"{kind:16} {within:6}  {options.count - len(errors):6}  "
            f"{middle[0]:.4f} {worst[0]:.4f}  {middle[1]:.2f} {worst[1]:.2f}"
        )
    print(f"{1000 * (time.process_time() - began) / options.count / len(KINDS):.0f} ms a record")
    cases = [case for n in range(options.count) for case in no_swings(options.seed + n)]
    seen = [name for name, y, rate in cases if summarize(power_record(y, rate)).oscillation]
    print(f"A swing is seen in {len(seen)} of {len(cases)} records without one", *seen, sep="; ")


if __name__ == "__main__":
    main()
