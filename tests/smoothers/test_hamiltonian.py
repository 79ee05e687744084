import warnings

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from oracles import assert_draws_agree, midpoints
from scipy import stats

import fem_guided as fg
from fem_guided.learning.priors import Priors
from fem_guided.smoothers.hamiltonian.bounds import Bounds
from fem_guided.smoothers.hamiltonian.chains import HamiltonianChains

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")


def test_a_nonlinear_model_with_counts_agrees_with_brute_force():
    p, _, answer, ess = problems.bistable("poisson")
    runs = [fg.smooth(*p.arguments, dt=p.dt, iterations=180, burn_in=30, seed=seed) for seed in range(6)]
    assert runs[0].settings["moves"] == "hamiltonian"
    oracles.assert_replicates_agree(runs, answer, ess, evidence=False)


def test_parameters_with_every_kind_of_support_agree_with_quadrature():
    """Of the drift and of a Gaussian X₀, over the Kalman likelihood."""
    p, (level, spread) = problems.advection(True, dt=0.15, forcing=1.0), map(fd.Constant, (0.2, 1.0))
    p.model.parameters |= {"level": level, "spread": spread}
    x0, free, unit = fg.Gaussian(level, fg.Matern(p.model.V, spread, 2.0)), p.mean0 == 0.2, p.covariance0
    priors = {
        "level": stats.norm(0, 0.5),
        "spread": stats.gamma(4, scale=0.3),
        "forcing": stats.uniform(-1.5, 3),
    }
    p.data = p.data[:2]
    result = fg.smooth(p.model, p.data, x0, dt=p.dt, iterations=600, burn_in=100, priors=priors, seed=1)
    grids, logs = [midpoints(*law.interval(0.9999), 12) for law in priors.values()], np.zeros((12,) * 3)
    for k, forcing in enumerate(grids[2]):
        p.twin = problems.advection_twin(p.model.V, forcing=forcing)
        for i, j in np.ndindex(12, 12):
            p.mean0, p.covariance0 = np.where(free, grids[0][i], 0.4), grids[1][j] ** 2 * unit
            logs[i, j, k] = p.kalman()[0].log_evidence
    grids = np.meshgrid(*grids, indexing="ij")
    logs += sum(law.logpdf(grid) for law, grid in zip(priors.values(), grids, strict=True))
    for name, grid in zip(priors, grids, strict=True):
        assert_draws_agree(result.parameters[name], grid.ravel(), logs.ravel())

    # Energies are those of a Gaussian in all the dimensions, so their variance is about their number.
    statistics = result.to_arviz().sample_stats
    dimensions = 10 * (1 + 3) + 3
    assert statistics["energy"].var() == pytest.approx(dimensions, rel=0.5)
    assert statistics["diverging"].dtype == bool and statistics["diverging"].mean() < 0.01
    assert 0.6 < result.acceptance["level"].item() < 0.97


def test_the_noises_amplitude_agrees_with_quadrature_under_one_fixed_guide():
    p, grid, logs = problems.advection(dt=0.15, forcing=1.0), midpoints(0.3, 8.0), []
    p.data = fg.Observations(p.data.times[1::2], [[0.3, 0.25, 0.6], [0.05, 0.5, 0.3]], p.data.L, p.Sigma)
    result = fg.smooth(
        *p.arguments, dt=p.dt, iterations=450, burn_in=50, priors={"sigma": stats.uniform(0.3, 7.7)}, seed=1
    )
    for value in grid:
        p.twin = problems.advection_twin(p.model.V, forcing=1.0, sigma=value)
        logs.append(p.kalman()[0].log_evidence)
    assert_draws_agree(result.parameters["sigma"], grid, logs)
    assert float(p.model.parameters["sigma"]) == 2


def test_a_posterior_that_leans_on_a_wall_agrees_with_quadrature():
    """The first prior is level at both its bounds, and the second at one."""
    p, level = problems.advection(True, dt=0.3, forcing=1.0), fd.Constant(0.6)
    p.model.parameters |= {"level": level}
    x0, free = fg.Gaussian(level, p.x0.covariance), p.mean0 == 0.2
    priors = {"level": stats.uniform(0.5, 2), "forcing": stats.beta(1, 3, 0.8, 2)}
    p.data = p.data[:2]
    result = fg.smooth(p.model, p.data, x0, dt=p.dt, iterations=500, burn_in=60, priors=priors, seed=1)
    grids, logs = [midpoints(*law.support(), 24) for law in priors.values()], np.zeros((24, 24))
    for j, forcing in enumerate(grids[1]):
        p.twin = problems.advection_twin(p.model.V, forcing=forcing)
        for i, value in enumerate(grids[0]):
            p.mean0 = np.where(free, value, 0.4)
            logs[i, j] = p.kalman()[0].log_evidence + priors["forcing"].logpdf(forcing)
    for name, grid in zip(priors, np.meshgrid(*grids, indexing="ij"), strict=True):
        assert_draws_agree(result.parameters[name], grid.ravel(), logs.ravel())
    assert not result.statistics["diverging"][:, 60:].any()


