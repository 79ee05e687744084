import firedrake as fd
import numpy as np
import pytest

import fem_guided as fg
from fem_guided.fem.space import Space

LU = {"ksp_type": "preonly", "pc_type": "lu"}
ASSEMBLED = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
STAR = {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}
SPLIT = {"ksp_type": "gmres", "pc_type": "fieldsplit"}
SCHUR = SPLIT | {
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_0_fields": "0,2",
    "pc_fieldsplit_1_fields": "1",
}
OPTIONS = {
    "additive": SPLIT | {"pc_fieldsplit_type": "additive"},
    "nest": SPLIT | {"mat_type": "nest", "fieldsplit_0": LU},
    "loose inner solves": SPLIT
    | {"fieldsplit_0": {"ksp_type": "gmres", "ksp_rtol": 1e-2, "pc_type": "none"}},
    "schur": SCHUR,
    "schur alone": SCHUR | {"ksp_type": "preonly"},
    "nested": SCHUR | {"fieldsplit_0": {"pc_type": "fieldsplit"}},
    "assembled": ASSEMBLED,
    "assembled lu": ASSEMBLED | {"mat_type": "matfree", "ksp_type": "preonly", "assembled_pc_type": "lu"},
    "assembled field": SPLIT | {"mat_type": "matfree", "fieldsplit_1": ASSEMBLED},
    "star": SPLIT | {"fieldsplit_0": STAR},
    "mg": {"pc_type": "mg", "ksp_type": "fgmres", "mg_levels": STAR},
    "cholesky": {"pc_type": "cholesky"},
    "cholesky by mumps": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}


@pytest.fixture(scope="module")
def W():
    P = fd.FunctionSpace(fd.MeshHierarchy(fd.UnitIntervalMesh(6), 1)[-1], "CG", 1)
    return P * P * P


def error_of_solves(W, options):
    """Of a matrix that is not symmetric, and of its transpose."""
    space = Space(W, options)
    u, v = space.u, space.v
    matrix = space.matrices.assemble(
        (fd.inner(u + 0.02 * u.dx(0), v) + 0.3 * (u[1] * v[0] - u[2] * v[1])) * fd.dx
    )
    inverse, x = space.matrices.inverse(matrix), np.random.default_rng(0).normal(size=(space.size, 2))
    return max(abs(inverse @ (matrix @ x) - x).max(), abs(inverse.T @ (matrix.T @ x) - x).max())


@pytest.mark.parametrize("name", OPTIONS)
def test_options_that_firedrake_takes_solve_the_system(W, name):
    assert error_of_solves(W, OPTIONS[name]) < 1e-6


@pytest.mark.ranks(2)
def test_fields_are_split_on_several_ranks(W):
    for name in ("schur", "assembled lu", "cholesky"):
        assert error_of_solves(W, OPTIONS[name]) < 1e-6


def test_factors_of_another_matrix_are_refused(W):
    shifted = {"pc_factor_shift_type": "nonzero", "pc_factor_shift_amount": 1.0, "pc_factor_zeropivot": 1.0}
    with pytest.raises(RuntimeError, match="not those of the matrix"):
        error_of_solves(W, LU | shifted)


@pytest.mark.parametrize("name", ["firedrake.PatchPC", "firedrake.MassInvPC", "firedrake.NoSuchPC"])
def test_a_preconditioner_that_needs_a_form_is_refused_by_name(W, name):
    options = SPLIT | {"fieldsplit_1": {"pc_type": "python", "pc_python_type": name}}
    with pytest.raises(ValueError, match=name):
        fg.SPDE(W, Q=fg.WhiteNoise(W), solver_parameters=options)
