"""The default particle filter, against the same filter with fixed settings and against the EnKF.

./run python demos/benchmarks/exact_default.py

"fixed" is the linearised guide with a lag of 3 and one move in each stage. The case "waves" is the stored
data, filtered with one seed after another. In the others every run has a truth of its own. Scores leave out
the first observations. Each rank takes whole runs, and finished runs are kept.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
from harness import cases, common, jobs, twin_cases

import fem_guided as fg


@dataclass(frozen=True)
class Case:
    build: Callable[..., twin_cases.Twin]
    particles: int
    members: int  # of the EnKF
    runs: int
    unscored: int  # observations
    first_species_only: bool = False


CASES = {
    "waves": Case(partial(twin_cases.amari, 0.5), particles=100, members=100, runs=10, unscored=10),
    "fronts": Case(twin_cases.fronts, particles=400, members=4000, runs=8, unscored=3),
    "pulses": Case(
        twin_cases.pulses, particles=400, members=1000, runs=8, unscored=3, first_species_only=True
    ),
    "kuramoto_sivashinsky": Case(
        twin_cases.kuramoto_sivashinsky, particles=100, members=100, runs=8, unscored=3
    ),
    "turing": Case(partial(twin_cases.amari, 0.0), particles=100, members=100, runs=8, unscored=10),
    "gray_scott": Case(twin_cases.gray_scott, particles=100, members=100, runs=2, unscored=3),
}
METHODS = ["EnKF", "default", "fixed"]
SCORES = {"error": 3, "CRPS": 4, "coverage": 3, "log evidence": 1, "CPU seconds": 2}  # and their digits

parser = common.parser(__doc__)
parser.add_argument("--cases", nargs="+", choices=list(CASES), help="by default all")
parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
parser.add_argument("--runs", type=int, help="for each case, in place of its own number")
options = common.arguments(parser)
if options.quick:
    CASES = {name: replace(case, particles=8, members=8, runs=2, unscored=0) for name, case in CASES.items()}
warnings.simplefilter("ignore", fg.InferenceWarning)


@cache
def twin_of(name: str) -> twin_cases.Twin:
    """With its kernels compiled, so that no run is charged for them."""
    twin = CASES[name].build(comm=fd.COMM_SELF)
    _, data = replace(twin, gap=twin.dt, observations=1).simulate(0)
    fg.particle_filter(twin.model, data, twin.x0, dt=twin.dt, particles=9, seed=0)
    return replace(twin, observations=2) if options.quick else twin


def work(name: str, run: int, method: str) -> dict[str, Any]:
    case = CASES[name]
    twin = twin_of(name)
    seed = 1000 * options.seed + run
    if name == "waves":
        truth = cases.amari_truth(twin.model, name)[: twin.observations]
        data = cases.amari_data(twin.model, name)[: twin.observations]
    else:
        truth, data = twin.simulate(seed)
    filters: dict[str, Callable[..., Any]] = {
        "EnKF": partial(fg.ensemble_kalman_filter, members=case.members),
        "default": partial(fg.particle_filter, particles=case.particles),
        "fixed": partial(fg.particle_filter, particles=case.particles, **cases.FIXED_FILTER),
    }
    result, seconds = jobs.cpu_timed(filters[method], twin.model, data, twin.x0, dt=twin.dt, seed=seed)

    def scored(fields: list[fd.Function]) -> np.ndarray:
        values = np.array([field.dat.data_ro for field in fields[case.unscored :]])
        return values[..., 0] if case.first_species_only else values.reshape(len(values), -1)

    mean = scored(result.mean)
    variance = scored(result.variance)
    true = scored(truth)
    return {
        "error": np.mean([fg.scores.relative_error(*pair) for pair in zip(mean, true, strict=True)]),
        "CRPS": fg.scores.gaussian_crps(mean, variance, true),
        "coverage": fg.scores.coverage(mean, variance, true),
        "log evidence": result.log_evidence,
        "CPU seconds": seconds,
    }


def with_error(values: np.ndarray, digits: int) -> str:
    """The mean and its standard error."""
    if len(values) == 1:
        return f"{values[0]:.{digits}f}"
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"


def report(name: str) -> None:
    runs = range(options.runs or CASES[name].runs)
    wanted = [(name, run, method) for run in runs for method in options.methods]
    records = jobs.run(work, wanted, options.output / "exact_default", [options.seed, options.quick])

    def column(method: str, score: str) -> np.ndarray:
        return np.array([records[name, run, method][score] for run in runs])

    ratios = ["CRPS", "CPU seconds"] if "EnKF" in options.methods else []
    rows = []
    for method in options.methods:
        row = [method]
        row += [with_error(column(method, score), digits) for score, digits in SCORES.items()]
        row += [with_error(column(method, score) / column("EnKF", score), 2) for score in ratios]
        rows.append(row)
    common.table([name, *SCORES, *(f"{score} over the EnKF's" for score in ratios)], rows)


for chosen in options.cases or (["fronts"] if options.quick else CASES):
    report(chosen)
