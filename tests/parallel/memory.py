"""Memory must not grow with the observations or the iterations."""

import sys
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
import problems
from scipy import stats

import fem_guided as fg

warnings.simplefilter("ignore", fg.InferenceWarning)
method, ensemble = sys.argv[1], fd.Ensemble(fd.COMM_WORLD, int(sys.argv[2]))
model, data, _ = problems.stored(ensemble.comm)
sizes, calls = [], 0


def note(every):
    global calls
    if (calls := calls + 1) % every == 0:
        sizes.append(int(Path("/proc/self/statm").read_text().split()[1]) * 4096)


def walk(generator, values):
    note(2000)
    return {"rate/s": values["rate/s"] + generator.normal()}


if method == "filter":
    online = fg.ParticleFilter(
        model,
        0.1,
        dt=0.1,
        particles=8,
        seed=1,
        ensemble=ensemble,
        lag=1,
        guide=fg.guides.OrnsteinUhlenbeck(),
        tempering=fg.Tempering(1),
    )
    for i in range(1, 1001):
        online.update(0.08 * i + 0.01 * np.sin(i), data.values[i % 40], data.L, 1.0)  # no two steps are alike
        note(100)
else:
    priors = {"rate/s": stats.uniform(0, 3)}
    fg.smooth(
        model,
        data[:1],
        0.1,
        dt=0.2,
        iterations=20_000,
        burn_in=0,
        priors=priors,
        proposal=walk,
        seed=1,
        ensemble=ensemble,
    )
assert len(sizes) == 10 and sizes[-1] - sizes[4] < 2e6, sizes  # the allocator settles in the first half
