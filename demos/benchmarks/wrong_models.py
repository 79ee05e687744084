"""The localised filter and the LETKF, where their model is not the truth's or the data have spikes.

./run mpiexec -n 2 python demos/benchmarks/wrong_models.py

Ours has localisation="auto". The LETKF has a radius that was tuned under the right model, and either a
constant inflation or inflation="auto" and outliers="auto". Each rank takes whole runs, which are kept.
"""

import warnings
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
from harness import common, jobs, twin_cases

import fem_guided as fg

TWINS = {
    "chaos": partial(twin_cases.long_kuramoto_sivashinsky, 90, 28),
    "longer chaos": partial(twin_cases.long_kuramoto_sivashinsky, 130, 36),
    "fronts": partial(twin_cases.fronts, 4),
}
RADII = {"chaos": 16.0, "longer chaos": 16.0, "fronts": 0.3}


@dataclass(frozen=True)
class Case:
    twin: str
    truths: int
    noise: float = 1.0  # the filter's, over the truth's
    coefficient: float = 1.0
    spikes: float = 0.0  # the share of the values that are nonsense


CASES = {
    "chaos, the right model": Case("chaos", 24),
    "a longer ring with sparser sensors": Case("longer chaos", 12),
    "chaos, a third of the noise": Case("chaos", 12, noise=1 / 3),
    "chaos, a coefficient off by a tenth": Case("chaos", 12, coefficient=0.9),
    "fronts, the right model": Case("fronts", 12),
    "fronts, half the noise": Case("fronts", 12, noise=0.5),
    "fronts, spikes in 1 % of the values": Case("fronts", 12, spikes=0.01),
}
METHODS = ("ours", "LETKF", "adaptive LETKF")

options = common.arguments(common.parser(__doc__))
if options.quick:
    CASES = {"fronts, spikes": Case("fronts", 2, spikes=0.02)}
size = 16 if options.quick else 100
warnings.simplefilter("ignore", fg.InferenceWarning)


@cache
def twin_of(name: str) -> twin_cases.Twin:
    return TWINS[name](comm=fd.COMM_SELF)


def work(number: int, seed: int, method: str) -> dict[str, Any]:
    case = list(CASES.values())[number]
    twin = twin_of(case.twin)
    truth, data = twin.simulate(seed, observations=2 if options.quick else None)
    generator = np.random.default_rng(seed)
    is_spike = generator.random(data.values.shape) < case.spikes
    values = np.where(is_spike, generator.choice([-99.0, 12.0], is_spike.shape), data.values)
    data = fg.Observations(data.times, values, data.L, twin.noise_variance)
    model = twin.with_factors(case.noise, case.coefficient)
    letkf = partial(
        fg.ensemble_kalman_filter, members=size, analysis="transform", localisation=RADII[case.twin]
    )
    runs: dict[str, Any] = {
        "ours": partial(fg.particle_filter, particles=size, localisation="auto"),
        "LETKF": partial(letkf, inflation=1.05),
        "adaptive LETKF": partial(letkf, inflation="auto", outliers="auto"),
    }
    try:
        result = runs[method](model, data, twin.x0, dt=twin.dt, seed=seed + 9, keep=0)
    except FloatingPointError:
        return dict.fromkeys(["CRPS", "coverage", "warned", "noise factor", "good values set aside"], np.nan)
    mean, variance, true = (
        np.array([f.dat.data_ro for f in fs]) for fs in (result.mean, result.variance, truth)
    )
    rejected = result.rejected
    was_spike = is_spike[np.searchsorted(data.times, rejected["time"]), rejected["sensor"].to_numpy(int)]
    return {
        "CRPS": fg.scores.gaussian_crps(mean, variance, true),
        "coverage": fg.scores.coverage(mean, variance, true),
        "warned": result.diagnosis is not None,
        "noise factor": result.diagnostics[-1].noise_factor,
        "good values set aside": np.sum(~was_spike) / np.sum(~is_spike),
    }


def entry(scores: dict[str, np.ndarray]) -> str:
    """Over the runs that did not blow up."""
    ended = np.isfinite(scores["CRPS"])
    if not ended.any():
        return "blows up"
    failures = "" if ended.all() else f" ({np.sum(~ended)} blew up)"
    return f"{scores['CRPS'][ended].mean():.4f} / {scores['coverage'][ended].mean():.2f}{failures}"


def compare(number: int, name: str, case: Case) -> list[Any]:
    seeds = range(1000 * options.seed, 1000 * options.seed + case.truths)
    wanted = [(number, seed, method) for seed in seeds for method in METHODS]
    records = jobs.run(work, wanted, options.output / "wrong_models", [options.quick])
    ours, letkf, adaptive = (
        {
            score: np.array([records[number, seed, method][score] for seed in seeds])
            for score in records[wanted[0]]
        }
        for method in METHODS
    )
    worst = np.fmax.reduce(ours["CRPS"] / letkf["CRPS"])
    return [
        name,
        case.truths,
        *map(entry, (ours, letkf, adaptive)),
        "-" if np.isnan(worst) else f"{worst:.2f}",
        int(np.nansum(ours["warned"])),
        f"{np.nanmean(ours['noise factor']):.1f}",
        f"{1000 * np.nanmean(ours['good values set aside']):.2f}",
    ]


common.table(
    [
        "CRPS / coverage",
        "truths",
        *METHODS,
        "our worst truth, over the LETKF",
        "warnings",
        "last noise factor",
        "good values set aside, in 1,000",
    ],
    [compare(number, name, case) for number, (name, case) in enumerate(CASES.items())],
)
