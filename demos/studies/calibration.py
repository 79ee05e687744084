"""Simulation-based calibration of the filter and of the parameter sampler, on a small nonlinear model.

./run mpiexec -n 2 python demos/studies/calibration.py

Draw the parameter from its prior and data from the model. If inference is right, the truth's rank in the
posterior is uniform. The study ends with an error if a Kolmogorov–Smirnov test rejects that at the joint
level of 0.1 %.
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

options = common.arguments(common.parser(__doc__))
repeats = 12 if options.quick else 600
# The iterations of each kind of move, and how many apart paths are kept.
samplers = (
    {"pcn": (250, 5), "hamiltonian": (40, 1)} if options.quick else {"pcn": (900, 5), "hamiltonian": (120, 1)}
)
warnings.filterwarnings("ignore", "the chains disagree")  # in hundreds of short chains, some will
warnings.filterwarnings("ignore", ".* trajectories diverged")

V = fd.FunctionSpace(fd.UnitIntervalMesh(8, comm=fd.COMM_SELF), "CG", 1)
rate = fd.Constant(1.0)
prior = stats.uniform(0, 4)
model = fg.SPDE(
    V,
    A=-0.05 * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx,
    F=lambda t, x: rate * (x - x**3),
    Q=fg.Matern.from_range(V, 0.6, 0.8, 1.5),
    parameters={"rate": rate},
)
L = fg.point_values(V, [0.2, 0.8])
probes = fg.point_values(V, [0.2, 0.5])  # at a sensor, and between the sensors


def rank(truth: float, draws: np.ndarray, generator: np.random.Generator) -> float:
    """It is uniform if the truth is one more independent draw."""
    return (np.sum(draws < truth) + generator.random()) / (len(draws) + 1)


def work(number: int) -> dict[str, Any]:
    """Draw a truth. Its rank is the posterior probability of lying below it."""
    seed = 10_000 * options.seed + number
    true_rate = prior.rvs(random_state=seed)
    rate.assign(true_rate)
    truth, data = fg.simulate(model, 0.1, [0.5, 1.0, 1.5], L, 0.02, dt=0.1, seed=seed)

    filtered = fg.particle_filter(model, data, 0.1, dt=0.1, particles=200, seed=seed)
    particle_values = np.array([probes(x) for x in filtered.particles])
    below = filtered.weights @ (particle_values < probes(truth[-1]))

    record = {"filter, at a sensor": below[0], "filter, between sensors": below[1]}
    generator = np.random.default_rng(seed)
    for moves, (iterations, thin) in samplers.items():
        chain = fg.smooth(
            model,
            data,
            0.1,
            dt=0.1,
            moves=moves,
            iterations=iterations,
            burn_in=iterations // 5,
            seed=seed,
            priors={"rate": prior},
            start={"rate": prior.mean()},
            thin=thin,
        )
        path_values = np.array([probes(path[1])[0] for path in chain.paths])
        record[f"{moves}, the parameter"] = rank(true_rate, chain.parameters["rate"][0], generator)
        record[f"{moves}, the path"] = rank(probes(truth[1])[0], path_values, generator)
    return record


todo = [(number,) for number in range(repeats)]
runs = jobs.run(work, todo, options.output / "calibration_runs", [options.seed, samplers])
names = [name for name in runs[todo[0]] if name != "settings"]
ranks = {name: np.array([run[name] for run in runs.values()]) for name in names}
p_values = {name: stats.kstest(ranks[name], "uniform").pvalue for name in names}

rows = []
for name in names:
    inside = abs(ranks[name] - 0.5) <= 0.45
    halves = [half.mean() for half in np.array_split(inside, 2)]
    rows.append([name, inside.mean(), *halves, p_values[name]])
common.table(
    [
        f"{repeats} truths",
        "coverage of 90 % intervals",
        "in the first half",
        "in the second",
        "p-value of uniform ranks",
    ],
    rows,
)

figure, axes = plt.subplots(1, len(ranks), figsize=(16, 3), sharey=True, layout="constrained")
for ax, (name, values) in zip(axes, ranks.items(), strict=True):
    ax.axhspan(*stats.binom.interval(0.99, repeats, 0.1), color="0.9")
    ax.hist(values, bins=10, range=(0, 1), rwidth=0.9)
    ax.set(title=name, xlabel="rank of the truth")
common.save(figure, options.output / "calibration.png")
if min(p_values.values()) < 0.001 / len(p_values):
    sys.exit("the ranks are not uniform")
