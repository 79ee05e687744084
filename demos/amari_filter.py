"""The paper's filtering study: a neural field, seen through 15 noisy averages at 20 times.

./run mpiexec -n 2 python demos/amari_filter.py [--delta 0] [--paper] [--observations FILE]
"""

import time
from pathlib import Path

import cases
import common
import firedrake as fd
import numpy as np

import fem_guided as fg

parser = common.parser(__doc__)
parser.add_argument(
    "--delta", type=float, default=0.5, help="0.5 for travelling waves (default), 0 for standing ones"
)
parser.add_argument(
    "--observations", type=Path, help="a table of times and 15 values, instead of simulated data"
)
parser.add_argument(
    "--paper", action="store_true", help="the paper's guide, with 30 moves of size 0.1 in each stage"
)
parser.add_argument("--particles", type=int, default=100)
options = common.arguments(parser)

ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
model = cases.amari(delta=options.delta, comm=ensemble.comm)
data, frames, truth = cases.amari_experiment(
    model, options.observations, 2 if options.quick else None, options.seed
)

began = time.perf_counter()
result = fg.particle_filter(
    model, data, 0.0, dt=0.02, particles=options.particles, seed=options.seed, ensemble=ensemble,
    extra_times=frames, progress=True, **(cases.PAPER_FILTER if options.paper else {}),
)  # fmt: skip
common.say(
    f"{result.summary()}\nfiltered in {time.perf_counter() - began:.1f} s on {fd.COMM_WORLD.size} ranks"
)

if truth:
    late = np.flatnonzero(np.isin(frames, data.times[len(data) // 2 :]))
    error = np.mean([cases.nodal_error(result.extra.mean[i], truth[i]) for i in late])
    common.say(f"relative error at the nodes over the second half of the observations: {error:.3f}")
common.save(cases.amari_heatmaps(frames, result.extra.mean, truth), options.output / "amari_filter.png")
common.save(fg.plot.diagnostics(result), options.output / "amari_filter_diagnostics.png")
