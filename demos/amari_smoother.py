"""The paper's parameter study: η, ζ, A and δ unknown, and two chains from the opposite ends of their priors.

./run mpiexec -n 2 python demos/amari_smoother.py [--paper] [--observations FILE] [--unknown delta]
"""

import time
from pathlib import Path

import cases
import common
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import fem_guided as fg

parser = common.parser(__doc__)
parser.add_argument(
    "--observations", type=Path, help="a table of times and 15 values, instead of simulated data"
)
parser.add_argument(
    "--paper", action="store_true", help="the paper's guide and settings, and 15,000 iterations"
)
parser.add_argument("--iterations", type=int, help="a third of them are burn-in (800)")
parser.add_argument("--unknown", nargs="+", choices=list(cases.PRIORS), default=list(cases.PRIORS))
parser.add_argument("--checkpoint", type=Path, help="a folder to keep the chains in, and to resume from")
options = common.arguments(parser)
iterations = options.iterations or (30 if options.quick else 15_000 if options.paper else 800)

ensemble = fd.Ensemble(fd.COMM_WORLD, options.mesh_ranks)
model = cases.amari(comm=ensemble.comm)
data, frames, truth = cases.amari_experiment(
    model, options.observations, 2 if options.quick else None, options.seed
)

began = time.perf_counter()
chain = fg.smooth(
    model, data, 0.0, dt=0.02, iterations=iterations, seed=options.seed, ensemble=ensemble,
    priors={name: cases.PRIORS[name] for name in options.unknown},
    start=[{name: end * cases.UPPER[name] for name in options.unknown} for end in (0, 1)],
    extra_times=frames, thin=max(iterations // 20, 1), progress=True, checkpoint=options.checkpoint,
    **(cases.PAPER_SAMPLER if options.paper else {}),
)  # fmt: skip
common.say(
    f"{chain.summary()}\nsampled in {time.perf_counter() - began:.0f} s on {fd.COMM_WORLD.size} ranks\n"
)
common.table(
    ["", "from the lower ends", "acceptance", "from the upper ends", "acceptance"],
    [
        [name, *(cell for c in (0, 1) for cell in (common.spread(draws[c], 3), chain.acceptance[name][c]))]
        for name, draws in chain.parameters.items()
    ],
)

known = {name: float(value) for name, value in model.parameters.items()} if truth else None
common.save(fg.plot.traces(chain, known), options.output / "amari_smoother_traces.png")
common.save(cases.amari_heatmaps(frames, chain.extra.mean, truth), options.output / "amari_smoother.png")

L = fg.models.amari_sensors(model.V)
own = [[L(state) for state in path.extra] for path in chain.paths]
samples = np.array(sum(ensemble.ensemble_comm.allgather(own), []))
signal = None if truth is None else np.array([L(state) for state in truth])
figure, axes = plt.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
for ax, sensor in zip(axes, (0, 7), strict=True):
    ax.plot(frames, samples[..., sensor].T, color="C0", alpha=0.3, linewidth=0.7)
    if signal is not None:
        ax.plot(frames, signal[:, sensor], color="C1", label="truth")
    ax.plot(data.times, data.values[:, sensor], "o", color="C3", markersize=4, label="observed")
    ax.set_ylabel(f"sensor {sensor + 1}")
axes[0].legend()
axes[1].set_xlabel("t")
common.save(figure, options.output / "amari_smoother_sensors.png")
