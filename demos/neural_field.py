"""A neural field on the disc, seen by 19 electrodes.

    dX = (−X + k ∗ f(X)) dt + Q^½ dW,      X₀ = 0

Excitation nearby and inhibition further off form a pattern. We follow it with the particle filter, and with
an ensemble Kalman filter (EnKF) of the same size.

    ./run mpiexec -n 2 python demos/neural_field.py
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
    default=Path(__file__).parent / "../meshes/disc.msh",
    help="where disc.msh is (../meshes, from this file)",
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
    parser.error(f"there is no {options.mesh_file}; give the path of disc.msh with --mesh-file")
ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
mesh = fd.Mesh(str(options.mesh_file), comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)


# The drift at a point sums the firing rates f(X) of all points, weighted by a kernel k of their offset.
# Both functions are written in UFL.
def kernel(offset: fd.Constant) -> fd.Constant:
    square = fd.dot(offset, offset) / 0.25**2
    excitation = fd.exp(-square)
    inhibition = fd.exp(-square / 2.25) / 2.25
    return 25 * (excitation - inhibition)


def firing_rate(x: fd.Function) -> fd.Function:
    return 1 / (1 + fd.exp(-5 * x)) - 0.5


# The equation. The tolerance is the accuracy asked of the kernel's matrix. With a lumped mass matrix, the
# decay A = −1 needs no linear solve.
model = fg.SPDE(
    V,
    A=-u * v * fd.dx,
    F=fg.Nonlocal(V, kernel, firing_rate, tolerance=1e-3),
    Q=fg.Matern.from_range(V, std=0.2, range=0.6, lumped=True),
    lumped=True,
)

# The electrodes L average the field over small discs: one in the middle, and two rings around it.
centres = [(0.0, 0.0)]
for radius, electrodes in [(0.4, 6), (0.8, 12)]:
    for angle in 2 * np.pi * np.arange(electrodes) / electrodes:
        centres.append((radius * np.cos(angle), radius * np.sin(angle)))
L = fg.disc_averages(V, centres, radius=0.08)

# The data: one path of the equation, seen by the electrodes with noise of standard deviation 0.05.
x0 = 0.0
dt = 0.1
count = 1 if options.quick else 8
times = 0.5 * np.arange(1, count + 1)
truth, data = fg.simulate(model, x0, times, L, covariance=0.05**2, dt=dt, seed=options.seed)

# The particle filter steers each particle towards the next observation, and weighs it to undo the bias.
particles = 8 if options.quick else 100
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
PETSc.Sys.Print(f"{filtered.summary()}\n")

# The EnKF takes the same problem. It treats each forecast as Gaussian.
baseline = fg.ensemble_kalman_filter(
    model,
    data,
    x0,
    dt=dt,
    members=particles,
    seed=options.seed,
    ensemble=ensemble,
)

# Scores against the truth, averaged over the times. The CRPS judges the mean and the variance together, and
# is better when smaller. The coverage is near 0.9 if the variance is honest.
PETSc.Sys.Print("|  | relative L² error | CRPS | coverage of 90 % intervals |")
PETSc.Sys.Print("| --- | --- | --- | --- |")
for name, result in {"particle filter": filtered, "EnKF": baseline}.items():
    error = np.mean(list(map(fg.scores.relative_error, result.mean, truth)))
    crps = np.mean(list(map(fg.scores.gaussian_crps, result.mean, result.variance, truth)))
    coverage = np.mean(list(map(fg.scores.coverage, result.mean, result.variance, truth)))
    PETSc.Sys.Print(f"| {name} | {error:.3g} | {crps:.3g} | {coverage:.3g} |")

# A file for ParaView, with every time.
fg.write_vtk(filtered, options.output / "neural_field.pvd", {"truth": truth})

# The picture, at the last time. Drawing gathers the field, so every rank takes part.
deviation = fd.Function(V).interpolate(fd.sqrt(abs(filtered.variance[-1])))
figure, axes = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
fg.plot.field(truth[-1], title="truth", ax=axes[0])
fg.plot.field(filtered.mean[-1], title="mean", ax=axes[1])
fg.plot.field(deviation, title="standard deviation", ax=axes[2])
if first_rank:
    figure.savefig(options.output / "neural_field.png", dpi=110)
    print("wrote", options.output / "neural_field.png")
