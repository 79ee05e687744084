"""Weak forms in the compiled loop: against the same term as an expression, and against `assemble`.

./run python demos/benchmarks/weak_forms.py
"""

import math
import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from harness import common

import fem_guided as fg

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
    """Whole steps of unguided particles, with noise, solve and set-up, against the assembly of `F` alone."""
    cells = 4 if options.quick else 32
    steps = 5 if options.quick else 500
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
    dt = 0.001
    data = fg.Observations([steps * dt], [[0.0]], fg.point_values(V, [(0.41, 0.32)]), 1.0)
    unguided = fg.guides.Unguided()

    def compiled() -> None:
        fg.particle_filter(
            model, data, bump, dt=dt, particles=PARTICLES, seed=2, guide=unguided, tempering=None
        )

    assembler = get_assembler(F(0, fd.Function(V).interpolate(bump)))
    load = fd.Cofunction(V.dual())

    def assembled() -> None:
        for _ in range(steps):
            assembler.assemble(tensor=load)

    in_loop, by_assembly = best_seconds(compiled, assembled)
    in_loop *= 1e6 / (steps * PARTICLES)
    by_assembly *= 1e6 / steps
    common.table(
        [f"Upwind DG transport, {V.dim()} dofs", f"µs for a particle, best of {repeats}", "speed"],
        [
            ["`assemble` of F, with its assembler kept", by_assembly, "1"],
            ["a whole step in the compiled loop", in_loop, f"{by_assembly / in_loop:.1f} times as fast"],
        ],
    )


burgers()
common.say()
transport()
