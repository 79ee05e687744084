"""A tracer is carried past an obstacle. Six point sensors see it, and its diffusivity is estimated.

./run mpiexec -n 2 python demos/tracer.py
"""

import common
import firedrake as fd
import numpy as np
from scipy import stats

import fem_guided as fg

options = common.arguments(common.parser(__doc__))
count, iterations = (2, 12) if options.quick else (10, 1000)

ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
mesh = fd.Mesh(str(common.MESHES / "channel.msh"), comm=ensemble.comm)
V = fd.FunctionSpace(mesh, "CG", 1)
u, v = fd.TrialFunction(V), fd.TestFunction(V)
INFLOW, OUTFLOW = 1, 2

potential, laplacian = fd.Function(V), fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
fd.solve(laplacian == -v * fd.ds(INFLOW), potential, fd.DirichletBC(V, 0, OUTFLOW))

diffusivity = fd.Constant(0.02)
plume = fd.exp(-(((fd.SpatialCoordinate(mesh)[1] - 0.4) / 0.12) ** 2))
model = fg.SPDE(
    V,
    A=-diffusivity * laplacian - fd.dot(fd.grad(potential), fd.grad(u)) * v * fd.dx,
    Q=fg.Matern.from_range(V, std=0.05, range=0.5),
    bcs=[fd.DirichletBC(V, plume, INFLOW)],
    parameters={"diffusivity": diffusivity},
)
L = fg.point_values(V, [(0.4, 0.4), (0.8, 0.2), (0.8, 0.8), (1.4, 0.35), (1.4, 0.7), (2.2, 0.4)])
truth, data = fg.simulate(model, 0.0, 0.25 * np.arange(1, count + 1), L, 0.02**2, dt=0.05, seed=options.seed)

# The model is linear, so this guide is exact, and the diffusivity moves as if the path were integrated out.
chain = fg.smooth(
    model, data, 0.0, dt=0.05, iterations=iterations, burn_in=iterations // 4, seed=options.seed,
    priors={"diffusivity": stats.uniform(0.005, 0.095)}, guide=fg.guides.OrnsteinUhlenbeck(solver="discrete"),
    start=[{"diffusivity": 0.008}, {"diffusivity": 0.08}], ensemble=ensemble, progress=True,
)  # fmt: skip
common.say(f"{chain.summary()}\nthe true diffusivity is {float(diffusivity)}\n")
common.scores({"smoother": chain}, truth)

fields = {
    "truth": truth[-1],
    "mean": chain.mean[-1],
    "standard deviation": common.deviation(chain.variance[-1]),
}
common.gallery(fields, options.output / "tracer.png", columns=1, size=(7, 2.3))
common.save(fg.plot.traces(chain, {"diffusivity": float(diffusivity)}), options.output / "tracer_traces.png")
fg.write_vtk(chain, options.output / "tracer.pvd", {"truth": truth})
