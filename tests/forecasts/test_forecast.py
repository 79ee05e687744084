"""Forecasts, against the dense Kalman prediction and against quadrature over the parameters."""

import shutil
from functools import partial

import firedrake as fd
import numpy as np
import oracles
import pandas as pd
import problems
import pytest
from oracles import stacked
from problems import digest
from scipy import stats

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
LATER = [0.8, 1.03]
FIXTURES = problems.ROOT / "tests" / "fixtures"


def dense_forecast(problem):
    """The dense filter, through times at which nothing is seen."""
    values = [*problem.data.values, *np.full((len(LATER), 3), np.nan)]
    data = [*problem.data.times, *LATER], values, [problem.rows] * 6, [problem.Sigma] * 6
    answer = oracles.kalman(problem.twin, problem.mean0, problem.covariance0, *data, problem.dt)[0]
    return answer.mean[-2:], answer.variance[-2:]


def assert_close(ahead, mean, variance, draws):
    """Within four standard errors of so many independent draws."""
    assert np.all(abs(stacked(ahead.mean) - mean) <= 4 * np.sqrt(abs(variance) / draws) + 1e-9)
    assert np.all(abs(stacked(ahead.variance) - variance) <= 4 * abs(variance) * np.sqrt(2 / draws) + 1e-9)


@pytest.mark.parametrize("method", [fg.kalman_filter, fg.kalman_smoother, fg.unscented_kalman_filter])
def test_from_a_kalman_filter_it_is_the_dense_prediction(method):
    problem = problems.advection(gaussian=True, forcing=1.0)
    result = method(*problem.arguments, dt=problem.dt)
    first = fg.forecast(problem.model, result, [result.times[-1], LATER[0]], dt=problem.dt)
    second = fg.forecast(problem.model, first, LATER[1:], dt=problem.dt)
    mean, variance = dense_forecast(problem)
    np.testing.assert_allclose(stacked([*first.mean, *second.mean]), [stacked(result.mean)[-1], *mean])
    np.testing.assert_allclose(stacked([first.variance[1], *second.variance]), variance, atol=1e-12)
    assert second.summary().endswith("exact")


@pytest.mark.parametrize(
    "method, options, draws",
    [
        (fg.particle_filter, {"particles": 2000, "tempering": None, "ess_threshold": 0, "seed": 1}, 500),
        (fg.particle_filter, {"particles": 2000, "localisation": 50.0, "seed": 1}, 500),
        (fg.ensemble_kalman_filter, {"members": 2000, "seed": 1}, 1000),
        (fg.particle_smoother, {"particles": 2000, "moves": 1, "extra_times": [0.9], "seed": 1}, 1000),
        (fg.smooth, {"iterations": 320, "burn_in": 20, "seed": 1}, 200),
        (fg.kalman_filter, {}, 2000),
    ],
)
def test_from_draws_it_agrees_with_the_dense_prediction(method, options, draws):
    problem = problems.advection(gaussian=True, forcing=1.0)
    result = method(*problem.arguments, dt=problem.dt, **options)
    particles = 2000 if method is fg.kalman_filter else None
    ahead = fg.forecast(problem.model, result, LATER, dt=problem.dt, particles=particles, seed=2)
    assert ahead.times.tolist() == LATER and ahead.weights.sum() == pytest.approx(1)
    assert_close(ahead, *dense_forecast(problem), draws)


def test_unequal_weights_count_with_any_number_of_particles():
    problem = problems.advection(gaussian=True)
    options = {"guide": fg.guides.Unguided(), "tempering": None, "particles": 6000, "seed": 1}
    online = fg.ParticleFilter(problem.model, problem.x0, dt=problem.dt, **options)
    result = online.run(problem.data)
    ess = 1 / (result.weights**2).sum()
    assert 300 < ess < 4000
    for particles in (None, 3000):
        ahead = fg.forecast(problem.model, online, LATER, dt=problem.dt, particles=particles, seed=2)
        assert_close(ahead, *dense_forecast(problem), ess / 2)
    now = fg.forecast(problem.model, online, [online.time], dt=problem.dt)
    np.testing.assert_allclose(stacked(now.mean)[0], stacked(result.mean)[-1])


