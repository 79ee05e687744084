"""Filters under a wrong model, a lost state and bad values."""

import re
from functools import cache, partial

import firedrake as fd
import numpy as np
import pandas as pd
import problems
import pytest
from oracles import stacked

import fem_guided as fg
from fem_guided.fem.places import DofPositions
from fem_guided.localised.noise_inflation import excess_squares
from fem_guided.localised.sparse_guide import LocalGuide
from fem_guided.localised.sparse_proposal import LocalProposal
from fem_guided.runs.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
COMMON = {"dt": 0.25, "seed": 1}
LOCALISED = partial(fg.particle_filter, localisation="auto", **COMMON)
ENKF = partial(fg.ensemble_kalman_filter, localisation=2.0, inflation="auto", outliers="auto", **COMMON)
EXACT = partial(fg.particle_filter, particles=16, outliers="auto", **COMMON)
ring = cache(problems.Ring)


def with_values(data, values, **options):
    return fg.Observations(data.times, values, data.L, 0.02, **options)


def squared_scores(result, truth):
    return (stacked(result.mean) - stacked(truth)) ** 2 / stacked(result.variance)


@pytest.mark.parametrize("draw", [np.random.Generator.standard_cauchy, np.random.Generator.poisson])
def test_the_evidence_for_more_noise_is_zero_on_average_under_any_right_law(draw):
    draws = draw(np.random.default_rng(0), size=(20000, 25))
    excess = excess_squares(draws[:, 0], draws[:, 1:])
    assert abs(excess.mean()) < 4 * excess.std() / np.sqrt(len(excess))
    assert excess_squares(3 * draws[:, 0], draws[:, 1:]).mean() > 0.5


def test_guided_paths_with_more_noise_are_weighted_as_under_the_noisier_model():
    """The guide is exact, so every path's weight is the evidence."""
    noisy = ring(3).model(std=1.5)
    data = ring(3).twin(noisy, 1)[1]
    sharper = fg.Observations(data.times, data.values, data.L, 0.02 / 9)
    problem = Problem("test", ring(3).model(), sharper, 0.0, t0=0.0, ensemble=None, **COMMON)
    states = np.zeros((problem.space.size, 5))
    guide = LocalGuide(problem.stepper, DofPositions(problem.space))
    proposal = LocalProposal(
        guide, None, problem.intervals[0], fg.guides.OrnsteinUhlenbeck(), states[:, 0], True
    )
    paths = proposal.draw(states, problem.stream, np.arange(5), scale=3.0)
    logs = paths.shared + paths.by_dof.sum(0) + data._datum(0).log_density_by_sensor(paths.predicted).sum(0)
    np.testing.assert_allclose(logs, fg.kalman_filter(noisy, data, 0.0, dt=0.25).log_evidence, atol=0.01)


@pytest.mark.parametrize("method", [LOCALISED, ENKF, partial(LOCALISED, localisation=1.0, inflation="auto")])
def test_it_finds_by_what_factor_the_noise_is_too_small_and_makes_up_for_it(method):
    truth, data = ring().twin(ring().model(std=1.5), 16)
    with pytest.warns(fg.InferenceWarning, match="noise were too small"):
        result = method(ring().model(), data, 0.0)
    factor = float(re.search(r"factor of about ([\d.]+) over all", result.diagnosis)[1])
    # The log of the factor rests on some 150 values, so its standard error is 0.06.
    assert abs(np.log(factor / 3)) < 0.24
    assert 0.7 < squared_scores(result, truth)[8:].mean() < 1.5  # it is 8 without the factor


@pytest.mark.filterwarnings("error::fem_guided.InferenceWarning")
@pytest.mark.parametrize("method", [LOCALISED, ENKF])
def test_a_right_model_is_left_alone(method):
    model = ring().model()
    data = ring().twin(model, 20)[1]
    result = method(model, data, 0.0)
    exact = fg.kalman_filter(model, data, 0.0, dt=0.25)
    assert result.rejected.empty and result.diagnosis is None
    assert np.mean(stacked(result.variance) / stacked(exact.variance)) == pytest.approx(1, abs=0.08)


def test_it_says_where_the_model_is_wrong():
    data = ring().twin(ring().model(F=lambda t, x: 5 * fd.exp(-2 * (ring().x - 5) ** 2)), 16)[1]
    diagnosis = LOCALISED(ring().model(), data, 0.0).diagnosis
    named = [int(number) for number in re.findall(r"'S(\d+)'", diagnosis)]
    assert 10 in named and all(8 <= number <= 13 for number in named) and "over all" not in diagnosis


