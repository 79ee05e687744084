"""Function spaces and their geometry, seen as the rows of blocks. Nothing here knows of SPDEs.

Start at `space.py`. `geometry.py` has the cells, and `functionals.py` turns averages into rows of a matrix.
"""
