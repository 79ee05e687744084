"""2D Allen–Cahn with 64 particles, 25 sensors and 20 steps an interval: against a Firedrake loop, and as dofs
grow.

./run python demos/benchmarks/speed_2d.py

The baseline takes free steps: a solve for the noise and one for the state, with their factorisations reused.
The package runs the paper's guided filter. Both are timed after a first step or observation, which sets them
up.
"""

import json
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from harness import ENVIRONMENT, cases, common, timed

import fem_guided as fg

parser = common.parser(__doc__, mesh_ranks=False)
parser.add_argument(
    "--worker", type=int, metavar="CELLS", help="run a tempered filter, and print its time and memory"
)
parser.add_argument("--linearised", action="store_true", help="the worker takes the default guide")
options = common.arguments(parser)
sizes, repeats = ((4, 6, 8), 1) if options.quick else ((31, 99, 315), 3)
DT, STEPS, PARTICLES = 0.005, 20, 64


def baseline(model: fg.SPDE) -> float:
    """Seconds for a particle step."""
    V, Q, generator = model.V, model.Q, np.random.default_rng(0)
    assert isinstance(Q, fg.Matern) and model.A is not None
    u, v, x, new, noise = fd.TrialFunction(V), fd.TestFunction(V), *(fd.Function(V) for _ in range(3))
    load, scale = fd.Cofunction(V.dual()), Q.sigma * np.sqrt(DT * fd.assemble(v * fd.dx).dat.data_ro)
    matern = (Q.kappa**2 * u * v + fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
    explicit = (x + 3 * DT * (x - x**3) + noise) * v * fd.dx + DT / 2 * fd.action(model.A, x)
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
    solvers = [
        fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(*parts, constant_jacobian=True), solver_parameters=direct
        )
        for parts in [(matern, load, noise), (u * v * fd.dx - DT / 2 * model.A, explicit, new)]
    ]
    particles = [fd.Function(V) for _ in range(PARTICLES)]

    def step() -> None:
        for particle in particles:
            x.dat.data[:], load.dat.data[:] = (
                particle.dat.data_ro,
                scale * generator.standard_normal(len(scale)),
            )
            for solver in solvers:
                solver.solve()
            particle.dat.data[:] = new.dat.data_ro

    step()
    return min(timed(step)[1] for _ in range(repeats)) / PARTICLES


def package(cells: int, intervals: int, tempering: fg.Tempering | None) -> tuple[float, float]:
    """Seconds for a particle step: at best after the first observation, and in all."""
    coarse, L = cases.allen_cahn(sizes[0])
    times = DT * STEPS * np.arange(1, intervals + 2)
    values = fg.simulate(coarse, 0.0, times, L, 0.01, dt=DT, seed=options.seed)[1].values
    model, L = cases.allen_cahn(cells)
    guide = None if options.linearised else fg.guides.OrnsteinUhlenbeck()
    settings = {"dt": DT, "particles": PARTICLES, "guide": guide, "tempering": tempering}
    online, set_up = timed(fg.ParticleFilter, model, 0.0, seed=options.seed, **settings)
    updates = [timed(online.update, time, row, L, 0.01) for time, row in zip(times, values, strict=True)]
    seconds = np.array([taken for _, taken in updates])
    steps = np.array([PARTICLES * STEPS * (1 + len(step.diagnostics.acceptance)) for step, _ in updates])
    return (seconds / steps)[1:].min(), (set_up + seconds.sum()) / steps.sum()


def peak() -> float:
    """In GB. `getrusage` would start from the parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def worker(cells: int, *more: str) -> list[float]:
    line = [sys.executable, __file__, "--worker", str(cells), *more, *sys.argv[1:]]
    return json.loads(subprocess.run(line, stdout=subprocess.PIPE, env=ENVIRONMENT, check=True).stdout)


if options.worker:
    before = peak()
    print(
        json.dumps(
            [*package(options.worker, 1, fg.Tempering(moves=1, beta=0.5, ess=0.5)), peak(), peak() - before]
        )
    )
    sys.exit()

package(sizes[0], 1, None)  # compiles
rows = []
for cells in sizes[:2]:
    loop, (later, whole) = baseline(cases.allen_cahn(cells)[0]), package(cells, 3 * repeats, None)
    rows.append([(cells + 1) ** 2, round(1e6 * loop), 1e6 * later, loop / later, loop / whole])
common.table(
    ["dofs", "Firedrake loop, µs", "fem_guided, µs", "ratio", "ratio with fem_guided's set-up"], rows
)

small, large, default = np.array([worker(sizes[1]), worker(sizes[2]), worker(sizes[2], "--linearised")]) * [
    1e3,
    1e3,
    1,
    1,
]
common.table(
    ["tempered filter", "ms for a particle step", "with the set-up", "peak memory, GB", "beyond the imports"],
    [
        [f"{(sizes[1] + 1) ** 2} dofs", *small],
        [f"{(sizes[2] + 1) ** 2} dofs", *large],
        ["growth", *(large / small)],
        [f"{(sizes[2] + 1) ** 2} dofs, default guide", *default],
    ],
)
