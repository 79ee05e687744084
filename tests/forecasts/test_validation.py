"""One-step predictions and cross-validation, against the dense Kalman filter and against quadrature."""

import firedrake as fd
import numpy as np
import oracles
import pandas as pd
import problems
import pytest
from scipy import integrate, stats

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
SEEN = ~np.isnan(problems.VALUES)


def dense_laws(problem, left_out=()):
    """The means and the standard deviations (time, sensor) of the data, before and after each update."""
    mean, covariance, L = problem.mean0, problem.covariance0, problem.rows
    laws = []
    for start, end, y in zip([0, *problems.TIMES], problems.TIMES, problems.VALUES, strict=False):
        J, b, C = problem.twin.transition(start, end, problem.dt)
        mean, covariance = J @ mean + b, J @ covariance @ J.T + C
        S = L @ covariance @ L.T + problem.Sigma
        laws.append((L @ mean, np.sqrt(S.diagonal())))
        seen = ~np.isnan(y) & ~np.isin(np.arange(3), left_out)
        gain = np.linalg.solve(S[np.ix_(seen, seen)], L[seen] @ covariance).T
        mean, covariance = mean + gain @ (y - L @ mean)[seen], covariance - gain @ L[seen] @ covariance
        laws.append((L @ mean, np.sqrt((L @ covariance @ L.T + problem.Sigma).diagonal())))
    return np.transpose(laws[::2], (1, 0, 2)), np.transpose(laws[1::2], (1, 0, 2))


def assert_scores(table, mean, sd, error):
    """`error` is that of a mean, in standard deviations."""
    law = stats.norm(mean, sd)
    y = table.value.to_numpy()
    z = (y - mean) / sd
    crps = [fg.scores.gaussian_crps([m], [s**2], [value]) for m, s, value in zip(mean, sd, y, strict=True)]
    for column, expected, scale in [
        ("mean", mean, sd),
        ("sd", sd, sd),
        ("lower", law.ppf(0.05), 2 * sd),
        ("upper", law.ppf(0.95), 2 * sd),
        ("pit", law.cdf(y), 0.5),
        ("crps", crps, sd),
        ("log_score", -law.logpdf(y), 1 + z**2),
    ]:
        assert np.all(abs(table[column] - expected) <= 4 * error * scale), column


METHODS = [
    (fg.kalman_filter, {}, 1e-9),
    (fg.unscented_kalman_filter, {}, 1e-9),
    (fg.ensemble_kalman_filter, {"members": 3000}, 0.025),
    (fg.particle_filter, {"particles": 3000, "tempering": None}, 0.025),
    (fg.particle_filter, {"particles": 3000, "localisation": 50.0}, 0.025),
]


@pytest.mark.parametrize("method, settings, error", METHODS)
def test_both_checks_agree_with_the_dense_kalman_filter(method, settings, error):
    problem = problems.advection(gaussian=True, forcing=1.0)
    settings = {"dt": problem.dt, "method": method, "seed": 1, **settings}
    table = fg.one_step_predictions(*problem.arguments, **settings)
    assert table.value.tolist() == problems.VALUES[SEEN].tolist()
    assert_scores(table, *dense_laws(problem)[0][:, SEEN], error)
    table = fg.cross_validate(*problem.arguments, folds=2, **settings)
    assert table.value.tolist() == problems.VALUES[SEEN].tolist()
    for _, fold in table.groupby("fold"):
        out = fold.station.unique()
        assert_scores(fold, *dense_laws(problem, out)[1][:, SEEN & np.isin(np.arange(3), out)], error)


def test_the_smoother_predicts_a_station_from_all_the_data_of_the_others():
    problem = problems.advection(gaussian=True)
    table = fg.cross_validate(*problem.arguments, dt=problem.dt, folds=[1], method=fg.kalman_smoother)
    values = np.where(np.arange(3) == 1, np.nan, problems.VALUES)
    data = problems.TIMES, values, [problem.rows] * 4, [problem.Sigma] * 4
    answer = oracles.kalman(problem.twin, problem.mean0, problem.covariance0, *data, problem.dt)[1]
    np.testing.assert_allclose(table["mean"], (answer.mean @ problem.rows[1])[SEEN[:, 1]])


def one_cell(sigma=1.0):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    A = -fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx
    return fg.SPDE(V, A, Q=fg.WhiteNoise(V, sigma)), fg.point_values(V, [0.3, 0.6])


class Counts(fg.Likelihood):
    """A user's own: one sum, and no cdf."""

    def log_density(self, values, predicted, sensors):
        return stats.poisson.logpmf(values, 3 * np.exp(predicted)).sum(axis=1)

    def sample(self, generator, predicted):
        return generator.poisson(3 * np.exp(predicted))


