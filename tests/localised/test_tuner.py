"""What localisation="auto" chooses: its trials, its radius, and the particles' share."""

from functools import partial

import firedrake as fd
import numpy as np
import problems
import pytest
from oracles import stacked
from scipy import special

import fem_guided as fg
from fem_guided.localised.trials import ParticleStep, _mean_shifts, _regression

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
FILTERS = {
    "particles": lambda *arguments, size, **options: fg.particle_filter(
        *arguments, particles=size, **options
    ),
    "EnKF": lambda *arguments, size, **options: fg.ensemble_kalman_filter(
        *arguments, members=size, **options
    ),
}
FILTERS["LETKF"] = partial(FILTERS["EnKF"], analysis="transform")


@pytest.mark.parametrize("sensors", [4, 30])
def test_a_held_out_members_error_is_that_of_a_kalman_update_without_it(sensors):
    generator = np.random.default_rng(0)
    draws = generator.normal(size=(sensors + 1, sensors + 1)) @ generator.normal(size=(sensors + 1, 12))
    draws -= draws.mean(axis=1, keepdims=True)
    tapers = generator.random((1, sensors))
    gains, (errors,) = _regression(draws[1:], draws[0], tapers)
    innovations = generator.normal(size=sensors)
    assert _mean_shifts(draws[1:], draws[0], tapers, innovations) == pytest.approx(gains @ innovations)
    for member in range(12):
        others = np.delete(draws, member, axis=1)
        covariance = np.cov(others) * 10 / 11  # over the same number as the whole ensemble's
        gain = np.linalg.solve(covariance[1:, 1:] + np.diag(1 / tapers[0]), covariance[1:, 0])
        gap = draws[:, member] - others.mean(axis=1)
        assert errors[member] == pytest.approx(gap[0] - gain @ gap[1:])


def test_a_trials_two_means_are_the_kalman_one_and_the_exact_one():
    """Under weights that take all of the likelihood."""
    x = np.random.default_rng(0).lognormal(size=500)
    step = ParticleStep(share=1.0, least_ess=0.0, reach=1.0)
    means = step.means(x[None], x, np.array([[0.5]]), np.ones((2, 1)), np.ones((1, 500), dtype=bool))
    kalman = x.mean() + x.var(ddof=1) / (x.var(ddof=1) + 1) * (0.5 - x.mean())
    np.testing.assert_allclose(means[:, 0], [kalman, special.softmax(-((x - 0.5) ** 2) / 2) @ x])


def unit_interval():
    return fd.FunctionSpace(fd.UnitIntervalMesh(100), "CG", 1)


@pytest.mark.parametrize("name", FILTERS)
def test_the_radius_follows_the_correlations_and_not_the_sensors_spacing(name):
    V = unit_interval()
    model = fg.SPDE(V, Q=fg.Matern.from_range(V, 0.1, 0.05, 1.5))
    data = fg.Observations([1.0], [[1.5] * 12], fg.point_values(V, np.linspace(0.2, 0.3, 12)), 0.1)
    away = fg.point_values(V, [0.55])
    radii = []
    for reach in (1.0, 0.04):
        x0 = fg.Gaussian(0.0, fg.Matern.from_range(V, 1.0, reach, 1.5))
        result = FILTERS[name](model, data, x0, dt=0.5, size=400, seed=1, localisation="auto")
        exact = fg.kalman_filter(model, data, x0, dt=0.5)
        # The data lie 1.5 deviations out, so a gain from 400 members is off by about 0.1 of the spread.
        assert abs(away(result.mean[0]) - away(exact.mean[0])) < 0.4 * np.sqrt(away(exact.variance[0]))
        radii.append(result.diagnostics[0].radius)
    assert radii[0] > 1 and radii[1] < 0.3


def test_the_data_refuse_a_radius_that_only_the_model_believes_in():
    ring = problems.Ring()
    smooth = ring.model(range=5.0)
    radii = []
    for truth in (smooth, ring.model(range=0.3)):
        data = ring.twin(truth, 17, L=ring.L[::3])[1]
        result = fg.ensemble_kalman_filter(smooth, data, 0.0, dt=0.25, seed=1, localisation="auto")
        radii.append(result.diagnostics[-1].radius)
    assert radii[1] < 0.75 * radii[0]


def difference_of_two_places():
    V = unit_interval()
    x = fd.SpatialCoordinate(V.mesh())[0]
    weight = fd.conditional(abs(x - 0.1) < 0.02, 25, 0) - fd.conditional(abs(x - 0.9) < 0.02, 25, 0)
    wide = fg.weighted_integrals(V, [weight])
    L = wide.join(fg.point_values(V, np.linspace(0.01, 0.99, 50)))
    data = fg.Observations([1.0], [[2.0] + [0.0] * 50], L, [0.05] + [2.0] * 50)
    return fg.SPDE(V, Q=fg.Matern.from_range(V, 1.0, 0.06, 1.5)), data, wide


