"""A class that declares its state is stored under exactly the declared keys, and comes back as it was."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from fem_guided.runtime.state import Stateful
from fem_guided.runtime.store import Store


class Counter(Stateful):
    stored = {"count": "count"}

    def __init__(self, count=0):
        self.count = count


class Walk(Counter):
    stored = {
        "root": "_root",
        "beta": "step.beta",
        "bounds": ("low", "high"),
        "note": "note",
        "visits": "visits",
        "paths": "paths",
        "inner": "inner",
        "absent": "absent",
        "field.*": "fields",
        "statistics.*": "statistics",
        "log_scale": "log_scale",
    }

    def __init__(self, n=0):
        super().__init__(n)
        self._root = n * np.eye(2)
        self.step = SimpleNamespace(beta=n / 7)
        self.low, self.high = -n / 3, n / 3
        self.note = "x" * n
        self.visits = list(range(n))
        self.paths = [np.full(3, float(j)) for j in range(n)]
        self.inner = Counter(n + 1)
        self.absent = None
        self.fields = [Counter(n + 2), Counter(n + 3)]
        self.statistics = {"energy": np.full(2, float(n))}
        self.scale = 2.0**n

    @property
    def log_scale(self):
        return np.array([np.log2(self.scale)])

    @log_scale.setter
    def log_scale(self, stored):
        self.scale = 2.0 ** stored.item()


def test_the_keys_are_those_declared_by_the_class_and_its_bases():
    plain = {"count", "root", "beta", "bounds", "note", "visits", "paths", "log_scale"}
    assert set(Walk(2).arrays()) == plain | {
        "inner.count",
        "field.0.count",
        "field.1.count",
        "statistics.energy",
    }


def test_an_object_comes_back_from_a_checkpoint_with_its_values_and_their_types(tmp_path):
    store = Store(tmp_path, MPI.COMM_SELF)
    store.write({}, [("walk", Walk(2).arrays())])
    walk = Walk()
    inner = walk.inner
    walk.restore(store.read("walk"))
    scalars = [walk.count, walk.step.beta, walk.low, walk.high, walk.note, walk.visits, walk.scale]
    assert scalars == [2, 2 / 7, -2 / 3, 2 / 3, "xx", [0, 1], 4.0]
    assert [type(value) for value in scalars] == [int, float, float, float, str, list, float]
    assert walk.inner is inner and walk.absent is None
    assert [each.count for each in (inner, *walk.fields)] == [3, 4, 5]
    assert isinstance(walk.paths, list) and np.array_equal(walk.paths, [[0, 0, 0], [1, 1, 1]])
    assert np.array_equal(walk._root, 2 * np.eye(2)) and np.array_equal(walk.statistics["energy"], [2, 2])


def test_a_part_under_the_empty_key_keeps_its_own_names():
    class Outer(Stateful):
        stored = {"": "part"}
        part = Counter(5)

    outer = Outer()
    assert outer.arrays() == {"count": 5}
    outer.restore({"count": np.array(6)})
    assert outer.part.count == 6


def test_a_missing_key_is_named():
    with pytest.raises(ValueError, match="lacks 'count'"):
        Counter().restore({})
