"""The recursion of `recursion.py`, divided among the ensemble's members.

Write the factors as `Z = Y L⁻ᵀ`, where the columns `Y` follow the adjoint of the mean step and nothing else.
Then `L Lᵀ = I + R`, with `R` the sum of the later steps' Gram matrices. So the members first take a share of
the columns each, through all the steps. Then they take a share of the steps each, with all the columns.

Columns that grow alike make `L` ill conditioned. Where they do, a *stretch* of steps ends, and the next one
starts from `Y = Z`. A stretch of one step is the plain recursion, and the factors are the same for any.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..runtime.team import CommonArrays, Team
from ..stepping.conditioning import Conditioning
from ..stepping.step import Step
from ..stepping.transition import Projection
from .compiled_sweep import compiled_sweep
from .factors import OVERFLOW, Conditioned, Factors, condition_projected, inverse_root
from .recursion import Recursion

_STRETCH_BYTES = 2**24  # of one member's columns, at all the steps of a stretch
_MOST_CANCELLATION = 1e5  # the factor by which `L⁻¹` may magnify the rounding errors of a Gram matrix


def divided_steps(recursion: Recursion, team: Team) -> tuple[list[Step], Factors]:
    """The guided steps in the order of time, and the guide before them. The guide follows no parameters."""
    space = recursion.stepper.space
    free = recursion.free_steps()
    g = recursion.end.copy()
    column_bytes = 8 * space.V.dim() / space.comm.size
    longest = team.size * max(int(_STRETCH_BYTES / (column_bytes * len(g.z))), 1)
    length = longest
    guided: list[Step] = []
    while len(guided) < len(free):
        steps, g = _stretch(recursion, free[len(guided) :][:length], g, team)
        guided += steps
        length = min(2 * len(steps), longest)
    return guided[::-1], g


class _Columns(NamedTuple):
    """Some columns of `Y`, along a stretch. Steps are counted from the last."""

    bases: np.ndarray  # (step, row, column): `solveᵀ Y` at the step's end
    shifts: np.ndarray  # (column, step, 2): what the step's lift adds to `Yᵀ x`, and what the rest of it adds
    first: np.ndarray  # `Y` before all the steps


def _stretch(recursion: Recursion, free: list[Step], g: Factors, team: Team) -> tuple[list[Step], Factors]:
    """As many of these steps as are well conditioned, from the last, and the guide before them."""
    columns = _sweep(recursion, free, g.Y[:, team.share(len(g.z))])
    shifts = team.joined(columns.shifts)
    shifted = g.z[:, None] - np.cumsum(shifts.sum(axis=2), axis=1)  # before each step
    targets = shifted + shifts[..., 1]  # at its end, less its lift

    own = team.share(len(free))
    with np.errstate(all="ignore"):
        projections = [
            step.transition.project_basis(basis, step.amplitude)
            for step, basis in zip(free[own], team.transposed(columns.bases), strict=True)
        ]
        conditioned = _condition(projections, targets.T[own], team)
    reached = own.start + len(conditioned) if len(conditioned) < len(projections) else len(free)
    count = team.members.allreduce(reached, op=MPI.MIN)
    if not count:
        raise np.linalg.LinAlgError(OVERFLOW)
    bounds = np.minimum(team.bounds(len(free)), count)
    conditioned = conditioned[: max(count - own.start, 0)]

    stored = _published([one.step for one in conditioned], bounds, g, team)
    *parts, constants = stored.arrays
    steps = [
        Step(step.time, step.transition, Conditioning(*arrays), step.amplitude)
        for step, *arrays in zip(free, *parts, constants.tolist(), strict=False)
    ]

    last_member = int(np.searchsorted(bounds, count)) - 1
    mix = team.members.bcast(conditioned[-1].averaged.mix if team.rank == last_member else None, last_member)
    Y = columns.first
    if count < len(free) and Y.shape[1]:
        Y = recursion.adjoint(free[count - 1], columns.bases[count - 1])[0]
    return steps, Factors(team.joined(Y.T).T @ mix, shifted[:, count - 1] @ mix, g.s + constants.sum())


@np.errstate(all="ignore")
def _sweep(recursion: Recursion, free: list[Step], Y: np.ndarray) -> _Columns:
    bases = np.empty((len(free), *Y.shape))
    shifts = np.zeros((Y.shape[1], len(free), 2))
    if not Y.shape[1]:
        return _Columns(bases, shifts, Y)
    swept = compiled_sweep(recursion, free, Y, bases)
    if swept is not None:
        Y, added = swept
        shifts[..., 1] = added.T
        return _Columns(bases, shifts, Y)
    for k, step in enumerate(free):
        if step.lift is not None:
            shifts[:, k, 0] = recursion.stepper.space.inner(Y, step.lift)
        basis = step.stand_in.solve.T.view(Y)
        bases[k] = basis
        Y, added = recursion.adjoint(step, basis)
        shifts[:, k, 1] = added[:, 0]
    return _Columns(bases, shifts, Y)


def _condition(projections: Sequence[Projection], targets: np.ndarray, team: Team) -> list[Conditioned]:
    """This member's steps, up to the first that is ill conditioned."""
    rank = targets.shape[1]
    later = np.zeros((rank, rank))
    team.members.Exscan(sum((projection.gram for projection in projections), later), later)
    if team.rank == 0:
        later[:] = 0
    conditioned = []
    with suppress(np.linalg.LinAlgError):
        mix: Any = inverse_root(later)[1].T
        variances = 1 + later.diagonal()
        for projection, target in zip(projections, targets, strict=True):
            if not (np.sqrt(variances) @ abs(mix)).max() ** 2 < _MOST_CANCELLATION:
                break
            g = Factors(projection.basis, target @ mix, mix=mix)
            conditioned.append(condition_projected(g, projection, np.zeros(rank)))
            mix = conditioned[-1].averaged.mix
            variances += projection.gram.diagonal()
    return conditioned


def _published(own: Sequence[Conditioning], bounds: np.ndarray, g: Factors, team: Team) -> CommonArrays:
    """The fields of every step's `Conditioning`, in their order."""
    rows, rank = g.Y.shape
    count = int(bounds[-1])
    width = team.members.allreduce(own[0].basis.itemsize if own else 0, op=MPI.MAX)
    stored = team.arrays(
        [
            ((count, rows, rank), f"f{width}"),
            ((count, rank, rows), f"f{width}"),
            ((count, 3, rank, rank), float),
            ((count, 1, rank), float),
            ((count,), float),
        ]
    )
    for k, one in enumerate(own, bounds[team.rank]):
        fields = (one.basis, one.pushed, one.gains, one.target, one.constant)
        for array, values in zip(stored.arrays, fields, strict=True):
            array[k] = values
    stored.publish(bounds)
    return stored
