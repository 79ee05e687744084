"""Kuramoto–Sivashinsky: chaos on a ring, which 16 sensors follow.

    dX = (−∂²X − ∂⁴X − X ∂X) dt + Q^½ dW

Long waves grow, short ones are damped, and the nonlinear term passes energy between them. Small errors grow
quickly, so a forecast soon loses the state. We follow it with the guided particle filter, exact and
localised, and with an ensemble Kalman filter (EnKF) of the same size.

    ./run mpiexec -n 2 python demos/kuramoto_sivashinsky.py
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
LENGTH = 50.0
CELLS = 100
mesh = fd.PeriodicIntervalMesh(CELLS, LENGTH, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 2)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)

# The fourth derivative needs continuous slopes, which CG2 does not have. An interior penalty on their jumps
# makes up for that.
normal = fd.FacetNormal(mesh)
jump_u = fd.jump(fd.grad(u), normal)
jump_v = fd.jump(fd.grad(v), normal)
penalty = 10 * CELLS / LENGTH
between_cells = penalty * jump_u * jump_v - fd.avg(u.dx(0, 0)) * jump_v - jump_u * fd.avg(v.dx(0, 0))
fourth_derivative = u.dx(0, 0) * v.dx(0, 0) * fd.dx + between_cells * fd.dS

# The equation. Both linear terms are in A, which is stepped implicitly.
model = fg.SPDE(
    V,
    A=u.dx(0) * v.dx(0) * fd.dx - fourth_derivative,
    F=lambda t, x: -x * x.dx(0),
    Q=fg.Matern.from_range(V, std=0.1, range=4.0, smoothness=1.5),
)

# The data: one path of the equation, seen at evenly spaced points with errors of 0.1.
L = fg.point_values(V, LENGTH * (np.arange(16) + 0.5) / 16)
angle = 2 * np.pi * fd.SpatialCoordinate(mesh)[0] / LENGTH
x0 = fd.cos(5 * angle) * (1 + fd.sin(angle))
dt = 0.05
times = [0.5, 1.0] if options.quick else list(3.0 * np.arange(1, 21))
truth, data = fg.simulate(model, x0, times, L, covariance=0.1**2, dt=dt, seed=options.seed)

# The three filters. The EnKF is the LETKF, with the best of several settings on other truths. Ours choose
# their own. So many sensors are at the limit of one set of weights, and the exact filter may warn of that.
size = 16 if options.quick else 100
filters = {
    "EnKF": partial(
        fg.ensemble_kalman_filter, members=size, analysis="transform", localisation=30.0, inflation=1.05
    ),
    "guided filter": partial(fg.particle_filter, particles=size),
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
    figure.savefig(options.output / "kuramoto_sivashinsky.png", dpi=100)
    print("wrote", options.output / "kuramoto_sivashinsky.png")
