import numpy as np
import pytest
from launch import launch

pytestmark = pytest.mark.alone


@pytest.mark.parametrize("mesh_ranks, members", [(1, [1, 2, 3]), (2, [1, 2])])
def test_the_result_does_not_depend_on_the_number_of_members(tmp_path, mesh_ranks, members):
    found = []
    for count in members:
        launch("tests/parallel/filter.py", mesh_ranks, tmp_path / f"{count}.npy", ranks=count * mesh_ranks)
        found.append(np.load(tmp_path / f"{count}.npy"))
        np.testing.assert_allclose(found[-1], found[0], rtol=1e-6, atol=1e-7, equal_nan=False)


@pytest.mark.parametrize("ranks, mesh_ranks", [(1, 1), (4, 2)])
def test_bad_input_raises_on_every_rank(ranks, mesh_ranks):
    launch("tests/parallel/errors.py", mesh_ranks, ranks=ranks)


@pytest.mark.parametrize("ranks, mesh_ranks", [(2, 2), (4, 2)])
def test_a_planar_model_agrees_with_kalman(ranks, mesh_ranks):
    launch("tests/parallel/planar.py", mesh_ranks, ranks=ranks)


@pytest.mark.parametrize("mesh_ranks", [1, 2])
def test_an_exception_on_one_rank_ends_the_job_with_its_traceback(mesh_ranks):
    done = launch("tests/parallel/faults.py", mesh_ranks, ranks=2, check=False)
    assert done.returncode and "in broken_likelihood" in done.stderr and "no such sensor" in done.stderr


@pytest.mark.parametrize("method, mesh_ranks", [("filter", 2), ("sampler", 1)])
def test_memory_stays_flat_on_two_ranks(method, mesh_ranks):
    launch("tests/parallel/memory.py", method, mesh_ranks, ranks=2)
