"""A neural field on the disc: excitation nearby and inhibition further off form a pattern, seen by 19
electrodes.

./run mpiexec -n 2 python demos/neural_field.py
"""

import common
import firedrake as fd
import numpy as np

import fem_guided as fg

options = common.arguments(common.parser(__doc__))
count, particles = (1, 8) if options.quick else (8, 100)

ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
V = fd.FunctionSpace(fd.Mesh(str(common.MESHES / "disc.msh"), comm=ensemble.comm), "CG", 1)


def kernel(offset: fd.Constant) -> fd.Constant:
    square = fd.dot(offset, offset) / 0.25**2
    return 25 * (fd.exp(-square) - fd.exp(-square / 2.25) / 2.25)


model = fg.SPDE(
    V,
    A=-fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx,
    F=fg.Nonlocal(V, kernel, lambda x: 1 / (1 + fd.exp(-5 * x)) - 0.5, tolerance=1e-3),
    Q=fg.Matern.from_range(V, std=0.2, range=0.6, lumped=True),
    lumped=True,
)
centres = np.concatenate(
    [[0], *(r * np.exp(2j * np.pi * np.arange(n) / n) for r, n in [(0.4, 6), (0.8, 12)])]
)
L = fg.disc_averages(V, np.column_stack([centres.real, centres.imag]), radius=0.08)
truth, data = fg.simulate(model, 0.0, 0.5 * np.arange(1, count + 1), L, 0.05**2, dt=0.1, seed=options.seed)

run = {"dt": 0.1, "seed": options.seed, "ensemble": ensemble}
result = fg.particle_filter(model, data, 0.0, particles=particles, progress=True, **run)
common.say(f"{result.summary()}\n")
baseline = fg.ensemble_kalman_filter(model, data, 0.0, members=particles, **run)
common.scores({"particle filter": result, "EnKF": baseline}, truth)

fields = {
    "truth": truth[-1],
    "mean": result.mean[-1],
    "standard deviation": common.deviation(result.variance[-1]),
}
common.gallery(fields, options.output / "neural_field.png", columns=3, size=(4, 3.3))
fg.write_vtk(result, options.output / "neural_field.pvd", {"truth": truth})
