"""One chain of the paper's sampler on Amari, with all four parameters unknown, against spectral NumPy.

./run python demos/benchmarks/sampler_speed.py
"""

import math
import warnings

import spectral
from harness import cases, common, timed

import fem_guided as fg

options = common.arguments(common.parser(__doc__))
count = 1 if options.quick else 20  # of observations
iterations = 3 if options.quick else 30
repeats = 1 if options.quick else 3
warnings.simplefilter("ignore", fg.InferenceWarning)

model = cases.amari()
data = cases.amari_data(model)[:count]


def package(iterations: int) -> float:
    """Seconds for an iteration, set-up included."""
    settings = {
        "dt": 0.02,
        "iterations": iterations,
        "seed": 1,
        "priors": cases.PRIORS,
        **cases.PAPER_SAMPLER,
    }
    _, seconds = timed(fg.smooth, model, data, 0.0, **settings)
    return seconds / iterations


def baseline(iterations: int) -> float:
    _, seconds = timed(spectral.sampler, data.values, cases.UPPER, iterations, seed=1)
    return seconds / iterations


package(12)  # compiles, and imports ArviZ
numpy = own = math.inf
for _ in range(repeats):
    numpy = min(numpy, baseline(iterations))
    own = min(own, package(10 * iterations))
common.table(
    ["", f"ms for an iteration, best of {repeats}", "speed"],
    [["spectral NumPy", 1e3 * numpy, "1"], ["fem_guided", 1e3 * own, f"{numpy / own:.1f} times NumPy"]],
)
