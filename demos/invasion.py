"""An invading species spreads along a coast, and 25 traps are emptied once a week.

    dX = (0.5 ∂²X + 0.15 X (1 − X)) dt + X Q^½ dW

This is the Fisher–KPP equation in kilometres and days, with a growth rate that varies at random. X is the
density, as a share of what the habitat can carry, and bounds keep it from falling below zero. A trap's catch
is a Poisson count, in proportion to the week's average density. Near the front most counts are 0 or 1, which
an ensemble Kalman filter (EnKF) has to read as if they were Gaussian.

    ./run mpiexec -n 2 python demos/invasion.py
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import fem_guided as fg

# The command line. Options with one dash, such as -log_view, are left to PETSc.
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--output", type=Path, default=Path("output"), help="the folder to write to (output)")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
parser.add_argument("--mesh-ranks", type=int, default=1, help="ranks to a mesh; the rest share the work (1)")
options, rest = parser.parse_known_args()
if rest and (not rest[0].startswith("-") or any(word.startswith("--") for word in rest)):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
options.output.mkdir(parents=True, exist_ok=True)
PETSc.Options()["options_left"] = 0  # or PETSc would report our options as unused

# Every rank runs the whole script. The first one prints, warns and saves the picture.
first_rank = fd.COMM_WORLD.rank == 0
if not first_rank:
    warnings.simplefilter("ignore", fg.InferenceWarning)

# The mesh. An ensemble splits the ranks into members, each with a copy of the mesh and some of the particles.
ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
mesh = fd.IntervalMesh(200, 100.0, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)

# The equation. The bounds hold after every step, and after every update by the data.
model = fg.SPDE(
    V,
    A=-0.5 * u.dx(0) * v.dx(0) * fd.dx,
    F=lambda t, x: 0.15 * x * (1 - x),
    G=lambda t, x: x,
    Q=fg.Matern.from_range(V, std=0.3, range=10.0, lumped=True),
    lumped=True,
    bounds=(0, None),
)

# The data: the species lands at the middle of the coast. At full density a trap catches 5 in a week.
traps = fg.point_values(V, np.arange(2.0, 100.0, 4.0)).averaged_over(7.0)
catch = fg.Poisson(5.0, link="identity")
x0 = 0.1 * fd.exp(-(((fd.SpatialCoordinate(mesh)[0] - 50) / 2) ** 2))
dt = 0.25
times = list(7.0 * np.arange(1, 3 if options.quick else 17))
truth, data = fg.simulate(model, x0, times, traps, likelihood=catch, dt=dt, seed=options.seed)

# The two filters. The EnKF is the LETKF, with the best of several settings on another truth. Ours chooses
# its own.
size = 16 if options.quick else 100
filters = {
    "EnKF": partial(fg.ensemble_kalman_filter, members=size, analysis="transform", localisation=40.0),
    "localised guided filter": partial(fg.particle_filter, particles=size, localisation="auto"),
}
results = {}
seconds = {}
for name, method in filters.items():
    start = time.process_time()
    results[name] = method(model, data, x0, dt=dt, seed=options.seed, ensemble=ensemble, progress=True)
    seconds[name] = fd.COMM_WORLD.allreduce(time.process_time() - start)

# Scores against the truth, averaged over the times. The CRPS judges the mean and the variance together, and
# is better when smaller. The coverage is near 0.9 if the variance is honest. The time is that of all ranks.
PETSc.Sys.Print("|  | relative L² error | CRPS | coverage of 90 % intervals | CPU time |")
PETSc.Sys.Print("| --- | --- | --- | --- | --- |")
for name, result in results.items():
    error = np.mean(list(map(fg.scores.relative_error, result.mean, truth)))
    crps = np.mean(list(map(fg.scores.gaussian_crps, result.mean, result.variance, truth)))
    coverage = np.mean(list(map(fg.scores.coverage, result.mean, result.variance, truth)))
    PETSc.Sys.Print(f"| {name} | {error:.3g} | {crps:.3g} | {coverage:.3g} | {seconds[name]:.1f} s |")

# The picture, over space and time. Drawing gathers the field, so every rank takes part.
panels = {"truth": truth} | {f"{name}: mean": result.mean for name, result in results.items()}
figure = fg.plot.heatmaps(times, panels)
if first_rank:
    figure.savefig(options.output / "invasion.png", dpi=100)
    print("wrote", options.output / "invasion.png")
