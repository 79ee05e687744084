"""Refinement studies: how fast do paths, guides and posteriors settle as `h` or `dt` shrinks?"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from ..data.observations import Observations, fingerprint
from ..equation.spde import SPDE
from ..fem.space import Space, coefficients
from ..guides import Guide, OrnsteinUhlenbeck
from ..runs.problem import Problem
from ..runtime import checks
from .coupling import Level, coupled
from .transfer import Transfer

_EXACT = ("guide", "posterior mean", "log evidence")
_FEWEST_SAMPLES = 8.0  # an ESS
_SHARE = 0.25  # of the samples: the most that is asked of a few


@dataclass(repr=False)
class Study:
    """Arrays with an entry for each level.

    errors: by quantity, against the exact value if that was given, and otherwise against the next level.
    variable: "h" if the mesh is refined, and otherwise "dt".
    ess: of the samples' weights. Where it is small, the posterior mean and the log evidence are noisy.
    rate_errors: by quantity, the Monte Carlo standard errors of `rates`, by a jackknife over the samples.
    """

    h: np.ndarray
    dt: np.ndarray
    dofs: np.ndarray
    ess: np.ndarray
    errors: dict[str, np.ndarray]
    variable: str
    rate_errors: dict[str, np.ndarray] = field(default_factory=dict)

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


@np.errstate(all="ignore")
def _rate_errors(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """From errors (estimate, level), of which each estimate leaves out one group of the samples."""
    if not len(errors):
        return np.full(len(sizes), np.nan)
    return np.sqrt((len(errors) - 1) * _rates(errors, sizes).var(axis=0))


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
        `ess`, all as arrays over the levels. It prints as a table.

    Warns
    -----
    InferenceWarning
        If the samples' weights have collapsed, so that the posterior mean and the log evidence are noise.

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
    levels, transfers = coupled(problems, guide or OrnsteinUhlenbeck(solver="discrete"), pairs)
    rows = [_differences(*pair) for pair in zip(levels, levels[1:], transfers, strict=False)]
    rows.append({name: np.full(len(errors), np.nan) for name, errors in rows[0].items()})
    if exact is not None:
        for row, level, problem in zip(rows, levels, problems, strict=True):
            row |= _errors(level, problem.space, exact(problem.space.V))
    estimates = {name: np.array([row[name] for row in rows]).T for name in rows[0]}
    study = Study(
        h=np.array([problem.space.geometry.cell_size for problem in problems]),
        dt=np.array([_largest_step(problem) for problem in problems]),
        dofs=np.array([problem.space.V.dim() for problem in problems]),
        ess=np.array([level.ess for level in levels]),
        errors={name: errors[0] for name, errors in estimates.items()},
        variable="h" if len(meshes) > 1 else "dt",
    )
    sizes = getattr(study, study.variable)
    study.rate_errors = {name: _rate_errors(errors[1:], sizes) for name, errors in estimates.items()}
    if study.ess.min() < min(_FEWEST_SAMPLES, _SHARE * 2 * pairs):
        problems[0].ranks.warn(
            f"the weights have collapsed: the {2 * pairs} samples have an ESS of {study.ess.min():.2g}, so "
            "the errors and rates of the posterior mean and the log evidence are partly noise. Those of the "
            "paths and the guide take no weights. Use more samples, fewer observations, or "
            "guide=fg.guides.Linearised()"
        )
    return study


def _largest_step(problem: Problem) -> float:
    return max(np.diff(interval.times).max(initial=0) for interval in problem.intervals)


def _differences(coarse: Level, fine: Level, transfer: Transfer) -> dict[str, np.ndarray]:
    """The distances between two successive levels, by quantity, for each of the levels' estimates."""
    space = transfer.fine
    found = {}
    for name, fields in fine.fields.items():
        gaps = [transfer.prolongation @ a - b for a, b in zip(coarse.fields[name], fields, strict=True)]
        squares = [space.comm.allreduce((gap * (space.mass() @ gap)).sum(axis=0)) for gap in gaps]
        means = np.mean(squares, axis=0)
        if name in ("path", "guided path"):
            means = means @ fine.included / fine.included.sum(axis=0)
        found[name] = np.broadcast_to(np.sqrt(means), fine.log_evidence.shape)
    found["log evidence"] = abs(coarse.log_evidence - fine.log_evidence)
    return found


def _errors(level: Level, space: Space, exact: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A level's distances from the exact values that are given, for each of its estimates."""
    found = {}
    for name, value in exact.items():
        if checks.choice("each key from exact", name, _EXACT) == "log evidence":
            found[name] = abs(level.log_evidence - checks.number(name, value))
            continue
        fields = level.fields[name]
        values = [value] if name == "guide" else value
        if len(values) != len(fields):
            raise ValueError(
                f"the exact {name} needs a field for each of the {len(fields)} observation times"
            )
        squares = [_squared_distances(space, *pair) for pair in zip(fields, values, strict=True)]
        found[name] = np.broadcast_to(np.sqrt(np.mean(squares, axis=0)), level.log_evidence.shape)
    return found


def _squared_distances(space: Space, block: np.ndarray, exact: Any) -> np.ndarray:
    """Of each column from an expression. Only the first is integrated, and the others follow from it."""
    error = space.function(block[:, 0]) - exact
    shifts = block - block[:, :1]
    squares = np.full(block.shape[1], fd.norm(error) ** 2)
    if block.shape[1] > 1:
        load = coefficients(fd.assemble(fd.inner(error, space.v) * fd.dx))
        squares += space.comm.allreduce((shifts * (2 * load[:, None] + space.mass() @ shifts)).sum(axis=0))
    return np.maximum(squares, 0)
