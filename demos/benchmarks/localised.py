"""The localised guided filter, against the better of a tuned EnKF and a tuned LETKF.

./run mpiexec -n 2 python demos/benchmarks/localised.py

All have 100 particles or members, and ours has localisation="auto". Each rival's radius, and then its
inflation, is tuned on truths of its own. The rival is whichever does better on the truths that are reported.
Scores leave out the first observations. Each rank takes whole runs, and finished runs are kept.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from harness import common, jobs, twin_cases

import fem_guided as fg

SQUARE = Path(__file__).parents[2] / "meshes" / "square.msh"
ANALYSES = {"EnKF": "perturbed", "LETKF": "transform"}
INFLATIONS = [1.0, 1.04, 1.1]
FIRST_TUNING_TRUTH = 101


@dataclass(frozen=True)
class Case:
    build: Callable[..., twin_cases.Twin]
    unscored: int  # observations
    truths: int
    tuning_truths: int = 0
    radii: tuple[float, ...] = ()


def unstructured(comm: Any) -> twin_cases.Twin:
    return twin_cases.fronts_on(fd.Mesh(str(SQUARE), comm=comm), sensors=200)


def square(side: int, comm: Any) -> twin_cases.Twin:
    return twin_cases.fronts_on(fd.SquareMesh(32 * side, 32 * side, side, comm=comm), sensors=100 * side**2)


CASES = {
    "turing": Case(
        partial(twin_cases.amari, 0.0), 10, truths=32, tuning_truths=8, radii=(7, 10, 14, 20, 28, 40)
    ),
    "waves": Case(
        partial(twin_cases.amari, 0.5), 10, truths=16, tuning_truths=4, radii=(7, 10, 14, 20, 28, 40)
    ),
    "kuramoto_sivashinsky": Case(
        twin_cases.kuramoto_sivashinsky, 3, truths=16, tuning_truths=4, radii=(7, 10, 14, 20, 28, 40)
    ),
    "fronts_4": Case(
        partial(twin_cases.fronts, 4), 3, truths=16, tuning_truths=4, radii=(0.15, 0.3, 0.6, 1, 1.5)
    ),
    "fronts_2d": Case(unstructured, 2, truths=8, tuning_truths=1, radii=(0.15, 0.25, 0.5, 0.8)),
}
# Each of these has four times the area and the sensors of the one before it.
AREAS = {
    "ring_4": Case(partial(twin_cases.fronts, 4), 3, truths=8),
    "ring_16": Case(partial(twin_cases.fronts, 16), 3, truths=8),
    "square_1": Case(partial(square, 1), 2, truths=4),
    "square_2": Case(partial(square, 2), 2, truths=4),
}

parser = common.parser(__doc__)
parser.add_argument("--cases", nargs="+", choices=[*CASES, "areas"], help="by default all")
options = common.arguments(parser)
if options.quick:
    CASES = {"fronts_4": Case(twin_cases.fronts, 0, truths=2, tuning_truths=1, radii=(0.3,))}
    AREAS = {f"ring_{length}": Case(partial(twin_cases.fronts, length), 0, truths=2) for length in (1, 4)}
size = 16 if options.quick else 100
warnings.simplefilter("ignore", fg.InferenceWarning)


@cache
def twin_of(name: str) -> twin_cases.Twin:
    """With its kernels compiled, so that no run is charged for them."""
    twin = (CASES | AREAS)[name].build(comm=fd.COMM_SELF)
    _, data = replace(twin, gap=twin.dt, observations=1).simulate(0)
    guide = fg.guides.Linearised()
    fg.particle_filter(twin.model, data, twin.x0, dt=twin.dt, particles=9, guide=guide, localisation="auto")
    return replace(twin, observations=2) if options.quick else twin


def work(name: str, seed: int, method: str, radius: float | str = "auto", inflation: float = 1.0) -> Any:
    twin = twin_of(name)
    truth, data = twin.simulate(seed)
    run: Callable[..., Any] = partial(fg.particle_filter, particles=size)
    if method in ANALYSES:
        run = partial(fg.ensemble_kalman_filter, members=size, inflation=inflation, analysis=ANALYSES[method])
    result, seconds = jobs.cpu_timed(
        run, twin.model, data, twin.x0, dt=twin.dt, seed=seed, localisation=radius
    )
    first = (CASES | AREAS)[name].unscored
    mean, variance, true = [
        np.array([f.dat.data_ro for f in series[first:]]) for series in (result.mean, result.variance, truth)
    ]
    return {
        "CRPS": fg.scores.gaussian_crps(mean, variance, true),
        "coverage": fg.scores.coverage(mean, variance, true),
        "seconds": seconds,
        "warned": result.diagnosis is not None,
    }


def scores(name: str, seeds: range, settings: list[tuple[Any, ...]]) -> list[dict[str, np.ndarray]]:
    """For each setting, each score on each truth. The settings take turns, to meet the same load."""
    wanted = [(name, seed, *setting) for seed in seeds for setting in settings]
    records = jobs.run(work, wanted, options.output / "localised", [options.quick])
    return [
        {
            score: np.array([records[name, seed, *setting][score] for seed in seeds])
            for score in ("CRPS", "coverage", "seconds", "warned")
        }
        for setting in settings
    ]


def tuned(name: str, method: str) -> tuple[Any, ...]:
    case = CASES[name]
    seeds = range(FIRST_TUNING_TRUTH, FIRST_TUNING_TRUTH + case.tuning_truths)

    def best(settings: list[tuple[Any, ...]]) -> tuple[Any, ...]:
        return settings[np.argmin([found["CRPS"].mean() for found in scores(name, seeds, settings)])]

    _, radius, _ = best([(method, radius, INFLATIONS[0]) for radius in case.radii])
    return best([(method, radius, inflation) for inflation in INFLATIONS])


def reported_seeds(case: Case) -> range:
    return range(1000 * options.seed, 1000 * options.seed + case.truths)


def with_error(values: np.ndarray, digits: int) -> str:
    """The mean and its standard error."""
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"


def compare(name: str) -> list[Any]:
    settings = [("ours",), *(tuned(name, method) for method in ANALYSES)]
    ours, *rivals = scores(name, reported_seeds(CASES[name]), settings)
    rival = min(rivals, key=lambda found: found["CRPS"].mean())
    row: list[Any] = [name, CASES[name].truths, f"{ours['CRPS'].mean():.4f} / {ours['coverage'].mean():.2f}"]
    for (_, radius, inflation), found in zip(settings[1:], rivals, strict=True):
        row.append(f"{found['CRPS'].mean():.4f} / {found['coverage'].mean():.2f} ({radius:g}, {inflation:g})")
    row.append(with_error(100 * (ours["CRPS"] - rival["CRPS"]) / rival["CRPS"].mean(), 1))
    row.append(f"{ours['seconds'].sum() / rival['seconds'].sum():.1f}")
    return [*row, f"{ours['seconds'].mean():.1f}", int(ours["warned"].sum())]


def grow(small: str, large: str) -> list[Any]:
    settings: list[tuple[Any, ...]] = [("ours",), ("EnKF",)]
    before = scores(small, reported_seeds(AREAS[small]), settings)
    after = scores(large, reported_seeds(AREAS[large]), settings)
    growth = [f"{b['seconds'].mean() / a['seconds'].mean():.1f}" for a, b in zip(before, after, strict=True)]
    return [f"{small} to {large}", with_error(before[0]["CRPS"], 4), with_error(after[0]["CRPS"], 4), *growth]


chosen = options.cases or [*CASES, "areas"]
common.table(
    [
        "CRPS / coverage",
        "truths",
        "ours",
        *(f"{method} (radius, inflation)" for method in ANALYSES),
        "CRPS against the rival, %",
        "CPU against the rival",
        "our seconds",
        "warnings",
    ],
    [compare(name) for name in chosen if name in CASES],
)
if "areas" in chosen:
    names = list(AREAS)
    common.table(
        ["four times the area", "CRPS before", "CRPS after", "growth of our time", "of the EnKF's"],
        [grow(small, large) for small, large in zip(names[::2], names[1::2], strict=True)],
    )
