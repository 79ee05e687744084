"""Stochastic Allen–Cahn on the L-shape: noise splits the field into two phases, which 12 sensors follow.

./run mpiexec -n 2 python demos/allen_cahn.py
"""

import common
import firedrake as fd
import numpy as np

import fem_guided as fg

options = common.arguments(common.parser(__doc__))
count, particles = (2, 16) if options.quick else (10, 100)

ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
V = fd.FunctionSpace(fd.Mesh(str(common.MESHES / "l_shape.msh"), comm=ensemble.comm), "CG", 1)
u, v = fd.TrialFunction(V), fd.TestFunction(V)
NOTCH = 2
model = fg.SPDE(
    V,
    A=-0.01 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx,
    F=lambda t, x: 2 * (x - x**3),
    Q=fg.Matern.from_range(V, std=0.5, range=0.9),
    bcs=[fd.DirichletBC(V, 0, NOTCH)],
)
line = [-0.75, -0.25, 0.25, 0.75]
L = fg.disc_averages(V, [(x, y) for x in line for y in line if x < 0 or y < 0], radius=0.1)
truth, data = fg.simulate(model, 0.0, 0.25 * np.arange(1, count + 1), L, 0.01, dt=0.025, seed=options.seed)

run = {"dt": 0.025, "particles": particles, "seed": options.seed, "ensemble": ensemble}
filtered = fg.particle_filter(model, data, 0.0, progress=True, **run)
smoothed = fg.particle_smoother(model, data, 0.0, **run)
common.say(f"{filtered.summary()}\n\n{smoothed.summary()}\n")
common.scores({"filter": filtered, "smoother": smoothed}, truth)

fields: dict[str, fd.Function] = {}
for i in (count // 3, count - 1):
    fields |= {f"truth, t = {data.times[i]:g}": truth[i], f"filter, t = {data.times[i]:g}": filtered.mean[i]}
    fields[f"smoother, t = {data.times[i]:g}"] = smoothed.mean[i]
    fields[f"its standard deviation, t = {data.times[i]:g}"] = common.deviation(smoothed.variance[i])
common.gallery(fields, options.output / "allen_cahn.png", columns=4, size=(3.4, 2.8))
fg.write_vtk(smoothed, options.output / "allen_cahn.pvd", {"truth": truth, "filter": filtered.mean})
fg.save(smoothed, options.output / "allen_cahn_result")
