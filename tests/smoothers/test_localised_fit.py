"""`fit` on a large domain."""

import firedrake as fd
import numpy as np
import problems
import pytest
from scipy import stats

import fem_guided as fg
from fem_guided.smoothers.fitting.regression import information

pytestmark = pytest.mark.filterwarnings("error::fem_guided.InferenceWarning")

QUICK = {"dt": 0.25, "localisation": 1.0, "particles": 24, "seed": 1}


def ring(cells, comm=fd.COMM_WORLD):
    """A space with four cells to a unit of length, and a sensor at each node."""
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(cells, cells / 4, comm=comm), "CG", 1)
    return V, fg.point_values(V, np.arange(cells) / 4)


def noisy_ring(cells=32, comm=fd.COMM_WORLD, **others):
    """A model whose noise has the unknown `size`, and data of one time."""
    V, L = ring(cells, comm)
    size = fd.Constant(1.0)
    model = fg.SPDE(V, Q=fg.Matern.from_range(V, size, 0.5, 1.5), parameters={"size": size, **others})
    values = np.random.default_rng(1).normal(0, 0.4, (1, cells))
    return model, fg.Observations([0.25], values, L, 0.2**2)


def test_a_regression_on_twins_has_no_bias_and_its_errors_hold():
    """The summaries have a bias and mix the parameters, and the twins are not centred on the truth."""
    generator = np.random.default_rng(1)
    slopes, bias, noise = np.array([[1.0, 0.5], [-0.3, 2.0]]), np.array([3.0, -1.0]), np.array([0.5, 1.0])
    ratios, precisions = [], []
    for _ in range(1000):
        points = np.vstack([np.zeros(2), generator.normal(0.3, 1.0, (60, 2))])
        summaries = bias + points @ slopes + noise * generator.standard_normal(points.shape)
        found = information(points[1:], summaries[1:], summaries[:1], np.zeros((60, 0)), 0)
        covariance = np.linalg.inv(found.precision)
        ratios.append(covariance @ found.shift / np.sqrt(covariance.diagonal()))
        precisions.append(found.precision)
    assert abs(np.mean(ratios, axis=0)).max() < 4 / np.sqrt(1000)
    assert np.mean(np.abs(ratios) < 1.645) == pytest.approx(0.9, abs=0.035)  # 0.02 is chance
    errors = np.std(precisions, axis=0) / np.sqrt(1000)
    assert np.all(abs(np.mean(precisions, axis=0) - slopes / noise**2 @ slopes.T) < 4 * errors)


def test_a_linear_model_with_gaps_agrees_with_the_exact_fit():
    """Local statistics hardly see which way the flow goes, so the speed needs the filter."""
    V, L = ring(40)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    speed, noise = fd.Constant(0.5), fd.Constant(0.3)
    A = -(0.02 * u.dx(0) * v.dx(0) + speed * u.dx(0) * v) * fd.dx
    model = fg.SPDE(
        V, A, Q=fg.Matern.from_range(V, 1.0, 1.0, 1.5), parameters={"speed": speed, "noise": noise}
    )
    _, data = fg.simulate(model, 0.0, [0.5, 1.0, 1.25, 1.5], L, noise**2, dt=0.25, seed=1)
    data.values[2] = data.values[1, 5:9] = np.nan
    data = fg.Observations(data.times, data.values, L, noise**2)
    exact = fg.fit(model, data, 0.0, dt=0.25)
    estimate = fg.fit(model, data, 0.0, start={"speed": -0.3, "noise": 0.9}, **QUICK)
    for name, error in exact.standard_errors.items():
        assert 0.7 * error < estimate.standard_errors[name] < 2 * error
        assert abs(estimate[name] - exact[name]) < 1.5 * estimate.standard_errors[name]
        assert 0 < estimate.monte_carlo_errors[name] < 0.5 * estimate.standard_errors[name]
    assert (float(speed), float(noise)) == (0.5, 0.3)
    assert "localised filter" in estimate.summary()


def test_counts_that_average_over_time_under_another_scheme():
    """The state hardly varies, so the counts are Poisson with a known multiple of the exposure."""
    V, L = ring(24)
    exposure = fd.Constant(4.0)
    Q, scheme = fg.Matern.from_range(V, 1e-3, 0.5, 1.5), fg.schemes.RungeKutta(order=3)
    model = fg.SPDE(V, F=lambda t, x: 2 + 0 * x, Q=Q, parameters={"exposure": exposure}, scheme=scheme)
    counts = np.random.default_rng(1).poisson(20, (1, 24))
    data = fg.Observations([0.5], counts, L.averaged_over(0.5), likelihood=fg.Poisson(exposure))
    estimate = fg.fit(model, data, 0.0, **QUICK)
    best = counts.mean() / np.exp(0.5)
    error = best / np.sqrt(counts.sum())
    assert estimate["exposure"] == pytest.approx(best, abs=0.7 * error)
    assert estimate.standard_errors["exposure"] == pytest.approx(error, rel=0.3)


