"""2D Allen–Cahn against a Firedrake loop.

./run python demos/benchmarks/speed_2d.py

There are 64 particles, 25 sensors and 20 steps an interval. The baseline takes free steps: a solve for the
noise and one for the state, with their factorisations reused. The package runs the paper's guided filter.
Both are timed after a first step or observation, which sets them up.
"""

from typing import Any

import firedrake as fd
import numpy as np
from harness import cases, common, timed

import fem_guided as fg

options = common.arguments(common.parser(__doc__))
sizes = (4, 6) if options.quick else (31, 100)  # cells along a side
repeats = 1 if options.quick else 3
DT = 0.005
STEPS = 20
PARTICLES = 64


def direct_solver(matrix: Any, load: Any, solution: fd.Function) -> fd.LinearVariationalSolver:
    problem = fd.LinearVariationalProblem(matrix, load, solution, constant_jacobian=True)
    cholesky = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
    return fd.LinearVariationalSolver(problem, solver_parameters=cholesky)


def baseline(model: fg.SPDE) -> float:
    """Seconds for a particle step."""
    V = model.V
    Q = model.Q
    assert isinstance(Q, fg.Matern)
    assert model.A is not None
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)

    generator = np.random.default_rng(0)
    load = fd.Cofunction(V.dual())
    scale = Q.sigma * np.sqrt(DT * fd.assemble(v * fd.dx).dat.data_ro)
    noise = fd.Function(V)
    matern = (Q.kappa**2 * u * v + fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
    noise_solver = direct_solver(matern, load, noise)

    x = fd.Function(V)
    new = fd.Function(V)
    implicit = u * v * fd.dx - DT / 2 * model.A
    explicit = (x + 3 * DT * (x - x**3) + noise) * v * fd.dx + DT / 2 * fd.action(model.A, x)
    state_solver = direct_solver(implicit, explicit, new)
    particles = [fd.Function(V) for _ in range(PARTICLES)]

    def step() -> None:
        for particle in particles:
            x.dat.data[:] = particle.dat.data_ro
            load.dat.data[:] = scale * generator.standard_normal(len(scale))
            noise_solver.solve()
            state_solver.solve()
            particle.dat.data[:] = new.dat.data_ro

    step()
    return min(timed(step)[1] for _ in range(repeats)) / PARTICLES


def package(cells: int, intervals: int) -> tuple[float, float]:
    """Seconds for a particle step: at best after the first observation, and in all."""
    coarse, L = cases.allen_cahn(sizes[0])
    times = DT * STEPS * np.arange(1, intervals + 2)
    _, data = fg.simulate(coarse, 0.0, times, L, 0.01, dt=DT, seed=options.seed)
    model, L = cases.allen_cahn(cells)
    settings = {"dt": DT, "particles": PARTICLES, "guide": fg.guides.OrnsteinUhlenbeck(), "tempering": None}
    online, set_up = timed(fg.ParticleFilter, model, 0.0, seed=options.seed, **settings)
    seconds = []
    for time, values in zip(times, data.values, strict=True):
        _, taken = timed(online.update, time, values, L, 0.01)
        seconds.append(taken)
    best = min(seconds[1:]) / (PARTICLES * STEPS)
    overall = (set_up + sum(seconds)) / (len(seconds) * PARTICLES * STEPS)
    return best, overall


package(sizes[0], 1)  # compiles
rows = []
for cells in sizes:
    model, _ = cases.allen_cahn(cells)
    loop = baseline(model)
    best, overall = package(cells, 3 * repeats)
    rows.append([(cells + 1) ** 2, round(1e6 * loop), 1e6 * best, loop / best, loop / overall])
common.table(
    ["dofs", "Firedrake loop, µs", "fem_guided, µs", "ratio", "ratio with fem_guided's set-up"], rows
)
