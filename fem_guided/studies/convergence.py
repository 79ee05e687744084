"""Refinement studies: how fast do paths, guides and posteriors settle as `h` or `dt` shrinks?"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from ..data.observations import Observations, fingerprint
from ..equation.spde import SPDE
from ..fem.fields import coefficients
from ..fem.space import Space
from ..guides import Guide
from ..guides.base import Unguided
from ..guides.proposal import Proposal
from ..runs.problem import Problem
from ..runtime import checks
from .coupling import Hierarchy
from .estimates import Samples, importance_samples, jackknife_error, sampling_variances, squared_norms
from .posteriors import Posteriors, estimate_posteriors, guided_samples
from .transfer import Transfer

_EXACT = ("guide", "posterior mean", "log evidence")
_WEIGHTED = ("posterior mean", "log evidence")
_Truths = Sequence[Mapping[str, Any]]  # what `exact` gives for each level
_LEAST_SIGNAL = 3.0  # standard errors, by which an error must exceed zero


@dataclass(repr=False)
class Study:
    """Arrays with an entry for each level.

    errors: by quantity, against the exact value if that was given, and otherwise against the next level.
    variable: "h" if the mesh is refined, and otherwise "dt".
    ess: of the samples' weights, or of the chains' if these were run.
    rate_errors: by quantity, the Monte Carlo standard errors of `rates`, by a jackknife over the samples.
    method: how the posterior mean and the log evidence were estimated: "importance" under the given guide,
        "linearised" under a fitted one, or "bridge" by Markov chains.
    """

    h: np.ndarray
    dt: np.ndarray
    dofs: np.ndarray
    ess: np.ndarray
    errors: dict[str, np.ndarray]
    variable: str
    rate_errors: dict[str, np.ndarray] = field(default_factory=dict)
    method: str = "importance"

    @property
    def rates(self) -> dict[str, np.ndarray]:
        """The observed order between each level and the one before; NaN where there is none."""
        return {name: _rates(errors, getattr(self, self.variable)) for name, errors in self.errors.items()}

    def summary(self) -> str:
        """A table in Markdown, with the rates and their standard errors in brackets."""
        rates = self.rates
        header = ["h", "dt", "dofs", *self.errors]
        rows = [header, ["---"] * len(header)]
        for k, dofs in enumerate(self.dofs):
            cells = [
                _cell(errors[k], rates[name][k], self.rate_errors[name][k] if self.rate_errors else 0.0)
                for name, errors in self.errors.items()
            ]
            rows.append([f"{self.h[k]:.3g}", f"{self.dt[k]:.3g}", str(dofs), *cells])
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def __repr__(self) -> str:
        return self.summary()


def _cell(error: float, rate: float, rate_error: float) -> str:
    if np.isnan(error):
        return ""
    if not np.isfinite(rate):
        return f"{error:.2e}"
    margin = f" ± {rate_error:.2f}" if rate_error >= 0.005 else ""
    return f"{error:.2e} ({rate:.2f}{margin})"


@np.errstate(all="ignore")
def _rates(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The levels run along the last axis."""
    return np.diff(np.log(errors), prepend=np.nan) / np.diff(np.log(sizes), prepend=np.nan)


