import runpy

import numpy as np
import oracles
import problems
import pytest
from scipy import stats

import fem_guided as fg


def mode_and_speed(fields, interval):
    """Of the strongest wave in fields (time, node) that are so far apart in time."""
    spectra = np.fft.rfft(fields)
    mode = abs(spectra).mean(axis=0).argmax()
    return mode, -np.angle(spectra[1:, mode] / spectra[:-1, mode]).mean() / interval / (mode / 10)


def in_order(model, fields):
    return oracles.stacked(fields)[:, np.argsort(problems.nodes(model.V)[:, 0])]


@pytest.mark.parametrize("case, slowest, fastest", [("waves", 0.3, 2.0), ("turing", 0.0, 0.05)])
def test_waves_travel_only_if_the_kernel_is_shifted(case, slowest, fastest):
    """Their speed and their height are those in the path of a separate spectral code."""
    model, data = problems.amari(case)
    truth, _ = fg.simulate(model, 0.0, np.arange(15, 20, 0.25), data.L, 0.01, dt=0.02, seed=1)
    mode, speed = mode_and_speed(in_order(model, truth), 0.25)
    assert 10 <= mode <= 20 and slowest <= abs(speed) <= fastest and speed > -0.05
    table = problems.ROOT / "demos" / "data" / f"{case}_truth.csv"
    reference = np.loadtxt(table, delimiter=",", skiprows=15)[:, 1:]
    assert speed == pytest.approx(mode_and_speed(reference, 1.0)[1], abs=0.1)
    assert oracles.stacked(truth).var() == pytest.approx(reference.var(), rel=0.15)


def test_the_first_posterior_is_that_of_the_spectral_code():
    """At this early time the field is close to white noise, so its 256 nodes hold at least 50 independent
    values."""
    spectral = runpy.run_path(str(problems.ROOT / "demos" / "benchmarks" / "spectral.py"))
    (model, data), generator = problems.amari(), np.random.default_rng(1)
    noise, values = spectral["draw"](generator, (spectral["STEPS"], 600)), data.values[:1]
    states, logs = spectral["propagate"](
        0 * noise[0], noise, spectral["guide"](values), values, spectral["TRUE"]
    )
    answer, _, ess = oracles.importance(states.T[None], logs[None])
    result = fg.particle_filter(model, data[:1], 0.0, dt=0.02, particles=200, seed=1)
    assert ess > 30 and result.diagnostics[0].ess > 150
    monte_carlo_variance = 1 / ess + 1 / 150
    squared_error = np.mean((in_order(model, result.mean) - answer.mean) ** 2 / answer.variance)
    oracles.assert_below(squared_error, monte_carlo_variance * (1 + 4 * np.sqrt(2 / 50)))
    ratio = in_order(model, result.variance).mean() / answer.variance.mean()
    oracles.assert_below(abs(ratio - 1), 4 * np.sqrt(2 * monte_carlo_variance / 50))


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
    """Given all the data, the reference is 0.500 with a standard deviation of 0.007. Twelve of the twenty
    observations leave it wider, and every draw must lie within four such deviations."""
    model, data = problems.amari()
    options = {
        "iterations": 120,
        "moves": "pcn",
        "burn_in": 100,
        "priors": {"delta": stats.uniform(0, 1)},
        "start": {"delta": 0.0},
    }
    chain = fg.smooth(model, data[:12], 0.0, dt=0.1, seed=1, **options)
    assert abs(chain.parameters["delta"] - 0.5).max() < 4 * 0.007 * np.sqrt(20 / 12)
