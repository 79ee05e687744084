"""A tracer is carried past an obstacle. Six point sensors see it, and its diffusivity κ is estimated.

    dX = (κ ΔX − ∇φ · ∇X) dt + Q^½ dW,      X₀ = 0

We simulate a truth with κ = 0.02, and sample κ and the path together from their posterior.

    ./run mpiexec -n 2 python demos/tracer.py
"""

import argparse
import warnings
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake.petsc import PETSc
from scipy import stats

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
    default=Path(__file__).parent / "../meshes/channel.msh",
    help="where channel.msh is (../meshes, from this file)",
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

# The mesh. An ensemble splits the ranks into members, each with a copy of the mesh and some of the chains.
if not options.mesh_file.exists():
    parser.error(f"there is no {options.mesh_file}; give the path of channel.msh with --mesh-file")
ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
mesh = fd.Mesh(str(options.mesh_file), comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)

# The velocity is the gradient of a potential φ, with unit speed at the inflow. This is plain Firedrake.
INFLOW = 1
OUTFLOW = 2
laplacian = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
potential = fd.Function(V)
fd.solve(laplacian == -v * fd.ds(INFLOW), potential, fd.DirichletBC(V, 0, OUTFLOW))

# The equation. A plume enters at the inflow. A Constant that is named among the parameters can be estimated,
# wherever it stands in the model.
diffusivity = fd.Constant(0.02)
advection = fd.dot(fd.grad(potential), fd.grad(u)) * v * fd.dx
height = fd.SpatialCoordinate(mesh)[1]
plume = fd.exp(-(((height - 0.4) / 0.12) ** 2))
model = fg.SPDE(
    V,
    A=-diffusivity * laplacian - advection,
    Q=fg.Matern.from_range(V, std=0.05, range=0.5),
    bcs=[fd.DirichletBC(V, plume, INFLOW)],
    parameters={"diffusivity": diffusivity},
)

# The data: one path of the equation, seen at six points with noise of standard deviation 0.02.
L = fg.point_values(V, [(0.4, 0.4), (0.8, 0.2), (0.8, 0.8), (1.4, 0.35), (1.4, 0.7), (2.2, 0.4)])
x0 = 0.0
dt = 0.05
count = 2 if options.quick else 10
times = 0.25 * np.arange(1, count + 1)
truth, data = fg.simulate(model, x0, times, L, covariance=0.02**2, dt=dt, seed=options.seed)

# The sampler. Two chains start far apart, so that R-hat can tell whether they have met. The model is linear,
# so this guide is exact, and the diffusivity moves as if the path were integrated out.
iterations = 12 if options.quick else 1000
chain = fg.smooth(
    model,
    data,
    x0,
    dt=dt,
    iterations=iterations,
    burn_in=iterations // 4,
    priors={"diffusivity": stats.uniform(0.005, 0.095)},  # from 0.005 to 0.1
    start=[{"diffusivity": 0.008}, {"diffusivity": 0.08}],
    moves="pcn",
    guide=fg.guides.OrnsteinUhlenbeck(solver="discrete"),
    seed=options.seed,
    ensemble=ensemble,
    progress=True,
)
PETSc.Sys.Print(f"{chain.summary()}\nthe true diffusivity is {float(diffusivity)}\n")

# Scores of the path against the truth, averaged over the times. The CRPS judges the mean and the variance
# together, and is better when smaller. The coverage is near 0.9 if the variance is honest.
error = np.mean(list(map(fg.scores.relative_error, chain.mean, truth)))
crps = np.mean(list(map(fg.scores.gaussian_crps, chain.mean, chain.variance, truth)))
coverage = np.mean(list(map(fg.scores.coverage, chain.mean, chain.variance, truth)))
PETSc.Sys.Print("|  | relative L² error | CRPS | coverage of 90 % intervals |")
PETSc.Sys.Print("| --- | --- | --- | --- |")
PETSc.Sys.Print(f"| smoother | {error:.3g} | {crps:.3g} | {coverage:.3g} |")

# A file for ParaView, with every time.
fg.write_vtk(chain, options.output / "tracer.pvd", {"truth": truth})

# The pictures: the field at the last time, and the chains. Drawing gathers the field, so every rank takes
# part.
deviation = fd.Function(V).interpolate(fd.sqrt(abs(chain.variance[-1])))
figure, axes = plt.subplots(3, 1, figsize=(7, 6.9), layout="constrained")
fg.plot.field(truth[-1], title="truth", ax=axes[0])
fg.plot.field(chain.mean[-1], title="mean", ax=axes[1])
fg.plot.field(deviation, title="standard deviation", ax=axes[2])
pictures = {
    "tracer.png": figure,
    "tracer_traces.png": fg.plot.traces(chain, {"diffusivity": float(diffusivity)}),
}
if first_rank:
    for name, picture in pictures.items():
        picture.savefig(options.output / name, dpi=110)
        print("wrote", options.output / name)