def convergence_study(
    build: Callable[[Any], tuple[SPDE, Observations, Any]],
    meshes: Any,
    *,
    dt: Any,
    samples: int = 32,
    seed: int | None = None,
    guide: Guide | None = None,
    exact: Callable[[Any], Mapping[str, Any]] | None = None,
    t0: float = 0.0,
) -> Study:
    """Errors and rates of paths, guided paths, the guide, the posterior mean and the log evidence.

    Every level is driven by the finest one's noise. Its error `e` is its distance from the next level, or
    from the exact value. For fields that is the L² norm, in the root mean square over observation times and
    samples. The rate between two levels is `log(e / e′) / log(h / h′)`, with `dt` for `h` on a single mesh.

    The posterior mean and the log evidence come from the weights of the guided paths. If these collapse, as
    they do with many sensors, the study fits a linearised guide. If its weights are not nearly equal either,
    each sample becomes a Markov chain that two neighbouring levels share, at the cost of hundreds of paths.

    Parameters
    ----------
    build : callable
        Takes an entry of `meshes`, and returns `(model, data, x0)`, with the same observed values each time.
    meshes : sequence or mesh
        Nested, from coarse to fine, such as a `MeshHierarchy`; or one mesh for all the levels.
    dt : sequence of float or float
        Steps of which each divides the one before; or one step for all the levels.
    samples : int
        The number of paths, which come in antithetic pairs.
    seed : int, optional
        By default a new one.
    guide : Guide, optional
        By default the paper's, by the discrete recursion. Without `F`, and with Gaussian data, the posterior
        is then free of sampling error.
    exact : callable, optional
        Takes a level's function space, and returns a dict with any of "log evidence", "posterior mean" (an
        expression or a Function for each observation time) and "guide" (a single one: the L² gradient of
        `log g` at `t0` and `x0`).
    t0 : float
        The time of `x0`.

    Returns
    -------
    Study
        With `errors`, `rates` and their standard errors `rate_errors` by quantity, and `h`, `dt`, `dofs` and
        `ess`, all as arrays over the levels. Its `method` is "importance", "linearised" or "bridge", for the
        three ways above. It prints as a table.

    Warns
    -----
    InferenceWarning
        If the weights have collapsed and the chains could not make up for it, so that the errors of the
        posterior mean or the log evidence cannot be trusted.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, F=lambda t, x: -x, Q=fg.Matern(V, 1.0, 2.0))
    >>> data = fg.Observations([1.0], [[0.1, 0.2]], fg.point_values(V, [0.25, 0.75]), covariance=0.01)
    >>> study = fg.convergence_study(lambda _: (model, data, 0.0), V.mesh(), dt=[0.1, 0.05, 0.025], seed=1)
    >>> round(study.rates["path"][1])
    1
    """
    meshes = list(meshes) if hasattr(meshes, "__len__") else [meshes]
    steps = np.atleast_1d(checks.array("dt", dt))
    count = max(len(meshes), len(steps))
    if count < 2 or {len(meshes), len(steps)} - {1, count}:
        raise ValueError(
            "a study needs two or more meshes or steps, as many if both vary, "
            f"not {len(meshes)} and {len(steps)}"
        )
    problems: list[Problem] = []
    built = [build(mesh) for mesh in meshes]
    if len(built) == 1:
        built *= count
    for parts, step in zip(built, np.broadcast_to(steps, count), strict=True):
        if not isinstance(parts, tuple) or len(parts) != 3:
            raise TypeError("build must return (model, data, x0)")
        problems.append(Problem("convergence study", *parts, dt=step, t0=t0, seed=seed, ensemble=None))
        seed = problems[0].settings["seed"]
    if len({tuple(map(fingerprint, problem.data)) for problem in problems}) > 1:
        raise ValueError("every level must have the same observations: simulate them once, outside build")
    pairs = (checks.count("samples", samples) + 1) // 2
    hierarchy = Hierarchy.of(problems)
    unguided = [Proposal(own.stepper, own.start, own.intervals, Unguided()) for own in problems]
    proposals, guided = guided_samples(hierarchy, guide, pairs)
    free = importance_samples(hierarchy, unguided, pairs)
    truths = [{} if exact is None else _checked(exact(own.space.V), len(own.intervals)) for own in problems]
    posteriors = estimate_posteriors(hierarchy, proposals, guided, pairs)

    estimates = _path_errors(hierarchy, free, guided)
    estimates["guide"] = np.tile(_guide_errors(hierarchy, proposals, truths), (len(estimates["path"]), 1))
    estimates |= _posterior_errors(hierarchy, posteriors, truths)
    study = Study(
        h=np.array([problem.space.geometry.cell_size for problem in problems]),
        dt=np.array([_largest_step(problem) for problem in problems]),
        dofs=np.array([problem.space.V.dim() for problem in problems]),
        ess=np.array([posteriors.level(k).ess for k in range(count)]),
        errors={name: errors[0] for name, errors in estimates.items()},
        variable="h" if len(meshes) > 1 else "dt",
        method=posteriors.method,
    )
    sizes = getattr(study, study.variable)
    with np.errstate(invalid="ignore"):
        study.rate_errors = {name: jackknife_error(_rates(own, sizes)) for name, own in estimates.items()}
    if troubles := _troubles(posteriors, estimates, truths):
        problems[0].ranks.warn(
            "the weights have collapsed, and the study could not wholly make up for it: "
            f"{'; '.join(troubles)}. Do not trust the rates of the posterior mean or the log evidence that "
            "rest on these. Those of the paths and the guide take no weights. Use more samples, fewer "
            "observation times, or a finer coarsest level"
        )
    return study


def _by_level(between_levels: Sequence[np.ndarray]) -> np.ndarray:
    """An array (estimate, level). The finest level has none to be compared with."""
    return np.column_stack([*between_levels, np.full(len(between_levels[0]), np.nan)])


def _path_errors(
    hierarchy: Hierarchy, free: Sequence[Samples], guided: Sequence[Samples]
) -> dict[str, np.ndarray]:
    return {
        name: _by_level(list(map(_path_distance, hierarchy.transfers, samples, samples[1:])))
        for name, samples in {"path": free, "guided path": guided}.items()
    }


def _guide_errors(hierarchy: Hierarchy, proposals: Sequence[Proposal], truths: _Truths) -> np.ndarray:
    gradients = list(map(_gradient, hierarchy.problems, proposals))
    errors = _by_level(list(map(_distance, hierarchy.transfers, gradients, gradients[1:])))
    for k, (problem, truth) in enumerate(zip(hierarchy.problems, truths, strict=True)):
        if "guide" in truth:
            errors[:, k] = _error(problem.space, gradients[k], [truth["guide"]])
    return errors


