import numpy as np
import oracles
import problems
import pytest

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


def test_the_evidence_of_three_observations_agrees_with_the_reference():
    """The reference, 16.14, is a mean of four runs of a separate spectral code, with a standard deviation of 0.1."""
    model, data = problems.amari()
    options = {
        "dt": 0.02,
        "lag": 3,
        "guide": fg.guides.OrnsteinUhlenbeck(),
        "tempering": fg.Tempering(4, None),
    }
    logs = [fg.particle_filter(model, data[:3], 0.0, seed=seed, **options).log_evidence for seed in range(4)]
    assert abs(np.mean(logs) + np.var(logs) / 2 - 16.14) < 3 * np.std(logs) / 2 + 0.15
