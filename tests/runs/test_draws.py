"""Quantiles, chances and draws at every time, and what is kept for them."""

import shutil

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from mpi4py import MPI
from oracles import stacked
from scipy import stats

import fem_guided as fg
from fem_guided.runs import samples
from fem_guided.runs.answers import weighted_quantile

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")


def test_a_weighted_quantile_is_that_of_repeated_values():
    generator = np.random.default_rng(1)
    values = generator.normal(size=(3, 8))
    for counts in (np.array([1, 0, 4, 2, 0, 5, 5, 3]), np.ones(8, dtype=int)):
        for level in (1e-12, 0.25, 0.5, 0.93, 1 - 1e-12):
            expected = np.quantile(values.repeat(counts, axis=1), level, 1, method="averaged_inverted_cdf")
            np.testing.assert_allclose(weighted_quantile(values, counts / counts.sum(), level), expected)


def test_thinning_keeps_the_law_of_uneven_weights_and_may_be_done_twice():
    x = np.random.default_rng(1).normal(size=20_000)
    sample = samples.Sample(x[:, None], stats.norm.pdf(x, 2, 0.5), np.arange(len(x)))
    thinned = sample.thinned(1000, MPI.COMM_SELF)
    shares = thinned.shares(MPI.COMM_SELF)
    assert len(shares) == 1000 and 1 / (shares @ shares) > 900
    assert abs(shares @ thinned.states[:, 0] - 1.6) < 4 * np.sqrt(0.2 / 700)
    assert abs(shares @ (thinned.states[:, 0] - 1.6) ** 2 / 0.2 - 1) < 4 * np.sqrt(2 / 700)
    twice = sample.thinned(3000, MPI.COMM_SELF).thinned(1000, MPI.COMM_SELF)
    assert twice.labels.tolist() == thinned.labels.tolist() and twice.floor == thinned.floor


@pytest.mark.ranks(2)
def test_a_member_that_loses_no_draw_in_thinning_weighs_as_the_others_do():
    world = MPI.COMM_WORLD
    labels = np.array([4]) if world.rank else np.array([0, 1, 2, 3])
    thinned = samples.Sample(np.zeros((len(labels), 1)), np.ones(len(labels)), labels).thinned(3, world)
    assert world.allgather(len(thinned.labels)) == [2, 1]
    np.testing.assert_allclose(thinned.shares(world), 1 / 3)


@pytest.mark.parametrize(
    "method, options, draws",
    [
        (fg.kalman_filter, {}, np.inf),
        (fg.kalman_smoother, {}, np.inf),
        (fg.particle_filter, {"particles": 3000, "keep": 1000, "tempering": None, "seed": 1}, 700),
        (fg.particle_filter, {"particles": 1000, "localisation": 50.0, "seed": 1}, 400),
        (fg.ensemble_kalman_filter, {"members": 1000, "seed": 1}, 700),
        (fg.particle_smoother, {"particles": 1000, "moves": 1, "seed": 1}, 700),
        (fg.smooth, {"iterations": 420, "burn_in": 20, "keep": 300, "seed": 1}, 200),
    ],
)
def test_every_result_has_the_dense_law_at_every_time(method, options, draws):
    problem = problems.advection(gaussian=True)
    result = method(*problem.arguments, dt=problem.dt, extra_times=[0.3], **options)
    answer = problem.kalman()["smooth" in method.__name__]
    free = answer.variance[0] > 1e-12
    law = stats.norm(answer.mean[:, free], np.sqrt(answer.variance[:, free]))
    error = 4 * np.sqrt(0.25 / draws) + 1e-9
    oracles.assert_below(
        abs(law.cdf(stacked(result.quantile(0.8))[:, free]) - 0.8), 4 * np.sqrt(0.16 / draws)
    )
    assert abs(stacked(result.exceedance(0.3))[:, free] - law.sf(0.3)).max() < error
    np.testing.assert_allclose(stacked(result.exceedance(0.3))[:, ~free], 1)
    np.testing.assert_allclose(stacked(result.extra.quantile(0.8))[0], stacked(result.quantile(0.8))[1])
    at_nodes = result.draws(fg.point_values(problem.model.V, problems.nodes(problem.model.V)[free]))
    spread = np.einsum("td,tdn->tn", at_nodes.weights, (at_nodes.values - law.mean()[:, None]) ** 2)
    assert abs(spread / law.var() - 1).max() < 3 * error
    assert abs((at_nodes.mean() - law.mean()) / law.std()).max() < 2 * error
    # An average over the nodes has a smaller error than one node has, and that over the times is no larger.
    scores = (at_nodes.values - law.mean()[:, None]) / law.std()[:, None]
    error_of_average = (scores**2).mean(axis=2).std(axis=1).mean() / np.sqrt(draws)
    oracles.assert_below(abs(np.mean(spread / law.var()) - 1), 4 * error_of_average)
    oracles.assert_below(
        abs(np.mean(stacked(result.variance)[:, free] / law.var()) - 1), 4 * error_of_average
    )


