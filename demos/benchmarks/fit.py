"""`fit` on a large domain: its errors, and whether its standard errors hold.

./run mpiexec -n 2 python demos/benchmarks/fit.py

The model is `fronts`, four times as long, with 12 observations of 48 sensors. Each truth has its own rate,
diffusivity and noise, drawn from the lognormal priors that the fit is given. The search starts at their
medians. Errors are those of the logarithms. Each rank takes whole fits, and finished ones are kept.
"""

import warnings
from typing import Any

import firedrake as fd
import numpy as np
from harness import common, jobs
from scipy import stats

import fem_guided as fg

PRIORS = {
    "rate": stats.lognorm(0.36, scale=8.0),
    "diffusivity": stats.lognorm(0.44, scale=0.002),
    "noise": stats.lognorm(0.19, scale=1.2),
}

parser = common.parser(__doc__)
parser.add_argument("--truths", type=int, default=10)
parser.add_argument("--particles", type=int, default=32)
options = common.arguments(parser)
warnings.simplefilter("ignore", fg.InferenceWarning)
length, observations, truths = (1, 1, 1) if options.quick else (4, 12, options.truths)
priors = {"noise": PRIORS["noise"]} if options.quick else PRIORS

V = fd.FunctionSpace(fd.PeriodicIntervalMesh(64 * length, float(length), comm=fd.COMM_SELF), "CG", 1)
constants = {name: fd.Constant(prior.median()) for name, prior in PRIORS.items()}
model = fg.SPDE(
    V,
    A=-constants["diffusivity"] * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx,
    F=lambda t, x: constants["rate"] * (x - x**3),
    Q=fg.Matern.from_range(V, constants["noise"], 0.4, 1.5, lumped=True),
    parameters=constants,
    lumped=True,
)
sensors = fg.point_values(V, np.arange(12 * length) / 12)


def work(seed: int) -> dict[str, Any]:
    generator = np.random.default_rng(seed)
    truth = {name: prior.rvs(random_state=generator) for name, prior in priors.items()}
    for name, value in truth.items():
        constants[name].assign(value)
    _, data = fg.simulate(model, 0.0, 1.0 + np.arange(observations), sensors, 0.03**2, dt=0.02, seed=seed)
    for name, prior in priors.items():
        constants[name].assign(prior.median())
    settings = {"priors": priors, "particles": options.particles, "localisation": "auto", "seed": seed}
    estimate, seconds = jobs.cpu_timed(fg.fit, model, data, 0.0, dt=0.02, **settings)
    return {
        "truth": list(truth.values()),
        "estimate": list(estimate.values()),
        "error": list(estimate.standard_errors.values()),
        "seconds": seconds,
        "evaluations": estimate.evaluations,
        "warned": estimate.diagnosis is not None,
    }


wanted = [(1000 * options.seed + number,) for number in range(truths)]
records = jobs.run(work, wanted, options.output / "fit", [options.quick, options.particles]).values()
truth, estimate, error, seconds, evaluations, warned = (
    np.array([record[key] for record in records])
    for key in ("truth", "estimate", "error", "seconds", "evaluations", "warned")
)


def rms(logarithms: np.ndarray) -> str:
    return f"{100 * np.sqrt(np.mean(logarithms**2)):.1f}"


common.table(
    ["", "rms error, %", "of the prior's median, %", "standard error, %", "90 % intervals that cover"],
    [
        [
            name,
            rms(np.log(estimate[:, j] / truth[:, j])),
            rms(np.log(prior.median() / truth[:, j])),
            rms(error[:, j] / estimate[:, j]),
            f"{np.sum(abs(estimate - truth)[:, j] < 1.645 * error[:, j])} of {truths}",
        ]
        for j, (name, prior) in enumerate(priors.items())
    ],
)
common.say(
    f"A fit took {seconds.mean():.0f} CPU seconds and {evaluations.mean():.0f} runs of the filter on "
    f"average, and at most {seconds.max():.0f} seconds. {warned.sum()} of {truths} warned."
)
