"""The guiding function `g(x) = exp(s − ½ |Zᵀx − z|²)`, in low-rank form."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..algebra.space import Space
from ..data.datum import Datum
from ..runtime.parallel import total
from ..stepping.schemes import Scheme, Schemes
from ..stepping.steps import Conditioning

_CHEAP_RANK = 16  # so few columns are kept whatever the tolerance


@dataclass(frozen=True, eq=False)
class Factors:
    """`Z = Y @ mix`, or `Y` itself. `Y` holds this rank's rows of dual vectors; `z` and `s` are the same on
    all.

    Factors that share one `Y` share the work and the memory that go into it, so `Y` must never be changed.
    `dz` has a column for each parameter that the guide follows: the derivative of `z` by it.
    """

    Y: np.ndarray
    z: np.ndarray
    s: float = 0.0
    mix: np.ndarray | None = None
    dz: np.ndarray | None = None
    _conditioned: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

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


def inverse_root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """For `I + matrix = L Lᵀ`: `L`, `L⁻¹` and `log det L`."""
    shifted = np.array(matrix, order="F")
    shifted.flat[:: len(matrix) + 1] += 1
    root, failed = lapack.dpotrf(shifted, lower=1, clean=1, overwrite_a=1)
    log_determinant = float(np.log(root.diagonal()).sum()) if not failed else np.nan
    if not np.isfinite(log_determinant):
        raise np.linalg.LinAlgError("the guide's factors overflowed: A is too unstable, or Σ too small")
    return root, lapack.dtrtri(root, lower=1)[0], log_determinant


def condition(g: Factors, scheme: Scheme) -> tuple[Conditioning, Factors]:
    """The step conditioned on `g` at its end, and the mean of `g` over the step's noise, as a function of
    `u`.

    With `I + Zᵀ C Z = L Lᵀ`, the free step `m + η` becomes `m + η + C Z k`, where
    `k = L⁻ᵀ (L⁻¹ (z − Zᵀ m) − (L + I)⁻¹ Zᵀ η)`. This is a square-root form of the Kalman update.
    """
    if scheme not in g._conditioned:
        projection, W = scheme.project(g.Y), g.mix
        gram, lifted = projection.gram, projection.lifted
        root, inverse, log_determinant = inverse_root(gram if W is None else W.T @ gram @ W)
        root.flat[:: len(root) + 1] += 1
        damping = lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
        mix = inverse.T
        if W is not None:
            mix, damping, lifted = W @ mix, damping @ W.T, lifted @ W
        z, gains = inverse @ (g.z - lifted), np.empty((3, *gram.shape))
        negated = -mix.T
        np.matmul(mix, negated, out=gains[0])
        np.matmul(damping.T, negated, out=gains[1])
        np.multiply(gram, 0.5, out=gains[2])
        dz = None if g.dz is None else inverse @ g.dz
        target = (z[None] if dz is None else np.vstack([z, dz.T])) @ mix.T
        conditioning = Conditioning(projection.basis, projection.pushed, gains, target, -log_determinant)
        g._conditioned[scheme] = conditioning, Factors(projection.basis, z, g.s - log_determinant, mix, dz)
    return g._conditioned[scheme]


def absorb(g: Factors, datum: Datum, schemes: Schemes, rank: int | None, tolerance: float) -> Factors:
    """`g` times the Gaussian likelihood of an observation, compressed."""
    if not len(datum.values):
        return g
    space, count = schemes.space, len(datum.values)
    Z, z = (datum.whitener @ datum.rows).T.toarray(order="C"), datum.whitener @ datum.target
    if schemes.boundary is not None:  # the Dirichlet values are known
        Z, z = Z * schemes.boundary[0][:, None], z - space.inner(Z, schemes.boundary[1])
    rank = rank or 100 + count
    if not len(g.z) and count <= rank:
        return Factors(Z, z, g.s + datum.log_normaliser)
    # Before the new sensors join: the L² norm of a point value grows as the mesh is refined.
    if len(g.z) > _CHEAP_RANK:
        g = compress(g, schemes, rank, tolerance)
    dz = None if g.dz is None else np.pad(g.dz, ((0, count), (0, 0)))
    joined = Factors(np.hstack([g.Z, Z]), np.concatenate([g.z, z]), g.s + datum.log_normaliser, dz=dz)
    g = compress(joined, schemes, rank, 0.0)
    return _in_terms_of(Z, g, space) if schemes.rate is not None and len(g.z) <= count else g


def _in_terms_of(Y: np.ndarray, g: Factors, space: Space) -> Factors:
    """With this `Y`, if its columns span those of `g`. Sensors are sparse, which makes the steps cheaper."""
    mix = np.linalg.lstsq(space.inner(Y, Y), space.inner(Y, g.Y))[0]
    misfit, size = total(space.comm, np.array([((Y @ mix - g.Y) ** 2).sum(), (g.Y**2).sum()]))
    return replace(g, Y=Y, mix=mix) if misfit <= 1e-24 * size else g


def compress(g: Factors, schemes: Schemes, rank: int, tolerance: float) -> Factors:
    """Keep at most `rank` singular values of `Z` in L², and beyond the first few none below `tolerance` times
    the largest."""
    Z = g.Z
    squares, vectors = np.linalg.eigh(schemes.space.inner(Z, schemes.riesz @ Z))
    significant, large = (np.count_nonzero(squares > level * squares[-1]) for level in (1e-14, tolerance**2))
    kept = min(rank, significant, max(large, _CHEAP_RANK))
    vectors = vectors[:, ::-1][:, :kept]
    # Fixed signs, so that rounding does not decide which noise drives which path.
    vectors = vectors * np.where(np.cos(np.arange(len(vectors))) @ vectors < 0, -1, 1)
    z, dz = vectors.T @ g.z, None if g.dz is None else vectors.T @ g.dz
    return Factors(Z @ vectors, z, g.s - ((g.z - vectors @ z) ** 2).sum() / 2, dz=dz)