def test_two_modes_show_at_an_earlier_time():
    """A double well, seen too faintly to tell which side it is on, against paths of the dense twin."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    model = fg.SPDE(V, F=lambda t, x: x - x**3, Q=fg.WhiteNoise(V, 0.2))
    data = fg.Observations([8.0, 9.0], [[0.5], [1.0]], fg.point_values(V, [0.5]), [[[2.0]], [[0.01]]])
    settings = {"particles": 2000, "seed": 1, "guide": fg.guides.Unguided(), "tempering": None}
    result = fg.particle_filter(model, data, 0.0, dt=0.25, **settings)
    generator = np.random.default_rng(1)
    x = np.zeros(100_000)
    for _ in range(32):
        x += 0.25 * (x - x**3) + 0.1 * generator.standard_normal(len(x))
    weights = stats.norm.pdf(0.5, x, np.sqrt(2))
    mean = np.average(x, weights=weights)
    squares = (x - mean) ** 2
    assert abs(stacked(result.mean)[0]) < 0.35
    oracles.assert_below(abs(stacked(result.mean)[0] - mean), 4 * x.std() / np.sqrt(1000))
    variance = np.average(squares, weights=weights)
    oracles.assert_below(abs(stacked(result.variance)[0] - variance), 4 * squares.std() / np.sqrt(1000))
    for threshold in (-0.5, 0.5):
        expected = np.average(x > threshold, weights=weights)
        assert abs(stacked(result.exceedance(threshold))[0] - expected) < 4 * np.sqrt(0.25 / 1000)
    assert stacked(result.quantile(0.25))[0] < -0.8 and stacked(result.quantile(0.6))[0] > 0.8
    assert result.draws(lambda x: abs(oracles.values(x)[0]), at=0).exceedance(0.5) > 0.95


def test_sensors_forms_and_functions_give_the_same_draws():
    result = problems.stored_filter(2, tempering=None)
    V = result.mean[0].function_space()
    v = fd.TestFunction(V)
    L = fg.weighted_integrals(V, [fd.Constant(1.0)])
    expected = result.draws(L).values[..., 0]
    for functional in (v * fd.dx, lambda x: x * fd.dx, lambda x: L(x)[0]):
        np.testing.assert_allclose(result.draws(functional).values, expected)
    np.testing.assert_allclose(result.draws(L).mean(), list(map(L, result.mean)))
    for error, message, call in [
        (ValueError, "one test function", lambda: result.draws(result.mean[0] * fd.dx)),
        (TypeError, "functional must be", lambda: result.draws(result.mean[0])),
        (TypeError, "must return numbers", lambda: result.draws(lambda x: x**2)),
        (ValueError, "level must lie", lambda: result.quantile(90)),
        (ValueError, "there are 2 times", lambda: result.quantile(0.5, at=2)),
        (ValueError, "keep, unless", lambda: problems.stored_filter(keep="all")),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_the_budget_bounds_what_is_kept_and_the_memory_check_counts_it(monkeypatch):
    problem = problems.advection()

    def run(**options):
        return fg.ensemble_kalman_filter(*problem.arguments, dt=0.5, seed=1, **options)

    monkeypatch.setattr(samples, "BUDGET", 8 * 10 * 4 * 30)
    assert run().draws(problem.data.L).values.shape == (4, 30, 3)
    monkeypatch.setattr(samples, "BUDGET", 8 * 10 * 4 * 20)
    none = run()
    with pytest.raises(ValueError, match="no draws were kept at time 0.13.*keep=.*at=-1"):
        none.quantile(0.5)
    every = run(keep=1000)
    assert stacked([none.quantile(0.5, at=-1)]).tolist() == stacked(every.quantile(0.5)[-1:]).tolist()
    assert stacked(none.mean).tolist() == stacked(every.mean).tolist()
    with pytest.raises(MemoryError, match="GB for the kept draws.*keep=0"):
        fg.smooth(*problem.arguments, dt=0.5, iterations=10**9, keep=10**9, extra_times=np.arange(1, 200))
    with pytest.raises(MemoryError, match="GB for the unknown fields"):
        problems.stored_field(10**11, keep=10**11, moves="pcn")


def test_draws_survive_a_restart_with_a_smaller_keep(tmp_path):
    L = problems.stored()[1].L
    for run, short, long, options in [
        (problems.stored_filter, 2, 4, {"tempering": None}),
        (problems.stored_sampler, 48, 56, {"moves": "pcn"}),
    ]:
        folder = tmp_path / run.__name__
        run(short, checkpoint=folder, keep=6, **options)
        resumed = run(long, checkpoint=folder, keep=4, **options).draws(L)
        whole = run(long, keep=4, **options).draws(L)
        assert whole.weights.shape[1] == 4
        np.testing.assert_allclose(resumed.values, whole.values)
        np.testing.assert_allclose(resumed.weights, whole.weights)


def test_a_filter_from_an_earlier_release_keeps_draws_from_where_it_resumes(tmp_path):
    old = problems.ROOT / "tests" / "fixtures" / "version_2" / "filter_checkpoint"
    result = problems.stored_filter(6, checkpoint=shutil.copytree(old, tmp_path / "old"))
    assert np.isfinite(stacked([result.quantile(0.5, at=4)])).all()
    with pytest.raises(ValueError, match="no draws were kept at time 0.2"):
        result.quantile(0.5)
