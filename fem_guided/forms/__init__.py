"""UFL expressions and forms, translated to C, as nonlinear maps of blocks.

Start at `terms.py`, and then read `ufl_terms.py`. Whatever cannot be translated raises `NotPointwise`, and
Firedrake then assembles it for each particle.

terms             `Term`, a map of blocks with its Jacobian, and its main kinds
sum_term          a sum of terms, which may depend on integrals of the state
ufl_terms         the way from an expression or a linear form to its term
regions           the cells and facets that a form integrates over, and their quadrature points
pointwise         an expression as a compiled function of many points, with its derivatives
c_code            the translation of an expression to C
integrals         the symbol that `fg.integral` returns
field_derivative  the derivative of a term by a Function that stands in it
"""
