"""The regions that a form integrates over, each with the quadrature rule that `fd.assemble` would give it.

`integrands_by_region` splits a form, and `RegionPoints` has the points of one region and the values there.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from ..fem.fields import coefficients
from ..fem.space import Space
from ..linalg.linear import Sparse
from ..runtime.undocumented import (
    form_assembler,
    integrals_with_rules,
    is_over_cells_or_facets,
    measure_with_rule,
    mixed_blocks,
    point_element,
    with_restricted_terminals,
)
from .c_code import Entry, NotPointwise


class Region(NamedTuple):
    """Where an integral is taken, and by which rule."""

    kind: str  # UFL's integral type, such as "cell" or "interior_facet"
    rule: Any  # FInAT's, on the reference cell or facet
    markers: tuple[int, ...]
    all_but: tuple[int, ...] | None  # if given, it also covers whatever has none of these markers

    @property
    def has_sides(self) -> bool:
        return self.kind.startswith("interior_facet")


def integrands_by_region(space: Space, form: ufl.Form) -> dict[Region, Any]:
    """The integrand in each region, with derivatives and restrictions moved to the terminals.

    The form has no argument, or the test function of the space. Raises `NotPointwise` if it is not an
    integral over cells or facets of that space's mesh.
    """
    _check(space, form)
    integrands: dict[Region, Any] = {}
    for block, in_whole_space in _blocks(space, form):
        for region, integrand in _integrals(space, block):
            integrand = expand_derivatives(ufl.replace(integrand, in_whole_space))
            integrands[region] = integrands.get(region, 0) + with_restricted_terminals(integrand)
    return integrands


def _check(space: Space, form: ufl.Form) -> None:
    if form.base_form_operators():
        raise NotPointwise(type(form.base_form_operators()[0]).__name__)
    for integral in form.integrals():
        if not is_over_cells_or_facets(integral):
            raise NotPointwise(f"an integral of the type {integral.integral_type()!r}")
        if integral.subdomain_data() is not None:
            raise NotPointwise("a measure with subdomain_data")
        if {integral.ufl_domain(), *extract_domains(integral.integrand())} != {space.mesh}:
            raise NotPointwise("a field or a measure of another mesh")


def _blocks(space: Space, form: ufl.Form) -> Iterator[tuple[ufl.Form, dict[Any, Any]]]:
    """Firedrake chooses rules for each part of a mixed space. With each comes what its test function is."""
    form = expand_derivatives(form)
    if len(space.V) == 1 or not form.arguments():
        yield form, {}
        return
    for index, block in mixed_blocks(form):
        yield block, {block.arguments()[0]: fd.split(space.v)[index]}


def _integrals(space: Space, form: ufl.Form) -> Iterator[tuple[Region, Any]]:
    if form.empty():
        return
    integrals = list(integrals_with_rules(form, space.mesh))
    for kind, subdomains, rule, integrand in integrals:
        marked = {marker for other, its, _, _ in integrals if other == kind for marker in _markers(its)}
        all_but = tuple(sorted(marked)) if "otherwise" in subdomains else None
        yield Region(kind, rule, _markers(subdomains), all_but), integrand


def _markers(subdomains: tuple[Any, ...]) -> tuple[int, ...]:
    return tuple(marker for marker in subdomains if marker != "otherwise")


class RegionPoints:
    """This rank's points of a region, with their `weights`, and the values there of the given `fields`.

    The points of a facet go to the rank that owns its cell, or the cell on its "+" side.
    """

    def __init__(self, space: Space, region: Region, fields: Sequence[Entry]) -> None:
        self._space = space
        self._region = region
        self._element = point_element(space.mesh.ufl_cell(), region.kind, region.rule)
        self._scalars = fd.FunctionSpace(space.mesh, self._element)

        values = ufl.as_vector([1, *(entry.of(entry.field) for entry in fields)])
        vectors = fd.VectorFunctionSpace(space.mesh, self._element, dim=len(values))
        self._assembler = form_assembler(fd.inner(values, self._test(vectors)) * self._measure())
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
        return measure_with_rule(self._region.kind, self._space.mesh, markers, self._region.rule)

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
        """The present values of all the fields, with the axes (field, point). It takes one assembly."""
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
        return self._space.matrices.point_matrix(sp.vstack([nothing, *blocks], format="csr"))

    def _sampled(self, entries: set[Entry]) -> dict[Entry, sp.csr_array]:
        """The matrix of each entry. A Constant picks one after the other, so that they share one kernel."""
        if not entries:
            return {}
        ordered = sorted(entries)
        picker = fd.Constant(np.zeros(len(ordered)))
        picked = sum(picker[index] * entry.of(self._space.u) for index, entry in enumerate(ordered))
        assembler = form_assembler(picked * self._test(self._scalars) * self._measure(), mat_type="aij")
        matrix = assembler.allocate()
        unweighted = sp.diags_array(1 / self._rule_weights)
        blocks = {}
        for entry, unit in zip(ordered, np.eye(len(ordered)), strict=True):
            picker.assign(unit)
            assembler.assemble(tensor=matrix)
            blocks[entry] = unweighted @ Sparse(matrix.petscmat).rows()[self._rows]
            blocks[entry].eliminate_zeros()
        return blocks
