"""The paper's comparison of filters, with more baselines and several truths. It can be stopped and continued.

./run mpiexec -n 2 python demos/amari_comparison.py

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
    "linearised": fg.particle_filter,
}

parser = common.parser(__doc__, mesh_ranks=False)
parser.add_argument("--truths", type=int, default=5)
parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
options = common.arguments(parser)
cells, end, dt, truths, counts = (
    (32, 2, 0.25, 1, [2]) if options.quick else (256, 20, 0.02, options.truths, [20, 10, 5])
)
warnings.simplefilter("ignore", fg.InferenceWarning)  # the bootstrap filter collapses, as the scores show


def work(case: str, count: int, method: str, number: int) -> dict[str, Any]:
    model, seed = cases.amari(case, cells=cells, comm=fd.COMM_SELF), 1000 * options.seed + number
    L, frames = fg.models.amari_sensors(model.V), np.arange(1, 2 * end + 1) / 2
    truth, data = fg.simulate(
        model, 0.0, np.arange(1.0, end + 1), L, 0.01, dt=dt, seed=seed, extra_times=frames
    )
    kept = np.arange(end // count - 1, end, end // count)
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
    except FloatingPointError:
        return {
            "times": data.times[kept],
            **dict.fromkeys(("error", "crps", "coverage"), kept * np.nan),
            "seconds": np.nan,
        }
    triples = list(zip(result.mean, result.variance, [truth[i] for i in kept], strict=True))
    order = fd.Function(model.V).interpolate(fd.SpatialCoordinate(model.V.mesh())[0]).dat.data_ro.argsort()
    return {
        "times": result.times,
        "error": [cases.nodal_error(mean, x) for mean, _, x in triples],
        "crps": [fg.scores.gaussian_crps(*triple) for triple in triples],
        "coverage": [fg.scores.coverage(*triple) for triple in triples],
        "log evidence": result.log_evidence,
        "seconds": seconds,
        "estimate": [field.dat.data_ro[order] for field in result.extra.mean],
        "truth": [field.dat.data_ro[order] for field in truth.extra if pictured],
    }


todo = [(*job, k) for k in range(truths) for job in itertools.product(cases.DELTAS, counts, options.methods)]
todo.sort(key=lambda job: options.methods.index(job[2]))  # so that the ranks get like shares
runs = jobs.run(work, todo, options.output / "amari_comparison_runs", [options.seed, cells])


def late(case: str, count: int, method: str, score: str) -> np.ndarray:
    """For each truth, the score's mean at the times of the second half that every scheme observes."""
    shared = runs[case, counts[-1], method, 0]["times"]
    found = [runs[case, count, method, k] for k in range(truths)]
    return np.array([run[score][np.isin(run["times"], shared[shared > end / 2])].mean() for run in found])


for case, delta in cases.DELTAS.items():
    common.table(
        [f"δ = {delta}", *(f"error, n = {n}" for n in counts), "CRPS", "coverage", "CPU seconds"],
        [
            [
                method,
                *(common.spread(late(case, n, method, "error")) for n in counts),
                *(late(case, counts[0], method, score).mean() for score in ("crps", "coverage")),
                np.mean([runs[case, counts[0], method, k]["seconds"] for k in range(truths)]),
            ]
            for method in options.methods
        ],
    )
    if "GPF-I" in options.methods:
        common.table(
            ["error less GPF-I's, by truth", *(f"n = {n}" for n in counts)],
            [
                [
                    m,
                    *(
                        common.spread(late(case, n, m, "error") - late(case, n, "GPF-I", "error"))
                        for n in counts
                    ),
                ]
                for m in options.methods
                if m != "GPF-I"
            ],
        )
if common.LEADS:
    for name, figure in comparison_plots.figures(runs, late).items():
        common.save(figure, options.output / f"amari_comparison_{name}.png")
