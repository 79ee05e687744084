"""Each solver that a matrix may be given, against PETSc's direct one. So each is the same linear map."""

import firedrake as fd
import numpy as np
import problems
import pytest
from oracles import stacked

import fem_guided as fg
from fem_guided.fem.space import Space
from fem_guided.linalg import factorisation, inverses

# The settings that lead a small matrix to each solver, its advection, and the kind of its node.
SOLVERS = {
    "factors": ({}, 3.0, "solve"),
    "dissected factors": ({(inverses, "LEAST_FOR_DISSECTION"): 0}, 3.0, "solve"),
    "symmetric factors": ({(inverses, "LEAST_FOR_DISSECTION"): 0}, 0.0, "solve"),
    "large interface": ({(factorisation, "_MOST_DENSE"): 0}, 3.0, "solve"),
    "polynomial": (
        {(inverses, "LEAST_FOR_A_POLYNOMIAL"): 0, (inverses, "factor_entries"): lambda *_: 1e7},
        0.0,
        "polynomial",
    ),
    "multigrid": (
        {
            (inverses, "LEAST_FOR_A_POLYNOMIAL"): 0,
            (inverses, "MOST_FACTOR_ENTRIES"): 0,
        },
        0.0,
        "external",
    ),
}
RANKS = [1, pytest.param(3, marks=pytest.mark.ranks(3))]


def lead_to(solver, monkeypatch):
    settings, advection, kind = SOLVERS[solver]
    for (module, name), value in settings.items():
        monkeypatch.setattr(module, name, value)
    return advection, kind


@pytest.mark.parametrize("ranks", RANKS)
def test_each_solver_is_the_inverse_and_has_a_true_transpose(ranks, monkeypatch):
    space = Space(fd.FunctionSpace(fd.UnitSquareMesh(9, 8), "CG", 1))
    u, v, speed = space.u, space.v, fd.Constant(0.0)
    form = (u * v + 0.01 * (fd.inner(fd.grad(u), fd.grad(v)) + speed * u.dx(0) * v)) * fd.dx
    block = np.random.default_rng(space.comm.rank).normal(size=(space.size, 11))
    for solver in SOLVERS:
        with monkeypatch.context() as patch:
            advection, kind = lead_to(solver, patch)
            speed.assign(advection)
            direct = space.matrices.inverse(space.matrices.assemble(form))
            fast = space.fast(direct)
            assert fast.node.kind == kind, solver
            for ours, theirs in ((fast, direct), (fast.T, direct.T)):
                for loads in (block, block[:, :1]):
                    np.testing.assert_allclose(ours @ loads, theirs @ loads, atol=1e-7, err_msg=solver)


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize("solver", ["symmetric factors", "polynomial"])
def test_a_filter_on_the_paths_of_large_meshes_gives_what_petsc_does(ranks, solver, monkeypatch):
    """With the same noise, so its statistics are the same too."""
    lead_to(solver, monkeypatch)
    monkeypatch.setattr("fem_guided.fem.matrices._MOST_PLAIN_POINTS", 0)
    monkeypatch.setattr("fem_guided.forms.terms._MOST_ASSEMBLED", 0)
    V, results = fd.FunctionSpace(fd.UnitSquareMesh(9, 8), "CG", 1), []
    for compiled in (True, False):
        monkeypatch.setattr("fem_guided.fem.space._LEAST_SINGLE_DOFS", 0 if compiled else np.inf)
        model, data = problems.planar(V, F=lambda t, x: t - x**3 - x * x.dx(0), compiled=compiled)
        results.append(fg.particle_filter(model, data[:2], 0.2, dt=0.1, particles=11, seed=1))
    np.testing.assert_allclose(*(stacked(result.mean) for result in results), atol=1e-5)
    assert results[0].log_evidence == pytest.approx(results[1].log_evidence, abs=1e-4)
