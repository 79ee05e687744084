import firedrake as fd
import numpy as np
import pandas as pd
import problems
import pytest
import xarray as xr
from scipy import integrate, stats

import fem_guided as fg
from fem_guided import scores


def test_scores_of_functions_weigh_by_area_and_not_by_nodes():
    V = fd.FunctionSpace(problems.graded_interval(200), "CG", 1)
    (x,) = fd.SpatialCoordinate(V.mesh())
    truth, zero, one = (fd.Function(V).interpolate(value) for value in (x, fd.Constant(0), fd.Constant(1)))
    assert scores.relative_error(one, truth) == pytest.approx(np.sqrt((0.6**3 + 1) / 1.6**3))
    assert scores.crps([zero], truth) == pytest.approx(0.8) == scores.gaussian_crps(zero, zero, truth)
    assert scores.coverage(zero, one, truth, level=0.6827) == pytest.approx(1 / 1.6, abs=0.01)


def test_the_crps_is_its_definition():
    generator = np.random.default_rng(0)
    samples, w = generator.normal(size=(7, 1)), generator.dirichlet(np.ones(7))
    assert scores.crps(samples, [0.3], w) == pytest.approx(
        w @ abs(samples[:, 0] - 0.3) - w @ abs(samples - samples.T) @ w / 2
    )
    law = stats.norm(1, 2)
    area = (
        integrate.quad(lambda x: law.cdf(x) ** 2, -30, 0.3)[0]
        + integrate.quad(lambda x: law.sf(x) ** 2, 0.3, 30)[0]
    )
    assert scores.gaussian_crps([1], [4], [0.3]) == pytest.approx(area)


def test_ranks_are_flat_only_when_calibrated():
    draws = np.random.default_rng(0).normal(size=(14, 20_000))
    assert abs(scores.rank_histogram(draws[1:], draws[0]) - 0.1).max() < 4 * np.sqrt(0.09 / 20_000)
    assert scores.rank_histogram(draws[1:] / 3, draws[0])[[0, -1]].min() > 0.2
    np.testing.assert_allclose(scores.rank_histogram(np.zeros((3, 2)), np.zeros(2), bins=4), 0.25)


def test_the_evidence_spread_and_bad_input():
    assert fg.scores.evidence_spread([1.0, 2.0, 3.0]) == (2.0, 1.0)
    for message, call in [
        ("do not match", lambda: scores.crps(np.zeros((3, 2)), np.zeros(3))),
        ("finite", lambda: scores.coverage([0], [1], [np.nan])),
        ("truth is zero", lambda: scores.relative_error([1], [0])),
        ("two runs", lambda: scores.evidence_spread([1.0])),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_labelled_arrays_are_matched_by_their_labels():
    field = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"lat": [0.1, 0.7], "lon": [-10.0, 10.0]})
    turned = field.sortby("lat", ascending=False).T
    for truth in (
        turned,
        turned.rename(lat="latitude", lon="longitude"),
        turned.assign_coords(lat=turned.lat.astype("f4"), lon=turned.lon % 360),
        turned.isel(lon=[1]),
        turned.to_pandas(),
    ):
        assert scores.relative_error(field, truth) == 0
        assert scores.gaussian_crps(field, 0 * field, truth) == pytest.approx(0)
    samples = xr.concat([field - 1, field + 1], "member").transpose("lat", "member", "lon")
    assert scores.crps(samples, turned) == scores.crps([field - 1, field + 1], turned) == 0.5
    assert scores.rank_histogram(samples, turned, bins=3) == pytest.approx([0, 1, 0])
    assert scores.relative_error([field, 2 * field], [turned, 2 * turned]) == 0
    assert scores.relative_error(pd.Series({"a": 1, "b": 2}), pd.Series({"b": 2, "a": 1})) == 0
    with pytest.raises(ValueError, match="along 'lat', an estimate lacks the label 1.1"):
        scores.relative_error(field, field.assign_coords(lat=field.lat + 1))


def test_lists_of_functions_are_scored_over_all_their_times():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    zero, one, three = (fd.Function(V).assign(value) for value in (0, 1, 3))
    assert scores.coverage([zero, zero], [one, one], [one, three]) == pytest.approx(0.5)
    assert scores.gaussian_crps([zero, zero], [zero, zero], [one, three]) == pytest.approx(2)
    assert scores.crps([[zero, zero]], [one, three]) == pytest.approx(2)
    assert scores.relative_error([one, one], [one, three]) == pytest.approx(2 / np.sqrt(10))
    with pytest.raises(ValueError, match="the truth has 1 Functions, but an estimate has 2"):
        scores.relative_error([one, one], one)
