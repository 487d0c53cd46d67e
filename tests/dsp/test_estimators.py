"""Each estimator against arithmetic or numpy, and its sliding form against its single window."""

import numpy as np
import pytest

from recorder.dsp.circuit import complex_power, sequence
from recorder.dsp.frequency import sliding_frequency, window_frequency
from recorder.dsp.phasor import fit_decaying, fit_sine
from recorder.dsp.rms import sliding_rms, window_rms
from recorder.dsp.tracking import TrackedWave

SECONDS = np.arange(480) / 4000


def distorted(hz):
    turn = 2 * np.pi * hz * SECONDS
    return 3 + 2**0.5 * (100 * np.cos(turn + 1) + 5 * np.cos(3 * turn) + 4 * np.sin(5 * turn))


@pytest.mark.parametrize("seed", range(5))
def test_fit_is_the_least_squares_solution_for_uneven_samples_with_holes(seed):
    rng = np.random.default_rng(seed)
    seconds, samples = np.sort(rng.uniform(0, 0.03, 50)), rng.normal(2, 5, 50)
    kept, angle = rng.random(50) > 0.3, 2 * np.pi * 50 * seconds
    basis = np.column_stack([np.cos(angle), -np.sin(angle), np.ones(50)])
    (real, imaginary, offset), [left], *_ = np.linalg.lstsq(basis[kept], samples[kept], rcond=None)
    fit = fit_sine(np.where(kept, samples, np.nan), seconds, 50)
    expected = complex(real, imaginary) / 2**0.5, offset, left / kept.sum()
    assert (fit.phasor, fit.offset, fit.residual) == pytest.approx(expected)


def test_a_constant_or_a_short_burst_is_no_sine():
    assert fit_sine(np.full(480, 220.1), SECONDS, 50).explained == pytest.approx(0, abs=1e-6)
    assert not fit_sine(distorted(50)[:20], SECONDS[:20], 50).is_determined


@pytest.mark.parametrize(("count", "tau_s"), [(80, 0.032), (160, 0.04)])
def test_decaying_offset_does_not_move_the_phasor(count, tau_s):
    t = SECONDS[:count]
    fault = 2**0.5 * 100 * (np.cos(2 * np.pi * 50 * t) - np.exp(-t / tau_s))
    assert abs(fit_sine(fault, t, 50).phasor - 100) > 5
    assert fit_decaying(fault[None], t, 50)[0] == pytest.approx([100], abs=0.5)


@pytest.mark.parametrize("every", [1, 4])
def test_sliding_phasor_and_rms_are_those_of_the_last_cycle(every):
    wave = np.where(np.arange(480) % every == 0, distorted(50), np.nan)
    fit = fit_sine(wave[-80:], SECONDS[-80:] - SECONDS[-1], 50, skew_s=500e-6)
    assert TrackedWave(wave, np.full(480, 1 / 80), 2.0).phasor[-1] == pytest.approx(fit.phasor)
    expected = (3**2 + 100**2 + 5**2 + 4**2) ** 0.5
    found = sliding_rms(wave, 80)[-1], fit.mean_square**0.5, window_rms(wave[-80::every])
    assert found == pytest.approx([expected] * 3)


@pytest.mark.parametrize("hz", [45, 49.3, 50, 57.7, 65])
def test_both_forms_of_frequency_agree_within_2_mhz(hz):
    sliding = 50 * sliding_frequency(distorted(hz)[None], 80)[0, -1]
    assert (sliding, window_frequency(distorted(hz), SECONDS)) == pytest.approx((hz, hz), abs=0.001)


def test_one_phase_alone_has_a_third_in_each_sequence_and_lagging_current_positive_vars():
    alone = np.array([[3 + 0j], [0], [0]])
    assert [sequence(alone, n)[0] for n in range(3)] == pytest.approx([1, 1, 1])
    assert complex_power(alone, -1j * alone) == pytest.approx([9j])
