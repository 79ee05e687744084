"""Sensors that average over time, against the joint Gaussian law of a linear model's whole path."""

from functools import cache

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from firedrake import dx
from oracles import stacked
from scipy import stats

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
DT, TIMES, POINTS, NOISE = 0.1, [0.3, 0.5, 1.0], [0.3, 1.2, 0.8], 0.002
# The first window begins between two steps, the second reaches back over a reading, and the third is none.
WINDOWS = [0.25, 0.4, 0.0]
VALUES = np.array([[0.9, np.nan, 0.4], [0.5, 0.1, np.nan], [0.2, 0.8, 0.9]])
FILTER, SMOOTHER = 0, 1


def arguments(comm=fd.COMM_SELF, cells=3, **options):
    V = fd.FunctionSpace(problems.graded_interval(cells, comm), "CG", 1)
    u, v, source = fd.TrialFunction(V), fd.TestFunction(V), fd.Constant(1.0)
    A = -0.1 * u.dx(0) * v.dx(0) * dx
    model = fg.SPDE(
        V, A, lambda t, x: source - x, fg.Matern(V, 2.0, 2.0), parameters={"a": source}, **options
    )
    L = fg.point_values(V, POINTS[:2]).averaged_over(WINDOWS[:2]).join(fg.point_values(V, POINTS[2:]))
    return model, fg.Observations(TIMES, VALUES, L, NOISE), fg.Gaussian(0.5, fg.Matern(V, 0.8, 2.0))


serial = cache(arguments)


@cache
def answers():
    """Each state is an affine map of standard normals, whose last column is the constant."""
    V = serial()[0].V
    (M, K), size = oracles.mass_and_laplacian(V), V.dim()
    path = np.zeros((11, size, 11 * size + 1))
    path[0, :, :size], path[0, :, -1] = oracles.root(oracles.matern(V, 0.8, 2.0, 2)), 0.5
    for k in range(1, 11):
        load = (M - 0.05 * DT * K - DT * M) @ path[k - 1]
        load[:, k * size : (k + 1) * size] += np.sqrt(DT) * M @ oracles.root(oracles.matern(V, 2.0, 2.0, 2))
        load[:, -1] += DT * M.sum(axis=1)
        path[k] = np.linalg.solve(M + 0.05 * DT * K, load)

    def reading(time, sensor):
        instants = time - WINDOWS[sensor] * (np.arange(1000) + 0.5) / 1000
        shares = [np.interp(instants, DT * np.arange(11), unit).mean() for unit in np.eye(11)]
        return problems.interpolation_rows(V, POINTS)[sensor] @ np.tensordot(shares, path, 1)

    def given(count):
        seen = np.argwhere(~np.isnan(VALUES[:count]))
        H = np.array([reading(TIMES[i], j) for i, j in seen])
        gaps, S = VALUES[tuple(seen.T)] - H[:, -1], H[:, :-1] @ H[:, :-1].T + NOISE * np.eye(len(H))
        states = path[[3, 5, 10]]
        cross = states[..., :-1] @ H[:, :-1].T
        variance = (states[..., :-1] ** 2).sum(axis=2) - (cross @ np.linalg.inv(S) * cross).sum(axis=2)
        evidence = stats.multivariate_normal.logpdf(gaps, cov=S)
        return oracles.Answer(states[..., -1] + cross @ np.linalg.solve(S, gaps), variance, evidence)

    laws = [given(count) for count in (1, 2, 3)]
    means, variances = (
        np.array([getattr(law, name)[i] for i, law in enumerate(laws)]) for name in ("mean", "variance")
    )
    return oracles.Answer(means, variances, laws[-1].log_evidence), laws[-1]


