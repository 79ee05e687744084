"""An earlier result as `x0`: its last law, and what its filter had learnt about its own settings."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ..equation.covariances import SquareRoot
from ..equation.initial import Gaussian
from ..fem.space import Space
from ..linalg.linear import Sparse
from ..runtime.random import Stream
from ..runtime.state import Stateful
from ..runtime.store import prefixed, section
from . import weights
from .origin import Origin
from .same_mesh import CoefficientMap
from .samples import Adaptation, in_label_order

_OF_THE_RUN = ("safeguards.diagnosis", "safeguards.rejected")  # these describe one run, and do not go on
_AT_DOFS = ("safeguards.inflation", "safeguards.noise.local")
_SETTINGS = ("method", "localisation", "inflation", "outliers")  # under which an adaptation holds


class EarlierDraws:
    """The weighted draws of a result's last state. It is a sampler of them, as a user's `x0` may be.

    Every ensemble member holds them all, since any of its particles may start from any.
    """

    def __init__(self, origin: Origin, space: Space) -> None:
        sample, holders = origin.last.sample, origin.ranks.members
        self._space = space
        self.weights = in_label_order(sample.labels, sample.shares(holders), holders)
        states = in_label_order(sample.labels, sample.states, holders)
        self.states = CoefficientMap(origin.ranks.space, space, "the model")(states)

    def __call__(self, generator: np.random.Generator) -> fd.Function:
        return self._space.function(self.states[generator.choice(len(self.weights), p=self.weights)])

    def ancestors(self, count: int, stream: Stream) -> np.ndarray:
        """The draw that each of so many particles starts from. Equal weights keep each draw once."""
        if count == len(self.weights) and np.ptp(self.weights) < 1e-12:
            return np.arange(count)
        return weights.systematic(self.weights, stream.child("ancestors").generator(), count)


def as_x0(origin: Origin, space: Space) -> Any:
    """The result's last law, as any other `x0` is given."""
    if origin.last.normal is None:
        return EarlierDraws(origin, space)
    mean, root = origin.normal(space)
    if not root.shape[1]:
        return space.function(mean)
    matrix = Sparse.from_rows(root, None, space.comm).matrix
    return Gaussian(space.function(mean), SquareRoot(space.V, matrix))


def start_time(origin: Origin, t0: float) -> float:
    """`t0` is the one that was given, or its default of 0."""
    if t0 and not np.isclose(t0, origin.time, rtol=1e-12, atol=0):
        raise ValueError(f"x0 is a result that ends at time {origin.time:g}, so leave out t0 = {t0:g}")
    return origin.time


def adaptation_of(parts: Mapping[str, Stateful], space: Space) -> Adaptation:
    """What these parts of a filter have learnt, such as its radius and its factor of the noise."""
    arrays = {
        key: array for name, part in parts.items() for key, array in prefixed(name, part.arrays()).items()
    }
    numbers = {key: array.tolist() for key, array in arrays.items() if key not in _OF_THE_RUN + _AT_DOFS}
    has_fields = space.is_nodal and space.comm.allreduce(
        sum(arrays[key].size for key in _AT_DOFS if key in arrays)
    )
    return Adaptation(numbers, np.vstack([arrays[key] for key in _AT_DOFS]) if has_fields else None)


def adopt(parts: Mapping[str, Stateful], origin: Origin, settings: Mapping[str, Any], space: Space) -> None:
    """Give these parts of a new filter what the result's had learnt, if that had the same settings."""
    adaptation = origin.last.adaptation
    if adaptation is None or any(settings.get(name) != origin.settings.get(name) for name in _SETTINGS):
        return
    arrays = {key: np.array(value) for key, value in adaptation.numbers.items()}
    if adaptation.fields is not None:
        fields = CoefficientMap(origin.ranks.space, space, "the model")(adaptation.fields).copy()
        arrays |= dict(zip(_AT_DOFS, (fields[0], fields[1:]), strict=True))
    for name, part in parts.items():
        part.restore(part.arrays() | section(name, arrays))
