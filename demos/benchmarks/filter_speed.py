"""The paper's tempered filter on Amari: against spectral NumPy on one core, and on one rank against two.

./run python demos/benchmarks/filter_speed.py
"""

import subprocess
import sys
import time

import firedrake as fd
import harness
import spectral
from harness import cases, common

import fem_guided as fg

parser = common.parser(__doc__, mesh_ranks=False)
parser.add_argument(
    "--worker", action="store_true", help="run the filter once and print its time for a particle step"
)
options = common.arguments(parser)
count, moves, repeats = (1, 2, 1) if options.quick else (3, 30, 3)

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
model = cases.amari(comm=ensemble.comm)
data = cases.amari_data(model, cases.DATA / "waves_observations.csv")[:count]


def package(moves: int) -> float:
    began = time.perf_counter()
    guide, tempering = fg.guides.OrnsteinUhlenbeck(), fg.Tempering(moves=moves)
    result = fg.particle_filter(
        model, data, 0.0, dt=0.02, seed=1, ensemble=ensemble, guide=guide, tempering=tempering
    )
    steps = sum(5000 * (1 + moves * len(d.temperatures)) for d in result.diagnostics)
    return 1e6 * (time.perf_counter() - began) / steps


def baseline() -> float:
    began = time.perf_counter()
    steps = spectral.particle_filter(data.values[:1], 100, moves, seed=1)[1]
    return 1e6 * (time.perf_counter() - began) / steps


def workers(processes: int, ranks: int) -> float:
    line = [
        *(["mpiexec", "-n", str(ranks)] if ranks > 1 else []),
        sys.executable,
        __file__,
        "--worker",
        *sys.argv[1:],
    ]
    running = [
        subprocess.Popen(line, stdout=subprocess.PIPE, env=harness.ENVIRONMENT) for _ in range(processes)
    ]
    return max(float(process.communicate()[0]) for process in running)


package(moves=1)  # compiles
if options.worker:
    common.say(package(moves))
    sys.exit()
runs = [(baseline(), package(moves), workers(1, 2), workers(2, 1) / 2) for _ in range(repeats)]
numpy, one, two, independent = map(min, zip(*runs, strict=True))
common.table(
    ["", f"µs for a particle step, best of {repeats}", "speed"],
    [
        ["spectral NumPy", numpy, "1"],
        ["fem_guided, 1 rank", one, f"{numpy / one:.1f} times NumPy"],
        ["fem_guided, 2 ranks", two, f"{one / two:.2f} times 1 rank"],
        ["two independent processes", independent, f"{one / independent:.2f} times 1 rank"],
    ],
)