@pytest.mark.parametrize(
    "method, kind",
    [(fg.kalman_filter, FILTER), (fg.unscented_kalman_filter, FILTER), (fg.kalman_smoother, SMOOTHER)],
)
def test_the_kalman_family_is_exact(method, kind):
    result, answer = method(*serial(), dt=DT, extra_times=[0.4]), answers()[kind]
    np.testing.assert_allclose(stacked(result.mean), answer.mean, atol=1e-6)
    np.testing.assert_allclose(stacked(result.variance), answer.variance, atol=1e-6)
    assert result.log_evidence == pytest.approx(answer.log_evidence, abs=1e-5)
    assert len(fg.forecast(serial()[0], result, [1.2], dt=DT).mean) == 1


@pytest.mark.parametrize("compiled", [True, False])
def test_the_guide_steers_so_well_that_the_weights_are_equal(compiled):
    result = fg.particle_smoother(*arguments(compiled=compiled), dt=DT, particles=16, seed=1)
    assert result.log_weight_sd < 1e-4
    assert result.log_evidence == pytest.approx(answers()[SMOOTHER].log_evidence, abs=1e-3)


RANDOM = {
    "exact filter": (fg.particle_filter, {"particles": 800}, FILTER),
    "the paper's guide": (
        fg.particle_filter,
        {"particles": 800, "guide": fg.guides.OrnsteinUhlenbeck()},
        FILTER,
    ),
    "one patch": (fg.particle_filter, {"particles": 4000, "localisation": 1e3}, FILTER),
    "EnKF": (fg.ensemble_kalman_filter, {"members": 2000}, FILTER),
    "local EnKF": (fg.ensemble_kalman_filter, {"members": 2000, "localisation": 1e3}, FILTER),
    "LETKF": (
        fg.ensemble_kalman_filter,
        {"members": 2000, "localisation": 1e3, "analysis": "transform"},
        FILTER,
    ),
    "particle smoother": (fg.particle_smoother, {"particles": 400}, SMOOTHER),
}


@pytest.mark.parametrize("name", RANDOM)
def test_a_random_method_agrees(name):
    method, options, kind = RANDOM[name]
    results = [method(*serial(), dt=DT, seed=seed, **options) for seed in range(4)]
    oracles.assert_worth(150, results, answers()[kind])


def test_the_default_localised_filter_is_near():
    result = fg.particle_filter(
        *serial(), dt=DT, particles=500, localisation="auto", extra_times=[0.1], seed=1
    )
    oracles.assert_near(result, answers()[FILTER])


@pytest.mark.parametrize("moves", ["pcn", "hamiltonian"])
def test_a_chain_has_the_smoothers_law(moves):
    chain = fg.smooth(*serial(), dt=DT, iterations=230, burn_in=30, moves=moves, seed=1)
    oracles.assert_chain_has_the_law(chain.draws(oracles.values).values, answers()[SMOOTHER], np.inf)


def test_simulated_data_are_the_averages_of_the_path():
    V = serial()[0].V
    model = fg.SPDE(V, F=lambda t, x: 1.0, Q=fg.Matern(V, 1e-12, 2.0))
    L = fg.point_values(V, POINTS).averaged_over([0.25, 0.5, 0.01])
    _, data = fg.simulate(model, 0.0, [0.5, 0.6, 1.0], L, 1e-20, dt=DT, seed=1)
    np.testing.assert_allclose(data.values, data.times[:, None] - [0.125, 0.25, 0.005], atol=1e-8)


def test_held_out_values_are_predicted_as_averages():
    table = fg.one_step_predictions(*serial(), dt=DT, method=fg.kalman_filter)
    # From X₀, the mean of every state is 1 − 0.9ᵏ / 2 after k steps.
    means = np.interp(0.3 - 0.25 * np.linspace(0, 1, 10_001), DT * np.arange(4), 1 - 0.9 ** np.arange(4) / 2)
    assert table["mean"][0] == pytest.approx(means.mean(), abs=1e-5)
    exact = fg.cross_validate(*serial(), dt=DT, method=fg.kalman_filter)
    sampled = fg.cross_validate(*serial(), dt=DT, method=fg.ensemble_kalman_filter, members=4000, seed=1)
    assert np.all(abs(sampled["mean"] - exact["mean"]) < 4 * exact["sd"] / np.sqrt(1000))


