"""Filters that learn parameters, against the closed form of a linear Gaussian model."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fem_guided as fg
from fem_guided.learning.regression import Features, Regression

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")

TIMES = 0.5 * np.arange(1, 7)
POINTS = [0.1, 0.35, 0.6, 0.9]
NOISE = 0.01
DT = 0.25


class Linear:
    """The data depend linearly on a source, a boundary value, a field of two modes and a bias."""

    def __init__(self, comm=fd.COMM_WORLD, cells=12):
        self.V = V = fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=comm), "CG", 1)
        u, v, (s,) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
        self.source, self.edge, self.field = fd.Constant(0.0), fd.Constant(0.0), fd.Function(V)
        self.modes = [fd.sin(4 * s), fd.cos(7 * s)]
        self.model = fg.SPDE(
            V,
            -0.1 * u.dx(0) * v.dx(0) * fd.dx,
            lambda t, x: self.source + self.field,
            fg.Matern(V, 0.3, 2.0),
            fd.DirichletBC(V, self.edge, 1),
            {"source": self.source, "edge": self.edge, "field": self.field},
        )
        self.L = fg.point_values(V, POINTS, names=list("abcd"))
        values = np.outer(TIMES, [0.2, 0.5, 0.6, 0.4]) + [0.4, 0, 0.5, 0]
        self.data = fg.Observations(TIMES, values, self.L, NOISE)
        self.priors = {
            "source": stats.norm(0, 1),
            "edge": stats.norm(0, 1),
            "bias": fg.Bias(stats.norm(0, 1), "c"),
            "field": fg.Gaussian(0.0, fg.Modes(V, self.modes)),
        }

    def exact(self):
        """The posterior's mean and covariance, from the log evidence, which is quadratic."""

        def log_evidence(theta):
            self.source.assign(theta[0]), self.edge.assign(theta[1])
            self.field.interpolate(theta[3] * self.modes[0] + theta[4] * self.modes[1])
            data = fg.Observations(TIMES, self.data.values - [0, 0, theta[2], 0], self.L, NOISE)
            return fg.kalman_filter(self.model, data, 0.0, dt=DT, keep=0).log_evidence

        units = np.eye(5)
        single = np.array([log_evidence(unit) for unit in units])
        pairs = np.zeros((5, 5))
        for i, j in zip(*np.triu_indices(5), strict=True):
            pairs[i, j] = pairs[j, i] = log_evidence(units[i] + units[j])
        origin = log_evidence(np.zeros(5))
        hessian = pairs - single - single[:, None] + origin
        self.source.assign(0), self.edge.assign(0), self.field.assign(0)
        covariance = np.linalg.inv(units - hessian)
        return covariance @ (single - origin - hessian.diagonal() / 2), covariance

    def run(self, data=None, x0=0.0, **options):
        options = {"members": 24, "localisation": 2.0, "seed": 1, "priors": self.priors} | options
        return fg.ensemble_kalman_filter(self.model, data or self.data, x0, dt=DT, **options)


@pytest.fixture(scope="module")
def linear():
    return Linear()


@pytest.fixture(scope="module")
def exact(linear):
    return linear.exact()


def learnt(result):
    (estimate,) = result.fields.values()
    L = fg.point_values(estimate.mean.function_space(), POINTS)
    draws = [*result.parameters.values(), *estimate.history.values()]
    return np.concatenate([np.ravel(draws), L(estimate.mean), L(estimate.variance)])


@pytest.mark.parametrize("analysis", ["perturbed", "transform"])
def test_many_members_find_the_exact_posterior(linear, exact, analysis):
    """The gain has a sampling error too. Over eight seeds, the means scatter by up to 5.4 / √N standard
    deviations, and the spreads by 0.8 / √N."""
    mean, covariance = exact
    result = linear.run(members=5000, keep=0, localisation=None, analysis=analysis)
    deviations = np.sqrt(covariance.diagonal()[:3])
    draws = np.array([result.parameters[name][-1] for name in ("source", "edge", "bias")])
    assert result.parameters["source"].shape == (6, 5000)
    assert np.all(abs(draws.mean(axis=1) - mean[:3]) < 16 / np.sqrt(5000) * deviations)
    np.testing.assert_allclose(draws.std(axis=1), deviations, rtol=3 / np.sqrt(5000))
    nodes = fg.point_values(linear.V, [0.25, 0.75])
    modes = np.column_stack([nodes(fd.Function(linear.V).interpolate(mode)) for mode in linear.modes])
    spread = np.sqrt(np.diag(modes @ covariance[3:, 3:] @ modes.T))
    assert np.all(abs(nodes(result.fields["field"].mean) - modes @ mean[3:]) < 16 / np.sqrt(5000) * spread)
    np.testing.assert_allclose(
        np.sqrt(nodes(result.fields["field"].variance)), spread, rtol=3 / np.sqrt(5000)
    )
    assert float(linear.source) == float(linear.edge) == 0 and not linear.field.dat.data_ro.any()


