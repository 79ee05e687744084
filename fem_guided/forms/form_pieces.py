"""A form, split into integrands with the subdomains and the quadrature rules that `assemble` gives them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from firedrake.formmanipulation import split_form
from tsfc.kernel_interface.common import set_quad_rule
from ufl.algorithms import compute_form_data, expand_derivatives
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.apply_restrictions import apply_restrictions, default_restriction_map
from ufl.domain import extract_domains

from ..fem.space import Space
from .c_code import NotPointwise


class Region(NamedTuple):
    """Where an integral is taken, and by which rule."""

    kind: str  # UFL's integral type, such as "cell" or "interior_facet"
    rule: Any  # FInAT's, on the reference cell or facet
    markers: tuple[int, ...]
    all_but: tuple[int, ...] | None  # if given, it also covers whatever has none of these markers

    @property
    def has_sides(self) -> bool:
        return self.kind.startswith("interior_facet")


def pieces(space: Space, form: ufl.Form) -> dict[Region, Any]:
    """The integrand in each region, with derivatives and restrictions moved to the terminals.

    The form has no argument, or the test function of the space. Raises `NotPointwise` if it is not an
    integral over cells or facets of that space's mesh.
    """
    _check(space, form)
    integrands: dict[Region, Any] = {}
    for block, in_whole_space in _blocks(space, form):
        for region, integrand in _integrals(space, block):
            integrand = expand_derivatives(ufl.replace(integrand, in_whole_space))
            integrands[region] = integrands.get(region, 0) + apply_restrictions(integrand)
    return integrands


def _check(space: Space, form: ufl.Form) -> None:
    if form.base_form_operators():
        raise NotPointwise(type(form.base_form_operators()[0]).__name__)
    for integral in form.integrals():
        if integral.integral_type() not in default_restriction_map:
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
    for (index,), block in split_form(form):
        if isinstance(block, ufl.Form) and block.arguments():
            yield block, {block.arguments()[0]: fd.split(space.v)[index]}


def _integrals(space: Space, form: ufl.Form) -> Iterator[tuple[Region, Any]]:
    if form.empty():
        return
    groups = compute_form_data(form, do_apply_restrictions=False).integral_data
    for group in groups:
        kind = group.integral_type
        marked = {marker for other in groups if other.integral_type == kind for marker in _markers(other)}
        all_but = tuple(sorted(marked)) if "otherwise" in group.subdomain_id else None
        functions = [*form.arguments(), space.mesh.coordinates, *group.integral_coefficients]
        for integral in group.integrals:
            # The scaling raises the estimated degree on cells that are not affine.
            settings = fd.parameters["form_compiler"] | apply_integral_scaling(integral).metadata()
            settings = {name: value for name, value in settings.items() if value not in (None, "auto")}
            set_quad_rule(settings, space.mesh.ufl_cell(), kind, functions)
            yield Region(kind, settings["quadrature_rule"], _markers(group), all_but), integral.integrand()


def _markers(group: Any) -> tuple[int, ...]:
    return tuple(marker for marker in group.subdomain_id if marker != "otherwise")