@pytest.mark.parametrize(
    "method, options",
    [
        (fg.particle_filter, {"particles": 12, "seed": 1}),
        (fg.particle_filter, {"particles": 12, "seed": 1, "localisation": "auto"}),
        (fg.ensemble_kalman_filter, {"members": 12, "seed": 1}),
        (fg.kalman_filter, {}),
    ],
)
def test_a_restart_changes_nothing_unless_a_new_window_reaches_behind_it(method, options, tmp_path):
    model, data, x0 = serial()
    method(model, data[:2], x0, dt=DT, checkpoint=tmp_path / "late", **options)
    resumed = method(model, data, x0, dt=DT, checkpoint=tmp_path / "late", **options)
    np.testing.assert_allclose(
        stacked(resumed.mean), stacked(method(*serial(), dt=DT, **options).mean), atol=1e-9
    )
    method(model, data[:1], x0, dt=DT, checkpoint=tmp_path / "early", **options)
    with pytest.raises(ValueError, match="a later reading averages over a time before observation 0"):
        method(model, data, x0, dt=DT, checkpoint=tmp_path / "early", **options)


@pytest.mark.parametrize("options", [{}, {"localisation": "auto"}])
def test_an_online_filter_takes_averages_when_they_first_come(options):
    model, _, x0 = serial()
    L = fg.point_values(model.V, POINTS)
    online = fg.ParticleFilter(model, x0, dt=DT, particles=400, seed=1, **options)
    online.update(0.3, [0.2, 0.1, 0.3], L, 0.01)
    with pytest.raises(ValueError, match="average from time 0.2, which is before the path starts"):
        online.update(0.6, VALUES[2], L.averaged_over(0.4), 0.01)
    online.update(0.6, VALUES[2], L.averaged_over(0.3), 0.01)
    step = online.update(0.7, [np.nan, np.nan, 1.0], L, 0.01)
    data = fg.Observations(
        [0.3, 0.6, 0.7],
        [[0.2, 0.1, 0.3], VALUES[2], [np.nan, np.nan, 1.0]],
        [L, L.averaged_over(0.3), L],
        0.01,
    )
    exact = fg.kalman_filter(model, data, x0, dt=DT)
    errors = oracles.values(step.mean) - oracles.values(exact.mean[-1])
    assert np.all(abs(errors) < 4 * np.sqrt(oracles.values(exact.variance[-1]) / 50))
    assert online.particles[0].function_space() == model.V


@pytest.mark.ranks(2)
def test_the_ranks_of_a_mesh_and_the_members_find_the_same():
    split = arguments(fd.COMM_WORLD)
    exact = answers()[SMOOTHER].log_evidence
    assert fg.kalman_filter(*split, dt=DT).log_evidence == pytest.approx(exact, abs=1e-5)
    assert fg.log_evidence(*split, dt=DT, particles=8, seed=1) == pytest.approx(exact, abs=1e-3)
    found = fg.particle_filter(*split, dt=DT, particles=4000, localisation=1e3, seed=1)
    assert found.log_evidence == pytest.approx(exact, abs=0.5)
    ensemble = problems.ensemble(1)
    for options in ({}, {"localisation": "auto"}, {"localisation": 1.0}):
        shared, alone = (
            fg.particle_filter(
                *arguments(ensemble.comm), dt=DT, particles=21, seed=1, ensemble=members, **options
            )
            for members in (ensemble, None)
        )
        np.testing.assert_allclose(stacked(shared.mean), stacked(alone.mean), atol=1e-7)


@pytest.mark.parametrize("duration", [0.0, -1.0, np.nan, [1.0, 2.0]])
def test_a_bad_duration_is_refused(duration):
    with pytest.raises(ValueError, match="duration"):
        fg.point_values(serial()[0].V, POINTS).averaged_over(duration)
