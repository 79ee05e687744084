import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from paths import whole_paths

import fem_guided as fg
from fem_guided.guides import OrnsteinUhlenbeck
from fem_guided.stepping.stepper import Stepper


@pytest.mark.parametrize("case", ["amari", "advection", "iterative"])
@pytest.mark.parametrize("count", [1, 11])
def test_the_compiled_loop_agrees_with_the_general_one(case, count):
    traces = []
    for compiled in (True, False):
        if case == "amari":
            model, data = problems.amari(compiled=compiled)
            arguments = model, data[:1], 0.1, 0.02
        else:
            solver = (
                {"ksp_type": "gmres", "pc_type": "jacobi"} if case == "iterative" and not compiled else None
            )
            arguments = (
                *problems.advection(True, forcing=1.0, compiled=compiled, solver_parameters=solver).arguments,
                0.05,
            )
        assert Stepper(arguments[0]).has_compiled_drift == compiled
        traces.append(whole_paths(*arguments, OrnsteinUhlenbeck(), count))
    np.testing.assert_allclose(traces[0].ends, traces[1].ends, atol=1e-7)
    np.testing.assert_allclose(traces[0].log_weights, traces[1].log_weights, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"compiled": False}, {"solver_parameters": {"ksp_type": "gmres", "pc_type": "gamg"}}],
    ids=["direct", "iterative"],
)
def test_petscs_solvers_give_what_the_compiled_ones_do(options):
    V, results = fd.FunctionSpace(fd.UnitSquareMesh(5, 5), "CG", 1), []
    for settings in ({}, options):
        model, data = problems.planar(V, F=lambda t, x: x - x**3, **settings)
        results.append(fg.particle_filter(model, data[:2], 0.2, dt=0.1, particles=8, seed=1))
    np.testing.assert_allclose(*(oracles.stacked(r.mean) for r in results), atol=1e-5)


def test_a_drift_in_pieces_is_the_whole_drift(monkeypatch):
    V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)
    model, data = problems.planar(V, F=lambda t, x: t - x**3 - x * x.dx(0))
    whole = fg.log_evidence(model, data, 0.2, dt=0.1, particles=9, seed=1)
    monkeypatch.setattr("fem_guided.fem.matrices._MOST_PLAIN_POINTS", 0)
    assert fg.log_evidence(model, data, 0.2, dt=0.1, particles=9, seed=1) == pytest.approx(whole)