@pytest.mark.parametrize("kind", ["scalar", "field"])
def test_a_posterior_carries_its_parameters_jointly_with_the_state(kind, tmp_path):
    """On one cell dX = b dt + dW. With a normal prior on b, (X(1), b) is normal given the data."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    b = fd.Constant(0.3) if kind == "scalar" else fd.Function(V).assign(0.3)
    model = fg.SPDE(V, F=lambda t, x: b, Q=fg.WhiteNoise(V, 0.5), parameters={"b": b})
    prior = stats.norm(0, 1) if kind == "scalar" else fg.Gaussian(0.0, fg.WhiteNoise(V, 1.0))
    data = fg.Observations([1.0], [[2.0]], fg.point_values(V, [0.5]), 1.0)
    chain = fg.smooth(model, data, 0.0, dt=1, iterations=460, burn_in=60, priors={"b": prior}, seed=1)
    covariance = np.array([[1.25, 1], [1, 1]])
    gain = covariance[0] / 2.25
    covariance -= np.outer(gain, covariance[0])
    leads = np.array([[1, 1], [1, 2]])
    mean = leads @ gain * 2.0
    variance = np.diag(leads @ covariance @ leads.T) + 0.25 * leads[:, 1]
    fg.save(fg.forecast(model, chain, [2.0], dt=1, seed=2), tmp_path)
    first = fg.load(tmp_path)
    assert_close(first, mean[0], variance[0], 200)
    assert_close(fg.forecast(model, first, [3.0], dt=1, seed=3), mean[1], variance[1], 200)
    assert (float(b) if kind == "scalar" else b.dat.data_ro.item()) == 0.3
    with pytest.raises(ValueError, match="draws of 'b', but the model has no"):
        fg.forecast(fg.SPDE(V, Q=model.Q), chain, [2.0], dt=1)


def test_each_path_has_its_own_field_in_the_linear_part():
    """With next to no noise, one step multiplies the state by a known function of the rate."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    rate = fd.Function(V)
    A = -rate * fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx
    model = fg.SPDE(V, A, Q=fg.WhiteNoise(V, 1e-9), parameters={"rate": rate})
    data = fg.Observations([1.0], [[0.5]], fg.point_values(V, [0.5]), 1.0)
    priors = {"rate": fg.Gaussian(0.5, fg.WhiteNoise(V, 0.2))}
    chain = fg.smooth(model, data, 1.0, dt=1, iterations=20, priors=priors, moves="pcn", seed=1)
    first, second = fg.forecast(model, chain, [1.0, 2.0], dt=1).draws(data.L).values
    assert np.ptp(first) > 0.05
    np.testing.assert_allclose(second, first**2, rtol=1e-6)


def test_the_mixture_over_a_noise_level_by_quadrature():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    sigma = fd.Constant(0.2)
    model = fg.SPDE(V, Q=fg.WhiteNoise(V, sigma), parameters={"sigma": sigma})
    data = fg.Observations([1.0], [[0.5]], fg.point_values(V, [0.5]), 0.1)
    priors = {"sigma": stats.uniform(0.1, 3)}
    chain = fg.smooth(model, data, 0.0, dt=1, iterations=460, burn_in=60, priors=priors, seed=1)
    ahead = fg.forecast(model, chain, [5.0], dt=4, particles=4000, seed=2)
    variances = oracles.midpoints(0.1, 3.1, 200) ** 2
    shares = stats.norm.pdf(0.5, 0, np.sqrt(variances + 0.1))
    gains = variances / (variances + 0.1)
    for threshold in (1.0, 4.0):
        chances = stats.norm.sf(threshold, 0.5 * gains, np.sqrt(0.1 * gains + 4 * variances))
        expected = np.average(chances, weights=shares)
        between = np.average((chances - expected) ** 2, weights=shares)
        error = np.sqrt(between / 80 + expected * (1 - expected) / 4000)
        assert abs(stacked(ahead.exceedance(threshold)).item() - expected) < 4 * error


