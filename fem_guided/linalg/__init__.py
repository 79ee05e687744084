"""Linear operators on blocks and their solvers, through PETSc or compiled. Nothing here knows of meshes.

A block holds many states at once: it is an array with this rank's rows and a column for each particle.
Start at `linear.py`, which has the operators. `compiled.py` is their fast path, and `inverses.py` chooses a
solver for each matrix.
"""
