"""A few numbers that stand for a field, where R-hat and the ESS need scalars."""

import firedrake as fd
import numpy as np

from ..fem.fields import scalar_parts
from ..fem.space import Space
from ..runtime.parallel import total


class FieldSummaries:
    """A field is summarised by its average, its least-squares slope along each axis, and its root mean
    square, over all components."""

    def __init__(self, space: Space) -> None:
        self._space = space
        axes = scalar_parts(fd.SpatialCoordinate(space.mesh))
        self.names = ["average", *(f"slope_{axis}" for axis in "xyz"[: len(axes)]), "rms"]
        fields = []
        for axis in axes:
            in_each_component = np.empty(space.u.ufl_shape, dtype=object)
            in_each_component.fill(axis)
            fields.append(space.read("a coordinate", in_each_component.tolist()))
        probes = np.column_stack([space.read("1", 1.0), *fields])
        products = space.inner(probes, space.mass() @ probes[:, 0])
        probes[:, 1:] -= probes[:, :1] * (products[1:] / products[0])
        squares = space.inner(probes, space.mass() @ probes).diagonal()
        self._probes = probes  # the field 1, and each coordinate less its average
        self._squares = np.where(squares > 0, squares, 1)

    def of_block(self, values: np.ndarray) -> np.ndarray:
        """Return the summaries (summary, column) of each column of coefficients."""
        loads = self._space.mass() @ np.ascontiguousarray(values)
        squares = total(self._space.comm, np.einsum("ip,ip->p", values, loads))
        averages = self._space.inner(self._probes, loads) / self._squares[:, None]
        return np.vstack([averages, np.sqrt(squares / self._squares[0])])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the summaries of the field with these coefficients."""
        space = self._space
        products = space.inner(np.column_stack([self._probes, values]), space.mass() @ values)
        return np.append(products[:-1] / self._squares, np.sqrt(products[-1] / self._squares[0]))
