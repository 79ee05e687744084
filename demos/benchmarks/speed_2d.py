"""2D Allen–Cahn against a Firedrake loop, and as the dofs grow.

./run python demos/benchmarks/speed_2d.py

There are 64 particles, 25 sensors and 20 steps an interval. The baseline takes free steps: a solve for the
noise and one for the state, with their factorisations reused. The package runs the paper's guided filter.
Both are timed after a first step or observation, which sets them up.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from harness import ENVIRONMENT, cases, common, timed

import fem_guided as fg

parser = common.parser(__doc__)
parser.add_argument(
    "--worker", type=int, metavar="CELLS", help="run a tempered filter, and print its time and memory"
)
parser.add_argument("--linearised", action="store_true", help="the worker takes the default guide")
options = common.arguments(parser)
sizes = (4, 6, 8) if options.quick else (31, 99, 315)  # cells along a side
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


def package(cells: int, intervals: int, tempering: fg.Tempering | None) -> tuple[float, float]:
    """Seconds for a particle step: at best after the first observation, and in all."""
    coarse, L = cases.allen_cahn(sizes[0])
    times = DT * STEPS * np.arange(1, intervals + 2)
    _, data = fg.simulate(coarse, 0.0, times, L, 0.01, dt=DT, seed=options.seed)
    model, L = cases.allen_cahn(cells)
    guide = None if options.linearised else fg.guides.OrnsteinUhlenbeck()
    settings = {"dt": DT, "particles": PARTICLES, "guide": guide, "tempering": tempering}
    online, set_up = timed(fg.ParticleFilter, model, 0.0, seed=options.seed, **settings)
    seconds = []
    steps = []
    for time, values in zip(times, data.values, strict=True):
        update, taken = timed(online.update, time, values, L, 0.01)
        sweeps = 1 + len(update.diagnostics.acceptance)
        seconds.append(taken)
        steps.append(PARTICLES * STEPS * sweeps)
    best = np.divide(seconds, steps)[1:].min()
    overall = (set_up + sum(seconds)) / sum(steps)
    return best, overall


def peak() -> float:
    """In GB. `getrusage` would start from the parent's peak."""
    status = Path("/proc/self/status").read_text()
    kibibytes = int(status.split("VmHWM:")[1].split()[0])
    return kibibytes * 1024 / 1e9


def worker(cells: int, *more: str) -> np.ndarray:
    """A row of the second table, from a new process, so that the peak memory is this filter's own."""
    line = [sys.executable, __file__, "--worker", str(cells), *more, *sys.argv[1:]]
    done = subprocess.run(line, stdout=subprocess.PIPE, env=ENVIRONMENT, check=True)
    best, overall, memory, beyond_imports = json.loads(done.stdout)
    return np.array([1e3 * best, 1e3 * overall, memory, beyond_imports])


if options.worker:
    before = peak()
    best, overall = package(options.worker, 1, fg.Tempering(moves=1, beta=0.5, ess=0.5))
    print(json.dumps([best, overall, peak(), peak() - before]))
    sys.exit()

package(sizes[0], 1, None)  # compiles
rows = []
for cells in sizes[:2]:
    model, _ = cases.allen_cahn(cells)
    loop = baseline(model)
    best, overall = package(cells, 3 * repeats, None)
    rows.append([(cells + 1) ** 2, round(1e6 * loop), 1e6 * best, loop / best, loop / overall])
common.table(
    ["dofs", "Firedrake loop, µs", "fem_guided, µs", "ratio", "ratio with fem_guided's set-up"], rows
)

small = worker(sizes[1])
large = worker(sizes[2])
default = worker(sizes[2], "--linearised")
common.table(
    ["tempered filter", "ms for a particle step", "with the set-up", "peak memory, GB", "beyond the imports"],
    [
        [f"{(sizes[1] + 1) ** 2} dofs", *small],
        [f"{(sizes[2] + 1) ** 2} dofs", *large],
        ["growth", *(large / small)],
        [f"{(sizes[2] + 1) ** 2} dofs, default guide", *default],
    ],
)
