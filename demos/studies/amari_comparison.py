"""The paper's comparison of filters, with more baselines and several truths. It can be stopped and continued.

./run mpiexec -n 2 python demos/studies/amari_comparison.py

Both experiments run with 20, 10 and 5 observations. Each rank takes whole runs. It takes about half an hour.
"""

import itertools
import warnings
from functools import partial
from typing import Any

import cases
import common
import comparison_plots
import firedrake as fd
import jobs
import numpy as np

import fem_guided as fg

paper = cases.PAPER_FILTER
METHODS: dict[str, Any] = {
    "GPF-I": partial(fg.particle_filter, **paper),
    "GPF-II": partial(fg.particle_filter, guide=fg.guides.Brownian(), tempering=paper["tempering"]),
    "UKF": lambda *arguments, seed, **settings: fg.unscented_kalman_filter(*arguments, **settings),
    "EnKF 100": partial(fg.ensemble_kalman_filter, members=100, localisation=20.0),
    "EnKF 1000": partial(fg.ensemble_kalman_filter, members=1000),
    "bootstrap 1000": partial(fg.particle_filter, guide=fg.guides.Unguided(), tempering=None, particles=1000),
    "linearised": partial(fg.particle_filter, **cases.FIXED_FILTER),
}

parser = common.parser(__doc__)
parser.add_argument("--truths", type=int, default=5)
parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
options = common.arguments(parser)
cells = 32 if options.quick else 256
end = 2 if options.quick else 20
dt = 0.25 if options.quick else 0.02
truths = 1 if options.quick else options.truths
counts = [2] if options.quick else [20, 10, 5]  # of observations
warnings.simplefilter("ignore", fg.InferenceWarning)  # the bootstrap filter collapses, as the scores show


def work(case: str, count: int, method: str, number: int) -> dict[str, Any]:
    """Filter the truth of this number, from `count` of its observations."""
    model = cases.amari(case, cells=cells, comm=fd.COMM_SELF)
    L = fg.models.amari_sensors(model.V)
    seed = 1000 * options.seed + number
    times = np.arange(1.0, end + 1)
    frames = np.arange(1, 2 * end + 1) / 2
    truth, data = fg.simulate(model, 0.0, times, L, 0.01, dt=dt, seed=seed, extra_times=frames)
    stride = end // count
    kept = np.arange(stride - 1, end, stride)
    pictured = number == 0
    try:
        result, seconds = jobs.cpu_timed(
            METHODS[method],
            model,
            data[kept],
            0.0,
            dt=dt,
            seed=seed,
            extra_times=frames if pictured else None,
        )
    except FloatingPointError:  # the filter diverged
        missing = np.full(len(kept), np.nan)
        return {
            "times": data.times[kept],
            "error": missing,
            "crps": missing,
            "coverage": missing,
            "seconds": np.nan,
        }
    states = [truth[i] for i in kept]
    order = cases.nodes(model.V).argsort()
    return {
        "times": result.times,
        "error": list(map(cases.nodal_error, result.mean, states)),
        "crps": list(map(fg.scores.gaussian_crps, result.mean, result.variance, states)),
        "coverage": list(map(fg.scores.coverage, result.mean, result.variance, states)),
        "log evidence": result.log_evidence,
        "seconds": seconds,
        "estimate": [field.dat.data_ro[order] for field in result.extra.mean],
        "truth": [field.dat.data_ro[order] for field in truth.extra] if pictured else [],
    }


# Method by method, so that the ranks get like shares.
todo = []
for method, number, case, count in itertools.product(options.methods, range(truths), cases.DELTAS, counts):
    todo.append((case, count, method, number))
runs = jobs.run(work, todo, options.output / "amari_comparison_runs", [options.seed, cells])


def late(case: str, count: int, method: str, score: str) -> np.ndarray:
    """For each truth, the score's mean at the times of the second half that every scheme observes."""
    shared_times = runs[case, counts[-1], method, 0]["times"]
    late_times = shared_times[shared_times > end / 2]
    means = []
    for number in range(truths):
        run = runs[case, count, method, number]
        means.append(run[score][np.isin(run["times"], late_times)].mean())
    return np.array(means)


def print_scores(case: str) -> None:
    rows = []
    for method in options.methods:
        errors = [common.spread(late(case, n, method, "error")) for n in counts]
        crps = late(case, counts[0], method, "crps").mean()
        coverage = late(case, counts[0], method, "coverage").mean()
        seconds = np.mean([runs[case, counts[0], method, k]["seconds"] for k in range(truths)])
        rows.append([method, *errors, crps, coverage, seconds])
    error_titles = [f"error, n = {n}" for n in counts]
    common.table([f"δ = {cases.DELTAS[case]}", *error_titles, "CRPS", "coverage", "CPU seconds"], rows)


def print_differences(case: str) -> None:
    rows = []
    for method in options.methods:
        if method != "GPF-I":
            differences = [late(case, n, method, "error") - late(case, n, "GPF-I", "error") for n in counts]
            rows.append([method, *map(common.spread, differences)])
    titles = [f"n = {n}" for n in counts]
    common.table(["error less GPF-I's, by truth", *titles], rows)


for case in cases.DELTAS:
    print_scores(case)
    if "GPF-I" in options.methods:
        print_differences(case)
if common.FIRST_RANK:
    for name, figure in comparison_plots.figures(runs, late).items():
        common.save(figure, options.output / f"amari_comparison_{name}.png")
