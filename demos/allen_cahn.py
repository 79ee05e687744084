"""Stochastic Allen–Cahn on the L-shape: noise splits the field into two phases, which 12 sensors follow.

    dX = (0.01 ΔX + 2 (X − X³)) dt + Q^½ dW,      X₀ = 0

We simulate a truth, observe it, and recover it with a particle filter and a particle smoother.

    ./run mpiexec -n 2 python demos/allen_cahn.py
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
    default=Path(__file__).parent / "../meshes/l_shape.msh",
    help="where l_shape.msh is (../meshes, from this file)",
)
options, rest = parser.parse_known_args()
if rest and (not rest[0].startswith("-") or any(word.startswith("--") for word in rest)):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
options.output.mkdir(parents=True, exist_ok=True)
PETSc.Options()["options_left"] = 0  # or PETSc would report our options as unused

# Every rank runs the whole script. The first one prints, warns and saves the pictures.
first_rank = fd.COMM_WORLD.rank == 0
if not first_rank:
    warnings.simplefilter("ignore", fg.InferenceWarning)

# The mesh. An ensemble splits the ranks into members, each with a copy of the mesh and some of the particles.
if not options.mesh_file.exists():
    parser.error(f"there is no {options.mesh_file}; give the path of l_shape.msh with --mesh-file")
ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
mesh = fd.Mesh(str(options.mesh_file), comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)

# The equation. The linear part A is a weak form, and the drift F a UFL expression of the state. The noise is
# smooth in space, with a Matérn covariance. The field is held at zero on the two edges of the notch.
NOTCH = 2
model = fg.SPDE(
    V,
    A=-0.01 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx,
    F=lambda t, x: 2 * (x - x**3),
    Q=fg.Matern.from_range(V, std=0.5, range=0.9),
    bcs=[fd.DirichletBC(V, 0, NOTCH)],
)

# The sensors L average the field over small discs, on a 4 × 4 grid without its missing quarter.
grid = [-0.75, -0.25, 0.25, 0.75]
centres = [(x, y) for x in grid for y in grid if x < 0 or y < 0]
L = fg.disc_averages(V, centres, radius=0.1)

# The data: one path of the equation, seen by the sensors with noise of variance 0.01.
x0 = 0.0
dt = 0.025
count = 2 if options.quick else 10
times = 0.25 * np.arange(1, count + 1)
truth, data = fg.simulate(model, x0, times, L, covariance=0.01, dt=dt, seed=options.seed)

# The filter estimates each state from the observations up to its time. The smoother uses the later ones too.
particles = 16 if options.quick else 100
filtered = fg.particle_filter(
    model,
    data,
    x0,
    dt=dt,
    particles=particles,
    seed=options.seed,
    ensemble=ensemble,
    progress=True,
)
smoothed = fg.particle_smoother(
    model,
    data,
    x0,
    dt=dt,
    particles=particles,
    seed=options.seed,
    ensemble=ensemble,
)
PETSc.Sys.Print(f"{filtered.summary()}\n\n{smoothed.summary()}\n")

# Scores against the truth, averaged over the times. The CRPS judges the mean and the variance together, and
# is better when smaller. The coverage is near 0.9 if the variance is honest.
PETSc.Sys.Print("|  | relative L² error | CRPS | coverage of 90 % intervals |")
PETSc.Sys.Print("| --- | --- | --- | --- |")
for name, result in {"filter": filtered, "smoother": smoothed}.items():
    error = np.mean(list(map(fg.scores.relative_error, result.mean, truth)))
    crps = np.mean(list(map(fg.scores.gaussian_crps, result.mean, result.variance, truth)))
    coverage = np.mean(list(map(fg.scores.coverage, result.mean, result.variance, truth)))
    PETSc.Sys.Print(f"| {name} | {error:.3g} | {crps:.3g} | {coverage:.3g} |")

# Files: one for ParaView, and one that fg.load reads back.
fg.write_vtk(smoothed, options.output / "allen_cahn.pvd", {"truth": truth, "filter": filtered.mean})
fg.save(smoothed, options.output / "allen_cahn_result")

# The picture, at an early time and at the last. Drawing gathers the field, so every rank takes part.
figure, axes = plt.subplots(2, 4, figsize=(13.6, 5.6), layout="constrained")
for row, i in zip(axes, [count // 3, count - 1], strict=True):
    deviation = fd.Function(V).interpolate(fd.sqrt(abs(smoothed.variance[i])))
    fg.plot.field(truth[i], title=f"truth, t = {times[i]:g}", ax=row[0])
    fg.plot.field(filtered.mean[i], title=f"filter, t = {times[i]:g}", ax=row[1])
    fg.plot.field(smoothed.mean[i], title=f"smoother, t = {times[i]:g}", ax=row[2])
    fg.plot.field(deviation, title=f"its standard deviation, t = {times[i]:g}", ax=row[3])
if first_rank:
    figure.savefig(options.output / "allen_cahn.png", dpi=110)
    print("wrote", options.output / "allen_cahn.png")