def test_everything_that_changes_in_time_goes_on_from_the_results_time():
    """With G, a constraint, a TimeSeries and moving boundary values, as a filter that sees nothing."""
    mesh = fd.UnitIntervalMesh(4)
    S = fd.FunctionSpace(mesh, "CG", 1)
    V = S * S
    (u, w), (p, q) = fd.TrialFunctions(V), fd.TestFunctions(V)
    source = fg.TimeSeries([0, 1, 2], [fd.Function(S).assign(level) for level in (0, 1, -2)])
    model = fg.SPDE(
        V,
        (-0.1 * u.dx(0) * p.dx(0) + (2 * u - w) * q) * fd.dx,
        lambda t, x: [source(t), 0],
        fg.WhiteNoise(V, [0.2, 0.0]),
        lambda t: [fd.DirichletBC(V.sub(0), fd.sin(t), 1)],
        M=u * p * fd.dx,
        G=lambda t, x: [t, 0],
    )
    L = fg.point_values(V, [0.5], component=1)
    data = fg.Observations([0.5, 1.25, 2.0], [[0.4], [np.nan], [np.nan]], L, 0.01)
    whole = fg.kalman_filter(model, data, 0.0, dt=0.25)
    result = fg.kalman_filter(model, data[:1], 0.0, dt=0.25)
    expected = stacked(whole.mean[1:]), stacked(whole.variance[1:])
    assert_close(fg.forecast(model, result, data.times[1:], dt=0.25), *expected, np.inf)
    assert_close(fg.forecast(model, result, data.times[1:], dt=0.25, particles=2000, seed=1), *expected, 2000)
    with pytest.raises(ValueError, match="2.5"):
        fg.forecast(model, result, [2.5], dt=0.25)


def test_a_nonlinear_model_is_sampled_from_a_gaussian_result():
    model, data, x0 = problems.stored()
    ahead = fg.forecast(model, fg.unscented_kalman_filter(model, data[:1], x0, dt=0.1), [1.0], dt=0.1, seed=1)
    assert len(ahead.particles) == 400 and "400 particles" in ahead.summary()


SPACES = {
    "mixed": lambda mesh: fd.FunctionSpace(mesh, "CG", 3) * fd.VectorFunctionSpace(mesh, "DG", 1),
    "equispaced": lambda mesh: fd.FunctionSpace(mesh, "DG", 1, variant="equispaced"),
    "RT": lambda mesh: fd.FunctionSpace(mesh, "RT", 1),
}


@pytest.mark.parametrize("name", SPACES)
def test_a_loaded_result_goes_on_under_another_numbering(name, tmp_path):
    models = []
    for reorder in (True, False):
        V = SPACES[name](fd.UnitSquareMesh(2, 2, reorder=reorder))
        models.append(fg.SPDE(V, Q=fg.WhiteNoise(V, 1.0)))
    sensors = [fg.point_values(m.V, [(0.3, 0.1), (0.6, 0.8)], component=0) for m in models]
    result = fg.kalman_filter(models[0], fg.Observations([1.0], [[1.0, -2.0]], sensors[0], 0.1), 0.0, dt=1)
    fg.save(result, tmp_path)
    loaded = fg.load(tmp_path)
    np.testing.assert_allclose(loaded.draws(sensors[1]).values, result.draws(sensors[0]).values, atol=1e-8)
    found = []
    for model, start, L in zip(models, (result, loaded), sensors, strict=True):
        ahead = fg.forecast(model, start, [2.0], dt=1)
        found.append([L(ahead.mean[0]), L(ahead.variance[0])])
    np.testing.assert_allclose(*found, atol=1e-8)


