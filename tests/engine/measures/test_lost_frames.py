"""A stream that loses most of its frames still has measures, and they tell no lies."""

import numpy as np
import pytest

from tests.engine.bench import RATE, blocks, relabelled, run, three_phase

BAY = [(f"{kind}{phase}", unit) for kind, unit in ("IA", "VV") for phase in "ABC"]
N = np.arange(3 * RATE)
CHANCE = np.random.default_rng(0).random(len(N))
SPREAD = {f"1 in {n}": N % n == 0 for n in (2, 3, 4, 8)} | {
    "1 in 3, two samples each": N % 6 < 2,
    "50 % lost": CHANCE > 0.5,
    "70 % lost": CHANCE > 0.7,
}
BUNCHED = {
    "one a cycle": N % 80 == 0,
    "two a cycle": N % 40 == 0,
    "near the zeros": (N + 30) % 40 < 20,
    "a short burst": N % 81 < 15,
    "95 % lost": CHANCE > 0.95,
}
VOLTS, AMPS = {"channels": "*.V?"}, {"channels": "*.I?"}
TRIGGERS = {
    "over": AMPS | {"above": "1200"},
    "sag": VOLTS | {"below": "9500"},
    "fundamental": VOLTS | {"measure": "fundamental", "below": "9500"},
    "positive": VOLTS | {"measure": "positive_sequence", "below": "9500"},
    "negative": VOLTS | {"measure": "negative_sequence", "above": "400"},
    "zero": AMPS | {"measure": "zero_sequence", "above": "50"},
    "unbalance": VOLTS | {"measure": "unbalance", "above": "4 %"},
    "power": {"measure": "active_power", "above": "14 MW"},
}
SWINGS = {
    "slow": VOLTS | {"measure": "frequency", "below": "49.5"},
    "rocof": VOLTS | {"measure": "frequency", "rate_above": "1"},
}


def healthy(hertz=50):
    volts = three_phase(3, hertz, (10000, 0, 1, 1), (250, 30, 5, -1), (150, 0, 7, 1))
    return np.array([*three_phase(3, hertz, (500, -30, 1, 1)), *volts])


def fired(waves, arrives, sections):
    result = run(relabelled(blocks(*np.where(arrives, waves, np.nan)), *BAY), **sections)
    assert not any(result.engine.true_at_start().values())
    return {name for file in result.files for name in sections if len(file.state(name))}


@pytest.mark.parametrize("loss", SPREAD)
def test_fault_is_recorded_from_the_frames_that_arrive(loss):
    waves = healthy()
    waves[:, 8000:8320] *= [[6], [1], [1], [0.5], [1], [1]]
    assert fired(waves, SPREAD[loss], TRIGGERS | SWINGS) == set(TRIGGERS)


@pytest.mark.parametrize("loss", SPREAD)
def test_falling_frequency_is_recorded_from_the_frames_that_arrive(loss):
    turn = 2 * np.pi * np.cumsum(50 - 2 * (N / RATE - 2).clip(0)) / RATE
    assert fired(np.array([np.cos(turn) * 1000] * 6), SPREAD[loss], SWINGS) == set(SWINGS)


@pytest.mark.parametrize("loss", SPREAD | BUNCHED)
def test_loss_alone_fires_nothing(loss):
    arrives = (SPREAD | BUNCHED)[loss] | (N < RATE // 2)
    assert fired(healthy(49.8), arrives, TRIGGERS | SWINGS) == set()


@pytest.mark.parametrize("loss", SPREAD)
def test_sparse_noise_has_no_unbalance_or_frequency(loss):
    noise = np.random.default_rng(1).normal(0, 1, (6, len(N)))
    assert fired(noise, SPREAD[loss], SWINGS | {"unbalance": TRIGGERS["unbalance"]}) == set()