@pytest.mark.parametrize("name", FILTERS)
def test_a_wide_sensor_reaches_all_that_it_sees(name):
    model, data, wide = difference_of_two_places()
    result = FILTERS[name](model, data, 0.0, dt=0.5, size=200, seed=1, localisation="auto")
    exact = wide(fg.kalman_filter(model, data, 0.0, dt=0.5).mean[0])
    assert abs(wide(result.mean[0]) - exact) < 4 * np.sqrt(0.05 / 200)


def test_a_given_radius_that_cuts_a_sensor_off_is_named():
    model, data, _ = difference_of_two_places()
    with pytest.warns(fg.InferenceWarning, match="station 0 sees places 0.42 from its centre"):
        fg.ensemble_kalman_filter(model, data, 0.0, dt=0.5, members=10, seed=1, localisation=0.1)


def test_a_gaussian_forecast_gets_the_letkf():
    ring = problems.Ring()
    model = ring.model()
    result = fg.particle_filter(model, ring.twin(model, 4)[1], 0.0, dt=0.25, seed=1, localisation="auto")
    assert [entry.kalman_share for entry in result.diagnostics] == [1] * 4


def test_a_skewed_forecast_gets_weights_and_comes_nearer_to_the_exact_answer():
    """Independent cells with log-normal levels, so that quadrature is exact."""
    V = fd.FunctionSpace(fd.IntervalMesh(40, 40.0), "DG", 0)
    model = fg.SPDE(V, Q=fg.WhiteNoise(V, 1e-6))

    def x0(generator):
        return fd.Function(V, val=generator.lognormal(size=40))

    L = fg.point_values(V, 0.5 + np.arange(40))
    _, data = fg.simulate(model, x0, [1.0], L, 2.0, dt=1.0, seed=2)
    logs = np.linspace(-6, 6, 2001)
    exact = special.softmax(-((data.values.T - np.exp(logs)) ** 2) / 4 - logs**2 / 2, axis=1) @ np.exp(logs)
    ours, letkf = (
        FILTERS[name](model, data, x0, dt=1.0, size=400, seed=1, localisation="auto")
        for name in ("particles", "LETKF")
    )
    assert ours.diagnostics[0].kalman_share < 0.7
    errors = [np.median(abs(L(result.mean[0]) - exact)) for result in (ours, letkf)]
    assert errors[0] < 0.5 * errors[1]


def test_what_flattening_leaves_goes_to_the_kalman_step():
    """The sensors are so sharp that the weights take next to nothing. The values must still be met."""
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(64, 1.0), "CG", 1)
    model = fg.SPDE(V, F=lambda t, x: 8 * (x - x**3), Q=fg.Matern.from_range(V, 1.2, 0.4, 1.5))
    L = fg.point_values(V, np.arange(6) / 6)
    _, data = fg.simulate(model, 0.0, [1.0], L, 0.02**2, dt=0.05, seed=1)
    result = fg.particle_filter(
        model, data, 0.0, dt=0.05, seed=1, localisation="auto", guide=fg.guides.Unguided()
    )
    assert result.diagnostics[0].kalman_share > 0.9
    assert abs(L(result.mean[0]) - data.values[0]).max() < 0.02
    assert stacked(result.variance).min() < 1.5 * 0.02**2


def test_a_given_guide_steers_for_the_weights_share_without_bias():
    """The first observation is a trial, and the third is the first that needs no free forecast."""
    V = fd.FunctionSpace(fd.IntervalMesh(20, 20.0), "DG", 0)
    model = fg.SPDE(V, Q=fg.WhiteNoise(V, 0.2))

    def x0(generator):
        return fd.Function(V, val=generator.lognormal(size=20))

    L = fg.point_values(V, 0.5 + np.arange(20))
    _, data = fg.simulate(model, x0, [1.0, 2.0, 3.0], L, 6.0, dt=1.0, seed=2)
    free, guided = (
        FILTERS["particles"](model, data, x0, dt=1.0, size=400, seed=1, localisation="auto", guide=guide)
        for guide in (None, fg.guides.OrnsteinUhlenbeck())
    )
    assert free.diagnostics[-1].kalman_share < guided.diagnostics[-1].kalman_share < 1
    gaps = (stacked(guided.mean) - stacked(free.mean))[-1] ** 2 / stacked(free.variance)[-1]
    assert gaps.mean() < 2 / 100  # each is as good as 100 independent draws


def test_the_evidence_ranks_the_sensors_noise_as_the_exact_one_does():
    """The log Bayes factors are 19 and −6. The sampling error of 300 values leaves about 2 in each."""
    ring = problems.Ring(15)
    model = ring.model(range=2.0)
    twin = ring.twin(model, 10)[1]
    levels = [fg.Observations(twin.times, twin.values, twin.L, factor * 0.02) for factor in (0.5, 1, 2)]
    ours = [
        fg.particle_filter(model, data, 0.0, dt=0.25, seed=1, localisation="auto").log_evidence
        for data in levels
    ]
    exact = [fg.kalman_filter(model, data, 0.0, dt=0.25).log_evidence for data in levels]
    np.testing.assert_allclose(np.diff(ours), np.diff(exact), atol=5)
