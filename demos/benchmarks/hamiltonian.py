"""Hamiltonian moves on the paper's Table 1, against pCN, and under refinement.

./run mpiexec -n 2 python demos/benchmarks/hamiltonian.py

"table" runs four chains from opposite ends of the priors, with each kind of move. "cost" times a gradient
against a forward pass. "refinement" estimates two parameters on finer and finer meshes, with noise that all
of them resolve. An ESS is ArviZ's bulk one, over all the chains, and CPU time includes the burn-in.
"""

import time
import warnings
from typing import Any

import firedrake as fd
import numpy as np
from harness import cases, common, jobs

import fem_guided as fg
from fem_guided.gradients.weight import PathInputs, PathNoise, PathWeight
from fem_guided.guides.proposal import GUIDE_MEMORY
from fem_guided.learning.priors import Priors
from fem_guided.runs.problem import Problem
from fem_guided.smoothers.hamiltonian.density import ChainPosition, Density
from fem_guided.smoothers.target import TargetDensity

parser = common.parser(__doc__)
parser.add_argument("--parts", nargs="+", default=["table", "cost", "refinement"])
parser.add_argument("--case", choices=list(cases.DELTAS), default="waves")
parser.add_argument("--iterations", type=int, nargs=2, default=[480, 450], metavar=("HAMILTONIAN", "PCN"))
options = common.arguments(parser)
warnings.simplefilter("ignore", fg.InferenceWarning)  # the tables hold R-hat and the divergences
ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
model = cases.amari(options.case, comm=ensemble.comm, cells=32 if options.quick else 256)
data = cases.amari_data(model, options.case)[: 1 if options.quick else None]
DT = 0.2 if options.quick else 0.02


def table(moves: str, iterations: int) -> float:
    """It returns the least ESS for a CPU second."""
    ends = [dict.fromkeys(cases.UPPER, 0.0), cases.UPPER]
    began = time.perf_counter()
    settings: dict[str, Any] = {
        "burn_in": min(iterations // 2, 100),
        "priors": cases.PRIORS,
        "start": 2 * ends,
        "seed": options.seed,
        "ensemble": ensemble,
    }
    chain, seconds = jobs.cpu_timed(
        fg.smooth,
        model,
        data,
        0.0,
        dt=DT,
        moves=moves,
        iterations=iterations,
        progress=not options.quick,
        **settings,
    )
    wall = time.perf_counter() - began
    seconds = fd.COMM_WORLD.allreduce(seconds)
    common.say(f"{moves}: {wall:.0f} s, {seconds:.0f} CPU seconds\n{chain.summary()}")
    common.say(f"R-hat of the path: {chain.path_rhat:.3f}\n")
    return min(chain.ess()[name] for name in cases.PRIORS) / seconds


def cost() -> None:
    problem = Problem("cost", model, data, 0.0, dt=DT, t0=0.0, seed=options.seed, ensemble=None)
    target = TargetDensity(problem, Priors(cases.PRIORS, model.parameters), GUIDE_MEMORY)
    values = np.array([float(model.parameters[name]) for name in cases.PRIORS])
    proposal = target.with_fitted_guide(values, fg.guides.Linearised(), problem.stream).proposal
    weight = PathWeight(proposal)
    density = Density(target)
    source = problem.stepper.source.draw(problem.stream, np.array([0]), proposal.steps)
    position = ChainPosition(
        PathNoise(source[0].astype(float), np.zeros((1, 0))), density.coordinates.free(values)
    )
    passes = {
        "a forward pass of pCN": lambda: proposal.run(problem.start.mean[:, None], None, source),
        "a forward pass": lambda: weight.weigh(
            [PathInputs(position.noise, density.model(position.free))], False
        ),
        "with the gradient": lambda: density.at(weight, [position]),
    }
    seconds = {name: min(jobs.cpu_timed(run)[1] for _ in range(10)) for name, run in passes.items()}
    rows = [[name, 1e3 * own, own / seconds["a forward pass"]] for name, own in seconds.items()]
    common.table(["one chain, four parameters", "ms", "forward passes"], rows)


def refined(cells: int) -> dict[str, Any]:
    own = fg.models.amari(cells, correlation_length=2.0, comm=fd.COMM_SELF)
    coarse = fg.models.amari(64, correlation_length=2.0, comm=fd.COMM_SELF)
    times = np.arange(1.0, 2 if options.quick else 7)
    _, seen = fg.simulate(
        coarse, 0.0, times, fg.models.amari_sensors(coarse.V), 0.01, dt=0.1, seed=options.seed
    )
    seen = fg.Observations(times, seen.values, fg.models.amari_sensors(own.V), 0.01)
    priors = {name: cases.PRIORS[name] for name in ("amplitude", "delta")}
    chain = fg.smooth(
        own, seen, 0.0, dt=0.1, iterations=15 if options.quick else 450, priors=priors, seed=options.seed
    )
    after = {name: values[:, chain.settings["burn_in"] :] for name, values in chain.statistics.items()}
    least = min(chain.ess()[name] for name in priors)
    return {
        "row": [
            cells,
            after["step_size"].mean(),
            after["acceptance_rate"].mean(),
            1e3 * least / after["n_steps"].sum(),
        ]
    }


if "table" in options.parts:
    counts = [12, 12] if options.quick else options.iterations
    rates = {
        moves: table(moves, count)
        for moves, count in zip(("hamiltonian", "pcn"), counts, strict=True)
        if count
    }
    common.table(["moves", "least ESS for a CPU second"], list(rates.items()))
if "cost" in options.parts:
    cost()
if "refinement" in options.parts:
    sizes = [(64,)] if options.quick else [(2048,), (128,), (512,)]
    runs = jobs.run(refined, sizes, options.output / "hamiltonian_runs", options.seed)
    header = ["dofs", "step size", "acceptance", "least ESS for 1,000 gradients"]
    common.table(header, [[f"{runs[size]['row'][0]:.0f}", *runs[size]["row"][1:]] for size in sorted(sizes)])
