import numpy as np
from scipy import stats

from fem_guided.runtime.random import Stream


def test_normals_have_the_right_law():
    x = Stream("law").normals(np.arange(50), range(40), 1000).astype(float)
    assert stats.kstest(x.ravel(), "norm").pvalue > 1e-3
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs((x**power).mean() - mean) < 4 * np.sqrt(variance / x.size)
    tail = 2 * stats.norm.sf(4) * x.size
    assert abs((abs(x) > 4).sum() - tail) < 4 * np.sqrt(tail)


def test_normals_are_independent_along_every_axis():
    x = Stream("pairs").normals(np.arange(64), range(64), 256).astype(float)
    others = [np.roll(x, 1, 0), np.roll(x, 1, 1), *(np.roll(x, lag, 2) for lag in (1, 2, 16, 32))]
    others += [
        Stream("other").normals(np.arange(64), range(64), 256),
        Stream("pairs").normals(np.arange(64), range(64), 256, 1),
    ]
    for y in others:
        assert abs((x * y).mean()) < 4 / np.sqrt(x.size)
        assert abs(((x**2 - 1) * (y**2 - 1)).mean()) < 8 / np.sqrt(x.size)


def test_a_normal_depends_on_its_name_alone():
    whole = Stream("name").normals(np.arange(6), range(5), 300)
    np.testing.assert_array_equal(
        Stream("name").normals(np.array([4, 1]), range(2, 4), 77), whole[[4, 1], 2:4, :77]
    )


def test_pcn_mixes_old_and_fresh():
    old, fresh = (Stream(name).normals(np.arange(3), range(2), 130) for name in ("old", "fresh"))
    mixed = Stream("fresh").normals(np.arange(3), range(2), 130, old=old, beta=0.6)
    np.testing.assert_allclose(mixed, 0.8 * old + 0.6 * fresh, atol=1e-6)
