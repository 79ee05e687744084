import firedrake as fd
import numpy as np
import oracles
import problems
import pytest

import fem_guided as fg
from fem_guided.guides import Brownian, Factors, Linearised, OrnsteinUhlenbeck, Unguided

PAPER = {"guide": OrnsteinUhlenbeck(), "tempering": None}


def replicates(p, count=12, **options):
    return [
        fg.particle_filter(*p.arguments, dt=p.dt, seed=seed, **{"particles": 1000, **PAPER, **options})
        for seed in range(count)
    ]


@pytest.mark.parametrize(
    "gaussian, options",
    [
        (False, {}),
        (True, {"resampling": "residual", "ess_threshold": 1.0}),
        (True, {"tempering": fg.Tempering(moves=3, beta=0.5, ess=0.9), "resampling": "stratified"}),
        (True, {"lag": 2, "resampling": "multinomial"}),
        (True, {"guide": Linearised(), "tempering": fg.Tempering(moves=1, beta=None)}),
        (True, {"lag": 3, "tempering": fg.Tempering(moves=3, beta=None, ess=0.9), "guide": Brownian()}),
    ],
)
def test_a_linear_model_agrees_with_the_kalman_filter(gaussian, options):
    p = problems.advection(gaussian, forcing=1.0)
    oracles.assert_replicates_agree(replicates(p, **options), p.kalman()[0])


def test_x0_from_a_sampler_and_sensors_that_change():
    p = problems.advection()
    V, counts, variances = p.model.V, [3, 1, 2], [0.02, 0.01, 0.03]
    times, ys = [0.0, 0.17, 0.4], [np.array([0.2, 0.3, 0.1]), np.array([0.4]), np.array([np.nan, 0.1])]
    p.data = fg.Observations(times, ys, [fg.point_values(V, problems.POINTS[:m]) for m in counts], variances)
    p.x0, free = lambda generator: generator.normal(0.2, 0.1), p.mean0 == 0.2
    Ls, Sigmas = [p.rows[:m] for m in counts], [s * np.eye(m) for s, m in zip(variances, counts, strict=True)]
    answer = oracles.kalman(p.twin, p.mean0, 0.01 * np.outer(free, free), times, ys, Ls, Sigmas, p.dt)[0]
    oracles.assert_replicates_agree(replicates(p, tempering=fg.Tempering(moves=1)), answer)


def test_estimates_between_observations_are_conditioned_on_the_next():
    p = problems.advection(True, dt=0.071)
    p.data, times = p.data[3:], [0.0, 0.213, 0.497, 0.71]
    ys = [np.full(3, np.nan)] * 3 + [p.data.values[0]]
    answer = oracles.kalman(p.twin, p.mean0, p.covariance0, times, ys, [p.rows] * 4, [p.Sigma] * 4, p.dt)[1]
    for tempering in (None, fg.Tempering(moves=1)):
        results = replicates(p, extra_times=times, tempering=tempering)
        oracles.assert_replicates_agree([result.extra for result in results], answer, evidence=False)


class Stale(fg.guides.Guide):
    """A user's guide: the likelihood itself, flattened."""

    def pull_back(self, stepper, end, times):
        return [Factors(end.Z * 0.5**k, end.z * 0.5**k) for k in range(len(times))]


@pytest.mark.parametrize(
    "guide",
    [
        OrnsteinUhlenbeck(),
        OrnsteinUhlenbeck(1.0, rank=1),
        Brownian(),
        Unguided(),
        Stale(),
        Linearised(),
        Linearised(rank=1, pilot=2),
    ],
    ids=repr,
)
@pytest.mark.parametrize("tempering", [None, fg.Tempering(moves=2, beta=0.5)])
def test_every_guide_agrees_with_brute_force(guide, tempering):
    p, answer, _, ess = problems.bistable()
    oracles.assert_replicates_agree(
        replicates(p, guide=guide, tempering=tempering, particles=2000), answer, ess
    )


