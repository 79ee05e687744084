"""The guiding function `g(x) = exp(s − ½ |Zᵀx − z|²)`, in low-rank form."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..data.datum import Datum
from ..fem.space import Space
from ..runtime.team import ALONE, Team
from ..stepping.conditioning import Conditioning
from ..stepping.operators import Operators
from ..stepping.step import Step
from ..stepping.transition import Projection, Transition

SPARE_RANK = 100  # by default the factors keep so many more columns than an observation has sensors
OVERFLOW = "the guide's factors overflowed: A is too unstable, or Σ too small"
_CHEAP_RANK = 16  # so few columns are kept whatever the tolerance
_MOST_UNALIGNED = 1e5  # the largest variance of `Zᵀ X₀` whose rounding errors do no harm in other columns


@dataclass(frozen=True, eq=False)
class Factors:
    """A guiding function at one time, `g(x) = exp(s − ½ |Zᵀx − z|²)`.

    The paper's `(U, V, c)` are `Z Zᵀ`, `Z z` and `s − ½ |z|²`.

    Parameters
    ----------
    Y : ndarray
        This rank's rows of dual vectors. Factors that share one `Y` share the work and the memory that go
        into it, so it must never be changed.
    z : ndarray
        An entry for each column of `Z`. It is the same on all ranks, as are the rest.
    s : float
    mix : ndarray, optional
        `Z = Y @ mix`; by default `Z = Y`.
    dz : ndarray, optional
        The derivative of `z` by each parameter that the guide follows, a column each.

    Examples
    --------
    >>> g = fg.guides.Factors(np.ones((9, 1)), np.zeros(2), mix=np.array([[1.0, 2.0]]))
    >>> g.Z.shape
    (9, 2)
    """

    Y: np.ndarray
    z: np.ndarray
    s: float = 0.0
    mix: np.ndarray | None = None
    dz: np.ndarray | None = None
    _conditioned: dict[Hashable, "Conditioned"] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def flat(cls, rows: int) -> "Factors":
        """`g = 1`."""
        return cls(np.zeros((rows, 0)), np.zeros(0))

    @property
    def Z(self) -> np.ndarray:
        return self.Y if self.mix is None else self.Y @ self.mix

    def copy(self) -> "Factors":
        """The same function, without the conditioned steps that these factors keep alive."""
        return replace(self, Y=np.array(self.Z), mix=None)

    def log_value(self, states: np.ndarray, space: Space) -> np.ndarray:
        return self.s - ((space.inner(self.Z, states) - self.z[:, None]) ** 2).sum(axis=0) / 2


class Conditioned(NamedTuple):
    step: Conditioning
    averaged: Factors  # the mean of g over the step's noise, as a function of the step's `u`


def inverse_root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """For `I + matrix = S Sᵀ`: `S`, `S⁻¹` and `log det S`."""
    shifted = np.array(matrix, order="F")
    shifted.flat[:: len(matrix) + 1] += 1
    root, failed = lapack.dpotrf(shifted, lower=1, clean=1, overwrite_a=1)
    log_determinant = np.nan if failed else float(np.log(root.diagonal()).sum())
    if not np.isfinite(log_determinant):
        raise np.linalg.LinAlgError(OVERFLOW)
    return root, lapack.dtrtri(root, lower=1)[0], log_determinant


def condition(g: Factors, step: Step) -> Conditioned:
    """The guided step: a step's Gaussian, conditioned on `g` at its end.

    With `I + Zᵀ C Z = S Sᵀ`, the free step `m + η` becomes `m + η + C Z k`, where
    `k = S⁻ᵀ (S⁻¹ (z − Zᵀ m) − (S + I)⁻¹ Zᵀ η)`. This is a square-root form of the Kalman update.
    """
    key = (step.transition, step.time) if step.transition.varies else step.transition
    if key not in g._conditioned:
        g._conditioned[key] = _condition(g, step)
    return g._conditioned[key]


def _condition(g: Factors, step: Step) -> Conditioned:
    lifted = np.zeros(g.Y.shape[1]) if step.lift is None else step.transition.space.inner(g.Y, step.lift)
    return condition_projected(g, step.stand_in.project(g.Y, step.amplitude), lifted)


def condition_projected(g: Factors, projection: Projection, lifted: np.ndarray) -> Conditioned:
    """`condition`, from all that it needs of `g.Y`: its projection, and its product with the step's lift."""
    gram = projection.gram
    root, inverse, log_determinant = inverse_root(gram if g.mix is None else g.mix.T @ gram @ g.mix)
    root.flat[:: len(root) + 1] += 1
    damping = lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
    mix = inverse.T
    if g.mix is not None:
        mix = g.mix @ mix
        damping = damping @ g.mix.T
        lifted = lifted @ g.mix
    gains = np.empty((3, *gram.shape))
    negated = -mix.T
    np.matmul(mix, negated, out=gains[0])
    np.matmul(damping.T, negated, out=gains[1])
    np.multiply(gram, 0.5, out=gains[2])
    z = inverse @ (g.z - lifted)
    dz = None if g.dz is None else inverse @ g.dz
    target = (z[None] if dz is None else np.vstack([z, dz.T])) @ mix.T
    return Conditioned(
        Conditioning(projection.basis, projection.pushed, gains, target, -log_determinant),
        Factors(projection.basis, z, g.s - log_determinant, mix, dz),
    )


