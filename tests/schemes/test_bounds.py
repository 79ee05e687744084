"""Bounds on the state, and the warning of states that grow absurd."""

import warnings

import features
import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from firedrake import dx
from oracles import stacked

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
STEPS = {
    "default": {},
    "PETSc": {"compiled": False},
    "Runge–Kutta": {"scheme": fg.schemes.RungeKutta(order=3)},
    "implicit": {"scheme": fg.schemes.Implicit()},
    "own": {"step": lambda t, dt, x: None},
}


def fisher(comm=fd.COMM_SELF, **options):
    """Its noise would take it below 0 and above 1 at once, and the data pull that way too."""
    V = fd.FunctionSpace(fd.IntervalMesh(16, 8.0, comm=comm), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    Q = fg.Matern.from_range(V, 0.5, 2.0)
    model = fg.SPDE(V, -0.1 * u.dx(0) * v.dx(0) * dx, lambda t, x: x * (1 - x), Q, bounds=(0, 1), **options)
    data = fg.Observations([0.2, 0.4], [[-0.3, 1.2, 0.1]] * 2, fg.point_values(V, [1.1, 4.2, 6.9]), 0.02)
    return model, data, fg.Gaussian(0.3, Q)


def assert_bounded(result):
    draws = np.concatenate([part.draws(oracles.values).values for part in (result, result.extra)])
    assert (draws.min(), draws.max()) == (0, 1)


@pytest.mark.parametrize("step", STEPS)
def test_they_hold_after_every_kind_of_step(step):
    model, data, x0 = fisher(**STEPS[step])
    assert_bounded(fg.particle_smoother(model, data, x0, dt=0.1, particles=8, extra_times=[0, 0.1], seed=1))


@pytest.mark.parametrize("step", ["Runge–Kutta", "implicit", "own"])
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks(2))])
def test_a_restart_and_the_number_of_members_change_nothing(step, ranks, tmp_path):
    ensemble = problems.ensemble(1)
    model, data, x0 = fisher(ensemble.comm, **STEPS[step])
    folder = fd.COMM_WORLD.bcast(tmp_path)
    for options in ({"lag": 2}, {"localisation": 3.0}):
        options |= {"dt": 0.1, "particles": 8, "seed": 1}
        stored = {"checkpoint": folder / next(iter(options)), "ensemble": ensemble}
        fg.particle_filter(model, data[:1], x0, **stored, **options)
        resumed = fg.particle_filter(model, data, x0, **stored, **options)
        unbroken = fg.particle_filter(model, data, x0, **options)
        np.testing.assert_allclose(stacked(resumed.mean), stacked(unbroken.mean), atol=1e-6)


@pytest.mark.parametrize(
    "method, options",
    [
        (fg.particle_filter, {}),
        (fg.particle_filter, {"localisation": "auto"}),
        (fg.particle_filter, {"localisation": 2.0, "inflation": 1.5}),
        (fg.ensemble_kalman_filter, {"inflation": 1.5}),
        (fg.ensemble_kalman_filter, {"localisation": "auto", "inflation": "auto", "analysis": "transform"}),
    ],
)
def test_they_hold_after_resampling_kalman_updates_and_inflation(method, options):
    assert_bounded(method(*fisher(), dt=0.1, extra_times=[0.3], seed=1, **options))


def test_a_population_with_strong_noise_blows_up_only_without_them():
    """The noise takes it below 0, from where x (1 − x) drives it to −∞."""
    V = fd.FunctionSpace(fd.IntervalMesh(100, 50.0, comm=fd.COMM_SELF), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    equation = V, -0.1 * u.dx(0) * v.dx(0) * dx, lambda t, x: x * (1 - x), fg.Matern.from_range(V, 1.2, 3.0)
    free, bounded = (fg.SPDE(*equation, G=lambda t, x: x, bounds=bounds) for bounds in (None, (0, None)))
    run = 0.5, np.arange(1.0, 21), fg.point_values(V, [1.0]), 1.0
    for seed in range(10):
        with pytest.raises(FloatingPointError):
            fg.simulate(free, *run, dt=0.1, seed=seed)
        states = stacked(fg.simulate(bounded, *run, dt=0.1, seed=seed)[0])
        assert states.min() >= 0 and 1 < states.max() < 20


@pytest.mark.filterwarnings("error::fem_guided.InferenceWarning")
def test_a_guide_lets_the_paths_rest_at_a_bound():
    """The drift holds the state at 0 with a probability of 0.999, so the evidence is that of the noise."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1, comm=fd.COMM_SELF), "DG", 0)
    model = fg.SPDE(V, F=lambda t, x: fd.Constant(-5.0), Q=fg.WhiteNoise(V, 0.5), bounds=(0, None))
    data = fg.Observations([0.2, 0.4, 0.6], np.zeros((3, 1)), fg.point_values(V, [0.5]), 0.05**2)
    result = fg.particle_filter(model, data, 0.0, dt=0.1, particles=500, seed=1)
    assert result.log_evidence == pytest.approx(-1.5 * np.log(2 * np.pi * 0.05**2), abs=0.02)


def test_the_weights_are_exact_for_the_clipped_model():
    """A random walk that is clipped at 0, against importance sampling from the prior."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1, comm=fd.COMM_SELF), "DG", 0)
    model = fg.SPDE(V, F=lambda t, x: -1.0, Q=fg.WhiteNoise(V), bounds=(0, None))
    data = fg.Observations([0.3, 0.6], [[0.1], [0.5]], fg.point_values(V, [0.5]), 0.04)
    path = [np.full(400_000, 0.2)]
    for normals in np.random.default_rng(0).standard_normal((6, 400_000)):
        path.append(np.maximum(path[-1] - 0.1 + np.sqrt(0.1) * normals, 0))
    states = np.array(path)[[3, 6], None]
    logs = -((states[:, 0] - data.values) ** 2) / 0.08 - np.log(2 * np.pi * 0.04) / 2
    filtered, _, ess = oracles.importance(states, logs)
    results = [fg.particle_filter(model, data, 0.2, dt=0.1, particles=2000, seed=seed) for seed in range(6)]
    oracles.assert_replicates_agree(results, filtered, ess)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks(2))])
