"""How well the filters learn parameters as they run, and at what cost.

./run python demos/benchmarks/parameters.py

Each line gives the CPU time over that of the same filter with the true parameters, in the same process.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from harness import common, twin_cases
from scipy import stats

import fem_guided as fg

parser = common.parser(__doc__)
parser.add_argument("--cases", nargs="+", default=["speed", "chaos", "aquifer"])
parser.add_argument("--truths", type=int, default=6)
options = common.arguments(parser)
warnings.simplefilter("ignore", fg.InferenceWarning)
size = 16 if options.quick else 100
seeds = range(1000 * options.seed, 1000 * options.seed + (1 if options.quick else options.truths))
FILTERS: dict[str, Callable[..., Any]] = {
    "localised": partial(fg.particle_filter, particles=size, localisation="auto", keep=0),
    "EnKF": partial(fg.ensemble_kalman_filter, members=size, localisation="auto", keep=0),
}


class Runs:
    """It runs each filter with known and with learnt parameters, and sums their times. The first runs also
    compile, so they are left out of the times."""

    def __init__(self, model: fg.SPDE, x0: Any, dt: float, priors: dict[str, Any]) -> None:
        self._run = lambda name, data, **more: FILTERS[name](model, data, x0, dt=dt, **more)
        self._priors = priors
        self._times: dict[str, list[np.ndarray]] = {name: [] for name in FILTERS}

    def __call__(self, name: str, data: fg.Observations, seed: int) -> tuple[Any, Any]:
        clock = [time.process_time()]
        results = []
        for priors in (None, self._priors):
            results.append(self._run(name, data, seed=seed + 9, priors=priors))
            clock.append(time.process_time())
        self._times[name].append(np.diff(clock))
        return results[0], results[1]

    def cost(self, name: str) -> str:
        known, learnt = np.sum(self._times[name][1:] or self._times[name], axis=0)
        return f"{learnt / known:.2f}"


def values(functions: Any) -> np.ndarray:
    return np.array([function.dat.data_ro for function in functions])


def span(numbers: Any) -> str:
    return f"{np.mean(numbers):.2f} ({np.min(numbers):.2f} to {np.max(numbers):.2f})"


def speed() -> None:
    """Linear transport around a ring. The exact posterior comes from Kalman filters on a grid of speeds."""
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(120, 20.0), "CG", 1)
    u, v, c = fd.TrialFunction(V), fd.TestFunction(V), fd.Constant(1.0)
    A = -(0.02 * u.dx(0) * v.dx(0) + c * u.dx(0) * v + 0.2 * u * v) * fd.dx
    model = fg.SPDE(V, A, Q=fg.Matern.from_range(V, 0.5, 2.0, 1.5), parameters={"speed": c})
    L, prior, dt = fg.point_values(V, np.arange(30) / 1.5), stats.uniform(0, 2), 0.05
    times = 0.5 * np.arange(1, 4 if options.quick else 31)
    runs = Runs(model, 0.0, dt, {"speed": prior})
    rows: dict[str, list[Any]] = {name: [] for name in FILTERS}
    for seed in seeds:
        true = np.random.default_rng(seed).uniform(0.3, 1.7)
        c.assign(true)
        _, data = fg.simulate(model, 0.0, times, L, 0.01, dt=dt, seed=seed)
        draws = {name: runs(name, data, seed)[1].parameters["speed"][-1] for name in FILTERS}
        grid, logs = true + np.linspace(-0.15, 0.15, 5), []
        for value in grid:
            c.assign(value)
            logs.append(fg.kalman_filter(model, data, 0.0, dt=dt, keep=0).log_evidence)
        fine = np.linspace(grid[0], grid[-1], 601)
        logs_between = np.polyval(np.polyfit(grid, logs, 4), fine)
        weights = np.exp(logs_between - logs_between.max())
        mean = np.average(fine, weights=weights)
        deviation = np.sqrt(np.average((fine - mean) ** 2, weights=weights))
        for name, own in draws.items():
            rows[name].append([abs(own.mean() - mean) / deviation, own.std(ddof=1) / deviation])
    common.table(
        ["an unknown speed", "error of the mean, in exact sds", "spread over the exact", "CPU time"],
        [[name, *map(span, np.transpose(own)), runs.cost(name)] for name, own in rows.items()],
    )


def chaos() -> None:
    """The twin of `wrong_models.py`, with a prior of ± 25 % around a coefficient that is off by a tenth."""
    twin = twin_cases.long_kuramoto_sivashinsky(90, 28)
    growth = fd.Constant(1.0)
    given = twin_cases.kuramoto_sivashinsky_model(twin.model.V, twin.model.Q, growth=growth)
    model = fg.SPDE(given.V, given.A, given.F, given.Q, parameters={"growth": growth})
    runs = Runs(model, twin.x0, twin.dt, {"growth": stats.norm(0.9, 0.25 * 0.9)})
    rows: dict[str, list[Any]] = {name: [] for name in FILTERS}
    for seed in seeds:
        truth, data = twin.simulate(seed, observations=2 if options.quick else None)
        half = slice(len(data) // 2, None)
        for name in FILTERS:
            results = runs(name, data, seed)
            arrays = [[values(fs[half]) for fs in (each.mean, each.variance, truth)] for each in results]
            draws = results[1].parameters["growth"][-1]
            scores = [fg.scores.gaussian_crps(*own) for own in arrays]
            coverage = fg.scores.coverage(arrays[1][0], arrays[1][1], arrays[1][2])
            rows[name].append([*scores, coverage, draws.mean() - 1, draws.std(ddof=1)])
    lines = []
    for name, own in rows.items():
        known, learnt, coverages, errors, spreads = np.transpose(own)
        figures = [f"{known.mean():.4f}", f"{learnt.mean():.4f}", f"{learnt.mean() / known.mean():.2f}"]
        figures += [f"{coverages.mean():.2f}", f"{np.sqrt(np.mean(errors**2)):.4f}", f"{spreads.mean():.4f}"]
        lines.append([name, *figures, runs.cost(name)])
    heads = ["CRPS, true model", "CRPS, learnt", "ratio", "coverage", "coefficient's error", "its spread"]
    common.table(["chaos, second half", *heads, "CPU time"], lines)


def aquifer() -> None:
    """Heads between two rivers, under rain that varies, with a log conductivity of standard deviation 1."""
    cells = 9 if options.quick else 49
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    u, v, log_k = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)
    model = fg.SPDE(
        V,
        -fd.exp(log_k) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx,
        lambda t, h: 10 * (1 + fd.sin(20 * t)),
        fg.Matern.from_range(V, 0.05, 0.3, 1.0),
        [fd.DirichletBC(V, 1.0, 1), fd.DirichletBC(V, 0.0, 2)],
        {"log_k": log_k},
        theta=1.0,
    )
    prior = fg.Gaussian(0.0, fg.Matern.from_range(V, 1.0, 0.4, 1.0))
    wells = fg.point_values(V, 0.03 + 0.94 * stats.qmc.Halton(2, seed=1).random(50))
    x0, dt = 1 - fd.SpatialCoordinate(V.mesh())[0], 0.002
    times = 0.02 * np.arange(1, 3 if options.quick else 21)
    runs = Runs(model, x0, dt, {"log_k": prior})
    rows: dict[str, list[Any]] = {name: [] for name in FILTERS}
    for seed in seeds:
        (true,), _ = fg.simulate(
            fg.SPDE(V, Q=prior.covariance), 0.0, [1.0], wells, 1.0, dt=1.0, seed=seed + 500
        )
        log_k.assign(true)
        _, data = fg.simulate(model, x0, times, wells, 0.01**2, dt=dt, seed=seed)
        for name in FILTERS:
            estimate = runs(name, data, seed)[1].fields["log_k"]
            mean, variance, exact = values([estimate.mean, estimate.variance, true])
            error = np.linalg.norm(mean - exact) / np.linalg.norm(exact)
            rows[name].append([error, fg.scores.coverage(mean, variance, exact)])
    common.table(
        ["a log conductivity", "error over the prior's", "coverage of 90 % intervals", "CPU time"],
        [[name, *map(span, np.transpose(own)), runs.cost(name)] for name, own in rows.items()],
    )


for case in options.cases:
    {"speed": speed, "chaos": chaos, "aquifer": aquifer}[case]()