def aligned(g: Factors, prior: Transition) -> Factors:
    """The same function, fit to condition a vague `X₀` on.

    Its columns are uncorrelated under the prior, so that each entry of a gain has an error of its own size.
    """
    g = g.copy()
    gram = prior.project(g.Y).gram
    if not _MOST_UNALIGNED < gram.diagonal().max(initial=0) < np.inf:
        return g
    return _rotated(g, _principal_axes(gram)[1])


def absorb(
    g: Factors,
    datum: Datum,
    operators: Operators,
    rank: int | None,
    tolerance: float,
    prior: Transition | None = None,
    team: Team = ALONE,
) -> Factors:
    """The jump at an observation: `g` times its Gaussian likelihood, compressed. `prior` is the step to a
    Gaussian `X₀`."""
    count = len(datum.values)
    if not count:
        return g
    Z = (datum.whitener @ datum.footprint).T.toarray(order="C")
    z = datum.whitener @ datum.target
    s = g.s + datum.log_normaliser
    if operators.boundary is not None:
        z = z - operators.space.inner(Z, operators.boundary.values(datum.time))
        Z = Z * operators.boundary.free[:, None]
    rank = rank or SPARE_RANK + count
    if not len(g.z) and count <= rank:
        return Factors(Z, z, s)
    # Before the new sensors join: the L² norm of a point value grows as the mesh is refined.
    if len(g.z) > _CHEAP_RANK:
        g = compress(g, operators, rank, tolerance, prior, team)
    dz = None if g.dz is None else np.pad(g.dz, ((0, count), (0, 0)))
    joined = Factors(np.hstack([g.Z, Z]), np.concatenate([g.z, z]), g.s + datum.log_normaliser, dz=dz)
    g = compress(joined, operators, rank, 0.0, prior, team)
    if operators.rate is not None and len(g.z) <= count:
        return _in_terms_of(Z, g, operators.space)
    return g


def _in_terms_of(Y: np.ndarray, g: Factors, space: Space) -> Factors:
    """With this `Y`, if its columns span those of `g`. Sensors are sparse, which makes the steps cheaper."""
    gram = space.inner(Y, Y)
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))[:, None]
    mix = np.linalg.lstsq(gram / norms / norms.T, space.inner(Y, g.Y) / norms)[0] / norms
    spans = np.all(space.squares_by_species(Y @ mix - g.Y) <= 1e-24 * space.squares_by_species(g.Y))
    return replace(g, Y=Y, mix=mix) if spans else g


def compress(
    g: Factors,
    operators: Operators,
    rank: int,
    tolerance: float,
    prior: Transition | None,
    team: Team = ALONE,
) -> Factors:
    """Keep at most `rank` singular values of `Z`, and beyond the first few none below `tolerance` times the
    largest, unless the prior is wide enough to make up for it."""
    Z = g.Z
    gram = _gram(Z, operators, team)
    squares, axes = _principal_axes(gram)
    significant = int(np.count_nonzero(squares > 1e-14 * squares[0]))
    large = int(np.count_nonzero(squares > tolerance**2 * squares[0]))
    count = min(rank, significant, max(large, _CHEAP_RANK))
    kept = axes[:, :count]
    if prior is not None and count < len(squares):
        rest = axes[:, count:]
        variances, directions = _principal_axes(prior.project(Z @ rest).gram)
        kept = np.hstack([kept, rest @ directions[:, variances > 1]])
        if kept.shape[1] > rank:
            kept = _principal_axes(gram + prior.project(Z).gram)[1][:, :rank]
    return _rotated(replace(g, Y=Z, mix=None), kept)


def _gram(Z: np.ndarray, operators: Operators, team: Team) -> np.ndarray:
    """The columns' products in L², with each species' share scaled to a trace of 1 to cancel its unit."""
    space = operators.space
    functions = operators.riesz @ Z[:, team.share(Z.shape[1])]
    shares = [team.joined(space.inner(functions[rows], Z[rows])) for rows in space.species]
    return np.sum([share / (share.trace() or 1) for share in shares], axis=0)


def _principal_axes(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors, from the largest."""
    squares, vectors = np.linalg.eigh(gram)
    # Fixed signs, so that rounding does not decide which noise drives which path.
    vectors = vectors * np.where(np.cos(np.arange(len(vectors))) @ vectors < 0, -1, 1)
    return squares[::-1], vectors[:, ::-1]


def _rotated(g: Factors, axes: np.ndarray) -> Factors:
    """With the columns `Z axes`, for orthonormal axes."""
    z = axes.T @ g.z
    dz = None if g.dz is None else axes.T @ g.dz
    return Factors(g.Z @ axes, z, g.s - ((g.z - axes @ z) ** 2).sum() / 2, dz=dz)