def test_each_component_has_its_own_and_the_constraints_still_hold(ranks):
    case = features.make("drift_in_a_constraint", problems.graded_interval(3), bounds=[(0.4, 0.7), None])
    result = fg.ensemble_kalman_filter(*case.arguments, dt=0.1, members=30, seed=1)
    concentration = np.array([state.subfunctions[0].dat.data_ro for state in result.particles])
    concentration = np.hstack(fd.COMM_WORLD.allgather(concentration))
    assert concentration.min() >= 0.4 and concentration.max() == 0.7
    if ranks == 1:
        assert abs(case.residual(stacked(result.particles).T)).max() < 1e-10


def test_what_cannot_keep_to_them_is_refused_by_name():
    model, data, x0 = fisher()
    for method in (fg.kalman_filter, fg.unscented_kalman_filter):
        with pytest.raises(ValueError, match="bounds="):
            method(model, data, x0, dt=0.1)
    with pytest.raises(ValueError, match="bounds="):
        fg.smooth(model, data, x0, dt=0.1, iterations=4, moves="hamiltonian")
    with pytest.raises(ValueError, match="bcs lie outside the bounds"):
        fg.particle_filter(
            fg.SPDE(model.V, Q=model.Q, bcs=fd.DirichletBC(model.V, -1, 1), bounds=(0, None)),
            data,
            0.0,
            dt=0.1,
        )
    with pytest.raises(ValueError, match="component 1 cannot have bounds"):
        case = features.make("drift_in_a_constraint", problems.graded_interval(3), bounds=(0, None))
        fg.particle_filter(*case.arguments, dt=0.1)
    for bounds in (0, (1, 0), (0, 1, 2), [(0, 1), (0, 1)], ("0", None)):
        with pytest.raises((TypeError, ValueError), match="bound"):
            fg.SPDE(model.V, Q=model.Q, bounds=bounds)
    W = fd.FunctionSpace(fd.UnitSquareMesh(2, 2, comm=fd.COMM_SELF), "RT", 1)
    with pytest.raises(ValueError, match="values at points"):
        fg.SPDE(W, Q=fg.WhiteNoise(W), bounds=(0, None))


def grown(rate, x0, source=0.0, method=None):
    """The warnings of a run of x′ = rate x + source."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2, comm=fd.COMM_SELF), "CG", 1)
    constants = fd.Constant(rate), fd.Constant(source)
    model = fg.SPDE(V, F=lambda t, x: constants[0] * x + constants[1], Q=fg.Matern(V, 1e-4, 2.0))
    L = fg.point_values(V, [0.5])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if method is None:
            fg.simulate(model, x0, [1.0, 2.0], L, 1.0, dt=0.1, seed=1)
        else:
            method(model, fg.Observations([1.0, 2.0], [[np.nan], [np.nan]], L, 1.0), x0, dt=0.1, seed=1)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", [None, fg.ensemble_kalman_filter, fg.particle_smoother])
def test_an_unstable_step_warns_though_the_states_stay_finite(method):
    assert "step is probably unstable" in grown(-27.0, 1.0, method=method)


def test_growth_that_the_equation_asks_for_warns_only_when_it_is_absurd():
    assert not grown(5.0, 1.0)
    assert not grown(-1.0, 1e-6, source=1e2)
    assert not grown(-1.0, 0.0, source=1e9)
    assert "has grown from a size of 1 to" in grown(25.0, 1.0)