def test_what_earlier_releases_stored_goes_as_far_as_it_can(tmp_path):
    model, data, _ = problems.stored()
    for version in ("version_1", "version_2"):
        for name in ("filter", "sampler"):
            old = fg.load(FIXTURES / version / name)
            ahead = fg.forecast(model, old, [old.times[-1], 1.0], dt=0.1, seed=1)
            np.testing.assert_allclose(ahead.draws(data.L).values[0], old.draws(data.L, at=-1).values)
        np.testing.assert_array_equal(
            ahead._last.scalars["rate/s"], old.parameters["rate/s"][:, ::10].ravel()
        )
        with pytest.raises(ValueError, match="earlier release"):
            fg.forecast(model, fg.load(FIXTURES / version / "smoother"), [1.0], dt=0.1)
    resumed = problems.stored_sampler(
        checkpoint=shutil.copytree(FIXTURES / version / "sampler_checkpoint", tmp_path / "a")
    )
    np.testing.assert_allclose(digest(fg.forecast(model, resumed, [0.4, 1.0], dt=0.1, seed=1)), digest(ahead))


def test_times_may_be_dates():
    problem = problems.advection()
    dates = pd.date_range("2024-02-27", periods=2)
    frame = pd.DataFrame(problem.data.values[:2], dates)
    data = fg.Observations.from_pandas(frame, problem.data.L, 0.01, origin="2024-02-26", unit="days")
    result = fg.kalman_filter(problem.model, data, 0.2, dt=0.5)
    ahead = fg.forecast(problem.model, result, ["2024-03-01", "2024-03-02"], dt=0.5)
    assert ahead.times.tolist() == [4, 5]
    assert fg.to_xarray(ahead.quantile(0.9), points=[0.5]).time.dt.day.values.tolist() == [1, 2]
    assert fg.forecast(problem.model, ahead, pd.Timestamp("2024-03-03"), dt=0.5).times.tolist() == [6]


def test_paths_that_blow_up_lose_their_weight():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    data = fg.Observations([1.0], [[0.0]], fg.point_values(V, [0.5]), 1.0)
    result = fg.particle_filter(fg.SPDE(V, Q=fg.WhiteNoise(V, 1.0)), data, 0.0, dt=1, seed=1)
    unstable = fg.SPDE(V, F=lambda t, x: x**3 - x, Q=fg.WhiteNoise(V, 0.01))
    with pytest.warns(fg.InferenceWarning, match="of 100 particles blew up"):
        ahead = fg.forecast(unstable, result, [1.0, 20.0], dt=0.5, seed=1)
    draws = ahead.draws(data.L)
    np.testing.assert_array_equal(draws.weights[1] > 0, abs(draws.values[0, :, 0]) < 1)
    assert abs(stacked(ahead.mean)[1]) < 0.01 and ahead.weights.sum() == pytest.approx(1)


def test_bad_input_is_named():
    problem = problems.advection()
    result = fg.kalman_filter(*problem.arguments, dt=problem.dt)
    uniform = problems.advection_model(fd.FunctionSpace(fd.IntervalMesh(9, 1.6), "CG", 1))
    for error, message, arguments in [
        (ValueError, "last time, 0.71", (problem.model, result, [0.5])),
        (ValueError, "at least one time", (problem.model, result, [])),
        (TypeError, "the data had no dates", (problem.model, result, ["2024-01-01"])),
        (TypeError, "result must be", (problem.model, result.extra, [1.0])),
        (ValueError, "another mesh", (uniform, result, [1.0])),
        (ValueError, "no observation", (problem.model, fg.ParticleFilter(problem.model, 0.0, dt=1), [1.0])),
    ]:
        with pytest.raises(error, match=message):
            fg.forecast(*arguments, dt=0.1)


