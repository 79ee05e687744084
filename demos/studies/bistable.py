"""Where a Gaussian filter fails: a bistable field, seen through a few small counts.

./run mpiexec -n 2 python demos/studies/bistable.py

Each filter is scored against a reference: the bootstrap filter with 200,000 particles, which shares no
approximation with any of them. A second reference run shows what its own error amounts to.
"""

from functools import partial
from typing import Any

import cases
import common
import firedrake as fd
import jobs
import matplotlib.pyplot as plt
import numpy as np

import fem_guided as fg

options = common.arguments(common.parser(__doc__))
count = 2 if options.quick else 10  # of observations
many = 2000 if options.quick else 200_000  # particles
truths = 1 if options.quick else 6

V = fd.FunctionSpace(fd.UnitIntervalMesh(32, comm=fd.COMM_SELF), "CG", 1)
model = fg.SPDE(
    V,
    A=-0.01 * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx,
    F=lambda t, x: 4 * (x - x**3),
    Q=fg.Matern.from_range(V, 0.7, 0.6, 1.5, lumped=True),
    lumped=True,
)
L = fg.local_averages(V, [1 / 6, 1 / 2, 5 / 6], 0.1)
times = 0.5 * np.arange(1, count + 1)
likelihood = fg.Poisson(exposure=1.0)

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
    _, data = fg.simulate(model, 0.0, times, L, likelihood=likelihood, dt=0.05, seed=seed)
    method_seed = 100 * seed + list(METHODS).index(method)
    result, seconds = jobs.cpu_timed(METHODS[method], model, data, 0.0, dt=0.05, seed=method_seed)
    return {
        "mean": [field.dat.data_ro for field in result.mean],
        "deviation": np.sqrt([field.dat.data_ro for field in result.variance]),
        "log evidence": result.log_evidence,
        "seconds": seconds,
    }


todo = [(method, k) for method in METHODS for k in range(truths)]
runs = jobs.run(work, todo, options.output / "bistable_runs", [options.seed, many])


def differences(method: str, name: str) -> list[np.ndarray]:
    """From the reference, for each truth."""
    return [runs[method, k][name] - runs["reference", k][name] for k in range(truths)]


rows = []
for method in list(METHODS)[1:]:
    row: list[Any] = [method]
    for name in ("mean", "deviation"):
        rms = [np.sqrt(np.mean(difference**2)) for difference in differences(method, name)]
        row.append(common.spread(rms, 3))
    row.append(common.spread(differences(method, "log evidence"), 3))
    row.append(np.mean([runs[method, k]["seconds"] for k in range(truths)]))
    rows.append(row)
common.table(
    ["against the reference", "mean, rms", "standard deviation, rms", "log evidence", "CPU seconds"], rows
)

x = cases.nodes(V)
figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
for ax, name in zip(axes, ("mean", "deviation"), strict=True):
    for method in ("reference", "linearised, 2000", "EnKF, 2000", "UKF"):
        ax.plot(np.sort(x), runs[method, 0][name][-1][x.argsort()], label=method)
    ax.set(xlabel="ξ", title=f"{name} at the last time")
axes[0].legend()
common.save(figure, options.output / "bistable.png")