def test_bounces_keep_the_energy_and_can_be_retraced():
    laws = {"a": stats.uniform(0, 1), "b": stats.expon(), "c": stats.gamma(3), "d": stats.loguniform(1e-3, 1)}
    bounds = Bounds(Priors(laws, {name: fd.Constant(0.5) for name in laws}))
    generator = np.random.default_rng(1)
    start, root = bounds.free(np.full(4, 0.5)), generator.normal(size=(4, 4))
    np.testing.assert_allclose(start, [0.5, 0.5, np.log(0.5), np.log(0.499 / 0.5)])
    for momentum in generator.normal(size=(20, 4)):
        end, arrival = bounds.drift(start, momentum, root, 2.0)
        assert bounds.log_prior(end)[0] > -np.inf and arrival @ arrival == pytest.approx(momentum @ momentum)
        np.testing.assert_allclose(bounds.drift(end, -arrival, root, 2.0), [start, -momentum], atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*trajectories diverged")
def test_chains_whose_paths_are_in_separate_modes_say_so(tmp_path):
    """A sensor sees the size of a state that is all but constant in space, and not its sign."""
    V, L = problems.advection_sensors()
    model = fg.SPDE(V, Q=fg.Matern.from_range(V, 1.0, 20.0))

    def sampled(function):
        data = fg.Observations([1.0], [[1.0]], L[[0]], likelihood=fg.Transformed(function, fg.Normal(0.1)))
        return fg.smooth(model, data, 0.0, dt=1.0, iterations=60, chains=4, seed=1)

    assert sampled(lambda x: x).path_rhat < 1.05
    with pytest.warns(fg.InferenceWarning, match="separate modes"):
        parted = sampled(np.square)
    fg.save(parted, tmp_path / "parted")
    assert fg.load(tmp_path / "parted").path_rhat == parted.path_rhat > 1.3


def test_chains_share_a_guide_only_once_they_have_met(monkeypatch):
    """The data see the square of the parameter, which so has two modes."""
    V, L = problems.advection_sensors()
    root = fd.Constant(1.0)
    model = fg.SPDE(V, F=lambda t, x: root**2 - x**3, Q=fg.Matern(V, 0.3, 2.0), parameters={"root": root})
    _, data = fg.simulate(model, 0.0, [0.4, 0.8], L, 0.01, dt=0.2, seed=1)
    seen = []

    def watched(self, iteration, step=HamiltonianChains.step):
        step(self, iteration)
        seen.append([chain.group for chain in self.chains])

    monkeypatch.setattr(HamiltonianChains, "step", watched)
    starts = [{"root": value} for value in (-1.2, 0.8, 1.3)]
    priors = {"root": stats.uniform(-2, 4)}
    with pytest.warns(fg.InferenceWarning, match="chains disagree"):
        fg.smooth(model, data, 0.0, dt=0.2, iterations=50, burn_in=30, priors=priors, start=starts, seed=1)
    assert [group.numbers for group in seen[0]] == [(0,), (1,), (2,)]
    assert [group.numbers for group in seen[-1]] == [(0,), (1, 2), (1, 2)] and seen[-1][1] is seen[-1][2]


def test_trajectories_that_diverge_are_counted_and_warned_of():
    V, L = problems.advection_sensors()
    model = fg.SPDE(V, Q=fg.Matern(V, 3.0, 2.0))
    data = fg.Observations(
        [1], [[0.0] * 3], L, 1.0, likelihood=lambda y, x: np.where(abs(y - x) < 0.8, 0, -np.inf)
    )
    with pytest.warns(fg.InferenceWarning, match="trajectories diverged"):
        result = fg.smooth(model, data, 0.0, dt=0.5, iterations=40, burn_in=0, moves="hamiltonian", seed=1)
    assert result.statistics["diverging"].any() and np.isfinite(result.log_weights).all()


def test_pcn_is_the_default_with_its_own_settings_and_where_there_are_no_gradients():
    p = problems.advection(True)
    tilted = fg.Gaussian(p.x0.mean, p.x0.covariance, lambda x: 0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for x0, options in [(p.x0, {"beta": 0.5}), (p.x0, {"proposal": "single"}), (tilted, {})]:
            assert fg.smooth(p.model, p.data, x0, dt=0.2, iterations=2, **options).settings["moves"] == "pcn"
    with pytest.raises(ValueError, match="no gradients, because x0 has a log_density"):
        fg.smooth(p.model, p.data, tilted, dt=0.2, moves="hamiltonian")


def test_a_restart_within_the_burn_in_changes_nothing(tmp_path):
    def sampled(**options):
        return problems.stored_sampler(24, burn_in=20, thin=1, moves="hamiltonian", **options)

    def stop_once(self, iteration, step=HamiltonianChains.step):
        if iteration == 13:
            raise KeyboardInterrupt
        step(self, iteration)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(HamiltonianChains, "step", stop_once)
        sampled(checkpoint=tmp_path, checkpoint_every=0)
    np.testing.assert_allclose(
        problems.digest(sampled(checkpoint=tmp_path)), problems.digest(sampled()), atol=1e-9
    )
