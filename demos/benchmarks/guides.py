"""The linearised guide with its defaults, against the paper's guide at the paper's settings. Fits are
counted.

./run mpiexec -n 2 python demos/benchmarks/guides.py

Each rank takes whole runs, and finished runs are kept. Every seed gives one chain, which starts at the true
parameters; R-hat and ESS are over all of them, and the ESS is divided by their whole CPU time, burn-in
included.
"""

import itertools
import warnings
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from harness import cases, common, jobs
from scipy import stats

import fem_guided as fg
from fem_guided.runs.posterior import arviz

CASES, PARTS = ["waves", "turing", "Allen-Cahn"], ["weights", "evidence", "filter", "sampler"]
parser = common.parser(__doc__, mesh_ranks=False)
parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--guides", nargs="+", choices=["paper", "linearised"], default=["paper", "linearised"])
parser.add_argument("--particles", type=int, default=100)
options = common.arguments(parser)
count, particles = (1, 8) if options.quick else (20, options.particles)
# The evidence is judged by its spread, which five seeds give only to within a third.
SEEDS = {part: range(2 if options.quick else 20 if part == "evidence" else 5) for part in PARTS}
# With the paper's sampler, and with the linearised one, whose iterations cost more.
ITERATIONS = {"waves": (6000, 2000), "turing": (2000, 500), "Allen-Cahn": (4000, 1000)}
warnings.simplefilter("ignore", fg.InferenceWarning)


@cache
def problem(case: str) -> tuple[fg.SPDE, fg.Observations, list[fd.Function], float, dict[str, Any]]:
    """The model, the data, the truth at their times, the step and the priors."""
    if case == "Allen-Cahn":
        model, L = cases.allen_cahn(20, fd.COMM_SELF, sensors=4)
        path, data = fg.simulate(
            model, 0.0, 0.25 * np.arange(1, min(count, 10) + 1), L, 0.01, dt=0.025, seed=0
        )
        return model, data, path, 0.025, {"rate": stats.uniform(0, 8)}
    model = cases.amari(case, comm=fd.COMM_SELF)
    data, times, fields = cases.amari_experiment(model, cases.DATA / f"{case}_observations.csv", count, 0)
    assert fields is not None
    return model, data, [fields[i] for i in np.flatnonzero(np.isin(times, data.times))], 0.02, cases.PRIORS


def work(case: str, part: str, guide: str, seed: int) -> dict[str, Any]:
    (model, data, truth, dt, priors), paper = problem(case), guide == "paper"
    arguments, shared = (model, data, 0.0), {"dt": dt, "seed": 1000 * options.seed + seed}
    if part == "sampler":
        iterations = 12 if options.quick else ITERATIONS[case][not paper]
        shared |= {"iterations": iterations, "burn_in": iterations // 4, "priors": priors}
        chain, seconds = jobs.cpu_timed(
            fg.smooth, *arguments, **shared, **(cases.PAPER_SAMPLER if paper else {})
        )
        return {"draws": np.concatenate(list(chain.parameters.values())), "seconds": seconds}
    shared |= {"particles": particles}
    if part == "filter":
        result, seconds = jobs.cpu_timed(
            fg.particle_filter, *arguments, **shared, **(cases.PAPER_FILTER if paper else {})
        )
        errors = [cases.nodal_error(*pair) for pair in zip(result.mean, truth, strict=True)]
        return {
            "error": np.mean(errors[len(data) // 2 :]),
            "log evidence": result.log_evidence,
            "seconds": seconds,
        }
    shared |= {"guide": fg.guides.OrnsteinUhlenbeck() if paper else None}
    if part == "weights":
        return {"sd of the log weight": fg.particle_smoother(*arguments, moves=0, **shared).log_weight_sd}
    return dict(
        zip(("log evidence", "seconds"), jobs.cpu_timed(fg.log_evidence, *arguments, **shared), strict=True)
    )


def figures(own: list[jobs.Record], names: list[str]) -> dict[str, str]:
    if "draws" not in own[0]:
        return {
            name: common.spread([run[name] for run in own], 3 if name == "error" else 2)
            for name in own[0]
            if name != "settings"
        }
    draws, seconds = np.stack([run["draws"] for run in own], axis=1), sum(run["seconds"] for run in own)
    ess, rhat = ([float(getattr(arviz(), name)(chains)) for chains in draws] for name in ("ess", "rhat"))
    return {
        "least ESS": f"{min(ess):.0f} ({names[np.argmin(ess)]})",
        "seconds": f"{seconds:.0f}",
        "ESS per second": f"{min(ess) / seconds:.3g}",
        "largest R-hat": f"{max(rhat):.3f}",
    }


for case in options.cases:  # compiles
    model, data = problem(case)[:2]
    fg.log_evidence(model, data[:1], 0.0, dt=0.05, particles=8)
arviz()
groups = itertools.product(options.cases, options.parts, options.guides)
todo = [(case, part, guide, seed) for case, part, guide in groups for seed in SEEDS[part]]
runs = jobs.run(work, todo, options.output / f"guides_runs_{particles}", [options.seed, count])
for case in options.cases:
    rows: list[list[str]] = []
    for part in options.parts:
        columns = [
            figures([runs[case, part, g, s] for s in SEEDS[part]], list(problem(case)[4]))
            for g in options.guides
        ]
        rows += [[f"{part}: {name}", *(column[name] for column in columns)] for name in columns[0]]
    common.table([case, *options.guides], rows)
