import warnings

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from oracles import assert_draws_agree, midpoints
from scipy import stats

import fem_guided as fg
from fem_guided.guides import Brownian, Linearised, OrnsteinUhlenbeck

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")
GUIDES = pytest.mark.parametrize("guide", [OrnsteinUhlenbeck(), Linearised()], ids=["paper", "linearised"])


def replicates(p, iterations=700, count=10, **options):
    return [
        fg.smooth(
            *p.arguments, dt=p.dt, iterations=iterations, burn_in=100, seed=seed, moves="pcn", **options
        )
        for seed in range(count)
    ]


@GUIDES
@pytest.mark.parametrize("gaussian", [False, True])
def test_a_linear_model_agrees_with_the_rts_smoother(gaussian, guide):
    p = problems.advection(gaussian, forcing=1.0)
    oracles.assert_replicates_agree(replicates(p, guide=guide), p.kalman()[1], evidence=False)


def test_x0_with_a_density_against_its_reference():
    """Tilting N(m, C) by exp(wᵀx) shifts its mean by C w."""
    p = problems.advection(True)
    w = 4 * p.rows[0]
    p.x0 = fg.Gaussian(p.x0.mean, p.x0.covariance, lambda x: w @ x.dat.data_ro - offset)
    offset, p.mean0 = w @ p.mean0 + w @ p.covariance0 @ w / 2, p.mean0 + p.covariance0 @ w
    filtered, smoothed = p.kalman()
    oracles.assert_replicates_agree(replicates(p, count=8, iterations=2000), smoothed, evidence=False)
    runs = [fg.particle_filter(*p.arguments, dt=p.dt, particles=200, seed=seed) for seed in range(8)]
    oracles.assert_replicates_agree(runs, filtered)


@GUIDES
@pytest.mark.parametrize("noise", ["gaussian", "poisson", "student"])
def test_a_nonlinear_model_agrees_with_brute_force(noise, guide):
    p, _, answer, ess = problems.bistable(noise)
    oracles.assert_replicates_agree(
        replicates(p, 3000 if noise == "poisson" else 1500, guide=guide), answer, ess, evidence=False
    )


@pytest.mark.parametrize("guide", [Brownian(), Linearised()], ids=["brownian", "linearised"])
@pytest.mark.parametrize("case", ["linear", "poisson"])
def test_the_particle_smoother_and_its_evidence(case, guide):
    if case == "linear":
        p = problems.advection(True, dt=0.02, forcing=1.0)
        answer, ess = p.kalman()[1], np.inf
    else:
        p, _, answer, ess = problems.bistable(case)
    runs = [
        fg.particle_smoother(*p.arguments, dt=p.dt, particles=1000, moves=3, guide=guide, seed=seed)
        for seed in range(12)
    ]
    oracles.assert_replicates_agree(runs, answer, ess)
    assert fg.log_evidence(*p.arguments, dt=p.dt, particles=1000, guide=guide, seed=0) == runs[0].log_evidence


def test_the_linearised_guide_is_exact_for_an_affine_drift():
    V = fd.FunctionSpace(problems.graded_interval(9), "CG", 1)
    p, v = problems.advection(True, forcing=1.0), fd.TestFunction(V)
    A = -(0.05 * fd.TrialFunction(V).dx(0) * v.dx(0)) * fd.dx
    data = fg.Observations(p.data.times, p.data.values, fg.point_values(V, problems.POINTS), p.Sigma)
    logs = []
    for F in (lambda t, x: t + x - 0.7 * x.dx(0), lambda t, x: (t + x - 0.7 * x.dx(0)) * v * fd.dx):
        model = fg.SPDE(V, A, F, fg.Matern(V, 2.0, 3.0), fd.DirichletBC(V, 0.4, 1))
        result = fg.particle_smoother(
            model, data, 0.2, dt=0.05, particles=8, moves=0, guide=Linearised(pilot=3), seed=1
        )
        assert result.log_weight_sd < 1e-6
        logs.append(result.log_evidence)
    assert logs[0] == pytest.approx(logs[1], abs=1e-6)


