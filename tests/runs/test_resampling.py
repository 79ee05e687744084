import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_guided.runs.particles import place
from fem_guided.runs.weights import RESAMPLERS, ess, largest_rise, normalised

seeded = settings(max_examples=200)
log_weights = st.lists(
    st.floats(-800, 30, allow_subnormal=False) | st.just(-np.inf), min_size=1, max_size=40
).map(np.array)
log_weights = log_weights.filter(lambda logs: np.isfinite(logs).any())


@seeded
@given(log_weights, st.sampled_from(sorted(RESAMPLERS)), st.integers(0, 1000))
def test_ancestors_are_sorted_alive_and_near_their_share(logs, name, seed):
    weights = normalised(logs)
    ancestors = RESAMPLERS[name](weights, np.random.default_rng(seed))
    assert len(ancestors) == len(logs) and np.all(np.diff(ancestors) >= 0) and np.all(weights[ancestors] > 0)
    surplus = np.bincount(ancestors, minlength=len(logs)) - len(logs) * weights
    below, above = {"systematic": (1, 1), "stratified": (2, 2), "residual": (1, np.inf)}.get(
        name, (np.inf, np.inf)
    )
    assert -below - 1e-9 <= surplus.min() and surplus.max() <= above + 1e-9


@pytest.mark.parametrize("name", RESAMPLERS)
def test_resampling_is_unbiased(name):
    weights, generator = np.array([0.05, 0.31, 0.0, 0.47, 0.17]), np.random.default_rng(0)
    counts = np.array([np.bincount(RESAMPLERS[name](weights, generator), minlength=5) for _ in range(5000)])
    assert np.all(abs(counts.mean(axis=0) - 5 * weights) <= 4 * counts.std(axis=0) / np.sqrt(5000))


@seeded
@given(log_weights, st.floats(0.1, 0.95))
def test_a_tempering_step_meets_its_ess_or_finishes(ratios, fraction):
    step = largest_rise(np.zeros(len(ratios)), ratios, 1.0, fraction)
    target = fraction * np.isfinite(ratios).sum()
    assert 0 < step <= 1 and ess(step * ratios) >= target - 1e-9
    assert step == 1 or ess(step * ratios) == pytest.approx(target, rel=1e-6)


@seeded
@given(st.data(), st.integers(1, 5), st.integers(5, 40))
def test_the_exchange_plan_is_balanced_and_moves_only_the_surplus(data, members, size):
    owners = np.array(data.draw(st.permutations(list(np.arange(size) * members // size))))
    ancestors = np.sort(data.draw(st.lists(st.integers(0, size - 1), min_size=size, max_size=size)))
    homes, capacity = place(owners, ancestors), np.bincount(owners)
    moved = homes != owners[ancestors]
    np.testing.assert_array_equal(np.bincount(homes), capacity)
    assert moved.sum() == np.maximum(np.bincount(owners[ancestors], minlength=members) - capacity, 0).sum()
    assert not set(homes[moved]) & set(owners[ancestors][moved])  # no member both sends and receives
