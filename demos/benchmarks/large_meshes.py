"""Time and memory as the mesh grows, and when it is split over two ranks.

./run python demos/benchmarks/large_meshes.py

Allen–Cahn with Matérn noise on the unit square or cube, with 64 particles, 16 sensors, and two observations
10 steps apart. Each row is a process of its own. Times are for a particle's step during the second
observation, and memory is a rank's peak beyond the imports. "paper" is the paper's guide without tempering.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import firedrake as fd
import numpy as np
from harness import ENVIRONMENT, common, timed

import fem_guided as fg
from fem_guided.runtime import memory

parser = common.parser(__doc__)
parser.add_argument("--worker", nargs=3, metavar=("DIMENSION", "CELLS", "FILTER"), help="measure one row")
parser.add_argument("--parts", nargs="+", default=["split", "growth", "default", "solid"])
options = common.arguments(parser)
DT = 0.005
STEPS = 10
PARTICLES = 64
FILTERS: dict[str, dict[str, Any]] = {
    "paper": {"guide": fg.guides.OrnsteinUhlenbeck(), "tempering": None},
    "default": {},
}


class Row(NamedTuple):
    dofs: int
    step: float  # seconds, for a particle
    set_up: float  # seconds until the first observation is in, the mesh included
    peak: float  # bytes, on the rank with the most
    estimate: float  # of the memory check, on that rank


def allen_cahn(dimension: int, cells: int) -> tuple[fg.SPDE, Any]:
    mesh = fd.UnitSquareMesh(cells, cells) if dimension == 2 else fd.UnitCubeMesh(cells, cells, cells)
    V = fd.FunctionSpace(mesh, "CG", 1)
    A = -0.01 * fd.inner(fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V))) * fd.dx
    Q = fg.Matern.from_range(V, std=0.5, range=0.4, smoothness=2 - dimension / 2)
    points = 0.05 + 0.9 * np.random.default_rng(1).random((16, dimension))
    return fg.SPDE(V, A, lambda t, x: 3 * (x - x**3), Q), fg.point_values(V, points)


def status(field: str) -> int:
    """In bytes. `getrusage` would start from the parent's peak."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def measure(dimension: int, cells: int, settings: dict[str, Any]) -> Row:
    common_settings = {"dt": DT, "particles": PARTICLES, "seed": options.seed, **settings}
    coarse, L = allen_cahn(dimension, 9 if dimension == 2 else 4)
    times = DT * STEPS * np.arange(1, 5 if cells**dimension < 200_000 else 3)
    _, data = fg.simulate(coarse, 0.0, times, L, 0.01, dt=DT, seed=options.seed)
    fg.particle_filter(coarse, data[:1], 0.0, **common_settings)  # compiles
    before = status("VmRSS")

    def begin() -> tuple[fg.ParticleFilter, Any]:
        model, L = allen_cahn(dimension, cells)
        online = fg.ParticleFilter(model, 0.0, **common_settings)
        online.update(times[0], data.values[0], L, 0.01)
        return online, L

    with patch.object(memory, "require", wraps=memory.require) as require:
        (online, L), set_up = timed(begin)
    steps = []
    for time, values in zip(times[1:], data.values[1:], strict=True):
        update, seconds = timed(online.update, time, values, L, 0.01)
        steps.append(seconds / (PARTICLES * STEPS * (1 + len(update.diagnostics.acceptance))))
    peak, estimate = max(
        fd.COMM_WORLD.allgather((status("VmHWM") - before, sum(require.call_args[0][1].values())))
    )
    return Row((cells + 1) ** dimension, min(steps), set_up, peak, estimate)


def worker(dimension: int, cells: int, kind: str = "paper", ranks: int = 1) -> Row:
    line = [
        sys.executable,
        __file__,
        "--worker",
        str(dimension),
        str(cells),
        kind,
        "--seed",
        str(options.seed),
    ]
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run([*launcher, *line], stdout=subprocess.PIPE, env=ENVIRONMENT, check=True)
    return Row(*json.loads(done.stdout))


def show(title: str, rows: dict[str, Row]) -> None:
    first = next(iter(rows.values()))
    header = ["dofs", "µs for a step", "ns for a dof", "against the first", "set-up, s", "GB", "kB a dof"]
    table = [
        [
            name,
            row.dofs,
            round(1e6 * row.step),
            1e9 * row.step / row.dofs,
            row.step / row.dofs / (first.step / first.dofs),
            row.set_up,
            row.peak / 1e9,
            row.peak / row.dofs / 1e3,
            row.estimate / row.peak,
        ]
        for name, row in rows.items()
    ]
    common.table([title, *header, "the check's estimate over that"], table)


if options.worker:
    warnings.simplefilter("ignore")
    row = measure(int(options.worker[0]), int(options.worker[1]), FILTERS[options.worker[2]])
    fd.PETSc.Sys.Print(json.dumps(row, default=float))
    sys.exit()

if "split" in options.parts:
    for cells in [10] if options.quick else [200, 300]:
        show("paper", {"one rank": worker(2, cells), "two ranks": worker(2, cells, ranks=2)})
if "growth" in options.parts and not options.quick:
    show("paper", {f"{cells}²": worker(2, cells) for cells in (100, 1000)})
if "default" in options.parts and not options.quick:
    show("default", {f"{cells}²": worker(2, cells, "default") for cells in (200, 500)})
if "solid" in options.parts and not options.quick:
    show("paper", {f"{cells}³": worker(3, cells) for cells in (21, 58)})