@GUIDES
@pytest.mark.parametrize("name, low, high", [("nu", 0.002, 0.3), ("sigma", 0.3, 8.0), ("forcing", -3, 3)])
def test_a_parameter_agrees_with_quadrature_over_the_kalman_likelihood(name, low, high, guide):
    p, grid, logs = problems.advection(dt=0.15, forcing=1.0), midpoints(low, high), []
    p.data = fg.Observations(p.data.times[1::2], [[0.3, 0.25, 0.6], [0.05, 0.5, 0.3]], p.data.L, p.Sigma)
    before = float(p.model.parameters[name])
    priors, iterations = {name: stats.uniform(low, high - low)}, 4000 if name == "forcing" else 1200
    result = fg.smooth(
        *p.arguments,
        dt=p.dt,
        iterations=iterations,
        burn_in=200,
        priors=priors,
        guide=guide,
        seed=1,
        moves="pcn",
    )
    for value in grid:
        p.twin = problems.advection_twin(p.model.V, **{"forcing": 1.0, name: value})
        logs.append(p.kalman()[0].log_evidence)
    assert_draws_agree(result.parameters[name], grid, logs)
    assert float(p.model.parameters[name]) == before


def test_parameters_of_x0_and_of_the_drift_move_jointly():
    p, (level, spread) = problems.advection(True, dt=0.15, forcing=1.0), map(fd.Constant, (0.2, 1.0))
    p.model.parameters |= {"level": level, "spread": spread}
    x0, free, unit = fg.Gaussian(level, fg.Matern(p.model.V, spread, 2.0)), p.mean0 == 0.2, p.covariance0
    priors = {
        "level": stats.uniform(-1, 2),
        "spread": stats.uniform(0.1, 3),
        "forcing": stats.uniform(-1.5, 3),
    }
    result = fg.smooth(
        p.model, p.data[:2], x0, dt=p.dt, iterations=6000, burn_in=1000, priors=priors, seed=1, moves="pcn"
    )
    grids, p.data, logs = (
        [midpoints(*law.support(), 14) for law in priors.values()],
        p.data[:2],
        np.zeros((14,) * 3),
    )
    for k, forcing in enumerate(grids[2]):
        p.twin = problems.advection_twin(p.model.V, forcing=forcing)
        for i, j in np.ndindex(14, 14):
            p.mean0, p.covariance0 = np.where(free, grids[0][i], 0.4), grids[1][j] ** 2 * unit
            logs[i, j, k] = p.kalman()[0].log_evidence
    assert result.settings["proposal"] == "joint"
    for name, grid in zip(priors, np.meshgrid(*grids, indexing="ij"), strict=True):
        assert_draws_agree(result.parameters[name], grid.ravel(), logs.ravel())


def test_with_every_value_missing_the_chain_returns_the_prior():
    p = problems.advection(True, dt=0.15, forcing=1.0)
    p.data = fg.Observations(p.data.times, np.full((4, 3), np.nan), p.data.L, p.Sigma)
    oracles.assert_replicates_agree(replicates(p, 400), p.kalman()[1], evidence=False)

    def multiplicative(generator, values):
        factor = np.exp(generator.normal())
        return {"forcing": values["forcing"] * factor}, np.log(factor)

    for proposal in ("single", multiplicative):
        result = fg.smooth(
            *p.arguments,
            dt=p.dt,
            iterations=4000,
            priors={"forcing": stats.gamma(3)},
            proposal=proposal,
            seed=1,
        )
        assert_draws_agree(
            result.parameters["forcing"], grid := midpoints(0, 25, 500), stats.gamma(3).logpdf(grid)
        )


class Counting(OrnsteinUhlenbeck):
    calls = 0

    def pull_back(self, stepper, end, times):
        self.calls += 1
        return super().pull_back(stepper, end, times)


@pytest.mark.parametrize(
    "name, value, solves", [("forcing", 0.5, 1), ("nu", 0.5, 6), ("sigma", 0.5, 6), ("nu", -1.0, 1)]
)
def test_the_guide_is_solved_again_only_when_it_must_be(name, value, solves):
    p, guide = problems.advection(forcing=1.0), Counting()
    options = {
        "priors": {name: stats.uniform(0, 3)},
        "proposal": lambda generator, _: {name: value * generator.random()},
    }
    fg.smooth(p.model, p.data[:1], p.x0, dt=p.dt, iterations=5, guide=guide, seed=1, **options)
    assert guide.calls == solves


