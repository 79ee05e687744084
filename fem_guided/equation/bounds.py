"""Bounds on the state, which clip its coefficients."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..fem.fields import scalar_parts
from ..fem.space import Space

_FORM = "bounds must be a pair (lower, upper) of numbers or None, or a list of such a pair for each component"


class Bounds(NamedTuple):
    """The least and the greatest value of each of this rank's rows."""

    lower: np.ndarray
    upper: np.ndarray

    def clipped(self, states: np.ndarray) -> np.ndarray:
        """A block within the bounds. What is not finite stays so, since it shows a blow-up."""
        clipped = np.clip(states, self.lower[:, None], self.upper[:, None])
        return np.where(np.isfinite(states), clipped, states)

    @property
    def rows(self) -> np.ndarray:
        """Whether each row has a bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)


def bounds_on(space: Space, given: Any) -> Bounds | None:
    """A user's `bounds=`, checked. None if they bound nothing."""
    if given is None:
        return None
    if not isinstance(given, (list, tuple, np.ndarray)):
        raise TypeError(f"{_FORM}, not {given!r}")
    count = len(scalar_parts(space.u))
    is_one_pair = not any(isinstance(entry, (list, tuple, np.ndarray)) for entry in given)
    pairs = [_pair(given)] * count if is_one_pair else [_pair(entry) for entry in given]
    widths = [part.value_size for part in space.V]
    if len(pairs) == len(widths):
        pairs = [pair for pair, width in zip(pairs, widths, strict=True) for _ in range(width)]
    if len(pairs) != count:
        raise ValueError(f"bounds has {len(pairs)} pairs, but the state has {count} components")
    if not np.isfinite(pairs).any():
        return None
    bounds = Bounds(np.full(space.size, -np.inf), np.full(space.size, np.inf))
    species = iter(space.species)
    for part in space.V:
        own, pairs = pairs[: part.value_size], pairs[part.value_size :]
        if np.isfinite(own).any() and not Space(part.collapse()).is_nodal:
            raise ValueError(
                "bounds need coefficients that are values at points, as in CG or DG, "
                f"not {part.ufl_element()}"
            )
        for pair in own[: part.block_size]:
            rows = next(species)
            bounds.lower[rows], bounds.upper[rows] = pair
    return bounds


def _pair(given: Any) -> tuple[float, float]:
    if given is None:
        return -np.inf, np.inf
    is_pair = isinstance(given, (list, tuple, np.ndarray)) and len(given) == 2
    if not is_pair or not all(entry is None or isinstance(entry, Real) for entry in given):
        raise TypeError(f"{_FORM}, not {given!r}")
    lower = -np.inf if given[0] is None else float(given[0])
    upper = np.inf if given[1] is None else float(given[1])
    if not lower < upper:
        raise ValueError(f"a lower bound must lie below its upper bound, but they are {tuple(given)}")
    return lower, upper
