"""Infiltration: a storm soaks into dry soil, and three tensiometers follow the wetting front.

Richards' equation for the pressure head h, in mixed form, is

    dθ(h) = ∂(K(h) (∂h + 1)) dt + noise,

with van Genuchten's water content θ and Mualem's conductivity K. The noise is water that the rain gauge has
missed or added. K grows a hundredfold across the front, so the step must be implicit. The model is written
in two ways: with the built-in implicit scheme, and with a Firedrake solver such as you may have already.

    ./run mpiexec -n 2 python demos/infiltration.py
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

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
mesh = fd.UnitIntervalMesh(50, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
v = fd.TestFunction(V)
height = fd.SpatialCoordinate(mesh)[0]
dx, ds = fd.dx(degree=3), fd.ds(degree=1)
BOTTOM, SURFACE = 1, 2


# The soil, in metres and days. It stays unsaturated, so the head is negative.
def saturation(h: Any) -> Any:
    return 1 / fd.sqrt(1 + (3 * h) ** 2)


def conductivity(h: Any) -> Any:
    return fd.sqrt(saturation(h)) * (1 + 3 * h * saturation(h)) ** 2


def water(h: Any) -> Any:
    return (0.05 + 0.35 * saturation(h)) * v * dx


def flow(t: Any, h: Any) -> Any:
    """Rain falls on the surface, and the bottom drains freely."""
    darcy = -conductivity(h) * (h.dx(0) + 1) * v.dx(0) * dx
    return darcy + 0.08 * v * ds(SURFACE) - conductivity(h) * v * ds(BOTTOM)


def capacity(h: Any) -> Any:
    """The derivative of the water content by the head."""
    return -0.35 * 9 * h * saturation(h) ** 3


def disturbance(t: Any, h: Any) -> Any:
    """The noise changes the head near the surface, in proportion to its size."""
    return -h * fd.exp((height - 1) / 0.1)


# The first way. M is the water, so the noise is a source of water, and G holds the soil's capacity.
Q = fg.Matern.from_range(V, std=0.5, range=0.5)
model = fg.SPDE(
    V, F=flow, Q=Q, M=water, G=lambda t, h: capacity(h) * disturbance(t, h), scheme=fg.schemes.Implicit()
)

# The second way is a solver that moves one Function by one step. The noise is added to the head after it.
head, before, step = fd.Function(V), fd.Function(V), fd.Constant(0)
problem = fd.NonlinearVariationalProblem(water(head) - water(before) - step * flow(0, head), head)
solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_linesearch_type": "bt"})


def advance(t: float, dt: float, h: fd.Function) -> None:
    step.assign(dt)
    before.assign(h)
    head.assign(h)
    solver.solve()
    h.assign(head)


own_model = fg.SPDE(V, Q=Q, G=disturbance, step=advance)

# The data: one path from a soil of uncertain dryness, seen at three depths with errors of 2 cm.
L = fg.point_values(V, [0.75, 0.5, 0.25])
x0 = fg.Gaussian(-1.2, fg.Matern.from_range(V, std=0.2, range=1.0))
dt = 0.05
times = [0.05, 0.1] if options.quick else list(0.25 * np.arange(1, 9))
truth, data = fg.simulate(model, x0, times, L, covariance=0.02**2, dt=dt, seed=options.seed)

# The filters. The EnKF is the LETKF, with the best of several settings on another truth. Ours chooses
# its own.
size = 8 if options.quick else 100
enkf = partial(fg.ensemble_kalman_filter, members=size, analysis="transform", localisation=0.7)
localised = partial(fg.particle_filter, particles=size, localisation="auto")
filters = {
    "EnKF": partial(enkf, model),
    "localised guided filter": partial(localised, model),
    "localised, own solver": partial(localised, own_model),
}
results = {}
seconds = {}
for name, method in filters.items():
    start = time.process_time()
    results[name] = method(data, x0, dt=dt, seed=options.seed, ensemble=ensemble, progress=True)
    seconds[name] = fd.COMM_WORLD.allreduce(time.process_time() - start)

# Scores against the truth, averaged over the times. The CRPS judges the mean and the variance together, and
# is better when smaller. The coverage is near 0.9 if the variance is honest. The time is that of all ranks.
PETSc.Sys.Print("|  | CRPS of the head, m | coverage of 90 % intervals | CPU time |")
PETSc.Sys.Print("| --- | --- | --- | --- |")
for name, result in results.items():
    crps = np.mean(list(map(fg.scores.gaussian_crps, result.mean, result.variance, truth)))
    coverage = np.mean(list(map(fg.scores.coverage, result.mean, result.variance, truth)))
    PETSc.Sys.Print(f"| {name} | {crps:.3g} | {coverage:.3g} | {seconds[name]:.1f} s |")

# The picture shows the front at every other time. Sensors read the profiles, so every rank takes part.
heights = np.linspace(0, 1, 51)
profile = fg.point_values(V, heights)
figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharex=True, sharey=True, layout="constrained")
for ax, (name, result) in zip(axes, results.items(), strict=True):
    for i in range(0, len(times), 2):
        mean, half_width = profile(result.mean[i]), 1.645 * np.sqrt(abs(profile(result.variance[i])))
        ax.fill_betweenx(heights, mean - half_width, mean + half_width, alpha=0.4, label=f"day {times[i]:g}")
        ax.plot(profile(truth[i]), heights, color="black", linewidth=1)
    ax.set(title=name, xlabel="head (m): the truth, and 90 % intervals")
axes[0].set_ylabel("height (m)")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
if first_rank:
    figure.savefig(options.output / "infiltration.png", dpi=100)
    print("wrote", options.output / "infiltration.png")
