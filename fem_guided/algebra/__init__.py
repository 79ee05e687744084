"""Operators on blocks, through PETSc or compiled, and UFL translated to C. Nothing here knows about SPDEs.

A block holds many states at once: it is an array with this rank's rows and a column for each particle.
Start at `linear.py`, then read `space.py` and `terms.py`. The layers above use little else.

linear         `Linear` operators on blocks: sparse matrices, solves, sums and products
space          `Space`, a function space seen as the rows of blocks, with its mass matrix and quadrature
elements       which elements are nodal, and the nodal space that stands in for the others
terms          nonlinear maps of blocks, with their Jacobians
ufl_terms      from an expression or a linear form to its term
sum_term       a sum of terms, which may depend on integrals of the state
field_derivative  a term's transposed derivative by a Function in it
form_term      the slow path for a form, which is assembled for each particle
form_pieces    a form's integrands, each with its subdomain and quadrature rule
region_points  the quadrature points of such an integrand, in cells or on facets
point_element  the element through which Firedrake evaluates fields at those points
integrals      `integral`, the symbol for an integral of the state
pointwise      a UFL expression as a compiled function of many points
c_code         the translation of that expression to C
compiled       the fast path for linear operators; `node` is one as the kernels take it
halo           the rows that a rank needs from others, by a star forest
inverses       the choice of a solver: `factorisation`, `substructures`, `polynomial`, or PETSc's in `solver`
solver_options  a user's `solver_parameters`, completed and checked
singular       inverses with Dirichlet rows or a null space
quadrature     the points of the cells; `point_matrix` samples the state there, and `pieces` a few at a time
fields         the numbers in Functions
kernel_matrix  the matrix of an integral kernel
nearby         the points of other ranks that lie within its reach
rational       fractional powers as sums of resolvents
functionals    averages and linear forms, as rows of a matrix; `point_rows` has point values
regions        quadrature over the part of a cell in a box or a disc, exactly, in the line and the plane
cut_cells      the same in 3D, on surfaces and in curved cells
simplices      cells as simplices, and simplices cut by planes
geometry       the cells' coordinates, and the mesh's periods
surfaces       points on a curved surface, in the cells that approximate it
shared_rows    rows that several ranks hold at once, summed among those ranks alone
places         where dofs and sensors are, and tapers of their distance
patches        overlapping patches, with a partition of unity
"""
