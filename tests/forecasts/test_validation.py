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
    """The means and the standard deviations (time, sensor) of the data, before and after each update.

    After it they are given the values seen, with which the others share noise as well as the state."""
    mean, covariance, L = problem.mean0, problem.covariance0, problem.rows
    laws = []
    for start, end, y in zip([0, *problems.TIMES], problems.TIMES, problems.VALUES, strict=False):
        J, b, C = problem.twin.transition(start, end, problem.dt)
        mean, covariance = J @ mean + b, J @ covariance @ J.T + C
        S = L @ covariance @ L.T + problem.Sigma
        laws.append((L @ mean, np.sqrt(S.diagonal())))
        seen = ~np.isnan(y) & ~np.isin(np.arange(3), left_out)
        gain = np.linalg.solve(S[np.ix_(seen, seen)], L[seen] @ covariance).T
        slopes = np.linalg.solve(S[np.ix_(seen, seen)], S[seen]).T
        laws.append((L @ mean + slopes @ (y - L @ mean)[seen], np.sqrt(abs(S - slopes @ S[seen]).diagonal())))
        mean, covariance = mean + gain @ (y - L @ mean)[seen], covariance - gain @ L[seen] @ covariance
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
    expected = []
    for y, signal in zip(values, answer.mean @ problem.rows.T, strict=True):
        seen = ~np.isnan(y)
        slopes = np.linalg.solve(problem.Sigma[np.ix_(seen, seen)], problem.Sigma[seen, 1])
        expected.append(signal[1] + slopes @ (y - signal)[seen])
    np.testing.assert_allclose(table["mean"], np.array(expected)[SEEN[:, 1]])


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


def test_merged_data_keep_their_stations():
    model, L = one_cell()
    rows = [("Kiel", 0.1, "heat"), ("Kiel", 0.1, "heat"), ("Kiel", 0.1, "salt"), ("Bonn", 0.9, "heat")]
    frame = pd.DataFrame(rows, columns=["station", "x", "variable"]).assign(time=1.0, value=[5, 5, 5, 0])
    several = fg.read_observations(frame, model.V, 0.01, components={"heat": 0, "salt": 0}, repeats="keep")
    one = fg.read_observations(frame[:1], model.V, 0.01, components={"heat": 0})
    data = several.merge(one).merge(one, fg.Observations([1.0], [[0.0]], L[0], 0.01))[:1]
    table = fg.cross_validate(model, data, 0.0, dt=1, method=fg.kalman_filter)
    assert table.groupby("station").size().to_dict() == {"Bonn": 1, "Kiel": 5, "sensor 0": 1}
    assert table.sensor.tolist() == list(data.L.names)
    assert table["mean"][table.station == "Kiel"].tolist() == [0] * 5


def test_merged_sensors_without_names_keep_their_numbers():
    model, L = one_cell()
    fixed = fg.Observations([1.0], [[0.0, 0.0]], L, 0.01)
    moving = fg.Observations([1.0, 2.0], [[5.0], [5.0]], [L[0], L[1]], 0.01)
    table = fg.cross_validate(model, fixed.merge(moving), 0.0, dt=1, method=fg.kalman_filter)
    assert table.station.tolist() == [0, 1, 2, 2] and table["mean"][2:].tolist() == [0, 0]


@pytest.mark.parametrize("likelihood", [None, {3: fg.Poisson()}])
def test_noise_that_a_kept_sensor_shares_is_taken_into_account(likelihood):
    """The state is N(0, 1). With a likelihood, a count is left out beside the first sensor."""
    V = one_cell()[0].V
    noise = np.array([[1, 0.9, 0.5, 0], [0.9, 1.5, 0.2, 0], [0.5, 0.2, 1, 0], [0, 0, 0, 1]])
    y = np.array([0.5, 2.0, -1.0, 1.0])
    data = fg.Observations([1.0], [y], fg.point_values(V, [0.5] * 4), noise, likelihood=likelihood)
    model = fg.SPDE(V, Q=fg.WhiteNoise(V, 1.0))
    table = fg.cross_validate(model, data, 0.0, dt=1, folds=[[0, 3]], method=fg.kalman_filter, seed=1)
    joint = 1 + noise
    gain = np.linalg.solve(joint[1:3, 1:3], joint[1:3, 0])
    mean, sd = np.array([[gain @ y[1:3]], [np.sqrt(joint[0, 0] - gain @ joint[1:3, 0])]])
    assert_scores(table[:1], mean, sd, 1e-9 if likelihood is None else 0.03)
    assert table.log_score[0] == pytest.approx(-stats.norm(mean, sd).logpdf(y[0]).item())