@pytest.mark.parametrize("noise", ["poisson", "student"])
@pytest.mark.parametrize("guide", [OrnsteinUhlenbeck(), Linearised()], ids=["paper", "linearised"])
def test_other_likelihoods_agree_with_brute_force(noise, guide):
    p, answer, _, ess = problems.bistable(noise)
    oracles.assert_replicates_agree(
        replicates(p, guide=guide, tempering=fg.Tempering(moves=2, beta=0.5), particles=8000), answer, ess
    )


def test_a_likelihood_given_as_a_function():
    p = problems.bistable("student")[0]
    own = fg.Observations(
        p.data.times, p.data.values, p.data.L, 0.2, likelihood=problems.LIKELIHOODS["student"][2]
    )
    ready = fg.Observations(p.data.times, p.data.values, p.data.L, 0.2, likelihood=p.data.likelihood)
    logs = [fg.particle_filter(p.model, data, p.x0, dt=p.dt, seed=1).log_evidence for data in (own, ready)]
    assert logs[0] == pytest.approx(logs[1])


def test_the_papers_guide_is_stable_for_tiny_noise():
    p = problems.advection()
    p.Sigma = 1e-8 * np.eye(3)
    p.data = fg.Observations(p.data.times, p.data.values, p.data.L, 1e-8)
    results = replicates(p, particles=3000)
    oracles.assert_replicates_agree(results, p.kalman()[0])
    np.testing.assert_allclose(p.data.L(results[0].mean[-1]), p.data.values[-1], atol=1e-4)


def test_feeding_one_observation_at_a_time_gives_the_same():
    p, options = (
        problems.advection(True),
        {"dt": 0.05, "particles": 30, "seed": 1, "tempering": fg.Tempering(moves=2)},
    )
    whole, online = fg.particle_filter(*p.arguments, **options), fg.ParticleFilter(p.model, p.x0, **options)
    for i, (time, values) in enumerate(zip(p.data.times, p.data.values, strict=True)):
        step = online.update(time, values, p.data.L, p.Sigma)
        with pytest.raises(ValueError, match="strictly increasing"):
            online.update(time - 0.01, values, p.data.L, p.Sigma)
        np.testing.assert_array_equal(oracles.values(step.mean), oracles.values(whole.mean[i]))
        assert step.diagnostics == whole.diagnostics[i] and step.diagnostics.temperatures[-1] == 1
    assert online.log_evidence == whole.log_evidence


def test_the_particles_and_weights_give_the_mean_and_inputs_are_unchanged():
    p = problems.advection()
    x0, before = fd.Function(p.model.V).assign(0.3), p.data.values.copy()
    result = fg.particle_filter(p.model, p.data, x0, dt=p.dt, particles=50, seed=0, **PAPER)
    np.testing.assert_allclose(
        result.weights @ oracles.stacked(result.particles), oracles.values(result.mean[-1])
    )
    np.testing.assert_array_equal(p.data.values, before)
    assert np.all(x0.dat.data_ro == 0.3) and "log evidence" in result.summary()


def test_a_guide_may_give_its_factors_in_any_memory_order():
    class Transposed(Stale):
        def pull_back(self, stepper, end, times):
            return [Factors(np.asfortranarray(g.Y), g.z) for g in super().pull_back(stepper, end, times)]

    model, data = problems.amari(cells=64)
    logs = [fg.log_evidence(model, data[:1], 0.0, dt=0.2, guide=g, seed=1) for g in (Stale(), Transposed())]
    assert logs[0] == pytest.approx(logs[1])


def test_counts_get_the_linearised_defaults_without_a_drift():
    p = problems.advection()
    data = fg.Observations([0.2], [[1, 0, 2]], p.data.L, likelihood=fg.Poisson())
    settings = fg.particle_filter(p.model, data, p.x0, dt=0.1, seed=1).settings
    assert settings["guide"].startswith("Linearised") and settings["lag"] == 3
