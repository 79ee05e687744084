"""Covariances and likelihoods that are expressions of Constants."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pandas as pd
import problems
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import SIGMA, TIMES, VALUES
from scipy import stats

import fem_guided as fg
from fem_guided.guides.pilot import Pilot
from fem_guided.guides.stand_ins import followed
from fem_guided.runs.problem import Problem
from fem_guided.smoothers.hamiltonian.bounds import Bounds
from fem_guided.smoothers.hamiltonian.density import Density

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")

FORMS = {
    "scalar": lambda a: a**2,
    "by sensor": lambda a: [a**2, 0.01, 2 * a],
    "by time": lambda a: [a, a**2, 0.3, [a, 0.1, a]],
    "array": lambda a: np.array([1, 2, 3]) * a,
    "series": lambda a: pd.Series([a, 0.1, 2 * a]),
    "matrix": lambda a: [[1, a - 0.5, 0], [a - 0.5, 1, 0], [0, 0, a]],
}


def dense(data):
    return [data._datum(i).dense_covariance() for i in range(len(data))]


@pytest.mark.parametrize("form", [*FORMS, "UFL matrix", "Real"])
def test_a_covariance_is_read_when_it_is_used(form):
    V, L = problems.advection_sensors()
    a = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=0.5) if form == "Real" else fd.Constant(0.5)
    given = fd.exp(a) * fd.as_matrix(SIGMA.tolist()) if form not in FORMS else FORMS[form](a)
    data = fg.Observations(TIMES, VALUES, L, given)
    subset = data[[0, 1, 3]]
    a.assign(0.2)
    fixed = fg.Observations(TIMES, VALUES, L, np.exp(0.2) * SIGMA if form not in FORMS else FORMS[form](0.2))
    for found, expected in zip(
        dense(data) + dense(subset), dense(fixed) + dense(fixed[[0, 1, 3]]), strict=True
    ):
        assert_allclose(found, expected)


def test_bad_expressions_are_refused():
    V, L = problems.advection_sensors()
    a = fd.Constant(0.5)
    for varying in (fd.Function(V), a * fd.SpatialCoordinate(V.mesh())[0]):
        with pytest.raises(ValueError, match="varies in space"):
            fg.Observations(TIMES, VALUES, L, varying)
    with pytest.raises(ValueError, match="ambiguous"):
        fg.Observations(TIMES[:3], VALUES[:3], L, [a, 0.5, 0.5])
    data = fg.Observations(TIMES, VALUES, L, a)
    student = fg.Observations(TIMES, VALUES, L, likelihood=fg.StudentT(a))
    a.assign(-1)
    for bad, message in ((data, "not positive definite"), (student, "df must be positive")):
        with pytest.raises(ValueError, match=message):
            fg.log_evidence(problems.advection_model(V), bad, 0.2, dt=0.1)


LAWS = {
    "gaussian": lambda a: {"covariance": a**2},
    "student": lambda a: {"likelihood": fg.StudentT(10 * a, [a, 0.2, a])},
    "poisson": lambda a: {"likelihood": fg.Poisson(20 * a)},
}


@pytest.mark.parametrize("law", LAWS)
def test_simulation_readers_and_filters_take_the_present_values(law):
    V, L = problems.advection_sensors()
    model = problems.advection_model(V)
    a = fd.Constant(1.0)
    live, fixed = LAWS[law](a), LAWS[law](0.25)
    a.assign(0.25)
    data, twin = (fg.simulate(model, 0.2, TIMES[:2], L, dt=0.1, seed=1, **own)[1] for own in (live, fixed))
    assert_array_equal(data.values, twin.values)
    read = fg.Observations.from_pandas(data.to_pandas(), L, **live)
    online = fg.ParticleFilter(model, 0.2, dt=0.1, particles=8, seed=1, lag=2)
    expected = fg.ParticleFilter(model, 0.2, dt=0.1, particles=8, seed=1, lag=2)
    online.run(read[:1])
    expected.run(twin[:1])
    a.assign(0.5)  # the first observation, which is still in the window, keeps its law
    online.update(TIMES[1], data.values[1], L, **live)
    expected.update(TIMES[1], data.values[1], L, **LAWS[law](0.5))
    assert online.log_evidence == pytest.approx(expected.log_evidence, rel=1e-9)


def with_noise(law):
    p = problems.advection(dt=0.15)
    noise = fd.Constant(2.0)
    model = fg.SPDE(p.model.V, p.model.A, None, p.model.Q, p.model.bcs, {"noise": noise})
    values = np.round(10 * VALUES) if law == "poisson" else VALUES
    options = (
        {"covariance": noise**2 * fd.as_matrix(SIGMA.tolist())} if law == "full" else LAWS[law](noise / 10)
    )
    return replace(p, model=model, data=fg.Observations(TIMES, values, p.data.L, **options)), noise


def test_the_guide_follows_the_exposure():
    p, noise = with_noise("poisson")
    problem = Problem("test", *p.arguments, dt=p.dt, t0=0.0, seed=1, ensemble=None)
    pilot = Pilot.alone(problem.start, problem.stream, {})
    old = fg.guides.Linearised().make_proposal(problem.stepper, problem.start, problem.intervals, pilot, 1e9)
    noise.assign(6.0)
    new = old.moved(problem.stepper, problem.start)
    before, after = (followed(own.guide.pilot_fit, own.intervals[0].datum) for own in (old, new))
    assert_allclose(after.target, before.target - np.log(3))
    assert not np.allclose(new.first.z, old.first.z)


PRIOR = stats.uniform(0.3, 8)


def by_quadrature(law):
    """The posterior mean of the noise and of its square."""
    p = problems.advection(dt=0.15)
    Sigma = SIGMA if law == "full" else np.eye(3) / 100
    grid = PRIOR.ppf((np.arange(60) + 0.5) / 60)
    weights = np.exp([replace(p, Sigma=noise**2 * Sigma).kalman()[0].log_evidence for noise in grid])
    return [np.average(grid**power, weights=weights) for power in (1, 2)]


@pytest.mark.parametrize(
    ("moves", "law", "iterations"), [("pcn", "full", 500), ("hamiltonian", "gaussian", 200)]
)
def test_the_posterior_of_the_noise_is_that_of_quadrature(moves, law, iterations):
    p, noise = with_noise(law)
    chain = fg.smooth(
        *p.arguments, dt=p.dt, iterations=iterations, priors={"noise": PRIOR}, moves=moves, seed=1
    )
    mean, square = by_quadrature(law)
    error = np.sqrt((square - mean**2) / chain.ess()["noise"])
    assert abs(chain.parameters["noise"].mean() - mean) < 3.5 * error < abs(PRIOR.mean() - mean) / 2
    assert float(noise) == 2.0


def test_the_further_step_in_the_noise_keeps_the_posterior_and_the_path_in_step(monkeypatch):
    """Trajectories carry the path alone here, so that only that step moves the noise."""
    monkeypatch.setattr(Bounds, "drift", lambda self, free, momentum, root, duration: (free, momentum))
    monkeypatch.setattr(Density, "at", _without_force(Density.at))
    p, _ = with_noise("gaussian")
    chain = fg.smooth(*p.arguments, dt=p.dt, iterations=300, burn_in=60, priors={"noise": PRIOR}, seed=1)
    mean, square = by_quadrature("gaussian")
    error = np.sqrt((square - mean**2) / chain.ess()["noise"])
    assert abs(chain.parameters["noise"].mean() - mean) < 3.5 * error < abs(PRIOR.mean() - mean) / 2


def _without_force(at):
    def wrapped(*arguments):
        points = at(*arguments)
        for point in filter(None, points):
            point.gradient.free[:] = 0
        return points

    return wrapped


@pytest.mark.parametrize(
    ("moves", "law"),
    [("pcn", "gaussian"), ("pcn", "student"), ("hamiltonian", "poisson"), ("hamiltonian", "full")],
)
def test_a_chain_over_the_noise_resumes(moves, law, tmp_path):
    p, _ = with_noise(law)
    options = {"dt": p.dt, "burn_in": 4, "priors": {"noise": PRIOR}, "moves": moves, "seed": 1}
    fg.smooth(*p.arguments, iterations=8, checkpoint=tmp_path / "run", **options)
    resumed = fg.smooth(*p.arguments, iterations=14, checkpoint=tmp_path / "run", **options)
    whole = fg.smooth(*p.arguments, iterations=14, **options)
    assert np.ptp(whole.history["noise"][0, 7:]) > 0
    assert_allclose(resumed.history["noise"], whole.history["noise"], rtol=1e-7)
    assert_allclose(resumed.log_weights, whole.log_weights, rtol=1e-7)