def answers(result, L):
    """In a form that does not depend on the numbering."""
    fields = [*result.mean, *result.variance, *result.quantile(0.8), *result.exceedance(0.3)]
    draws = result.draws(L)
    largest = result.draws(lambda x: x.dat.data_ro.max()).values
    parts = [np.sort(stacked(fields)), draws.values, draws.weights, largest]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.ranks(2)
def test_answers_do_not_depend_on_the_members(tmp_path):
    """One chain leaves a member without draws."""
    ensemble = problems.ensemble(1)
    folder = fd.COMM_WORLD.bcast(tmp_path)
    model, data, x0 = problems.stored(ensemble.comm)
    priors = {"rate/s": stats.uniform(0, 3)}
    for method, options in [
        (fg.particle_filter, {"particles": 7, "tempering": None}),
        (fg.smooth, {"chains": 1, "iterations": 12, "priors": priors, "moves": "pcn"}),
    ]:
        run = partial(method, model, data[:2], x0, dt=0.1, seed=1, keep=4, **options)
        ahead = partial(fg.forecast, model, times=[0.6], dt=0.1, particles=5, seed=1)
        alone = run()
        fg.save(shared := run(ensemble=ensemble), folder)
        loaded = fg.load(folder, ensemble=ensemble)
        for results in (
            [alone, shared, loaded],
            [ahead(alone), ahead(alone, ensemble=ensemble), ahead(loaded)],
        ):
            found = [answers(result, data.L) for result in results]
            np.testing.assert_allclose(found, [found[0]] * 3, atol=1e-6)
    gaussian = fg.unscented_kalman_filter(model, data[:1], x0, dt=0.1)
    linear = fg.SPDE(model.V, model.A, Q=model.Q)
    found = [fg.forecast(linear, gaussian, [0.6], dt=0.1, ensemble=each) for each in (None, ensemble)]
    np.testing.assert_allclose(*(answers(result, data.L) for result in found))


@pytest.mark.ranks(2)
def test_a_result_moves_between_a_split_mesh_and_a_whole_one(tmp_path):
    folder = fd.COMM_WORLD.bcast(tmp_path)
    found = {}
    for name, comm in {"split": fd.COMM_WORLD, "whole": fd.COMM_SELF}.items():
        model, data = problems.planar(fd.FunctionSpace(fd.UnitSquareMesh(3, 3, comm=comm), "CG", 2))
        if name == "split":
            result = fg.particle_filter(model, data, 0.0, dt=0.1, particles=9, seed=1)
            expected = result.draws(data.L).values
            fg.save(result, folder / "filter")
            fg.save(fg.kalman_filter(model, data, 0.0, dt=0.1), folder / "kalman")
        loaded = fg.load(folder / "filter", comm)
        np.testing.assert_allclose(loaded.draws(data.L).values, expected)
        ahead = fg.forecast(model, loaded, [0.71, 1.0], dt=0.1, seed=1)
        np.testing.assert_allclose(ahead.draws(data.L).values[0], expected[-1])
        exact = fg.forecast(model, fg.load(folder / "kalman", comm), [1.0], dt=0.1)
        found[name] = data.L(exact.quantile(0.9)[0])
    np.testing.assert_allclose(found["split"], found["whole"])
    with pytest.raises(ValueError, match="same comm="):
        fg.forecast(model, result, [1.0], dt=0.1)


def test_a_forecast_of_a_forecast_has_new_noise_under_the_same_seed():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    model = fg.SPDE(V, Q=fg.WhiteNoise(V, 1.0))
    data = fg.Observations([1.0], [[np.nan]], fg.point_values(V, [0.5]), 1.0)
    ahead = fg.kalman_filter(model, data, 0.0, dt=1)
    for time in (2.0, 3.0):
        ahead = fg.forecast(model, ahead, [time], dt=1, particles=2000, seed=1)
    assert_close(ahead, 0.0, 3.0, 2000)
