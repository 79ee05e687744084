"""Whether the particle filter's diagnosis fires when it should, and how good its standard errors are.

./run python demos/benchmarks/diagnosis.py

In "warnings" every run has a truth of its own, and its coverage is that of the 90 % intervals at the nodes,
over the second half of the observations. In "errors" one set of data is filtered with many seeds. Each rank
takes whole runs, and finished runs are kept.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from harness import common, jobs, twin_cases

import fem_guided as fg

POOR_COVERAGE = 0.7


def heat(decay: float, sensors: int, comm: Any) -> twin_cases.Twin:
    """A linear model. With little decay and few sensors it remembers what they do not see."""
    V = fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(64, comm=comm), "CG", 1)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    A = -(0.002 * u.dx(0) * v.dx(0) + decay * u * v) * fd.dx
    model = fg.SPDE(V, A, Q=fg.Matern.from_range(V, 0.5, 0.3, 1.5))
    L = fg.point_values(V, np.arange(sensors) / sensors)
    return twin_cases.Twin(model, 0.0, L, dt=0.05, gap=0.5, noise_variance=0.01, observations=20)


MODELS: dict[str, Callable[..., twin_cases.Twin]] = {
    "heat": partial(heat, 1.0, 8),
    "slow heat": partial(heat, 0.05, 4),
    "waves": partial(twin_cases.amari, 0.5),
    "turing": partial(twin_cases.amari, 0.0),
    "fronts": twin_cases.fronts,
    "long fronts": partial(twin_cases.fronts, 4),
    "pulses": twin_cases.pulses,
    "kuramoto_sivashinsky": twin_cases.kuramoto_sivashinsky,
}
SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "1 move": {"tempering": fg.Tempering(1, beta=None, ess=0.5)},
    "4 moves": {"guide": fg.guides.OrnsteinUhlenbeck(), "tempering": fg.Tempering(4, beta=None, ess=0.5)},
    "no moves": {"guide": fg.guides.OrnsteinUhlenbeck(), "tempering": None},
}


class Group(NamedTuple):
    model: str
    settings: str
    particles: int
    runs: int


SOUND = [
    Group("heat", "default", 100, 10),
    Group("heat", "no moves", 100, 10),
    Group("slow heat", "default", 100, 10),
    Group("waves", "default", 100, 15),
]
HARD = [
    Group("turing", "default", 30, 4),
    Group("turing", "default", 100, 16),
    Group("turing", "default", 400, 3),
    Group("fronts", "default", 400, 3),
    Group("fronts", "1 move", 100, 4),
    Group("fronts", "no moves", 400, 4),
    Group("long fronts", "default", 20, 2),
    Group("long fronts", "4 moves", 50, 2),
    Group("pulses", "default", 30, 4),
    Group("pulses", "4 moves", 100, 4),
    Group("kuramoto_sivashinsky", "default", 20, 3),
    Group("kuramoto_sivashinsky", "no moves", 400, 2),
]
REPEATED = [
    Group("heat", "no moves", 100, 20),
    Group("slow heat", "default", 100, 20),
    Group("waves", "default", 100, 10),
    Group("turing", "default", 100, 6),
    Group("fronts", "default", 100, 6),
    Group("fronts", "no moves", 400, 10),
]

parser = common.parser(__doc__)
parser.add_argument("--parts", nargs="+", choices=["warnings", "errors"], default=["warnings", "errors"])
options = common.arguments(parser)
if options.quick:
    SOUND = [Group("heat", "default", 16, 1)]
    HARD = [Group("heat", "no moves", 2, 1)]
    REPEATED = [Group("heat", "no moves", 16, 2)]
warnings.simplefilter("ignore", fg.InferenceWarning)


@cache
def twin_of(model: str) -> twin_cases.Twin:
    twin = MODELS[model](comm=fd.COMM_SELF)
    return replace(twin, observations=2) if options.quick else twin


def values(fields: list[fd.Function]) -> np.ndarray:
    return np.array([field.dat.data_ro.ravel() for field in fields])


def work(model: str, settings: str, particles: int, truth_number: int, run: int) -> dict[str, Any]:
    twin = twin_of(model)
    truth, data = twin.simulate(1000 * options.seed + truth_number)
    seed = 1000 * options.seed + run
    result = fg.particle_filter(
        twin.model, data, twin.x0, dt=twin.dt, particles=particles, seed=seed, **SETTINGS[settings]
    )
    late = slice(len(truth) // 2, None)
    mean = values(result.mean)
    return {
        "coverage": fg.scores.coverage(mean[late], values(result.variance[late]), values(truth[late])),
        "fired": result.diagnosis is not None,
        "mean": mean,
        "mean's variance": np.mean(values(result.mean_error) ** 2),
        "log evidence": result.log_evidence,
        "log evidence error": result.log_evidence_error,
    }


def figures(group: Group, same_truth: bool) -> dict[str, np.ndarray]:
    """Each with an entry for every run."""
    wanted = [(*group[:3], 0 if same_truth else run, run) for run in range(group.runs)]
    records = jobs.run(work, wanted, options.output / "diagnosis", [options.seed, options.quick])
    return {name: np.array([records[job][name] for job in wanted]) for name in records[wanted[0]]}


def count(fired: np.ndarray) -> str:
    return f"{fired.sum()} of {len(fired)}" if len(fired) else "-"


def report_warnings() -> None:
    found = {group: figures(group, same_truth=False) for group in SOUND + HARD}
    rows = []
    for group, runs in found.items():
        poor = runs["coverage"] < POOR_COVERAGE
        fired = runs["fired"]
        rows.append([*group[:3], f"{runs['coverage'].mean():.2f}", count(fired[poor]), count(fired[~poor])])
    header = ["model", "settings", "particles", "coverage", f"fired, under {POOR_COVERAGE}", "fired, others"]
    common.table(header, rows)
    when_poor = [runs["fired"][runs["coverage"] < POOR_COVERAGE] for runs in found.values()]
    common.say(f"It fired in {count(np.concatenate(when_poor))} runs with coverage under {POOR_COVERAGE},")
    when_sound = [found[group]["fired"] for group in SOUND]
    common.say(f"and in {count(np.concatenate(when_sound))} on the waves and the linear models.\n")


def report_errors() -> None:
    rows = []
    for group in REPEATED:
        runs = figures(group, same_truth=True)
        squares = [
            runs["mean"].var(axis=0, ddof=1).mean(),
            runs["mean's variance"].mean(),
            runs["log evidence"].var(ddof=1),
            np.mean(runs["log evidence error"] ** 2),
        ]
        rows.append([*group[:3], count(runs["fired"]), *(f"{np.sqrt(square):.2g}" for square in squares)])
    header = ["model", "settings", "particles", "fired"]
    common.table([*header, "mean: spread", "standard error", "log evidence: spread", "standard error"], rows)


if "warnings" in options.parts:
    report_warnings()
if "errors" in options.parts:
    report_errors()
