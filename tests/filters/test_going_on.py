"""Day-to-day use: a result as x0, online filters that take late values, and the Kalman step's lag."""

from functools import cache

import firedrake as fd
import numpy as np
import oracles
import pandas as pd
import problems
import pytest
from oracles import stacked

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
DT, TIMES, POINTS, NOISE = 0.1, [0.2, 0.4, 0.7, 0.9], [0.3, 1.2], 0.05
VALUES = np.array([[0.9, -0.4], [0.5, 0.1], [-0.3, 0.8], [0.2, 0.4]])


def arguments(comm=fd.COMM_SELF):
    """It forgets slowly, so a filter that lost its past would be far off."""
    V = fd.FunctionSpace(problems.graded_interval(4, comm), "CG", 1)
    u, v, source = fd.TrialFunction(V), fd.TestFunction(V), fd.Constant(0.5)
    A = -0.05 * u.dx(0) * v.dx(0) * fd.dx
    model = fg.SPDE(V, A, lambda t, x: source - x / 2, fg.Matern(V, 0.8, 2.0), parameters={"source": source})
    data = fg.Observations(TIMES, VALUES, fg.point_values(V, POINTS), NOISE)
    return model, data, fg.Gaussian(0.5, fg.Matern(V, 2.0, 2.0))


serial = cache(arguments)


def answer_of(result, times=slice(None)):
    return oracles.Answer(stacked(result.mean)[times], stacked(result.variance)[times], result.log_evidence)


@cache
def exact():
    return fg.kalman_filter(*serial(), dt=DT)


@pytest.mark.parametrize("is_saved", [False, True])
def test_a_kalman_filter_that_stops_and_goes_on_is_the_same(is_saved, tmp_path):
    model, data, x0 = serial()
    first = fg.kalman_filter(model, data[:2], x0, dt=DT)
    if is_saved:
        fg.save(first, tmp_path / "first")
        first = fg.load(tmp_path / "first")
    second = fg.kalman_filter(model, data[2:], first, dt=DT)
    np.testing.assert_allclose(stacked(second.mean), stacked(exact().mean)[2:], atol=1e-9)
    np.testing.assert_allclose(stacked(second.variance), stacked(exact().variance)[2:], atol=1e-9)
    assert first.log_evidence + second.log_evidence == pytest.approx(exact().log_evidence)


METHODS = {
    "Kalman": lambda *given, seed: fg.kalman_filter(*given, dt=DT),
    "exact": lambda *given, seed: fg.particle_filter(*given, dt=DT, particles=1500, seed=seed),
    "weighted": lambda *given, seed: fg.particle_filter(
        *given, dt=DT, particles=3000, tempering=None, seed=seed
    ),
    "EnKF": lambda *given, seed: fg.ensemble_kalman_filter(*given, dt=DT, members=1500, seed=seed),
    "one patch": lambda *given, seed: fg.particle_filter(
        *given, dt=DT, particles=3000, localisation=1e3, seed=seed
    ),
    "smoother": lambda *given, seed: fg.particle_smoother(*given, dt=DT, particles=1500, seed=seed),
}


@pytest.mark.parametrize(
    "first, second",
    [
        ("exact", "exact"),
        ("weighted", "EnKF"),
        ("EnKF", "one patch"),
        ("Kalman", "exact"),
        ("smoother", "Kalman"),
    ],
)
def test_any_method_goes_on_from_any_other_with_the_law_of_one_run(first, second):
    model, data, x0 = serial()
    results = [
        METHODS[second](model, data[2:], METHODS[first](model, data[:2], x0, seed=seed), seed=seed)
        for seed in range(3)
    ]
    oracles.assert_worth(200, results, answer_of(exact(), slice(2, None)))


def test_runs_with_one_seed_get_new_noise():
    """With the same noise in each, the variance would grow as the square of the time."""
    V = serial()[0].V
    model, result = fg.SPDE(V, Q=fg.Modes(V, [1.0])), 0.0
    for time in (1.0, 2.0, 3.0):
        nothing = fg.Observations([time], [[np.nan]], fg.point_values(V, [0.5]), 1.0)
        result = fg.ensemble_kalman_filter(model, nothing, result, dt=1.0, members=2000, seed=1)
    np.testing.assert_allclose(oracles.values(result.variance[0]), 3, rtol=4 * np.sqrt(2 / 2000))


