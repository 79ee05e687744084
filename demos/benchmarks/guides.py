"""The linearised guide with its defaults, against the paper's guide at the paper's settings.

./run mpiexec -n 2 python demos/benchmarks/guides.py

Each rank takes whole runs, and finished runs are kept. Every seed gives one chain, which starts at the true
parameters. R-hat and ESS are over all of them, and the ESS is divided by their whole CPU time, burn-in and
the guide's fits included.
"""

import itertools
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from harness import cases, common, jobs
from scipy import stats

import fem_guided as fg
from fem_guided.runtime.optional import arviz

CASES = ["waves", "turing", "Allen-Cahn"]
PARTS = ["weights", "evidence", "filter", "sampler"]
parser = common.parser(__doc__)
parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--guides", nargs="+", choices=["paper", "linearised"], default=["paper", "linearised"])
parser.add_argument("--particles", type=int, default=100)
options = common.arguments(parser)
count = 1 if options.quick else 20  # of observations
particles = 8 if options.quick else options.particles
# The evidence is judged by its spread, which five seeds give only to within a third.
SEEDS = {"weights": 5, "evidence": 20, "filter": 5, "sampler": 5}
if options.quick:
    SEEDS = dict.fromkeys(PARTS, 2)
# The linearised sampler's iterations cost more.
ITERATIONS = {
    "paper": {"waves": 6000, "turing": 2000, "Allen-Cahn": 4000},
    "linearised": {"waves": 2000, "turing": 500, "Allen-Cahn": 1000},
}
warnings.simplefilter("ignore", fg.InferenceWarning)


@dataclass(frozen=True)
class Experiment:
    model: fg.SPDE
    data: fg.Observations
    truth: list[fd.Function]  # at the times of the data
    dt: float
    priors: dict[str, Any]


@cache
def experiment_of(case: str) -> Experiment:
    if case == "Allen-Cahn":
        model, L = cases.allen_cahn(8 if options.quick else 20, fd.COMM_SELF, sensors=4)
        times = 0.25 * np.arange(1, min(count, 10) + 1)
        path, data = fg.simulate(model, 0.0, times, L, 0.01, dt=0.025, seed=0)
        return Experiment(model, data, path, dt=0.025, priors={"rate": stats.uniform(0, 8)})
    model = cases.amari(case, comm=fd.COMM_SELF)
    data = cases.amari_data(model, case)[:count]
    truth = cases.amari_truth(model, case)[:count]
    return Experiment(model, data, truth, dt=0.1 if options.quick else 0.02, priors=cases.PRIORS)


def work(case: str, part: str, guide: str, seed: int) -> dict[str, Any]:
    experiment = experiment_of(case)
    arguments = (experiment.model, experiment.data, 0.0)
    settings: dict[str, Any] = {"dt": experiment.dt, "seed": 1000 * options.seed + seed}

    if part == "sampler":
        iterations = 12 if options.quick else ITERATIONS[guide][case]
        settings |= {"iterations": iterations, "burn_in": iterations // 4, "priors": experiment.priors}
        if guide == "paper":
            settings |= cases.PAPER_SAMPLER
        settings["moves"] = "pcn"
        chain, seconds = jobs.cpu_timed(fg.smooth, *arguments, **settings)
        return {"draws": np.concatenate(list(chain.parameters.values())), "seconds": seconds}

    if part == "filter":
        settings |= cases.PAPER_FILTER if guide == "paper" else cases.FIXED_FILTER
        result, seconds = jobs.cpu_timed(fg.particle_filter, *arguments, particles=particles, **settings)
        errors = list(map(cases.nodal_error, result.mean, experiment.truth))
        late_error = np.mean(errors[len(errors) // 2 :])
        return {"error": late_error, "log evidence": result.log_evidence, "seconds": seconds}

    if guide == "paper":
        settings["guide"] = fg.guides.OrnsteinUhlenbeck()
    if part == "weights":
        smoothed = fg.particle_smoother(*arguments, particles=particles, moves=0, **settings)
        return {"sd of the log weight": smoothed.log_weight_sd}

    log_evidence, seconds = jobs.cpu_timed(fg.log_evidence, *arguments, particles=particles, **settings)
    return {"log evidence": log_evidence, "seconds": seconds}


def spreads(own: list[jobs.Record]) -> dict[str, str]:
    """Each figure of these runs, over their seeds."""
    column = {}
    for name in own[0]:
        if name != "settings":
            digits = 3 if name == "error" else 2
            column[name] = common.spread([run[name] for run in own], digits)
    return column


def mixing(own: list[jobs.Record], parameters: list[str]) -> dict[str, str]:
    """The worst parameter's figures, with each run as a chain."""
    draws = np.stack([run["draws"] for run in own], axis=1)  # (parameter, chain, draw)
    seconds = sum(run["seconds"] for run in own)
    ess = [float(arviz().ess(chains)) for chains in draws]
    rhat = [float(arviz().rhat(chains)) for chains in draws]
    return {
        "least ESS": f"{min(ess):.0f} ({parameters[np.argmin(ess)]})",
        "seconds": f"{seconds:.0f}",
        "ESS per second": f"{min(ess) / seconds:.3g}",
        "largest R-hat": f"{max(rhat):.3f}",
    }


# Compile and import before anything is timed.
for case in options.cases:
    experiment = experiment_of(case)
    fg.log_evidence(experiment.model, experiment.data[:1], 0.0, dt=0.05, particles=8)
arviz()

groups = itertools.product(options.cases, options.parts, options.guides)
todo = [(case, part, guide, seed) for case, part, guide in groups for seed in range(SEEDS[part])]
runs = jobs.run(work, todo, options.output / f"guides_runs_{particles}", [options.seed, count])

for case in options.cases:
    rows = []
    for part in options.parts:
        columns = []
        for guide in options.guides:
            own = [runs[case, part, guide, seed] for seed in range(SEEDS[part])]
            if part == "sampler":
                columns.append(mixing(own, list(experiment_of(case).priors)))
            else:
                columns.append(spreads(own))
        for name in columns[0]:
            rows.append([f"{part}: {name}", *(column[name] for column in columns)])
    common.table([case, *options.guides], rows)
