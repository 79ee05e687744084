"""Fronts in 2D: noise keeps reshaping two phases, which 200 precise sensors follow.

    dX = (0.002 ΔX + 8 (X − X³)) dt + Q^½ dW,      X₀ = 0

Between the sensors the field is near +1 or near −1, and seldom in between. An ensemble Kalman filter takes
that law for a Gaussian. One set of particle weights would collapse under so many sensors. The localised
guided filter has neither trouble, and gives the probability of each phase.

    ./run mpiexec -n 2 python demos/fronts.py
"""

import argparse
import warnings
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
parser.add_argument(
    "--mesh-file",
    type=Path,
    default=Path(__file__).parent / "../meshes/square.msh",
    help="where square.msh is (../meshes, from this file)",
)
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
if not options.mesh_file.exists():
    parser.error(f"there is no {options.mesh_file}; give the path of square.msh with --mesh-file")
ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
mesh = fd.Mesh(str(options.mesh_file), comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)

# The equation. With a lumped mass matrix, F is evaluated at the nodes.
model = fg.SPDE(
    V,
    A=-0.002 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx,
    F=lambda t, x: 8 * (x - x**3),
    Q=fg.Matern.from_range(V, std=1.2, range=0.4, lumped=True),
    lumped=True,
)

# The data: one path of the equation, seen at scattered points with errors of 0.03.
points = np.random.default_rng(1).random((12 if options.quick else 200, 2))
L = fg.point_values(V, points)
x0 = 0.0
dt = 0.02
times = [0.2] if options.quick else [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]
truth, data = fg.simulate(model, x0, times, L, covariance=0.03**2, dt=dt, seed=options.seed)

# The two filters. The EnKF's radius is the best of several on another truth. Ours chooses its own.
size = 16 if options.quick else 100
kalman = fg.ensemble_kalman_filter(
    model, data, x0, dt=dt, members=size, localisation=0.5, seed=options.seed, ensemble=ensemble
)
localised = fg.particle_filter(
    model,
    data,
    x0,
    dt=dt,
    particles=size,
    localisation="auto",
    seed=options.seed,
    ensemble=ensemble,
    progress=True,
)
PETSc.Sys.Print(f"{localised.summary()}\n")

# Scores against the truth, averaged over the times. The CRPS judges the mean and the variance together, and
# is better when smaller. The coverage is near 0.9 if the variance is honest.
PETSc.Sys.Print("|  | CRPS | coverage of 90 % intervals |")
PETSc.Sys.Print("| --- | --- | --- |")
for name, result in {"EnKF": kalman, "localised guided filter": localised}.items():
    crps = np.mean(list(map(fg.scores.gaussian_crps, result.mean, result.variance, truth)))
    coverage = np.mean(list(map(fg.scores.coverage, result.mean, result.variance, truth)))
    PETSc.Sys.Print(f"| {name} | {crps:.3g} | {coverage:.3g} |")

# The probability of the upper phase at the last time is the weight of the particles that are in it. Each
# member has its own particles, so the members add up their shares.
share = fd.Function(V)
for particle, weight in zip(localised.particles, localised.weights, strict=True):
    share.dat.data[:] += weight * (particle.dat.data_ro > 0)
probability = fd.Function(V)
ensemble.allreduce(share, probability)

fg.write_vtk(localised, options.output / "fronts.pvd", {"truth": truth, "EnKF": kalman.mean})

# The picture, at the last time. Drawing gathers the field, so every rank takes part.
figure, axes = plt.subplots(1, 4, figsize=(15, 3.4), layout="constrained")
fg.plot.field(truth[-1], title="truth, and the sensors", limit=1.8, ax=axes[0])
axes[0].scatter(*points.T, s=4, color="black")
fg.plot.field(kalman.mean[-1], title="EnKF: mean", limit=1.8, ax=axes[1])
fg.plot.field(localised.mean[-1], title="localised guided filter: mean", limit=1.8, ax=axes[2])
fg.plot.field(probability, title="its probability of the upper phase", limit=1, ax=axes[3])
if first_rank:
    figure.savefig(options.output / "fronts.png", dpi=100)
    print("wrote", options.output / "fronts.png")
