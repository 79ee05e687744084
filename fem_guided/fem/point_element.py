"""An element with a basis function for each quadrature point of a cell, or of each of its facets.

The function is 1 at its point and 0 at the others. So a form that is tested against it gives the integrand at
every point, times the point's weight, and Firedrake's own kernels do all the evaluation. Firedrake's
quadrature elements do this for cells, but not for the facets of every kind of mesh.
"""

import math
from typing import Any

import finat.ufl
import firedrake as fd
import gem
import numpy as np
from finat.element_factory import as_fiat_cell, convert
from finat.finiteelementbase import FiniteElementBase
from finat.quadrature import make_quadrature


class PointElement(finat.ufl.FiniteElement):
    """For a rule whose points form an array of the shape `points`, on so many `entities` of a cell."""

    def __new__(cls, cell: Any, entities: int, points: tuple[int, ...]) -> "PointElement":
        return object.__new__(cls)

    def __init__(self, cell: Any, entities: int, points: tuple[int, ...]) -> None:
        self.entities = entities
        self.points = points
        family = "DQ" if cell.cellname == "hexahedron" else "Quadrature"  # Firedrake allows few on hexahedra
        # Firedrake's caches on disk know an element by this text, so it must change if the basis does.
        super().__init__(family, cell, 1, variant=f"{points} points on each of {entities} entities of a cell")

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.cell, self.entities, self.points

    def reconstruct(self, cell: Any = None) -> "PointElement":
        return PointElement(cell or self.cell, self.entities, self.points)


def shape_of_points(rule: Any) -> tuple[int, ...]:
    return tuple(index.extent for index in rule.point_set.indices)


def quadrature_element(cell: Any, degree: int) -> Any:
    """For the default rule on a cell: Firedrake's own element, except on hexahedra, where it has none."""
    if cell.cellname == "hexahedron":
        return PointElement(cell, 1, shape_of_points(make_quadrature(as_fiat_cell(cell), degree)))
    return fd.FiniteElement("Quadrature", cell, degree, quad_scheme="default")


class _PointBasis(FiniteElementBase):
    """The element as the form compiler sees it. All its basis functions belong to the inside of the cell."""

    degree = 0
    formdegree = None
    mapping = "affine"
    value_shape = ()

    def __init__(self, element: PointElement) -> None:
        self._cell = as_fiat_cell(element.cell)
        self._shape = (element.entities, *element.points)

    @property
    def cell(self) -> Any:
        return self._cell

    @property
    def complex(self) -> Any:
        return self._cell

    @property
    def index_shape(self) -> tuple[int, ...]:
        return self._shape

    def space_dimension(self) -> int:
        return math.prod(self._shape)

    def entity_dofs(self) -> dict[Any, dict[int, list[int]]]:
        topology = self._cell.get_topology()
        dofs: dict[Any, dict[int, list[int]]] = {
            dimension: {entity: [] for entity in entities} for dimension, entities in topology.items()
        }
        dofs[self._cell.get_dimension()][0] = list(range(self.space_dimension()))
        return dofs

    def basis_evaluation(
        self, order: int, ps: Any, entity: Any = None, coordinate_mapping: Any = None
    ) -> Any:
        _, number = entity or (None, 0)
        functions = self.get_indices()
        entities = self._shape[0]
        values = gem.Indexed(gem.Literal(np.eye(entities)[number]), functions[:1])
        for point, function in zip(ps.indices, functions[1:], strict=True):
            # Facets are numbered and turned at run time, and TSFC can do that to tables only.
            table = gem.Indexed(gem.Literal(np.eye(point.extent)), (point, function))
            values = gem.Product(values, gem.Delta(point, function) if entities == 1 else table)
        return {(0,) * self._cell.get_spatial_dimension(): gem.ComponentTensor(values, functions)}

    def point_evaluation(
        self, order: int, refcoords: Any, entity: Any = None, coordinate_mapping: Any = None
    ) -> Any:
        raise NotImplementedError("this element has values at its quadrature points only")


@convert.register(PointElement)
def _convert(element: PointElement, **options: Any) -> tuple[_PointBasis, set[str]]:
    return _PointBasis(element), set()
