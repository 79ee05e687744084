"""The quadrature points of an integral over cells or facets, and the values of fields there."""

import copy
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from finat.element_factory import as_fiat_cell
from firedrake.assemble import get_assembler
from tsfc.kernel_interface.common import lower_integral_type

from ..fem.point_element import PointElement, shape_of_points
from ..fem.space import Space, coefficients
from ..linalg.linear import Sparse
from .c_code import Entry
from .form_pieces import Region


class RegionPoints:
    """This rank's points of a region, with their `weights`, and the values there of the given `fields`.

    The points of a facet go to the rank that owns its cell, or the cell on its "+" side.
    """

    def __init__(self, space: Space, region: Region, fields: Sequence[Entry]) -> None:
        self._space = space
        self._region = region
        cell = space.mesh.ufl_cell()
        reference = as_fiat_cell(cell)
        dimension, _ = lower_integral_type(reference, region.kind)
        self._element = PointElement(
            cell, len(reference.get_topology()[dimension]), shape_of_points(region.rule)
        )
        self._scalars = fd.FunctionSpace(space.mesh, self._element)

        values = ufl.as_vector([1, *(entry.of(entry.field) for entry in fields)])
        vectors = fd.VectorFunctionSpace(space.mesh, self._element, dim=len(values))
        self._assembler = get_assembler(fd.inner(values, self._test(vectors)) * self._measure())
        self._weighted = self._assembler.assemble()
        weights = self._weighted_values()[:, 0]
        counts = self._counts(weights)
        self._rows = np.flatnonzero(counts)
        self._rule_weights = weights[self._rows]
        self.weights = counts[self._rows] * self._rule_weights
        self.count = len(self._rows)

    def _test(self, V: Any) -> Any:
        test = fd.TestFunction(V)
        return test("+") if self._region.has_sides else test

    def _measure(self, markers: Any = "everywhere") -> ufl.Measure:
        rule = copy.copy(self._region.rule)
        rule.ufl_signature = repr(rule)  # for the signature of the form
        # Without a degree, TSFC would take the rule from the element.
        settings = {"quadrature_rule": rule, "quadrature_degree": 0}
        return ufl.Measure(self._region.kind, self._space.mesh, markers, settings)

    def _weighted_values(self) -> np.ndarray:
        return coefficients(self._weighted).reshape(-1, self._weighted.function_space().block_size)

    def _counts(self, weights: np.ndarray) -> np.ndarray:
        """How often the region covers each point. Markers may overlap."""
        used = weights != 0

        def under(markers: tuple[int, ...]) -> np.ndarray:
            if not markers:
                return np.zeros(len(weights))
            marked = coefficients(fd.assemble(self._test(self._scalars) * self._measure(markers)))
            return np.rint(marked / np.where(used, weights, 1))

        counts = under(self._region.markers)
        if self._region.all_but is not None:
            counts += used & (under(self._region.all_but) == 0)
        return counts

    def fields(self) -> np.ndarray:
        """Their present values, as (field, point), by one assembly."""
        if self._weighted.function_space().block_size > 1:
            self._assembler.assemble(tensor=self._weighted)
        return np.ascontiguousarray(self._weighted_values()[self._rows, 1:].T / self._rule_weights)

    def matrices(self, inputs: Sequence[Entry], tests: Sequence[Entry]) -> tuple[Sparse, Sparse]:
        """The matrix from a state to its `inputs` at the points, and that to the weighted `tests`."""
        keys = {entry: self._on_a_side(entry)._replace(field=None) for entry in (*inputs, *tests)}
        blocks = self._sampled(set(keys.values()))
        weights = sp.diags_array(self.weights)
        gather = [blocks[keys[entry]] for entry in inputs]
        spread = [weights @ blocks[keys[entry]] for entry in tests]
        return self._stacked(gather), self._stacked(spread)

    def _on_a_side(self, entry: Entry) -> Entry:
        """On an interior facet, only a continuous value of the state may leave its side open."""
        if entry.side and not self._region.has_sides:
            raise ValueError("'+', '-', jump and avg have a meaning in integrals over interior facets only")
        if entry.side or not self._region.has_sides:
            return entry
        elements = [part.ufl_element() for part in self._space.V for _ in range(part.value_size)]
        if (
            isinstance(entry.field, ufl.Argument)
            or entry.order
            or elements[entry.flat_component] not in ufl.H1
        ):
            raise ValueError(
                "on interior facets, the test function, derivatives and discontinuous fields must be "
                "restricted, by '+', '-', jump or avg"
            )
        return entry._replace(side="+")

    def _stacked(self, blocks: list[sp.csr_array]) -> Sparse:
        nothing = sp.csr_array((0, self._space.V.dim()))
        return self._space.point_matrix(sp.vstack([nothing, *blocks], format="csr"))

    def _sampled(self, entries: set[Entry]) -> dict[Entry, sp.csr_array]:
        """The matrix of each entry. A Constant picks one after the other, so that they share one kernel."""
        if not entries:
            return {}
        ordered = sorted(entries)
        picker = fd.Constant(np.zeros(len(ordered)))
        picked = sum(picker[index] * entry.of(self._space.u) for index, entry in enumerate(ordered))
        assembler = get_assembler(picked * self._test(self._scalars) * self._measure(), mat_type="aij")
        matrix = assembler.allocate()
        unweighted = sp.diags_array(1 / self._rule_weights)
        blocks = {}
        for entry, unit in zip(ordered, np.eye(len(ordered)), strict=True):
            picker.assign(unit)
            assembler.assemble(tensor=matrix)
            blocks[entry] = unweighted @ Sparse(matrix.petscmat).rows()[self._rows]
            blocks[entry].eliminate_zeros()
        return blocks