def _posterior_errors(hierarchy: Hierarchy, posteriors: Posteriors, truths: _Truths) -> dict[str, np.ndarray]:
    """Arrays (estimate, level). After a collapse, the means' distances are cleared of sampling variance."""
    pairs = posteriors.neighbours
    spaces = [transfer.fine for transfer in hierarchy.transfers]
    gaps = [_gaps(own, a.mean(), b.mean()) for own, (a, b) in zip(hierarchy.transfers, pairs, strict=True)]
    squares = _by_level(list(map(squared_norms, spaces, gaps)))
    variances = _by_level(list(map(sampling_variances, spaces, gaps)))
    of_evidence = _by_level(
        [abs(coarse.log_mean_weight() - fine.log_mean_weight()) for coarse, fine in pairs]
    )
    for k, (problem, truth) in enumerate(zip(hierarchy.problems, truths, strict=True)):
        if "posterior mean" in truth:
            mean = posteriors.level(k).mean()
            squares[:, k] = _error(problem.space, mean, truth["posterior mean"]) ** 2
            variances[:, k] = sampling_variances(problem.space, mean)
        if "log evidence" in truth:
            of_evidence[:, k] = abs(posteriors.importance[k].log_mean_weight() - truth["log evidence"])
    if posteriors.method != "importance":
        squares = np.where(squares >= variances, squares - variances, np.nan)
    return {"posterior mean": np.sqrt(squares), "log evidence": of_evidence}


def _troubles(posteriors: Posteriors, estimates: Mapping[str, np.ndarray], truths: _Truths) -> list[str]:
    """What cannot be trusted after the weights have collapsed."""
    if posteriors.method == "importance":
        return []
    troubles = list(posteriors.troubles)
    for name in _WEIGHTED:
        is_resolved = estimates[name][0] >= _LEAST_SIGNAL * jackknife_error(estimates[name])
        levels = len(truths) if name in truths[-1] else len(truths) - 1
        lost = [str(k) for k in range(levels) if not is_resolved[k]]
        if lost:
            troubles.append(f"the {name}'s error is lost in the sampling error at level {' and '.join(lost)}")
    if posteriors.method == "bridge" and "log evidence" in truths[0]:
        troubles.append("the chains give differences of log evidences, and none to compare with exact")
    return troubles


def _largest_step(problem: Problem) -> float:
    return max(np.diff(interval.times).max(initial=0) for interval in problem.intervals)


def _gradient(problem: Problem, proposal: Proposal) -> np.ndarray:
    """The L² gradient of `log g` at the start, as an array (1, row, 1)."""
    g = proposal.first
    x0 = problem.start.base_states(problem.stream.child("anchor"), np.zeros(1, dtype=int))[0]
    return (problem.stepper.operators.riesz @ (g.Z @ (g.z - problem.space.inner(g.Z, x0))))[None, :, None]


def _gaps(transfer: Transfer, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Between two levels' arrays (time, row, column), in the fine space."""
    return np.array([transfer.prolongation @ block for block in coarse]) - fine


def _distance(transfer: Transfer, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """For each column, in the root mean square over the times."""
    return np.sqrt(squared_norms(transfer.fine, _gaps(transfer, coarse, fine)))


def _path_distance(transfer: Transfer, coarse: Samples, fine: Samples) -> np.ndarray:
    """In the root mean square over the samples of each estimate."""
    included = fine.included
    return np.sqrt(_distance(transfer, coarse.states, fine.states) ** 2 @ included / included.sum(axis=0))


def _checked(exact: Mapping[str, Any], times: int) -> Mapping[str, Any]:
    for name, value in exact.items():
        if checks.choice("each key from exact", name, _EXACT) == "log evidence":
            exact = {**exact, name: checks.number(name, value)}
        elif name == "posterior mean" and len(value) != times:
            raise ValueError(f"the exact {name} needs a field for each of the {times} observation times")
    return exact


def _error(space: Space, fields: np.ndarray, exact: Sequence[Any]) -> np.ndarray:
    """The distance of each column of an array (time, row, column) from the exact fields."""
    return np.sqrt(np.mean([_squared_distances(space, *pair) for pair in zip(fields, exact, strict=True)], 0))


def _squared_distances(space: Space, block: np.ndarray, exact: Any) -> np.ndarray:
    """Of each column from an expression. Only the first is integrated, and the others follow from it."""
    error = space.function(block[:, 0]) - exact
    shifts = block - block[:, :1]
    squares = np.full(block.shape[1], fd.norm(error) ** 2)
    if block.shape[1] > 1:
        load = coefficients(fd.assemble(fd.inner(error, space.v) * fd.dx))
        squares += space.comm.allreduce((shifts * (2 * load[:, None] + space.mass() @ shifts)).sum(axis=0))
    return np.maximum(squares, 0)