@pytest.mark.parametrize("likelihood", [fg.Poisson(3.0), Counts()])
def test_counts_against_quadrature(likelihood):
    model, L = one_cell()
    data = fg.Observations([1.0], [[0, 5]], L, 0.3, likelihood=likelihood)
    table = fg.one_step_predictions(model, data, 0.0, dt=1, method=fg.unscented_kalman_filter, seed=1)
    sd = np.sqrt(oracles.stacked(fg.kalman_filter(model, blank(L), 0.0, dt=1).variance).item())
    x = np.linspace(-7, 7, 2001)
    counts = np.arange(200)
    chances = integrate.trapezoid(
        stats.poisson.pmf(counts[:, None], 3 * np.exp(sd * x)) * stats.norm.pdf(x), x
    )
    below = np.cumsum([0, *chances])
    np.testing.assert_allclose(table.log_score, -np.log(chances[[0, 5]]), rtol=1e-6)
    assert np.all((below[[0, 5]] - 0.05 < table.pit) & (table.pit < below[[1, 6]] + 0.05))
    crps = [np.square(below[1:] - (counts >= y)).sum() for y in (0, 5)]
    assert np.all(abs(table.crps - crps) < 4 * table.sd / np.sqrt(1000))


def blank(L):
    return fg.Observations([1.0], [[np.nan] * len(L)], L, 1.0)


NOISES = {
    "sharp": ({"covariance": 1e-4}, fg.ensemble_kalman_filter),
    "counts": ({"likelihood": fg.Poisson(0.7)}, fg.particle_filter),
    "censored": ({"likelihood": fg.Censored(fg.Normal(0.5), below=0.0)}, fg.particle_filter),
}


@pytest.mark.parametrize("name", NOISES)
def test_the_right_model_is_calibrated_and_a_wrong_one_is_seen(name):
    """Half the counts and the censored values are 0, so their PIT is uniform only if it is randomised. The
    sharp noise is far narrower than the gaps between the members. One sensor's PITs are independent."""
    noise, method = NOISES[name]
    model, L = one_cell(1.5)
    data = fg.simulate(model, 0.0, np.arange(1, 81), L[0], dt=1, seed=1, **noise)[1]
    wrong = fg.SPDE(model.V, model.A, lambda t, x: 1.0, fg.WhiteNoise(model.V, 0.7))
    settings = {"dt": 1, "seed": 2, "method": method}
    if method is fg.particle_filter:
        settings |= {"tempering": None, "guide": fg.guides.Unguided()}
    right, wrong = (fg.one_step_predictions(each, data, 0.0, **settings) for each in (model, wrong))
    assert stats.kstest(right.pit, "uniform").pvalue > 0.01 > 1e-4 > stats.kstest(wrong.pit, "uniform").pvalue
    assert abs(right.covered.mean() - 0.9) < 3 * np.sqrt(0.09 / 80)
    assert right.crps.mean() < wrong.crps.mean() and right.log_score.mean() < min(wrong.log_score.mean(), 1.7)


def test_moving_stations_are_left_out_by_name_and_dates_stay():
    problem = problems.advection()
    V = problem.model.V
    L = [fg.point_values(V, [0.2, 0.9], names=["a", "b"]), fg.point_values(V, [1.0, 1.4, 0.4], names="bca")]
    dates = pd.date_range("2024-03-01", periods=2)

    def check(a):
        values = [[a, 0.3], [0.2, 0.1, a]]
        data = fg.Observations(dates, values, L, 0.01, origin="2024-02-29", unit="days")
        return fg.cross_validate(
            problem.model, data, 0.2, dt=0.5, folds=["a", ["c"]], method=fg.kalman_filter
        )

    first, second = check(0.5), check(5.0)
    assert first.station.tolist() == list("aca") and first.fold.tolist() == [0, 1, 0]
    assert first.time.tolist() == list(dates[[0, 1, 1]])
    assert (first["mean"] == second["mean"]).tolist() == [True, False, True]


def test_bad_input_is_named():
    problem = problems.advection()
    for error, message, settings in [
        (TypeError, "method must be one of", {"method": fg.smooth}),
        (TypeError, "checkpoint is not for", {"checkpoint": "folder"}),
        (ValueError, "4 folds need", {"folds": 4}),
        (ValueError, "no station 'Kiel'", {"folds": ["Kiel"]}),
        (ValueError, "in two folds", {"folds": [[0, 1], [1]]}),
        (ValueError, "fold 1 has no stations", {"folds": [[0], []]}),
    ]:
        with pytest.raises(error, match=message):
            fg.cross_validate(*problem.arguments, dt=0.1, **settings)


@pytest.mark.ranks(2)
def test_the_tables_do_not_depend_on_the_members():
    ensemble = problems.ensemble(1)
    model, data, x0 = problems.stored(ensemble.comm)
    settings = {"dt": 0.1, "particles": 9, "seed": 1, "tempering": None}
    for check in (fg.one_step_predictions, fg.cross_validate):
        tables = [check(model, data[:3], x0, ensemble=each, **settings) for each in (None, ensemble)]
        pd.testing.assert_frame_equal(*tables, atol=1e-6)
