"""Function spaces and their geometry, seen as the rows of blocks. Nothing here knows of SPDEs.

Start at `space.py`.

space               `Space`, which the layers above work with: the mass matrix, and values at the nodes
dofs                its base class, which numbers the dofs as rows, by component and by species
matrices            `space.matrices`, which makes sparse matrices and their inverses
quadrature          `space.quadrature`, which samples fields at the quadrature points
fields              the numbers in Functions, and the nodal space of an element
covariance_factors  the factors of a covariance's square root
singular            inverses with Dirichlet rows or a null space
kernel_matrix       the matrix of an integral kernel
geometry            the cells of a mesh as arrays, with its periods and its sphere
location            the cell in which a point lies
cut_cells           quadrature over the part of a cell that lies in a box or a ball
functionals         point values and averages, as rows of a matrix
places              the distances between dofs and sensors, and tapers of them
"""
