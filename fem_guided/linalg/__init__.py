"""Linear operators on blocks and their solvers, through PETSc or compiled. Nothing here knows of meshes.

A block holds many states at once: it is an array with this rank's rows and a column for each particle.
Start at `linear.py`. A new operator needs only `apply` and `transposed`, since the kernels call back for it.

linear         the operators, such as `Sparse` and `Solve`, and their sums and products
solver         solves by PETSc's KSP, under a user's `solver_parameters`
halo           exchanges of rows between ranks
compiled       the fast path, which translates an operator into a tree of nodes for the C kernels
node           such a node, as C sees it
inverses       the choice of a compiled solver for each matrix
factorisation  direct solves, on one rank and on a split mesh
point_matrix   a compact matrix from the state to the quadrature points
"""