def test_it_goes_on_under_changed_parameters():
    model, data, x0 = arguments()
    first = fg.kalman_filter(model, data[:2], x0, dt=DT)
    nothing = fg.Observations([0.5], [[np.nan, np.nan]], data.L, NOISE)
    before = fg.kalman_filter(model, nothing, first, dt=DT)
    model.parameters["source"].assign(3.5)
    after = fg.kalman_filter(model, nothing, first, dt=DT)
    np.testing.assert_allclose(stacked(after.mean) - stacked(before.mean), 3 * DT)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks(2))])
def test_what_a_filter_has_learnt_of_its_settings_goes_on_through_a_file(ranks, tmp_path):
    """The model has a tenth of the true noise, and one sensor reads nonsense from the ninth time on."""
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(40, 20.0), "CG", 1)
    truth, model = (fg.SPDE(V, F=lambda t, x: -x, Q=fg.Matern.from_range(V, std, 2.0)) for std in (1.0, 0.1))
    L = fg.point_values(V, np.arange(0.5, 20, 2))
    values = fg.simulate(truth, 0.0, 0.5 * np.arange(1, 11), L, 0.01, dt=0.25, seed=1)[1].values.copy()
    values[8:, 3] = 1e3
    data = fg.Observations(0.5 * np.arange(1, 11), values, L, 0.01)
    options = {"dt": 0.25, "particles": 40, "localisation": "auto", "seed": 1}
    whole = fg.particle_filter(model, data, 0.0, **options)
    folder = fd.COMM_WORLD.bcast(tmp_path) / "first"
    fg.save(fg.particle_filter(model, data[:9], 0.0, **options), folder)
    (last,) = fg.particle_filter(model, data[9:], fg.load(folder), **options).diagnostics
    assert last.noise_factor == pytest.approx(whole.diagnostics[-1].noise_factor) and last.noise_factor > 2
    assert [each.in_a_row for each in last.rejected] == [2]


@pytest.mark.ranks(2)
def test_members_go_on_as_one_does():
    ensemble = problems.ensemble(1)
    model, data, x0 = arguments(ensemble.comm)

    def two_runs(members):
        options = {"dt": DT, "particles": 21, "seed": 1, "ensemble": members, "tempering": None}
        return fg.particle_filter(
            model, data[2:], fg.particle_filter(model, data[:2], x0, **options), **options
        )

    np.testing.assert_allclose(stacked(two_runs(ensemble).mean), stacked(two_runs(None).mean), atol=1e-7)


def test_data_that_do_not_follow_the_result_are_refused():
    model, data, x0 = serial()
    with pytest.raises(ValueError, match="ends at time 0.9, but the data begin at 0.2"):
        fg.particle_filter(model, data, exact(), dt=DT)
    with pytest.raises(ValueError, match="leave out t0"):
        fg.particle_filter(model, data[3:], exact(), dt=DT, t0=0.3)
    table = pd.DataFrame({"date": ["2025-06-02", "2025-06-03"], "x": 0.3, "value": 0.1})
    first, second = (
        fg.read_observations(table[i : i + 1], model.V, NOISE, origin=origin, unit="days")
        for i, origin in enumerate(["2025-06-01", "2025-06-02"])
    )
    with pytest.raises(ValueError, match="another origin.*2025-06-01"):
        fg.kalman_filter(model, second, fg.kalman_filter(model, first, x0, dt=DT), dt=DT)


ONLINE = {
    "exact": (fg.ParticleFilter, {"particles": 20}),
    "localised": (fg.ParticleFilter, {"particles": 20, "localisation": "auto"}),
    "EnKF": (fg.EnsembleKalmanFilter, {"members": 20, "lag": 1}),
}


def test_the_online_ensemble_kalman_filter_is_the_same_filter():
    model, data, x0 = serial()
    online = fg.EnsembleKalmanFilter(model, x0, dt=DT, members=20, lag=2, seed=1)
    steps = [online.update(time, values, data.L, NOISE) for time, values in zip(TIMES, VALUES, strict=True)]
    whole = fg.ensemble_kalman_filter(model, data, x0, dt=DT, members=20, lag=2, seed=1)
    np.testing.assert_allclose(stacked([*online.reanalysis.mean, steps[-1].mean]), stacked(whole.mean)[1:])
    assert fg.forecast(model, online, [1.0], dt=DT).settings["origin"] == "ensemble Kalman filter"


