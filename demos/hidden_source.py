"""Something leaks into a square. Sixteen sensors see it spread, and the source f is found from them.

    dX = (κ ΔX − b · ∇X + f) dt + Q^½ dW,      X₀ = 0

We simulate a truth with one leak, and sample the field f and the path together from their posterior.

    ./run mpiexec -n 2 python demos/hidden_source.py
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
ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
cells = 6 if options.quick else 16
mesh = fd.UnitSquareMesh(cells, cells, comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)

# The equation. A Function that is named among the parameters can be estimated, wherever it stands.
x, y = fd.SpatialCoordinate(mesh)
source = fd.Function(V).interpolate(3 * fd.exp(-((x - 0.35) ** 2 + (y - 0.65) ** 2) / 0.2**2))
wind = fd.as_vector([0.2, -0.1])
model = fg.SPDE(
    V,
    A=-(0.03 * fd.inner(fd.grad(u), fd.grad(v)) + fd.dot(wind, fd.grad(u)) * v) * fd.dx,
    F=lambda t, state: source,
    Q=fg.Matern.from_range(V, std=0.2, range=0.5),
    parameters={"source": source},
    lumped=True,
)

# The data: one path of the equation, seen on a grid of points with noise of standard deviation 0.05.
places = np.linspace(0.125, 0.875, 4)
L = fg.point_values(V, [(a, b) for a in places for b in places])
x0 = 0.0
dt = 0.05
times = 0.25 * np.arange(1, 3 if options.quick else 7)
truth, data = fg.simulate(model, x0, times, L, covariance=0.05**2, dt=dt, seed=options.seed)

# The sampler. The prior says how large and how smooth the source is, and nothing of where. The chains start
# from its mean, whatever the Function holds, and the Function gets its values back.
prior = fg.Gaussian(0.0, fg.Matern.from_range(V, std=1.0, range=0.5))
iterations = 12 if options.quick else 400
chain = fg.smooth(
    model,
    data,
    x0,
    dt=dt,
    iterations=iterations,
    priors={"source": prior},
    chains=2,
    seed=options.seed,
    ensemble=ensemble,
    progress=True,
)
PETSc.Sys.Print(f"{chain.summary()}\n")

# Scores of the source against the truth. The coverage is the share of the square where the truth lies in its
# 90 % interval.
found = chain.fields["source"]
error = fg.scores.relative_error(found.mean, source)
coverage = fg.scores.coverage(found.mean, found.variance, source)
PETSc.Sys.Print(f"the source: relative L² error {error:.2f}, coverage of 90 % intervals {coverage:.2f}")

# A file for ParaView, with the state at every time, and the source's mean and variance.
fg.write_vtk(chain, options.output / "hidden_source.pvd", {"truth": truth})

# The picture. Drawing gathers the field, so every rank takes part.
deviation = fd.Function(V).interpolate(fd.sqrt(abs(found.variance)))
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
fg.plot.field(source, title="the true source", ax=axes[0])
fg.plot.field(found.mean, title="mean", ax=axes[1])
fg.plot.field(deviation, title="standard deviation", ax=axes[2])
if first_rank:
    figure.savefig(options.output / "hidden_source.png", dpi=110)
    print("wrote", options.output / "hidden_source.png")