@pytest.mark.parametrize("method", [LOCALISED, ENKF])
def test_a_lost_filter_takes_the_data_and_finds_its_way_back_sooner(method):
    model = ring().model()
    truth, data = ring().twin(model, 2, x0=30 * fd.sin(np.pi * ring().x / 5))
    adaptive, plain = method(model, data, 0.0), method(model, data, 0.0, inflation=1.0)
    assert adaptive.rejected.empty and adaptive.diagnostics[0].inflation > 2
    errors = [np.std(stacked(result.mean)[0] - stacked(truth)[0]) for result in (adaptive, plain)]
    assert errors[0] < 0.7 * errors[1]


def test_inflation_leaves_alone_what_no_sensor_sees():
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(20), "CG", 1, dim=2)
    model = fg.SPDE(V, Q=fg.Matern.from_range(V, [0.1, 0.0], 0.3, 1.5))
    L = fg.point_values(V, [0.2, 0.5, 0.8], component=0)
    data = fg.Observations(np.arange(1.0, 9), np.outer((-1) ** np.arange(8), [9, 10, 11]), L, 0.01)
    x0 = fg.Gaussian(0.0, fg.Matern.from_range(V, [0.1, 1.0], 0.3, 1.5))
    result = ENKF(model, data, x0, members=200, outliers=None)
    first, last = (result.variance[i].dat.data_ro[:, 1].mean() for i in (0, -1))
    assert min(entry.inflation for entry in result.diagnostics) > 2 and last < 1.1 * first


@pytest.mark.parametrize("method", [LOCALISED, ENKF, EXACT])
def test_bad_values_are_listed_and_count_as_missing(method, tmp_path):
    model = ring(5).model()
    data = ring(5).twin(model, 6)[1]
    values = data.values.copy()
    values[1, 3] += 6  # a spike
    values[2:, 7] = -99  # a sensor that is stuck
    values[4] = -999  # a logger's failure
    is_bad = values != data.values
    with pytest.warns(fg.InferenceWarning, match="of station 'S3' at time 1 is .* set aside"):
        result = method(model, with_values(data, values, origin="2024-01-01", unit="days"), 0.0)
    rows, columns = np.nonzero(is_bad)
    table = result.rejected
    assert table["station"].tolist() == [f"S{j}" for j in columns] and table["sensor"].tolist() == list(
        columns
    )
    assert table["value"].tolist() == values[is_bad].tolist()
    assert table["time"].tolist() == list(pd.Timestamp("2024-01-01") + pd.to_timedelta(data.times[rows], "D"))
    missing = method(model, with_values(data, np.where(is_bad, np.nan, values)), 0.0)
    np.testing.assert_allclose(stacked(result.mean), stacked(missing.mean), atol=1e-6)
    fg.save(result, tmp_path)
    pd.testing.assert_frame_equal(fg.load(tmp_path).rejected, table)


def test_a_count_is_judged_by_its_own_law():
    """The same error is nonsense for a Poisson count, and ordinary for a Student's t."""
    model, times = ring(5).model(), [0.5, 1.0]
    for likelihood, value, count in [(fg.Poisson(20.0), 99999, 1), (fg.StudentT(0.1, 1.0), 12.0, 0)]:
        values = fg.simulate(model, 0.0, times, ring(5).L, likelihood=likelihood, **COMMON)[1].values
        values[1, 4] = value
        result = LOCALISED(model, fg.Observations(times, values, ring(5).L, likelihood=likelihood), 0.0)
        assert result.rejected["station"].tolist() == ["S4"] * count


def test_a_lone_sensor_that_keeps_saying_the_same_is_believed():
    model = ring(5).model()
    data = ring(5).twin(model, 4, x0=30.0, L=ring(5).L[:1])[1]
    online = fg.ParticleFilter(model, 0.0, localisation="auto", **COMMON)
    steps = [
        online.update(time, row, data.L, 0.02) for time, row in zip(data.times, data.values, strict=True)
    ]
    assert [len(step.rejected) for step in steps] == [1, 0, 0, 0]
    assert abs(data.L(steps[-1].mean) - data.values[-1]) < 4 * np.sqrt(0.02)


def two_wells():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(40), "CG", 1)
    A = -0.002 * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx
    model = fg.SPDE(V, A, lambda t, x: 8 * (x - x**3), fg.Matern.from_range(V, 0.05, 0.3, 1.5))
    L = fg.point_values(V, np.arange(0.05, 1, 0.1), names=list("ABCDEFGHIJ"))
    return model, L, fd.tanh((fd.SpatialCoordinate(V.mesh())[0] - 0.5) / 0.02)


