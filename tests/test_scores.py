import firedrake as fd
import numpy as np
import problems
import pytest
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
