import firedrake as fd
import numpy as np
import oracles
import problems
import pytest

import fem_guided as fg


def assert_exact(result, answer):
    np.testing.assert_allclose(oracles.stacked(result.mean), answer.mean, atol=1e-7)
    np.testing.assert_allclose(oracles.stacked(result.variance), answer.variance, atol=1e-7)


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize(
    "method, which", [(fg.kalman_filter, 0), (fg.unscented_kalman_filter, 0), (fg.kalman_smoother, 1)]
)
def test_the_dense_filters_are_exact_on_a_linear_model(method, which, gaussian):
    p = problems.advection(gaussian, forcing=1.0)
    result, answer = method(*p.arguments, dt=p.dt), p.kalman()[which]
    assert_exact(result, answer)
    assert result.log_evidence == pytest.approx(answer.log_evidence, abs=1e-7) and "log evidence" in repr(
        result
    )


def test_estimates_between_observations():
    p = problems.advection(True, dt=0.071)
    p.data, times = p.data[3:], [0.0, 0.213, 0.497, 0.71]
    ys = [np.full(3, np.nan)] * 3 + [p.data.values[0]]
    answer = oracles.kalman(p.twin, p.mean0, p.covariance0, times, ys, [p.rows] * 4, [p.Sigma] * 4, p.dt)[1]
    for method in (fg.kalman_filter, fg.kalman_smoother):
        assert_exact(method(*p.arguments, dt=p.dt, extra_times=times).extra, answer)
    runs = [
        fg.ensemble_kalman_filter(*p.arguments, dt=p.dt, members=2000, seed=s, extra_times=times)
        for s in range(10)
    ]
    oracles.assert_replicates_agree([run.extra for run in runs], answer, evidence=False)


def test_the_unscented_transform_has_the_mean_of_a_square():
    """One explicit step of x² from a Gaussian: the transform is exact for the mean of a quadratic."""
    V = fd.FunctionSpace(problems.graded_interval(5), "CG", 1)
    model = fg.SPDE(V, F=lambda t, x: x**2, Q=fg.Matern(V, 1.0, 2.0), lumped=True)
    data = fg.Observations([0.1], [np.nan], fg.point_values(V, [0.5]), 1.0)
    result = fg.unscented_kalman_filter(model, data, fg.Gaussian(0.3, fg.Matern(V, 3.0, 2.0)), dt=0.1)
    expected = 0.3 + 0.1 * (0.09 + oracles.matern(V, 3.0, 2.0, 2).diagonal())
    np.testing.assert_allclose(oracles.values(result.mean[0]), expected)


@pytest.mark.parametrize("options", [{}, {"localisation": 1e3}])
def test_the_enkf_agrees_with_the_kalman_filter(options):
    p = problems.advection(True, forcing=1.0)
    runs = [
        fg.ensemble_kalman_filter(*p.arguments, dt=p.dt, members=3000, seed=s, **options) for s in range(10)
    ]
    oracles.assert_replicates_agree(runs, p.kalman()[0])


def test_inflation_widens_the_forecast_and_localisation_cuts_the_update():
    p = problems.advection(True)

    def run(value, **options):
        data = fg.Observations([0.2], [value], p.data.L[1], 1e-2 if "localisation" in options else 1e8)
        return fg.ensemble_kalman_filter(p.model, data, p.x0, dt=p.dt, seed=1, **options)

    plain, inflated = (oracles.values(run(0.0, inflation=factor).variance[0]) for factor in (1.0, 1.2))
    np.testing.assert_allclose(inflated, 1.44 * plain, rtol=1e-3, atol=1e-12)
    low, high = (oracles.values(run(value, localisation=0.5).mean[0]) for value in (0.0, 1.0))
    x = problems.nodes(p.model.V)[:, 0]
    np.testing.assert_array_equal(abs(low - high) > 1e-12, (abs(x - 0.25) < 0.5) & (x > 0))


def test_what_the_dense_filters_refuse():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4000), "CG", 1)
    data = fg.Observations([1], [0], fg.point_values(V, [0.5]), 1.0)
    with pytest.raises(ValueError, match="4001 dofs.*The limit is 3000"):
        fg.unscented_kalman_filter(fg.SPDE(V, Q=fg.Matern(V, 1, 1)), data, 0.0, dt=0.1)
    for noise, message in [("gaussian", "not linear"), ("poisson", "needs Gaussian observations")]:
        with pytest.raises(ValueError, match=message):
            fg.kalman_filter(*problems.bistable(noise)[0].arguments, dt=0.05)


def test_a_member_that_has_begun_to_blow_up_is_dropped_with_a_warning():
    V, L = problems.advection_sensors()
    model = fg.SPDE(V, F=lambda t, x: -(x**3), Q=fg.Matern(V, 0.1, 2.0))
    starts = iter([8.0] + [1.0] * 19)
    data = fg.Observations([0.4], [[0.7] * 3], L, 0.01)
    with pytest.warns(fg.InferenceWarning, match="1 of 20 particles blew up"):
        result = fg.ensemble_kalman_filter(model, data, lambda _: next(starts), dt=0.1, members=20, seed=1)
    np.testing.assert_allclose(L(result.mean[0]), 0.73, atol=0.05)
