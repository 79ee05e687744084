"""Where a Gaussian filter fails: a bistable field, seen through a few small counts.

./run mpiexec -n 2 python demos/bistable.py

Each filter is scored against a reference: the bootstrap filter with 200,000 particles, which shares no
approximation with any of them. A second reference run shows what its own error amounts to.
"""

from functools import partial
from typing import Any

import common
import firedrake as fd
import jobs
import matplotlib.pyplot as plt
import numpy as np

import fem_guided as fg

options = common.arguments(common.parser(__doc__, mesh_ranks=False))
count, many, truths = (2, 2000, 1) if options.quick else (10, 200_000, 6)

V = fd.FunctionSpace(fd.UnitIntervalMesh(32, comm=fd.COMM_SELF), "CG", 1)
A = -0.01 * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx
model = fg.SPDE(
    V, A, lambda t, x: 4 * (x - x**3), fg.Matern.from_range(V, 0.7, 0.6, 1.5, lumped=True), lumped=True
)
L, counts = fg.local_averages(V, [1 / 6, 1 / 2, 5 / 6], 0.1), fg.Poisson(exposure=1.0)

reference = partial(fg.particle_filter, guide=fg.guides.Unguided(), tempering=None, particles=many)
METHODS: dict[str, Any] = {
    "reference": reference,
    "reference, again": reference,
    "linearised, 200": partial(fg.particle_filter, particles=200),
    "linearised, 2000": partial(fg.particle_filter, particles=many // 100),
    "bootstrap, 2000": partial(reference, particles=many // 100),
    "EnKF, 2000": partial(fg.ensemble_kalman_filter, members=many // 100),
    "UKF": lambda *arguments, seed, **settings: fg.unscented_kalman_filter(*arguments, **settings),
}


def work(method: str, number: int) -> dict[str, Any]:
    seed = 1000 * options.seed + number
    data = fg.simulate(model, 0.0, 0.5 * np.arange(1, count + 1), L, likelihood=counts, dt=0.05, seed=seed)[1]
    own = 100 * seed + list(METHODS).index(method)
    result, seconds = jobs.cpu_timed(METHODS[method], model, data, 0.0, dt=0.05, seed=own)
    return {
        "mean": [field.dat.data_ro for field in result.mean],
        "deviation": np.sqrt([field.dat.data_ro for field in result.variance]),
        "log evidence": result.log_evidence,
        "seconds": seconds,
    }


todo = [(method, k) for method in METHODS for k in range(truths)]
runs = jobs.run(work, todo, options.output / "bistable_runs", [options.seed, many])
rows = []
for method in list(METHODS)[1:]:
    pairs = [(runs[method, k], runs["reference", k]) for k in range(truths)]
    gaps = [[np.sqrt(np.mean((a[name] - b[name]) ** 2)) for a, b in pairs] for name in ("mean", "deviation")]
    gaps.append([a["log evidence"] - b["log evidence"] for a, b in pairs])
    rows.append([method, *(common.spread(gap, 3) for gap in gaps), np.mean([a["seconds"] for a, _ in pairs])])
common.table(
    ["against the reference", "mean, rms", "standard deviation, rms", "log evidence", "CPU seconds"], rows
)

x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0]).dat.data_ro
figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
for ax, name in zip(axes, ("mean", "deviation"), strict=True):
    for method in ("reference", "linearised, 2000", "EnKF, 2000", "UKF"):
        ax.plot(np.sort(x), runs[method, 0][name][-1][x.argsort()], label=method)
    ax.set(xlabel="ξ", title=f"{name} at the last time")
axes[0].legend()
common.save(figure, options.output / "bistable.png")
