"""Constants and Functions that change between two updates of a filter."""

import firedrake as fd
import numpy as np
import pytest

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.PerformanceWarning")


@pytest.fixture(scope="module")
def V():
    return fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)


def after_a_change(model, c, x0=0.0, **settings):
    """The mean and the variance at time 3, if `c` is 1 until time 2 and then 3. The data say nothing."""
    online = fg.ParticleFilter(model, x0, dt=0.5, seed=1, **{"particles": 8, "lag": 3} | settings)
    L = fg.point_values(model.V, [0.0])
    for time, value in [(1.0, 1.0), (2.0, 1.0), (3.0, 3.0)]:
        c.assign(value)
        step = online.update(time, [0.0], L, 1e6)
    return L(step.mean).item(), L(step.variance).item()


@pytest.mark.parametrize("place", ["F", "field", "number", "called", "series", "A", "bcs", "number in bcs"])
def test_a_new_value_moves_the_mean_from_the_last_observation_on(V, place):
    c = fd.Function(V).assign(1.0) if place == "field" else fd.Constant(1.0)
    series = fg.TimeSeries([0, 3], [c, c])
    parts, expected = {
        "F": ({"F": lambda t, x: c + 0 * x}, 6),
        "field": ({"F": lambda t, x: c + 0 * x}, 6),
        "number": ({"F": lambda t, x: float(c)}, 6),
        "called": ({"F": lambda t, x: c + 0 * float(t)}, 6),
        "series": ({"F": lambda t, x: series(t)}, 6),
        "A": ({"A": 0.1 * c * fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx}, np.exp(0.5)),
        "bcs": ({"bcs": fd.DirichletBC(V, 2 * c, 1)}, 6),
        "number in bcs": ({"bcs": lambda t: fd.DirichletBC(V, float(c), 1)}, 3),
    }[place]
    mean, _ = after_a_change(fg.SPDE(V, Q=fg.Modes(V, [1e-6]), **parts), c, 1.0)
    assert mean == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("place", ["Q", "G"])
def test_a_new_value_changes_the_noise_from_the_last_observation_on(V, place):
    c = fd.Constant(1.0)
    parts = {"Q": fg.Modes(V, [c])} if place == "Q" else {"Q": fg.Modes(V, [1.0]), "G": lambda t, x: c}
    assert after_a_change(fg.SPDE(V, **parts), c, particles=1000)[1] == pytest.approx(11, rel=0.15)


def test_the_localised_filter_follows_a_change(V):
    c = fd.Constant(1.0)
    model = fg.SPDE(V, F=lambda t, x: c + 0 * x, Q=fg.Matern(V, 1e-6, 2.0))
    assert after_a_change(model, c, localisation=1.0, lag=1)[0] == pytest.approx(5, abs=1e-4)


def test_another_run_of_the_model_is_no_change(V):
    series, L = fg.TimeSeries([0, 1, 3], [0.0, 1.0, 0.0]), fg.point_values(V, [0.5])
    drifts = [lambda t, x: series(t) - x**3, lambda t, x: 0.1 * float(t) * x]
    model = fg.SPDE(V, F=drifts, Q=fg.Modes(V, [1.0]))
    online = fg.ParticleFilter(model, 0.0, dt=0.5, particles=8, seed=1)
    online.update(0.5, [0.0], L, 1.0)
    fg.simulate(model, 0.0, [2.0], L, 1.0, dt=0.25, seed=1)
    assert not online._driver._inputs.changes().exist


@pytest.mark.ranks(2)
def test_a_change_on_one_rank_is_followed_by_all():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    source, L = fd.Function(V), fg.point_values(V, [0.5])
    series = fg.TimeSeries([0, 0.1, 3], [fd.Function(V) for _ in range(3)])
    model = fg.SPDE(V, F=lambda t, x: source + series(t), Q=fg.Modes(V, [1e-6]))
    online = fg.ParticleFilter(model, 0.0, dt=0.5, particles=8, seed=1)
    online.update(1.0, [0.0], L, 1.0)
    assert not online._driver._inputs.changes().exist
    source.dat.data[:] = V.comm.rank
    assert fd.errornorm(source, online.update(2.0, [0.0], L, 1.0).mean) < 1e-4
