"""Each kind of bad input must raise on every rank, and leave the ranks in step."""

import firedrake as fd
import numpy as np
import problems
import pytest

import fem_guided as fg


@pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
@pytest.mark.parametrize("mesh_ranks", [1, pytest.param(2, marks=pytest.mark.ranks(4))])
def test_bad_input_raises_on_every_rank(mesh_ranks):
    world = fd.COMM_WORLD
    ensemble = problems.ensemble(mesh_ranks)
    V = fd.FunctionSpace(fd.UnitSquareMesh(5, 5, comm=ensemble.comm), "CG", 1)
    other = fd.FunctionSpace(V.mesh(), "CG", 2)
    Q, L = fg.Matern(V, 1.0, 3.0), fg.point_values(V, [(0.1, 0.1), (0.9, 0.8)])
    model, values = fg.SPDE(V, Q=Q), np.zeros((3, 2))
    data = fg.Observations([1, 2, 3], values, L, 0.1)

    def run(model=model, data=data, x0=0.0, **options):
        return fg.particle_filter(
            model, data, x0, **{"dt": 0.1, "particles": 8, "seed": 1, "ensemble": ensemble, **options}
        )

    def fussy(generator):
        if ensemble.ensemble_rank == ensemble.ensemble_size - 1:
            raise KeyError("no such draw")
        return 0.0

    def renumbered():
        W = fd.FunctionSpace(
            fd.UnitSquareMesh(5, 5, comm=ensemble.comm, reorder=ensemble.ensemble_rank == 0), "CG", 1
        )
        return run(
            fg.SPDE(W, Q=fg.Matern(W, 1, 3)), fg.Observations([1], [0], fg.point_values(W, [(0.5, 0.5)]), 1)
        )

    explosive = fg.SPDE(V, F=lambda t, x: x**3, Q=Q)
    cases = [
        ("unsorted", lambda: fg.Observations([1, 3, 2], values, L, 0.1)),
        ("repeated", lambda: fg.Observations([1, 2, 2], values, L, 0.1)),
        ("sensor 1, at .* is outside", lambda: fg.point_values(V, [(0.5, 0.5), (1.01, 0.5)])),
        ("sensor 0, at .* is outside", lambda: fg.local_averages(V, [(1.5, 0.5)], 0.2)),
        ("not positive definite", lambda: fg.Observations([1, 2, 3], values, L, [[1, 2], [2, 1]])),
        ("not positive definite", lambda: fg.Observations([1, 2, 3], values, L, 0.0)),
        ("not symmetric", lambda: fg.Observations([1, 2, 3], values, L, [[1, 0.5], [0, 1]])),
        ("ambiguous", lambda: fg.Observations([1, 2], values[:2], L, [1, 2])),
        ("values has shape", lambda: fg.Observations([1, 2, 3], values.T, L, 0.1)),
        ("covariance has shape", lambda: fg.Observations([1, 2, 3], values, L, np.eye(4))),
        ("covariance is needed", lambda: fg.Observations([1, 2, 3], values, L)),
        ("infinite value", lambda: fg.Observations([1, 2, 3], values + np.inf, L, 0.1)),
        ("points must have shape", lambda: fg.point_values(V, [0.5, 0.5, 0.5])),
        ("bilinear form", lambda: fg.SPDE(V, A=fd.TestFunction(V) * fd.dx, Q=Q)),
        ("another function space", lambda: fg.SPDE(other, Q=Q)),
        ("another function space", lambda: run(fg.SPDE(other, Q=fg.Matern(other, 1, 3)))),
        ("lumped=True needs", lambda: fg.Matern(other, 1, 3, lumped=True).matrix()),
        ("before the start", lambda: run(t0=1.5)),
        ("dt must be positive", lambda: run(dt=0)),
        ("resampling must be one of", lambda: run(resampling="best")),
        (
            "x0 has values that are not finite",
            lambda: run(x0=fd.ln(fd.SpatialCoordinate(V.mesh())[0] - 0.01)),
        ),
        ("no such draw", lambda: run(x0=fussy)),
        ("every particle blew up", lambda: run(explosive, x0=5.0)),
        (
            "every particle blew up",
            lambda: run(explosive, x0=5.0, guide=fg.guides.Brownian(), tempering=fg.Tempering()),
        ),
        (
            "every particle blew up",
            lambda: run(explosive, fg.Observations([1], [[np.nan] * 2], L, 1), 5.0, tempering=None),
        ),
        ("path blew up", lambda: fg.simulate(explosive, 5.0, [1], L, 0.1, dt=0.1, seed=1)),
    ]
    if ensemble.ensemble_size > 1:
        cases += [
            ("seed must be the same", lambda: run(seed=world.rank)),
            (
                "observations must be the same",
                lambda: run(data=fg.Observations([1, 2, 3], values + ensemble.ensemble_rank, L, 1)),
            ),
            ("cannot be shared", lambda: run(particles=1)),
            ("numbered the mesh differently", renumbered),
        ]
    for number, (message, call) in enumerate(cases):
        with pytest.raises(Exception, match=message):
            call()
        assert set(world.allgather(number)) == {number}
    assert np.isfinite(run().log_evidence)