@pytest.mark.parametrize("localisation", ["auto", 3.0])
def test_the_localised_filter_learns_without_and_with_a_guide(linear, exact, localisation):
    mean, covariance = exact
    result = fg.particle_filter(
        linear.model, linear.data, 0.0, dt=DT, localisation=localisation, priors=linear.priors, seed=1
    )
    for name, centre, variance in zip(("source", "edge", "bias"), mean, covariance.diagonal(), strict=False):
        draws = result.parameters[name][-1]
        assert abs(draws.mean() - centre) < 3 * np.sqrt(variance)
        assert 0.5 < draws.std() / np.sqrt(variance) < 3


def test_many_sensors_that_say_nothing_leave_a_scalar_its_spread():
    """The plain update would leave a quarter of the variance after one observation."""
    generator = np.random.default_rng(1)
    scalars = generator.normal(size=(1, 100))
    before = scalars.std()
    for _ in range(10):
        features = Features(
            generator.normal(size=(300, 100)), generator.normal(size=300), 10 * np.eye(300), None
        )
        scalars += Regression(features, scalars, np.eye(300)).change(scalars)
    assert scalars.std() > 0.8 * before and abs(scalars.mean()) < 0.6


def ring(**parts):
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(64, 16.0), "CG", 1)
    c = fd.Constant(1.0)
    parts = {name: part(c) for name, part in parts.items()}
    A = -0.02 * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx
    model = fg.SPDE(V, A, Q=fg.Matern.from_range(V, 0.4, 1.5, 1.5), parameters={"c": c}, **parts)
    return model, c, fg.point_values(V, np.arange(16.0))


def test_counts_and_a_factor_of_the_noise_are_learnt_within_the_support():
    prior = stats.uniform(0.2, 2.8)
    cases = [
        (ring(F=lambda c: lambda t, x: c - x), {"likelihood": fg.Poisson(5.0)}),
        (ring(F=lambda c: lambda t, x: -x, G=lambda c: lambda t, x: c), {"covariance": 0.01}),
    ]
    for (model, _, L), noise in cases:
        _, data = fg.simulate(model, 0.0, np.arange(1, 13), L, dt=DT, seed=1, **noise)
        result = fg.particle_filter(model, data, 0.0, dt=DT, localisation="auto", priors={"c": prior}, seed=1)
        draws = result.parameters["c"]
        assert draws.min() > 0.2 and draws.max() < 3
        assert draws[-1].std() < prior.std() / 3 and abs(draws[-1].mean() - 1) < 3 * draws[-1].std()


def test_a_drifting_parameter_follows_a_jump_and_returns_to_its_prior_without_data():
    model, _, L = ring(F=lambda c: lambda t, x: 4 * (c - x))
    values = np.repeat([1.0, -1.0, np.nan], [8, 6, 1])[:, None] * np.ones(16)
    data = fg.Observations([*range(1, 15), 200], values, L, 0.01)
    priors = {"c": fg.Drifting(stats.norm(0, 1), 30.0)}
    draws = fg.ensemble_kalman_filter(model, data, 0.0, dt=0.2, localisation=4.0, priors=priors, seed=1)
    draws = draws.parameters["c"]
    np.testing.assert_allclose(draws[[7, 13]].mean(axis=1), [1, -1], atol=0.1)
    assert abs(draws[-1].std() - 1) < 3 / np.sqrt(200)


def test_a_forecast_gives_each_particle_its_own_parameters():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    c = fd.Constant(0.0)
    model = fg.SPDE(V, F=lambda t, x: c, Q=fg.Matern(V, 1e-6, 2.0), parameters={"c": c})
    L = fg.point_values(V, [0.5])
    priors = {"c": stats.norm(0, 1), "bias": fg.Bias(stats.norm(0, 1), 0)}
    data = fg.Observations([1.0], [1.0], L, 0.5)
    result = fg.ensemble_kalman_filter(model, data, 0.0, dt=0.5, members=20, priors=priors, seed=1)
    ahead = fg.forecast(model, result, [11.0], dt=0.5, seed=1)
    gained = ahead.draws(L, at=0).values - result.draws(L, at=0).values
    np.testing.assert_allclose(gained[:, 0], 10 * result.parameters["c"][-1], atol=1e-3)