def test_the_constants_are_restored_after_an_error():
    p, calls = problems.advection(forcing=1.0), iter(range(3))
    with pytest.raises(StopIteration):
        fg.smooth(
            *p.arguments,
            dt=p.dt,
            priors={"nu": stats.uniform(0, 1)},
            start={"nu": 0.5},
            proposal=lambda *_: {"nu": 0.1 + next(calls) / 10},
        )
    assert float(p.model.parameters["nu"]) == 0.05


def test_the_result_and_its_warning():
    p = problems.advection(forcing=1.0)
    options = {
        "priors": {"forcing": stats.uniform(-5, 10)},
        "start": [{"forcing": -4}, {"forcing": 4}],
        "beta": 0.3,
    }
    options["proposal"] = lambda generator, values: {"forcing": values["forcing"] + 1e-3 * generator.normal()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fg.smooth(
            *p.arguments,
            dt=p.dt,
            iterations=60,
            burn_in=20,
            thin=1,
            extra_times=[0, 0.2, 0.9],
            seed=1,
            **options,
        )
    assert (
        any("chains disagree" in str(warning.message) for warning in caught) and "R-hat" in result.summary()
    )
    assert result.parameters["forcing"].shape == result.to_arviz().posterior["forcing"].shape == (2, 40)
    assert np.all(result.betas["path"] == 0.3) and len(result.paths) == 80
    for estimates, paths in [(result, result.paths), (result.extra, [path.extra for path in result.paths])]:
        samples = np.array([oracles.stacked(path) for path in paths])
        np.testing.assert_allclose(oracles.stacked(estimates.mean), samples.mean(axis=0), atol=1e-12)
        np.testing.assert_allclose(oracles.stacked(estimates.variance), samples.var(axis=0), atol=1e-12)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"priors": {"mu": stats.norm()}}, "the model's parameters are"),
        ({"priors": {"nu": stats.poisson(1)}}, "continuous SciPy distribution"),
        ({"priors": {"nu": stats.uniform(1, 1)}}, "outside its prior's support"),
        ({"priors": {"sigma": stats.norm(0, 20)}}, "The priors allow"),
        ({"start": {"nu": 1}}, "there are priors for"),
        ({"iterations": 10, "burn_in": 10}, "includes the burn-in"),
        ({"beta": 0}, "beta must lie in"),
        ({"moves": "nuts"}, "moves must be one of"),
        ({"moves": "hamiltonian", "beta": 0.1}, "settings of moves=.pcn"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fg.smooth(*problems.advection().arguments, dt=0.1, seed=1, **options)


def test_proposing_in_blocks_gives_the_chain_of_one_proposal_at_a_time(monkeypatch):
    model, data = problems.amari(cells=64)
    options = {"dt": 0.2, "iterations": 30, "guide": OrnsteinUhlenbeck(), "seed": 1, "moves": "pcn"}
    blocks = fg.smooth(model, data[:8], 0.0, **options)
    monkeypatch.setattr("fem_guided.smoothers.moves.path._BLOCK_BYTES", 0)
    np.testing.assert_allclose(blocks.log_weights, fg.smooth(model, data[:8], 0.0, **options).log_weights)
    assert blocks.betas["path"] < 0.5 and len(set(blocks.log_weights[0])) > 10


def test_a_linearised_guide_beyond_its_memory_is_still_exact():
    p, _, answer, ess = problems.bistable()
    runs = [
        fg.particle_smoother(*p.arguments, dt=p.dt, particles=1000, moves=1, guide_memory=2000, seed=s)
        for s in range(10)
    ]
    oracles.assert_replicates_agree(runs, answer, ess)


def test_a_parameter_that_makes_the_model_explode_is_rejected():
    V, c = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1), fd.Constant(1.0)
    model = fg.SPDE(
        V, -c * fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx, Q=fg.Matern(V, 1, 2), parameters={"c": c}
    )
    data = fg.Observations([1], [0], fg.point_values(V, [0.5]), 1.0)
    chain = fg.smooth(
        model,
        data,
        0.0,
        dt=0.5,
        iterations=3,
        priors={"c": stats.cauchy()},
        proposal=lambda *_: {"c": -1e4},
        seed=1,
    )
    assert np.all(chain.history["c"] == 1)
