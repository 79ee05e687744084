import numpy as np
import oracles
import problems
import pytest
from scipy import stats

import fem_guided as fg


@pytest.mark.parametrize("delta, slowest, fastest", [(0.5, 0.3, 2.0), (0.0, 0.0, 0.05)])
def test_waves_travel_only_if_the_kernel_is_shifted(delta, slowest, fastest):
    model = fg.models.amari(delta=delta)
    truth, _ = fg.simulate(
        model, 0.0, np.arange(15, 20, 0.25), fg.models.amari_sensors(model.V), 0.01, dt=0.02, seed=1
    )
    spectra = np.fft.rfft(oracles.stacked(truth)[:, np.argsort(problems.nodes(model.V)[:, 0])])
    mode = abs(spectra).mean(axis=0).argmax()
    speed = -np.angle(spectra[1:, mode] / spectra[:-1, mode]).mean() / 0.25 / (mode / 10)
    assert 10 <= mode <= 20 and slowest <= abs(speed) <= fastest and speed > -0.05


@pytest.mark.parametrize("method", [fg.log_evidence, fg.particle_filter])
def test_the_evidence_of_three_observations_agrees_with_the_reference(method):
    """The reference, 16.14, is a mean of four runs of a separate spectral code, with a standard deviation of
    0.1."""
    model, data = problems.amari()
    mean, spread = fg.scores.evidence_spread(
        method(model, data[:3], 0.0, dt=0.02, particles=200, seed=seed) for seed in range(6)
    )
    assert spread < 0.5 and abs(mean - 16.14) < 4 * np.hypot(spread / np.sqrt(6), 0.1 / 2)


def test_the_linearised_guide_tames_the_whole_path():
    model, data = problems.amari()
    result = fg.particle_smoother(model, data, 0.0, dt=0.02, moves=0, seed=1)
    assert result.log_weight_sd < 8 * (1 + 3 / np.sqrt(200))  # the paper's guide gives about 158
    assert abs(result.log_evidence - 149.3) < 3 * 0.6


@pytest.mark.filterwarnings("ignore:the chains disagree")
def test_a_chain_that_starts_from_standing_waves_finds_the_travelling_ones():
    """Given all the data, the reference is 0.500 with a standard deviation of 0.007."""
    model, data = problems.amari()
    options = {
        "iterations": 120,
        "moves": "pcn",
        "burn_in": 100,
        "priors": {"delta": stats.uniform(0, 1)},
        "start": {"delta": 0.0},
    }
    chain = fg.smooth(model, data[:12], 0.0, dt=0.1, seed=1, **options)
    assert abs(chain.parameters["delta"].mean() - 0.5) < 0.1
