"""A reaction on the sphere: noise keeps reshaping two phases, which 150 sensors follow.

    dX = (0.02 ΔX + 8 (X − X³)) dt + Q^½ dW,      X₀ = 0

Δ is the Laplacian of the surface, and each sensor averages the field over a small cap. The script is that of
a flat domain but for its mesh. We follow the field with the localised guided filter, and with an ensemble
Kalman filter (EnKF) of the same size.

    ./run mpiexec -n 2 python demos/sphere.py
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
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
mesh = fd.UnitIcosahedralSphereMesh(2 if options.quick else 4, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)

# The equation. On a surface, grad is the gradient along it. With a lumped mass matrix, F is evaluated at the
# nodes.
model = fg.SPDE(
    V,
    A=-0.02 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx,
    F=lambda t, x: 8 * (x - x**3),
    Q=fg.Matern.from_range(V, std=1.2, range=1.2, lumped=True),
    lumped=True,
)

# The sensors L average over caps in random directions. Their centres lie on the true sphere, and their radius
# is measured along it.
centres = np.random.default_rng(1).standard_normal((12 if options.quick else 150, 3))
centres /= np.linalg.norm(centres, axis=1, keepdims=True)
L = fg.disc_averages(V, centres, radius=0.05)

# The data: one path of the equation, seen by the sensors with errors of 0.03.
x0 = 0.0
dt = 0.02
times = [0.2] if options.quick else [1.0, 2.0, 3.0, 4.0, 5.0]
truth, data = fg.simulate(model, x0, times, L, covariance=0.03**2, dt=dt, seed=options.seed)

# The two filters. The EnKF has the best of several settings on other truths. Ours chooses its own.
size = 16 if options.quick else 100
filters = {
    "EnKF": partial(fg.ensemble_kalman_filter, members=size, localisation=1.25, inflation=1.05),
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

# A file for ParaView, with every time.
kalman, guided = results.values()
fg.write_vtk(guided, options.output / "sphere.pvd", {"truth": truth, "EnKF": kalman.mean})

# The picture, at the last time and from two opposite sides. Drawing gathers the field, so every rank takes
# part.
deviation = fd.Function(V).interpolate(fd.sqrt(abs(guided.variance[-1])))
figure, axes = plt.subplots(2, 4, figsize=(14, 5.6), layout="constrained")
for row, side, view in zip(axes, ["front", "back"], [(20, 0), (-20, 180)], strict=True):
    fg.plot.field(truth[-1], title=f"truth, {side}", limit=1.8, view=view, ax=row[0])
    fg.plot.field(kalman.mean[-1], title="EnKF: mean", limit=1.8, view=view, ax=row[1])
    fg.plot.field(guided.mean[-1], title="localised guided filter: mean", limit=1.8, view=view, ax=row[2])
    fg.plot.field(deviation, title="its standard deviation", view=view, ax=row[3])
if first_rank:
    figure.savefig(options.output / "sphere.png", dpi=100)
    print("wrote", options.output / "sphere.png")
