"""Several data sets as one."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import SIGMA, TIMES, VALUES
from scipy import stats
from sensor_cases import NAN, model

import fem_guided as fg


def at(points, names=None):
    return fg.point_values(model().V, points, names=names)


def log_density(data, i):
    datum = data._datum(i)
    return datum.log_density_by_sensor(np.full((len(datum.values), 1), 0.3)).sum()


@pytest.mark.parametrize("sensors_change", [False, True])
def test_gaussian_parts_give_the_evidence_of_the_whole(sensors_change):
    p = problems.advection(dt=0.15)
    L = p.data.L
    first = fg.Observations(TIMES, VALUES[:, :2], L[:2], SIGMA[:2, :2])
    last = [L[2], L[2]] if sensors_change else L[2]
    second = fg.Observations([0.13, 0.71 + 1e-16], VALUES[[0, 3], 2], last, likelihood=fg.Normal(0.1))
    merged = first.merge(second)
    assert_array_equal(merged.times, TIMES)
    Sigma = SIGMA * [[1, 1, 0], [1, 1, 0], [0, 0, 1 / 0.7]]
    found = fg.kalman_filter(p.model, merged, p.x0, dt=p.dt)
    assert found.log_evidence == pytest.approx(replace(p, Sigma=Sigma).kalman()[0].log_evidence, rel=1e-9)


def test_each_part_keeps_its_law_its_constants_and_its_dates():
    noise = fd.Constant(1.0)
    dated = {"origin": "2024-01-01", "unit": "days"}
    gauge = fg.Observations(["2024-01-02", "2024-01-04"], [0.1, 0.2], at([0], ["pier"]), noise**2, **dated)
    kinds = {"pier": fg.Binomial([[5], [8]]), "reef": fg.Poisson(noise)}
    traps = fg.Observations([2, 3], [[1, 0], [7, 2]], at([0, 1], ["pier", "reef"]), likelihood=kinds)
    speed = fg.Transformed(np.hypot, fg.Normal(noise), inputs=2)
    wind = fg.Observations([3], [[1.5, 1.5]], at([0, 1]), likelihood=speed)
    merged = gauge.merge(traps).merge(wind)
    assert merged.L.names == ("pier", "pier (2)", "reef", "0", "1")
    assert merged.clock == merged[1:].clock == gauge.clock
    assert_array_equal(merged.values[:2], [[0.1, *[NAN] * 4], [NAN, 1, 0, NAN, NAN]])
    again = fg.Observations(
        merged.times, merged.values, merged.L, merged.covariance, likelihood=merged.likelihood
    )
    noise.assign(0.5)
    last = log_density(gauge, 1) + log_density(traps, 1) + log_density(wind, 0)
    for data in (merged, again):
        expected = [stats.norm.logpdf(0.1, 0.3, 0.5), log_density(traps, 0), last]
        assert_allclose([log_density(data, i) for i in range(3)], expected)
    assert_allclose(log_density(merged[2], 0), last)


def test_what_cannot_be_merged_is_refused():
    daily, hourly = (
        fg.Observations([1], [0], at([0]), 1, origin="2024-01-01", unit=unit) for unit in ("days", "hours")
    )
    with pytest.raises(ValueError, match="the same origin= and unit="):
        daily.merge(hourly)
    with pytest.raises(ValueError, match="one function space"):
        daily.merge(problems.advection().data)
    with pytest.raises(TypeError, match="must be an fg.Observations"):
        daily.merge([hourly])
