"""Weak forms in the compiled loop: against the same term as an expression, and against `assemble`.

./run python demos/benchmarks/weak_forms.py
"""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from harness import common

import fem_guided as fg
from fem_guided.forms import ufl_terms
from fem_guided.forms.c_code import NotPointwise

options = common.arguments(common.parser(__doc__))
repeats = 1 if options.quick else 5
PARTICLES = 16 if options.quick else 64


def best_seconds(*calls: Callable[[], Any]) -> list[float]:
    """The least CPU time of each. They take turns, and the first round, which compiles, does not count."""
    best = [math.inf] * len(calls)
    for repeat in range(repeats + 1):
        for index, call in enumerate(calls):
            began = time.process_time()
            call()
            if repeat:
                best[index] = min(best[index], time.process_time() - began)
    return best


def burgers() -> None:
    """The default filter, with all its set-up."""
    V = fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(128), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    A = -0.01 * u.dx(0) * v.dx(0) * fd.dx
    Q = fg.Matern.from_range(V, 0.5, 0.3, 1.5)
    expression = fg.SPDE(V, A, lambda t, x: -x * x.dx(0), Q)
    form = fg.SPDE(V, A, lambda t, x: x**2 / 2 * v.dx(0) * fd.dx, Q)
    x0 = fd.sin(2 * np.pi * fd.SpatialCoordinate(V.mesh())[0])
    L = fg.point_values(V, 0.05 + 0.9 * np.random.default_rng(1).random(8))
    times = 0.1 * np.arange(1, 2 if options.quick else 9)
    _, data = fg.simulate(expression, x0, times, L, covariance=0.01, dt=0.002, seed=options.seed)

    def run(model: fg.SPDE) -> Callable[[], Any]:
        return lambda: fg.particle_filter(model, data, x0, dt=0.002, particles=PARTICLES, seed=2)

    as_expression, as_form = best_seconds(run(expression), run(form))
    common.table(
        ["Burgers, 128 dofs", f"seconds for the filter, best of {repeats}", "time"],
        [
            ["as an expression", as_expression, "1"],
            ["as a weak form", as_form, f"{as_form / as_expression:.2f} times as long"],
        ],
    )


def transport() -> None:
    """Whole steps of unguided particles, with noise, solve and set-up, and the assembly of `F` alone."""
    cells = 4 if options.quick else 32
    steps = 5 if options.quick else 500
    slow_steps = 2 if options.quick else 50
    mesh = fd.UnitSquareMesh(cells, cells)
    V = fd.FunctionSpace(mesh, "DG", 1)
    v = fd.TestFunction(V)
    n = fd.FacetNormal(mesh)
    position = fd.SpatialCoordinate(mesh)
    wind = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    wind.interpolate(fd.as_vector([0.5 - position[1], position[0] - 0.5]))
    outflow = fd.max_value(fd.dot(wind, n), 0)

    def F(t: Any, x: Any) -> Any:
        flux = x + x**3 / 3
        inside = flux * fd.dot(wind, fd.grad(v)) * fd.dx - fd.jump(outflow * flux) * fd.jump(v) * fd.dS
        return inside - outflow * flux * v * fd.ds

    bump = fd.exp(-40 * ((position[0] - 0.3) ** 2 + (position[1] - 0.5) ** 2))
    model = fg.SPDE(V, F=F, Q=fg.Modes(V, [0.1 * bump]))
    L = fg.point_values(V, [(0.41, 0.32)])
    unguided = fg.guides.Unguided()

    def run(steps: int) -> None:
        data = fg.Observations([steps * 0.001], [[0.0]], L, 1.0)
        fg.particle_filter(
            model, data, bump, dt=0.001, particles=PARTICLES, seed=2, guide=unguided, tempering=None
        )

    def run_on_the_slow_path() -> None:
        """The path of a form that has no compiled version."""
        with (
            warnings.catch_warnings(),
            patch.object(ufl_terms, "integrands_by_region", side_effect=NotPointwise),
        ):
            warnings.simplefilter("ignore", fg.PerformanceWarning)
            run(slow_steps)

    assembler = get_assembler(F(0, fd.Function(V).interpolate(bump)))
    load = fd.Cofunction(V.dual())

    def assemble() -> None:
        for _ in range(steps):
            assembler.assemble(tensor=load)

    slow, alone, compiled = best_seconds(run_on_the_slow_path, assemble, lambda: run(steps))
    slow *= 1e6 / (slow_steps * PARTICLES)
    alone *= 1e6 / steps
    compiled *= 1e6 / (steps * PARTICLES)
    common.table(
        [f"Upwind DG transport, {V.dim()} dofs", f"µs for a particle, best of {repeats}", "speed"],
        [
            ["a step that assembles F for each particle", slow, "1"],
            ["of which `assemble` alone", alone, f"{slow / alone:.1f} times as fast"],
            ["a step in the compiled loop", compiled, f"{slow / compiled:.1f} times as fast"],
        ],
    )


burgers()
common.say()
transport()
