"""One chain of the paper's sampler on Amari, with all four parameters unknown, against spectral NumPy.

./run python demos/benchmarks/sampler_speed.py
"""

import warnings

import spectral
from harness import cases, common, timed

import fem_guided as fg

options = common.arguments(common.parser(__doc__, mesh_ranks=False))
count, iterations, repeats = (1, 3, 1) if options.quick else (20, 30, 3)
warnings.simplefilter("ignore", fg.InferenceWarning)

model = cases.amari()
data = cases.amari_data(model, cases.DATA / "waves_observations.csv")[:count]


def package(iterations: int) -> float:
    """Seconds for an iteration, set-up included."""
    settings = {
        "dt": 0.02,
        "iterations": iterations,
        "seed": 1,
        "priors": cases.PRIORS,
        **cases.PAPER_SAMPLER,
    }
    return timed(fg.smooth, model, data, 0.0, **settings)[1] / iterations


package(12)  # compiles, and imports ArviZ
runs = [
    (
        timed(spectral.sampler, data.values, cases.UPPER, iterations, 1)[1] / iterations,
        package(10 * iterations),
    )
    for _ in range(repeats)
]
numpy, own = map(min, zip(*runs, strict=True))
common.table(
    ["", f"ms for an iteration, best of {repeats}", "speed"],
    [["spectral NumPy", 1e3 * numpy, "1"], ["fem_guided", 1e3 * own, f"{numpy / own:.1f} times NumPy"]],
)
