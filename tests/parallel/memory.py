"""Memory must not grow with the observations or the iterations."""

import ctypes
import gc
import sys
import warnings

import preload  # noqa: F401

# isort: split
import firedrake as fd
import numpy as np
import problems
from scipy import stats

import fem_guided as fg

warnings.simplefilter("ignore", fg.InferenceWarning)
method, ensemble = sys.argv[1], fd.Ensemble(fd.COMM_WORLD, int(sys.argv[2]))
model, data, _ = problems.stored(ensemble.comm)
sizes, calls = [], 0
gc.freeze()
mallinfo = ctypes.CDLL(None).mallinfo2
mallinfo.restype = type("Info", (ctypes.Structure,), {"_fields_": [("counts", ctypes.c_size_t * 10)]})


def note(every):
    """The bytes in use. The resident size would also hold garbage, of which megabytes come and go."""
    global calls
    if (calls := calls + 1) % every == 0:
        gc.collect()
        counts = mallinfo().counts
        sizes.append(counts[4] + counts[7] + 64 * sys.getallocatedblocks())


def walk(generator, values):
    note(100)
    return {"rate/s": values["rate/s"] + generator.normal()}


if method == "filter":
    allowed = 1e6  # over 260 observations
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
    for i in range(1, 401):
        online.update(0.08 * i + 0.01 * np.sin(i), data.values[i % 40], data.L, 1.0)  # no two steps are alike
        note(20)
else:
    allowed = 2.5e5  # over 1,300 iterations
    priors = {"rate/s": stats.uniform(0, 3)}
    fg.smooth(
        model,
        data[:1],
        0.1,
        dt=0.2,
        iterations=2000,
        burn_in=0,
        priors=priors,
        proposal=walk,
        seed=1,
        ensemble=ensemble,
    )
assert len(sizes) == 20 and min(sizes[15:]) - min(sizes[2:7]) < allowed, sizes