@pytest.mark.parametrize("name", ONLINE)
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks(2))])
def test_a_late_value_gives_what_it_would_have_given_in_time(name, ranks):
    kind, options = ONLINE[name]
    ensemble = problems.ensemble(1)
    model, data, x0 = arguments(ensemble.comm)
    options = options | {"dt": DT, "seed": 1, "ensemble": ensemble}
    punctual, late = kind(model, x0, **options), kind(model, x0, history=3, **options)
    expected = punctual.run(data)
    late.run(data[:1])
    late.update(TIMES[2], VALUES[2, :1], data.L[0], NOISE)
    late.update(TIMES[3], VALUES[3], data.L, NOISE)
    late.update(TIMES[1], VALUES[1], data.L, NOISE)
    with pytest.raises(ValueError, match="history="):
        late.update(TIMES[0], VALUES[0], data.L, NOISE)
    step = late.update(TIMES[2], VALUES[2, 1:], data.L[1], NOISE)
    np.testing.assert_allclose(oracles.values(step.mean), oracles.values(expected.mean[-1]), atol=1e-7)
    assert (late.time, late.log_evidence) == pytest.approx((0.9, punctual.log_evidence))


def test_a_change_of_the_model_ends_the_history():
    model, data, x0 = arguments()
    online = fg.ParticleFilter(model, x0, dt=DT, particles=8, seed=1, history=3)
    online.run(data[1:3])
    model.parameters["source"].assign(2.0)
    with pytest.raises(ValueError, match="empties that history"):
        online.update(TIMES[0], VALUES[0], data.L, NOISE)


@pytest.mark.parametrize(
    "kind, options",
    [
        (fg.ParticleFilter, {"particles": 3000}),
        (fg.ParticleFilter, {"particles": 3000, "localisation": 1e3}),
        (fg.EnsembleKalmanFilter, {"members": 3000}),
    ],
)
def test_two_batches_may_share_a_time(kind, options):
    model, data, x0 = serial()
    online = kind(model, x0, dt=DT, seed=1, **options)
    online.update(TIMES[0], VALUES[0], data.L, NOISE)
    online.update(TIMES[1], VALUES[1, :1], data.L[0], NOISE)
    online.update(TIMES[1], VALUES[1, 1:], data.L[1], NOISE)
    oracles.assert_worth(300, [online.run(data[2:])], answer_of(exact(), slice(2, None)))


@pytest.mark.parametrize(
    "options", [{}, {"localisation": 1e3}, {"localisation": 1e3, "analysis": "transform"}]
)
def test_a_lag_gives_the_smoother_over_as_many_observations(options):
    model, data, x0 = serial()
    result = fg.ensemble_kalman_filter(
        *serial(), dt=DT, members=3000, lag=2, extra_times=[0.1], seed=1, **options
    )
    three, four = (fg.kalman_smoother(model, data[:count], x0, dt=DT, extra_times=[0.1]) for count in (3, 4))
    means, variances = (
        stacked([getattr(three, name)[0], *getattr(four, name)[1:]]) for name in ("mean", "variance")
    )
    oracles.assert_worth(1000, [result], oracles.Answer(means, variances, np.nan))
    oracles.assert_worth(
        1000, [result.extra], oracles.Answer(stacked(three.extra.mean), stacked(three.extra.variance), 0)
    )
    assert abs(means - stacked(exact().mean)).max() > 0.1


def test_a_lag_goes_on_after_a_restart(tmp_path):
    model, data, x0 = serial()
    options = {"dt": DT, "members": 12, "lag": 2, "seed": 1, "localisation": "auto", "inflation": "auto"}
    fg.ensemble_kalman_filter(model, data[:2], x0, checkpoint=tmp_path, **options)
    resumed = fg.ensemble_kalman_filter(model, data, x0, checkpoint=tmp_path, **options)
    np.testing.assert_allclose(
        stacked(resumed.mean), stacked(fg.ensemble_kalman_filter(*serial(), **options).mean)
    )
