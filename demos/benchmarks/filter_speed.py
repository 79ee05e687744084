"""The paper's tempered filter on Amari: against spectral NumPy on one core, and on one rank against two.

./run python demos/benchmarks/filter_speed.py
"""

import math
import subprocess
import sys
import time

import firedrake as fd
import harness
import spectral
from harness import cases, common

import fem_guided as fg

parser = common.parser(__doc__)
parser.add_argument(
    "--worker", action="store_true", help="run the filter once and print its time for a particle step"
)
options = common.arguments(parser)
count = 1 if options.quick else 3  # of observations
moves = 2 if options.quick else 30
repeats = 1 if options.quick else 3
PARTICLES = 100

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
model = cases.amari(comm=ensemble.comm)
data = cases.amari_data(model)[:count]


def package(moves: int) -> float:
    """Microseconds for a particle step."""
    began = time.perf_counter()
    guide = fg.guides.OrnsteinUhlenbeck()
    tempering = fg.Tempering(moves=moves)
    result = fg.particle_filter(
        model,
        data,
        0.0,
        dt=0.02,
        particles=PARTICLES,
        seed=1,
        ensemble=ensemble,
        guide=guide,
        tempering=tempering,
    )
    sweeps = sum(1 + moves * len(d.temperatures) for d in result.diagnostics)
    steps = sweeps * PARTICLES * spectral.STEPS
    return 1e6 * (time.perf_counter() - began) / steps


def baseline() -> float:
    began = time.perf_counter()
    _, steps = spectral.particle_filter(data.values[:1], PARTICLES, moves, seed=1)
    return 1e6 * (time.perf_counter() - began) / steps


def workers(processes: int, ranks: int) -> float:
    """The slowest of several filters that run at once, each on so many ranks."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    line = [*launcher, sys.executable, __file__, "--worker", *sys.argv[1:]]
    running = [
        subprocess.Popen(line, stdout=subprocess.PIPE, env=harness.ENVIRONMENT) for _ in range(processes)
    ]
    return max(float(process.communicate()[0]) for process in running)


package(moves=1)  # compiles
if options.worker:
    common.say(package(moves))
    sys.exit()
numpy = one = two = independent = math.inf
for _ in range(repeats):
    numpy = min(numpy, baseline())
    one = min(one, package(moves))
    two = min(two, workers(processes=1, ranks=2))
    independent = min(independent, workers(processes=2, ranks=1) / 2)
common.table(
    ["", f"µs for a particle step, best of {repeats}", "speed"],
    [
        ["spectral NumPy", numpy, "1"],
        ["fem_guided, 1 rank", one, f"{numpy / one:.1f} times NumPy"],
        ["fem_guided, 2 ranks", two, f"{one / two:.2f} times 1 rank"],
        ["two independent processes", independent, f"{one / independent:.2f} times 1 rank"],
    ],
)
