"""Members that divide the guide and its fit get what one member does."""

import firedrake as fd
import numpy as np
import problems
import pytest
from mpi4py import MPI
from paths import whole_paths

import fem_guided as fg
from fem_guided.guides import Linearised, OrnsteinUhlenbeck, divided
from fem_guided.guides.pilot import Pilot, run_pilot
from fem_guided.guides.proposal import Proposal
from fem_guided.guides.recursion import Recursion
from fem_guided.runs.problem import Problem
from fem_guided.runtime import shared_memory, team

pytestmark = pytest.mark.ranks(3)
DISCRETE = OrnsteinUhlenbeck(solver="discrete", tolerance=0)


@pytest.fixture
def members(monkeypatch):
    monkeypatch.setattr(team, "_WORTH_SHARING", 1)
    comm = MPI.COMM_WORLD.Dup()
    yield comm
    comm.Free()


def line():
    return fd.FunctionSpace(problems.graded_interval(9, MPI.COMM_SELF), "CG", 1)


@pytest.mark.parametrize("machines", ["aaa", "aab", "aba"])
@pytest.mark.parametrize("can_share", [True, False])
def test_published_rows_reach_every_member(members, machines, can_share, monkeypatch, tmp_path):
    monkeypatch.setattr(team, "_machine_name", lambda: machines[members.rank])
    if not can_share:
        monkeypatch.setattr(shared_memory, "_FOLDER", tmp_path / "missing")
    common = team.Team(members).arrays([((5, 2), np.float32), ((5,), float)])
    expected = [np.arange(10).reshape(5, 2), -np.arange(5)]
    bounds = np.array([0, 0, 3, 5])
    own = slice(*bounds[members.rank : members.rank + 2])
    for array, values in zip(common.arrays, expected, strict=True):
        array[own] = values[own]
    common.publish(bounds)
    found = [array.copy() for array in common.arrays]
    members.Barrier()
    if members.rank == 0:
        common.arrays[1][0] = 7
    members.Barrier()
    np.testing.assert_equal(found, expected)
    has_the_first_copy = members.rank == 0 or (can_share and "b" not in machines[: members.rank + 1])
    assert (common.arrays[1][0] == 7) == has_the_first_copy


def test_memory_is_used_again_only_when_every_member_has_let_go(members):
    memory = shared_memory.SharedMemory(members)
    first = memory.take(100)
    place = first.ctypes.data
    view = first[10:].view(np.int16) if members.rank == 1 else None
    del first
    second = memory.take(100)
    del view
    third = memory.take(100)
    assert second.ctypes.data != place == third.ctypes.data


@pytest.mark.parametrize("stretch_bytes", [1, 2**24])
def test_a_divided_guide_gives_the_same_paths(members, stretch_bytes, monkeypatch):
    monkeypatch.setattr(divided, "_STRETCH_BYTES", stretch_bytes)
    V = line()
    data = fg.Observations(
        problems.TIMES, problems.VALUES, fg.point_values(V, problems.POINTS), problems.SIGMA
    )
    guide = OrnsteinUhlenbeck(lambda t: 1.5 * fd.cos(3 * t), solver="discrete", tolerance=0)
    arguments = (
        problems.advection_model(V, forcing=1.5),
        data,
        fg.Gaussian(0.2, fg.Matern(V, 1, 2)),
        0.04,
        guide,
    )
    found = whole_paths(*arguments, team=team.Team(members))
    expected = whole_paths(*arguments)
    np.testing.assert_allclose(found.ends, expected.ends, atol=1e-10)
    np.testing.assert_allclose(found.log_weights, expected.log_weights, atol=1e-9)


@pytest.mark.parametrize(("growth", "variance"), [(40.0, 1e-2), (0.0, 1e-12)])
def test_columns_that_grow_alike_and_exact_sensors_lose_no_accuracy(members, growth, variance):
    """Under this guide every path has the same weight."""
    V = line()
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    model = fg.SPDE(V, A=(growth * u * v - 3 * u.dx(0) * v.dx(0)) * fd.dx, Q=fg.Matern(V, 1.0, 2.0))
    data = fg.Observations([0.8], [[0.1, 0.2, 0.3]], fg.point_values(V, problems.POINTS), variance)
    found = whole_paths(model, data, 0.0, 0.01, DISCRETE, team=team.Team(members))
    expected = whole_paths(model, data, 0.0, 0.01, DISCRETE)
    np.testing.assert_allclose(found.ends, expected.ends, atol=1e-8)
    np.testing.assert_allclose(found.log_weights, expected.log_weights.mean(), atol=1e-6)


def test_the_compiled_sweep_takes_coupled_species_as_python_does(members, monkeypatch):
    V = fd.VectorFunctionSpace(line().mesh(), "CG", 1, dim=2)
    model = fg.SPDE(
        V,
        F=lambda t, x: fd.as_vector([x[0] - x[1] ** 3, 2 * x[0] * x[1]]),
        Q=fg.WhiteNoise(V, [0.3, 0.2]),
        lumped=True,
    )
    data = fg.Observations([0.5], [[0.1, 0.5, 0.2]], fg.point_values(V, problems.POINTS, component=0), 0.01)
    problem = Problem("sweep", model, data, fd.as_vector([0.3, 0.5]), dt=0.1, t0=0.0, seed=1, ensemble=None)
    pilot = Pilot.shared(problem.start, problem.stream, MPI.COMM_SELF)
    proposal = Proposal(problem.stepper, problem.start, problem.intervals, Linearised())
    guide = Linearised().with_pilot_fit(run_pilot(proposal, pilot, 4, 1e9, fitting=True).fit, problem.stepper)
    expected = Proposal(problem.stepper, None, problem.intervals, guide).first
    monkeypatch.delattr(Recursion, "adjoint")
    found = Proposal(problem.stepper, None, problem.intervals, guide, team=team.Team(members)).first
    np.testing.assert_allclose(found.Z, expected.Z, atol=1e-10)
    np.testing.assert_allclose([found.s, *found.z], [expected.s, *expected.z], atol=1e-10)


@pytest.mark.parametrize(("paths", "memory"), [(2, 1e9), (25, 700)])
def test_a_divided_fit_is_the_same(members, paths, memory, monkeypatch):
    """With a member that has no path, and with several chunks of paths and steps that share their slopes."""
    monkeypatch.setattr("fem_guided.runtime.parallel.CHUNK_BYTES", 1)
    V = line()
    model = fg.SPDE(V, F=lambda t, x: x - x**3, Q=fg.Matern(V, 1.0, 2.0))
    data = fg.Observations([0.2, 1.2], [[0.1], [0.5]], fg.point_values(V, [0.3]), 0.01)
    problem = Problem("fit", model, data, 0.3, dt=0.1, t0=0.0, seed=1, ensemble=None)
    proposal = Proposal(problem.stepper, problem.start, problem.intervals, Linearised())
    found, expected = (
        run_pilot(proposal, Pilot.shared(problem.start, problem.stream, comm), paths, memory, fitting=True)
        for comm in (members, MPI.COMM_SELF)
    )
    np.testing.assert_allclose(found.log_weights, expected.log_weights, atol=1e-12)
    for name in ("rows", "offsets", "slopes.0"):
        np.testing.assert_allclose(found.fit.arrays()[name], expected.fit.arrays()[name], atol=1e-12)