def test_a_users_step_with_bounds_and_a_prior():
    """The state is `max(source / 4, 0)` but for a trifle, so the posterior is Gaussian."""
    V, L = ring(16)
    source = fd.Constant(3.0)

    def advance(t, dt, x):
        x.dat.data[:] += dt * float(source)

    Q = fg.Matern.from_range(V, 1e-3, 0.5, 1.5)
    model = fg.SPDE(V, Q=Q, step=advance, bounds=(0, None), parameters={"source": source})
    values = np.random.default_rng(1).normal(1.0, 0.2, (1, 16))
    data = fg.Observations([0.25], values, L, 0.2**2)
    estimate = fg.fit(model, data, 0.0, priors={"source": stats.norm(3.0, 0.4)}, **QUICK)
    precision = 0.4**-2 + 0.2**-2
    mean = (3 * 0.4**-2 + 4 * values.mean() * 0.2**-2) / precision
    assert estimate["source"] == pytest.approx(mean, abs=0.7 * precision**-0.5)
    assert estimate.standard_errors["source"] == pytest.approx(precision**-0.5, rel=0.3)
    assert float(source) == 3


def test_it_names_the_parameters_that_the_data_do_not_determine():
    model, data = noisy_ring(idle=fd.Constant(1.0), known=fd.Constant(1.0))
    prior = stats.lognorm(0.2)
    with pytest.warns(
        fg.InferenceWarning, match=r"\['idle'\] cannot be identified.*not determine \['known'\]"
    ):
        estimate = fg.fit(
            model, data, 0.0, parameters=list(model.parameters), priors={"known": prior}, **QUICK
        )
    assert estimate.standard_errors["idle"] == np.inf
    assert estimate.standard_errors["known"] == pytest.approx(0.2, rel=0.15)
    assert estimate.standard_errors["size"] < 0.3 * estimate["size"]


def test_it_says_when_the_model_cannot_produce_the_data():
    model, data = noisy_ring()
    zigzag = fg.Observations(data.times, [0.5 * (-1) ** np.arange(32)], data.L, data.covariance)
    with pytest.warns(fg.InferenceWarning, match="unlike any that the model simulates"):
        fg.fit(model, zigzag, 0.0, **QUICK)


def test_what_cannot_be_simulated_is_refused():
    model, data = noisy_ring()
    with pytest.raises(ValueError, match="localisation must be a radius"):
        fg.fit(model, data, 0.0, dt=0.25, localisation="near")
    own = fg.Observations(data.times, data.values, data.L, 1.0, likelihood=lambda y, x: -abs(y - x))
    with pytest.raises(ValueError, match="has a sample method"):
        fg.fit(model, own, 0.0, **QUICK)
    with pytest.raises(ValueError, match="log_density cannot be drawn from"):
        fg.fit(model, data, fg.Gaussian(0.0, model.Q, log_density=lambda x: 0.0), **QUICK)
    with pytest.raises(ValueError, match="every value is missing"):
        fg.fit(model, fg.Observations(data.times, np.nan * data.values, data.L, 1.0), 0.0, **QUICK)


def test_a_plain_fit_whose_weights_collapse_points_to_localisation():
    """Of three parameters that do nothing, some will show no curvature, whatever the noise."""
    model, data = noisy_ring(**{name: fd.Constant(1.0) for name in "abc"})
    with pytest.warns(fg.InferenceWarning, match='collapsed.* fit with localisation="auto"'):
        estimate = fg.fit(model, data, 0.0, dt=0.25, guide=fg.guides.Unguided(), particles=20, seed=1)
    assert "too uncertain to show" in estimate.diagnosis
    assert "flat" not in estimate.diagnosis


@pytest.mark.parametrize("mesh_ranks", [pytest.param(n, marks=pytest.mark.ranks(2)) for n in (1, 2)])
def test_ranks_share_the_runs(mesh_ranks):
    """Members change nothing. A divided mesh has other random numbers."""
    alone = fg.fit(*noisy_ring(comm=fd.COMM_SELF), 0.0, **QUICK)
    ensemble = problems.ensemble(mesh_ranks)
    shared = fg.fit(*noisy_ring(comm=ensemble.comm), 0.0, ensemble=ensemble, **QUICK)
    chance = np.hypot(alone.monte_carlo_errors["size"], shared.monte_carlo_errors["size"])
    assert shared["size"] == pytest.approx(alone["size"], abs=1e-9 if mesh_ranks == 1 else 4 * chance)
    assert len(set(fd.COMM_WORLD.allgather(shared["size"]))) == 1