def test_a_front_that_passes_one_sensor_is_no_spike():
    model, L, x0 = two_wells()
    values = np.tile(np.repeat([-1.0, 1.0], 5), (2, 1))
    values[1, 5] = -1  # some 60 deviations from its prediction
    values[1, 1] = -3  # as far, but the model gives no such value
    result = LOCALISED(model, fg.Observations([0.1, 0.2], values, L, 0.03**2), x0, dt=0.02)
    assert result.rejected["station"].tolist() == ["B"]


@pytest.mark.parametrize(
    "method",
    [
        partial(fg.particle_filter, particles=16),
        partial(fg.particle_filter, localisation="auto", outliers=None),
        fg.ensemble_kalman_filter,
        partial(fg.log_evidence, particles=16, guide=fg.guides.OrnsteinUhlenbeck()),
    ],
)
def test_a_blow_up_names_the_value_or_else_the_step(method):
    model, L, x0 = two_wells()
    values = np.tile(np.repeat([-1.0, 1.0], 5), (3, 1))
    with pytest.raises(FloatingPointError, match="Free runs of the model blow up too.*smaller dt"):
        method(model, fg.Observations([5.0, 10.0, 15.0], values, L, 0.03**2), x0, dt=0.5, seed=1)
    values[1, 2] = -9999
    with pytest.raises(FloatingPointError, match="-9999 of station 'C' at time 0.8") as error:
        method(model, fg.Observations([0.4, 0.8, 1.2], values, L, 0.03**2), x0, dt=0.02, seed=1)
    assert "dt" not in str(error.value)


def test_bad_settings_are_named():
    model = ring(3).model()
    data = ring(3).twin(model, 1)[1]
    for options, message in [
        ({"inflation": "auto"}, "the exact filter takes no inflation"),
        ({"localisation": 1.0, "inflation": "more"}, "inflation must be a factor"),
        ({"localisation": 1.0, "inflation": -1.0}, "inflation must be positive"),
        ({"outliers": 3.0}, 'outliers must be "auto" or None'),
    ]:
        with pytest.raises(ValueError, match=message):
            fg.particle_filter(model, data, 0.0, dt=0.25, **options)


def test_a_given_inflation_widens_the_particles():
    model = ring(3).model(std=1e-6)
    data = fg.Observations([0.01, 0.02], np.zeros((2, 6)), ring(3).L, 1e6)
    x0 = fg.Gaussian(0.0, fg.Matern.from_range(model.V, 1.0, 1.0, 1.5))
    first, last = stacked(LOCALISED(model, data, x0, inflation=1.5).variance).mean(axis=1)
    assert last / first == pytest.approx(1.5**2, rel=0.02)


def troubled(case, count, method=LOCALISED, **options):
    """With too little noise, a source that the model lacks, and a sensor that sticks."""
    data = case.twin(case.model(std=1.2, F=lambda t, x: 8 * fd.exp(-2 * (case.x - 2) ** 2)), 6)[1]
    values = data.values.copy()
    values[2:, 7] = -99
    return method(case.model(), with_values(data, values)[:count], 0.0, **options)


def assert_alike(one, other, tolerance):
    np.testing.assert_allclose(*(stacked(r.mean + r.variance) for r in (one, other)), atol=tolerance)
    assert (
        one.diagnosis == other.diagnosis
        and one.rejected["reason"].tolist() == other.rejected["reason"].tolist()
    )


@pytest.mark.parametrize("method", [LOCALISED, EXACT])
def test_all_that_was_learnt_survives_a_restart(method, tmp_path):
    for count in (3, 4, 6):
        resumed = troubled(ring(5), count, method, checkpoint=tmp_path)
    assert_alike(resumed, troubled(ring(5), 6, method), 1e-9)


@pytest.mark.parametrize(
    "mesh_ranks",
    [pytest.param(mesh, marks=pytest.mark.ranks(ranks)) for ranks, mesh in [(2, 1), (2, 2), (4, 2)]],
)
def test_it_works_on_many_ranks_and_resumes_there(mesh_ranks, tmp_path):
    ensemble = problems.ensemble(mesh_ranks)
    case = problems.Ring(5, ensemble.comm)
    folder = fd.COMM_WORLD.bcast(tmp_path) / "run"
    troubled(case, 3, ensemble=ensemble, checkpoint=folder)
    shared = [
        troubled(case, 6, ensemble=ensemble, checkpoint=folder),
        troubled(case, 6, ENKF, ensemble=ensemble),
    ]
    for result, method in zip(shared, (LOCALISED, ENKF), strict=True):
        assert_alike(result, troubled(case, 6, method), 1e-5)
        assert (
            result.rejected["station"].tolist()[-4:] == ["S7"] * 4
            and "noise were too small" in result.diagnosis
        )
        assert len(set(fd.COMM_WORLD.allgather(result.summary()))) == 1