def test_restarts_saved_results_and_the_online_form_agree(linear, tmp_path):
    priors = linear.priors | {"source": fg.Drifting(stats.norm(0, 1), 20.0)}
    whole = linear.run(priors=priors)
    linear.run(linear.data[:3], priors=priors, checkpoint=tmp_path / "run")
    for other in (None, linear.priors):
        with pytest.raises(ValueError, match=r"same priors|other settings"):
            linear.run(priors=other, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(learnt(linear.run(priors=priors, checkpoint=tmp_path / "run")), learnt(whole))
    fg.save(whole, tmp_path / "saved")
    loaded = fg.load(tmp_path / "saved")
    np.testing.assert_allclose(learnt(loaded), learnt(whole))

    online = fg.EnsembleKalmanFilter(
        linear.model, 0.0, dt=DT, members=24, localisation=2.0, seed=1, priors=priors, history=2
    )
    for i in (0, 1, 2, 3, 5, 4):
        step = online.update(TIMES[i], linear.data.values[i], linear.L, NOISE)
    np.testing.assert_allclose(step.parameters["bias"], whole.parameters["bias"][-1])

    later = linear.run(fg.Observations([4.0], [[np.nan] * 4], linear.L, NOISE), loaded)
    for name, draws in whole.parameters.items():
        np.testing.assert_allclose(later.parameters[name][0], draws[-1], atol=1e-9)
    np.testing.assert_allclose(linear.L(later.fields["field"].mean), linear.L(whole.fields["field"].mean))


def test_a_run_that_cannot_use_what_was_learnt_says_so(linear):
    first = linear.run(linear.data[:2])
    with pytest.warns(fg.InferenceWarning, match=r"draws of \['bias', 'edge', 'field', 'source'\]"):
        fg.ensemble_kalman_filter(linear.model, linear.data[2:3], first, dt=DT, members=8, seed=1)
    for method, options in ((fg.fit, {}), (fg.smooth, {"iterations": 2})):
        with pytest.raises(TypeError, match="fg.Bias, which only the localised filter"):
            method(linear.model, linear.data, 0.0, dt=DT, priors={"bias": linear.priors["bias"]}, **options)


def test_what_a_filter_cannot_learn_is_refused():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    constants = {name: fd.Constant(1.0) for name in ("rate", "sigma", "noise", "both")}
    rate, sigma, noise, both = constants.values()
    model = fg.SPDE(V, F=lambda t, x: both - rate * x, Q=fg.Matern(V, sigma, 2.0), parameters=constants)
    data = fg.Observations([1.0], [0.1], fg.point_values(V, [0.5]), noise * both)
    law = stats.uniform(0.5, 1)
    for priors, options, message in [
        ({"rate": law}, {"localisation": None}, "exact filter.*fg.fit or fg.smooth"),
        ({"sigma": law}, {}, "stands in Q.*fg.fit or fg.smooth"),
        ({"noise": law}, {}, "sensors' noise.*fg.fit or fg.smooth"),
        ({"both": law}, {}, "sensors' noise.*fg.fit or fg.smooth"),
        ({"rate": stats.gamma(0.01)}, {}, "orders of magnitude"),
        ({"rate": fg.Bias(law, 0)}, {}, "needs another name"),
        ({"speed": law}, {}, "the model's parameters are"),
        ({"rate": law}, {"particles": 3}, "at least 6 particles"),
    ]:
        with pytest.raises(ValueError, match=message):
            fg.particle_filter(model, data, 0.0, dt=0.5, priors=priors, **{"localisation": "auto"} | options)


@pytest.mark.ranks(2)
def test_ensemble_members_share_the_particles_and_change_nothing(tmp_path):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    problem = Linear(ensemble.comm)
    shared, alone = (problem.run(ensemble=own) for own in (ensemble, None))
    np.testing.assert_allclose(learnt(shared), learnt(alone), atol=1e-8)
    folder = fd.COMM_WORLD.bcast(tmp_path) / "saved"
    fg.save(shared, folder)
    np.testing.assert_allclose(learnt(fg.load(folder)), learnt(shared), atol=1e-12)
    ahead = [fg.forecast(problem.model, own, [4.0], dt=DT, seed=1).mean[0] for own in (shared, alone)]
    np.testing.assert_allclose(*map(problem.L, ahead), atol=1e-8)
    options = {"dt": DT, "particles": 24, "localisation": 1.0, "priors": problem.priors, "seed": 1}
    guided = [
        fg.particle_filter(problem.model, problem.data[:2], 0.0, ensemble=own, **options)
        for own in (ensemble, None)
    ]
    np.testing.assert_allclose(*map(learnt, guided), atol=1e-6)


@pytest.mark.ranks(2)
def test_a_split_mesh_learns_the_same_on_every_rank():
    result = Linear(cells=96).run(members=40)
    mean, covariance = Linear(fd.COMM_SELF, cells=96).exact()
    np.testing.assert_array_equal(*fd.COMM_WORLD.allgather(result.parameters["edge"]))
    assert abs(result.parameters["edge"][-1].mean() - mean[1]) < 3 * np.sqrt(covariance[1, 1])


def test_particles_that_blow_up_leave_their_parameters_to_the_others():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    c = fd.Constant(0.0)
    blows_up = lambda t, x: fd.conditional(c > 1, 1e200, c)  # noqa: E731
    model = fg.SPDE(V, F=blows_up, Q=fg.Matern(V, 0.1, 2.0), parameters={"c": c})
    data = fg.Observations([1.0], [np.nan], fg.point_values(V, [0.5]), 0.01)
    for run in (fg.ensemble_kalman_filter, fg.particle_filter):
        result = run(model, data, 0.0, dt=0.5, localisation="auto", priors={"c": stats.norm(0, 1)}, seed=1)
        assert 0.9 < result.parameters["c"].max() < 1


@pytest.mark.filterwarnings("ignore::fem_guided.PerformanceWarning")
def test_each_particle_starts_from_its_own_x0_and_meets_its_own_constraint():
    """The second component is `c` times the first, which starts at `level`."""
    mesh = fd.UnitIntervalMesh(4)
    V = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    c, level = fd.Constant(1.0), fd.Function(fd.FunctionSpace(mesh, "R", 0))
    A, M = (c * u[0] - u[1]) * v[1] * fd.dx, u[0] * v[0] * fd.dx
    model = fg.SPDE(V, A, Q=fg.Matern(V, [1e-6, 0], 2.0), M=M, parameters={"c": c, "level": level})
    first, second = (fg.point_values(V, [0.5], component=j) for j in range(2))
    priors = {"c": stats.uniform(1, 1), "level": stats.norm(1, 0.2)}
    data = fg.Observations([1.0], [1.2], second, 0.01)
    result = fg.ensemble_kalman_filter(model, data, [level, 0], dt=1.0, members=10, priors=priors, seed=1)
    firsts, seconds = (result.draws(L, at=0).values[:, 0] for L in (first, second))
    np.testing.assert_allclose(seconds, result.parameters["c"][0] * firsts)
    assert np.corrcoef(firsts, result.parameters["level"][0])[0, 1] > 0.95


def test_an_online_filter_follows_a_change_of_the_constants_that_it_does_not_learn():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    c, switch = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0)), fd.Constant(1.0)
    model = fg.SPDE(V, F=lambda t, x: switch * c, Q=fg.Matern(V, 1e-6, 2.0), parameters={"c": c})
    L = fg.point_values(V, [0.5])
    online = fg.ParticleFilter(
        model, 0.0, dt=0.5, particles=10, localisation="auto", priors={"c": stats.norm(0, 1)}, seed=1
    )
    online.update(1.0, [np.nan], L, 0.01)
    switch.assign(3.0)
    step = online.update(2.0, [np.nan], L, 0.01)
    np.testing.assert_allclose([L(x)[0] for x in online.particles], 4 * step.parameters["c"], atol=1e-4)


def test_guided_particles_with_their_own_matrices_agree_with_the_slow_path():
    V = fd.FunctionSpace(fd.IntervalMesh(16, 4.0), "CG", 1)
    u, v, c = fd.TrialFunction(V), fd.TestFunction(V), fd.Constant(0.0)
    A = -(0.1 * u.dx(0) * v.dx(0) + c * u.dx(0) * v) * fd.dx
    data = fg.Observations([0.5, 1.0], [[0.5, 0.1], [0.8, 0.3]], fg.point_values(V, [1.0, 2.0]), 0.01)

    def draws(compiled):
        bcs = fd.DirichletBC(V, 1.0, 1)
        model = fg.SPDE(V, A, Q=fg.Matern(V, 0.5, 2.0), bcs=bcs, parameters={"c": c}, compiled=compiled)
        options = {"particles": 10, "localisation": 3.0, "priors": {"c": stats.uniform(0, 2)}, "seed": 1}
        return fg.particle_filter(model, data, 0.0, dt=0.25, **options).parameters["c"]

    with pytest.warns(fg.PerformanceWarning, match="built anew"):
        slow = draws(False)
    np.testing.assert_allclose(draws(True), slow, atol=1e-6)
