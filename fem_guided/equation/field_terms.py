"""Where a Function among the parameters stands, outside `F` and `G`, as compiled terms.

These terms are never stepped. They are there to be differentiated by the Function. Each function here raises
`NotPointwise` if it cannot make them.
"""

from typing import Any

import firedrake as fd
import ufl

from ..fem.fields import scalar_parts
from ..fem.space import Space
from ..forms.c_code import NotPointwise
from ..forms.pointwise import Pointwise, terminals
from ..forms.terms import PointTerm, Term, at_nodes, placement
from ..forms.ufl_terms import ufl_term
from ..linalg.linear import Diagonal
from ..runtime.undocumented import boundary_value
from .conditions import Conditions
from .covariances import Covariance, Modes
from .timed_term import in_time


def action_terms(form: ufl.Form | None, space: Space, field: fd.Function) -> list[Term]:
    """The product of a bilinear form's matrix and a state."""
    if form is None or field not in terminals(form):
        return []
    state = fd.Function(space.V)
    action = ufl.replace(form, {form.arguments()[1]: state})
    return [ufl_term(space, action, state, fd.Constant(0.0), lumped=False, degree=None)]


def read_terms(value: Any, space: Space, field: fd.Function) -> list[Term]:
    """The terms whose sum is the part of `space.read(value)` that the field changes."""
    if field not in terminals(value):
        return []
    parts = scalar_parts(space.expression("a value", value))
    return [_at_nodes(part, space, component, None) for component, part in enumerate(parts)]


def mode_terms(covariance: Covariance, space: Space, field: fd.Function) -> list[list[Term]]:
    """The `read_terms` of each mode of the covariance."""
    if field not in covariance.depends_on:
        return []
    if not isinstance(covariance, Modes):
        raise NotPointwise("a covariance other than Modes")
    return [read_terms(mode, space, field) for mode in covariance.modes]


def boundary_terms(conditions: Conditions, space: Space, *fields: Any) -> list[Term]:
    """The terms whose sum is the part of the Dirichlet values that these fields change."""
    if conditions.depends_on.isdisjoint(fields):
        return []
    if conditions.slow_because or not space.is_nodal:
        raise NotPointwise("boundary values that are not compiled")
    terms = []
    for index, bc in enumerate(conditions.listed):
        value = boundary_value(bc)
        if terminals(value).isdisjoint(fields):
            continue
        covered = conditions._free([bc]) == 0
        owned = covered * conditions._free(conditions.listed[index + 1 :])  # later conditions prevail
        components = [
            j for j, own in enumerate(space.components) if space.comm.allreduce(covered[own.rows].sum())
        ]
        parts = scalar_parts(ufl.as_tensor(value) if isinstance(value, (list, tuple)) else value)
        for component, part in zip(components, parts * (len(components) // len(parts)), strict=True):
            term = _at_nodes(part, space, component, conditions._time)
            terms.append(in_time(term.followed_by(Diagonal(owned), space), space))
    return terms


def _at_nodes(value: Any, space: Space, component: int, time: fd.Constant | None) -> Term:
    function = Pointwise(value, [], time)
    output = space.fast(placement(space, [component]))
    return PointTerm(function, at_nodes(space, function, component), output, nodal=True)
