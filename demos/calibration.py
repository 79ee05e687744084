"""Simulation-based calibration of the filter and of the parameter sampler, on a small nonlinear model.

./run mpiexec -n 2 python demos/calibration.py

Draw the parameter from its prior and data from the model. If inference is right, the truth's rank in the
posterior is uniform. It ends with an error if a Kolmogorov–Smirnov test rejects that at the joint level 0.1
%.
"""

import sys
import warnings
from typing import Any

import common
import firedrake as fd
import jobs
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import fem_guided as fg

options = common.arguments(common.parser(__doc__, mesh_ranks=False))
repeats, iterations = (60, 250) if options.quick else (300, 900)
warnings.filterwarnings("ignore", "the chains disagree")  # in hundreds of short chains, some will

V = fd.FunctionSpace(fd.UnitIntervalMesh(8, comm=fd.COMM_SELF), "CG", 1)
rate, prior = fd.Constant(1.0), stats.uniform(0, 4)
A = -0.05 * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx
model = fg.SPDE(
    V, A, lambda t, x: rate * (x - x**3), fg.Matern.from_range(V, 0.6, 0.8, 1.5), parameters={"rate": rate}
)
L, probes = fg.point_values(V, [0.2, 0.8]), fg.point_values(V, [0.2, 0.5])


def work(number: int) -> dict[str, Any]:
    seed = 10_000 * options.seed + number
    rate.assign(true_rate := prior.rvs(random_state=seed))
    truth, data = fg.simulate(model, 0.1, [0.5, 1.0, 1.5], L, 0.02, dt=0.1, seed=seed)
    filtered = fg.particle_filter(model, data, 0.1, dt=0.1, particles=200, seed=seed)
    below = filtered.weights @ (np.array([probes(x) for x in filtered.particles]) < probes(truth[-1]))
    chain = fg.smooth(
        model, data, 0.1, dt=0.1, iterations=iterations, burn_in=iterations // 5, seed=seed,
        priors={"rate": prior}, start={"rate": prior.mean()}, thin=5,
    )  # fmt: skip
    return {
        "filter, at a sensor": below[0],
        "filter, between sensors": below[1],
        "sampler, the parameter": np.mean(chain.parameters["rate"] < true_rate),
        "sampler, the path": np.mean([probes(path[1])[0] < probes(truth[1])[0] for path in chain.paths]),
    }


runs = jobs.run(
    work, [(k,) for k in range(repeats)], options.output / "calibration_runs", [options.seed, iterations]
)
ranks = {name: np.array([run[name] for run in runs.values()]) for name in runs[0,] if name != "settings"}
levels = {name: stats.kstest(values, "uniform").pvalue for name, values in ranks.items()}
common.table(
    [f"{repeats} truths", "coverage of 90 % intervals", "p-value of uniform ranks"],
    [[name, np.mean(abs(values - 0.5) <= 0.45), levels[name]] for name, values in ranks.items()],
)
figure, axes = plt.subplots(1, len(ranks), figsize=(12, 3), sharey=True, layout="constrained")
for ax, (name, values) in zip(axes, ranks.items(), strict=True):
    ax.axhspan(*stats.binom.interval(0.99, repeats, 0.1), color="0.9")
    ax.hist(values, bins=10, range=(0, 1), rwidth=0.9)
    ax.set(title=name, xlabel="rank of the truth")
common.save(figure, options.output / "calibration.png")
if min(levels.values()) < 0.001 / len(levels):
    sys.exit("the ranks are not uniform")
