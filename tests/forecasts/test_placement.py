"""The variance that a further sensor removes, against the dense Kalman covariance."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest

import fem_guided as fg


def updated(P, rows, Sigma):
    return P - P @ rows.T @ np.linalg.solve(rows @ P @ rows.T + Sigma, rows @ P)


def removed(P, M, noise):
    """Each node's sensor is taken in, and the integrals of the variance are compared."""
    return np.array([np.sum(M * (P - updated(P, unit[None], noise))) for unit in np.eye(len(P))])


def test_the_kalman_filter_gives_the_exact_answer_and_its_draws_that_of_an_earlier_time(tmp_path):
    problem = problems.advection(gaussian=True)
    P, expected = problem.covariance0, []
    for start, end, y in zip([0, *problems.TIMES], problems.TIMES, problems.VALUES, strict=False):
        J, _, C = problem.twin.transition(start, end, problem.dt)
        seen = ~np.isnan(y)
        P = updated(J @ P @ J.T + C, problem.rows[seen], problem.Sigma[np.ix_(seen, seen)])
        expected.append(removed(P, problem.twin.M, 0.02))
    result = fg.kalman_filter(*problem.arguments, dt=problem.dt, keep=2000)
    np.testing.assert_allclose(oracles.values(fg.variance_reduction(result, 0.02)), expected[-1], atol=1e-9)
    early = fg.variance_reduction(result, 0.02, at=2)
    # The square of a variance from N draws has the relative error √(8 / N).
    np.testing.assert_allclose(oracles.values(early), expected[2], rtol=4 * np.sqrt(8 / 2000), atol=1e-12)
    fg.save(result, tmp_path / "result")
    loaded = fg.variance_reduction(fg.load(tmp_path / "result"), 0.02, at=2)
    np.testing.assert_allclose(np.sort(oracles.values(loaded)), np.sort(oracles.values(early)), atol=1e-9)

    with pytest.raises(ValueError, match="covariance must be positive"):
        fg.variance_reduction(result, 0.0)
    with pytest.raises(ValueError, match="there are 4 times"):
        fg.variance_reduction(result, 0.02, at=4)
    with pytest.raises(ValueError, match="too few"):
        fg.variance_reduction(fg.kalman_filter(*problem.arguments, dt=problem.dt, keep=3), 0.02, at=0)


def test_few_draws_on_a_large_domain_have_no_bias_if_they_are_weighted_or_copied():
    """With 100 draws, chance correlations add more than the answer to the plain estimate."""
    V = fd.FunctionSpace(fd.IntervalMesh(400, 400.0), "CG", 1)
    points, noise = [50.0, 200.0, 350.0], 0.1
    data = fg.Observations([1.0], [[0.5, -0.5, 0.3]], fg.point_values(V, points), noise)
    model = fg.SPDE(V, Q=fg.Matern(V, 8.0, 3.0))
    P = updated(oracles.matern(V, 8.0, 3.0, 2), problems.interpolation_rows(V, points), noise * np.eye(3))
    M = oracles.mass_and_laplacian(V)[0]
    expected = np.mean(np.sum(P * (M @ P), axis=0) / (P.diagonal() + noise))
    options = {"dt": 1.0, "particles": 100, "tempering": None, "ess_threshold": 0.0}
    found = []
    for seed in range(8):
        even = fg.particle_filter(model, data, 0.0, seed=seed, **options)
        sample = even._samples([0])[0]
        generator = np.random.default_rng(seed)
        weighted = replace(sample, weights=generator.gamma(3.0, size=100))
        copied = sample.rows(generator.integers(100, size=200))
        results = [replace(even, _kept=[own]) for own in (sample, weighted, copied)]
        found.append([oracles.values(fg.variance_reduction(own, noise)).mean() / expected for own in results])
    error = np.std(found, axis=0, ddof=1) / np.sqrt(len(found))
    # The ratio to an estimated variance leaves a relative bias of the order of 1 / N.
    oracles.assert_below(abs(np.mean(found, axis=0) - 1), 4 * error + 2 / 100)
    assert error.max() < 0.02


def test_a_sensor_of_one_component_informs_another():
    V = fd.FunctionSpace(problems.graded_interval(5), "CG", 1)
    W = V * fd.FunctionSpace(V.mesh(), "Bernstein", 2)
    (a, b), (p, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    A = (3 * a * q - b * q - a * p) * fd.dx
    data = fg.Observations([1.0], [[np.nan]], fg.point_values(W, [0.5], component=0), 0.1)
    result = fg.kalman_filter(fg.SPDE(W, A, Q=fg.Matern(W, 1.0, 2.0), theta=0.5), data, 0.0, dt=0.25)
    twin = oracles.Dense(oracles.mass_and_laplacian(W)[0], oracles.dense(A), oracles.matern(W, 1.0, 2.0, 2))
    expected = removed(twin.transition(0, 1, 0.25)[2], oracles.dense(b * q * fd.dx), 0.01)
    gain = fg.variance_reduction(result, 0.01, component=0, target=1)
    np.testing.assert_allclose(oracles.values(gain), expected[: V.dim()], rtol=1e-6)
    with pytest.raises(ValueError, match="component must be one of 0 to 1"):
        fg.variance_reduction(result, 0.01)


@pytest.mark.ranks(2)
def test_members_and_a_split_mesh_give_what_one_rank_does(tmp_path):
    def run(comm, ensemble=None):
        V = fd.FunctionSpace(fd.UnitIntervalMesh(12, comm=comm), "CG", 1)
        data = fg.Observations([0.5, 1.0], [[0.3], [0.1]], fg.point_values(V, [0.3]), 0.01)
        model = fg.SPDE(V, Q=fg.Matern(V, 3.0, 4.0))
        return fg.ensemble_kalman_filter(model, data, 0.0, dt=0.5, members=31, seed=1, ensemble=ensemble)

    def gains(result):
        gain = fg.variance_reduction(result, 0.01, at=0)
        return fg.point_values(gain.function_space(), np.linspace(0, 1, 7))(gain)

    ensemble = problems.ensemble(1)
    np.testing.assert_allclose(gains(run(ensemble.comm, ensemble)), gains(run(fd.COMM_SELF)), rtol=1e-5)
    split, path = run(fd.COMM_WORLD), fd.COMM_WORLD.bcast(tmp_path) / "result"
    fg.save(split, path)
    np.testing.assert_allclose(gains(split), gains(fg.load(path, comm=fd.COMM_SELF)), rtol=1e-8)