UNGUIDED = {"dt": 1, "seed": 1, "tempering": None, "guide": fg.guides.Unguided()}


@pytest.mark.parametrize(
    "function, law",
    [
        (lambda u: u, stats.norm(3)),
        (lambda u: 1e3 * u, stats.norm(3e3, 1e3)),
        (np.exp, stats.lognorm(1, 0, np.e**3)),
    ],
)
def test_a_sharp_transformed_sensor_has_no_holes_between_particles(function, law):
    """The state is N(3, 1). A kernel estimate from 100 draws has a relative error of about 0.2."""
    V = one_cell()[0].V
    values = law.ppf(oracles.midpoints(0, 1, 20))
    likelihood = fg.Transformed(function, fg.Normal(0.003 * law.median()))
    data = fg.Observations([1.0], [values], fg.point_values(V, [0.5] * 20), likelihood=likelihood)
    table = fg.one_step_predictions(fg.SPDE(V, Q=fg.WhiteNoise(V, 1.0)), data, 3.0, particles=100, **UNGUIDED)
    assert np.sqrt(np.mean((table.log_score + law.logpdf(values)) ** 2)) < 0.3


@pytest.mark.parametrize("noise", [1e-2, 1e-6])
def test_every_peak_of_a_sharp_likelihood_is_found(noise):
    """The state is N(0.5, 1), so its square has a noncentral χ² law. The last sensor sees next to nothing."""
    V = one_cell()[0].V
    likelihood = {(0, 1): fg.Transformed(np.square, fg.Normal(noise))}
    L = fg.point_values(V, [0.5] * 3)
    data = fg.Observations([1.0], [[0.7, 9.0, 0.5]], L, 1e9, likelihood=likelihood)
    model = fg.SPDE(V, Q=fg.WhiteNoise(V, 1.0))
    table = fg.cross_validate(model, data, 0.5, dt=1, folds=[[0, 1]], method=fg.kalman_filter)
    np.testing.assert_allclose(table.log_score, -stats.ncx2(1, 0.25).logpdf([0.7, 9.0]), atol=0.01)


def test_blurred_particles_stay_where_the_function_is_defined():
    V = one_cell()[0].V
    likelihood = fg.Transformed(np.sqrt, fg.Normal(0.02))
    data = fg.Observations([1.0], [[2.0]], fg.point_values(V, [0.5]), likelihood=likelihood)
    table = fg.one_step_predictions(fg.SPDE(V, Q=fg.WhiteNoise(V, 1.0)), data, 3.5, particles=50, **UNGUIDED)
    assert table.notna().all(axis=None) and abs(table.pit[0] - stats.norm.cdf(0.5)) < 4 * 0.46 / np.sqrt(50)


@pytest.mark.parametrize(
    "settings, error", [({"method": fg.kalman_filter}, 0.01), (UNGUIDED | {"particles": 400}, 0.05)]
)
def test_the_inputs_of_a_speed_are_drawn_together(settings, error):
    """The cells are independent N(0, 1). The speed of two is Rayleigh's; of one twice, half normal."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(3), "DG", 0)
    model = fg.SPDE(V, Q=fg.WhiteNoise(V, 3**-0.5))
    L = fg.point_values(V, [0.1, 0.1, 0.5, 0.1, 0.9])
    likelihood = {range(4): fg.Transformed(np.hypot, fg.Normal(0.01), inputs=2)}
    data = fg.Observations([1.0], [[0.7, 0.7, 0.7, 0.7, 0.0]], L, 100.0, likelihood=likelihood)
    table = fg.cross_validate(model, data, 0.0, folds=[[0, 1]], **{"dt": 1, "seed": 1} | settings)
    for j, law in enumerate([stats.rayleigh(), stats.halfnorm(0, np.sqrt(2))]):
        assert abs(table.pit[j] - law.cdf(0.7)) < 2 * error
        assert abs(table.log_score[j] + law.logpdf(0.7)) < 6 * error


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
