"""Navier–Stokes in 2D: noise stirs a fluid in a box, and 16 current meters follow its vorticity.

    dω = (0.004 Δω − 0.1 ω − u · ∇ω) dt + Q^½ dW,      −Δψ = ω,      u = (∂ψ/∂y, −∂ψ/∂x)

The state is the vorticity ω with the stream function ψ. The second equation has no time derivative and no
noise: it is a constraint, which every particle satisfies. The fluid slips along the walls. We follow it with
the guided particle filter, and with an ensemble Kalman filter (EnKF) of the same size.

    ./run mpiexec -n 2 python demos/navier_stokes.py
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
cells = 8 if options.quick else 24
mesh = fd.UnitSquareMesh(cells, cells, comm=ensemble.comm)
P = fd.FunctionSpace(mesh, "CG", 1)
V = P * P
omega, psi = fd.TrialFunctions(V)
p, q = fd.TestFunctions(V)


def velocity(stream_function: fd.Function) -> fd.Function:
    return fd.as_vector([stream_function.dx(1), -stream_function.dx(0)])


# The equation. M is the form under the time derivative. It has no rows for q, so those rows of A are the
# constraint. Only the vorticity has noise. On a slippery wall both fields vanish.
friction = 0.004 * fd.inner(fd.grad(omega), fd.grad(p)) + 0.1 * omega * p
constraint = omega * q - fd.inner(fd.grad(psi), fd.grad(q))
model = fg.SPDE(
    V,
    M=omega * p * fd.dx,
    A=(constraint - friction) * fd.dx,
    F=lambda t, x: fd.as_vector([-fd.dot(velocity(x[1]), fd.grad(x[0])), 0]),
    Q=fg.Matern.from_range(V, std=[2.0, 0.0], range=0.4, smoothness=3),
    bcs=[fd.DirichletBC(V.sub(0), 0, "on_boundary"), fd.DirichletBC(V.sub(1), 0, "on_boundary")],
)

# A current meter gives both components of the velocity, averaged over a small Gaussian footprint. Each is a
# linear form in the stream function's test function.
grid = [0.3, 0.7] if options.quick else [0.14, 0.38, 0.62, 0.86]
meters = np.array([(x, y) for x in grid for y in grid])
forms = []
for meter in meters:
    offset = fd.SpatialCoordinate(mesh) - fd.Constant(meter)
    footprint = fd.exp(-fd.dot(offset, offset) / (2 * 0.04**2)) / (2 * np.pi * 0.04**2)
    forms += [footprint * component * fd.dx(degree=4) for component in velocity(q)]
L = fg.weighted_integrals(V, forms)

# The data: one path of the equation from rest, seen by the meters with errors of 0.02.
x0 = 0.0
dt = 0.0125
times = [0.1] if options.quick else [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]
truth, data = fg.simulate(model, x0, times, L, covariance=0.02**2, dt=dt, seed=options.seed)

# The two filters. The EnKF is the LETKF, with the best of several settings on other truths. Ours chooses its
# own.
size = 16 if options.quick else 100
filters = {
    "EnKF": partial(
        fg.ensemble_kalman_filter, members=size, analysis="transform", localisation=1.0, inflation=1.05
    ),
    "guided filter": partial(fg.particle_filter, particles=size),
}
results = {}
seconds = {}
for name, method in filters.items():
    start = time.process_time()
    results[name] = method(model, data, x0, dt=dt, seed=options.seed, ensemble=ensemble, progress=True)
    seconds[name] = fd.COMM_WORLD.allreduce(time.process_time() - start)

# Scores of the vorticity against the truth, averaged over the times. The CRPS judges the mean and the
# variance together, and is better when smaller. The coverage is near 0.9 if the variance is honest. The time
# is that of all ranks.
true_vorticity = [state.sub(0) for state in truth]
PETSc.Sys.Print("|  | relative L² error | CRPS | coverage of 90 % intervals | CPU time |")
PETSc.Sys.Print("| --- | --- | --- | --- | --- |")
for name, result in results.items():
    mean = [state.sub(0) for state in result.mean]
    variance = [state.sub(0) for state in result.variance]
    error = np.mean(list(map(fg.scores.relative_error, mean, true_vorticity)))
    crps = np.mean(list(map(fg.scores.gaussian_crps, mean, variance, true_vorticity)))
    coverage = np.mean(list(map(fg.scores.coverage, mean, variance, true_vorticity)))
    PETSc.Sys.Print(f"| {name} | {error:.3g} | {crps:.3g} | {coverage:.3g} | {seconds[name]:.1f} s |")

# A file for ParaView, with every time.
kalman, guided = results.values()
fg.write_vtk(guided, options.output / "navier_stokes.pvd", {"truth": truth, "EnKF": kalman.mean})

# The picture, at the last time. Drawing gathers the field, so every rank takes part.
figure, axes = plt.subplots(1, 4, figsize=(15, 3.4), layout="constrained")
fg.plot.field(truth[-1], component=0, title="true vorticity, and the meters", limit=6, ax=axes[0])
axes[0].scatter(*meters.T, s=8, color="black")
fg.plot.field(kalman.mean[-1], component=0, title="EnKF: mean", limit=6, ax=axes[1])
fg.plot.field(guided.mean[-1], component=0, title="guided filter: mean", limit=6, ax=axes[2])
fg.plot.field(guided.mean[-1], component=1, title="its stream function", ax=axes[3])
if first_rank:
    figure.savefig(options.output / "navier_stokes.png", dpi=100)
    print("wrote", options.output / "navier_stokes.png")
