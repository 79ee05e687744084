"""How the time to read and write a gridded field grows with its cells.

./run python demos/benchmarks/grids.py
"""

import time

import firedrake as fd
import numpy as np
import xarray
from harness import common

import fem_guided as fg

options = common.arguments(common.parser(__doc__))
sides = [10] if options.quick else [500, 1000]
cells = 4 if options.quick else 100
meshes = {
    "plane": fd.RectangleMesh(cells, cells, 360.0, 90.0, originY=-90.0),
    "sphere": fd.UnitIcosahedralSphereMesh(1 if options.quick else 5),
}


def seconds(V: fd.FunctionSpace, side: int) -> list[float]:
    """Of each of the three calls, on a global grid with a fifth of its cells missing."""
    values = np.random.default_rng(options.seed).random((1, side, side))
    longitudes = np.linspace(-180, 180, side, endpoint=False)
    array = xarray.DataArray(
        values, {"time": [1.0], "lat": np.linspace(-89.9, 89.9, side), "lon": longitudes}
    )
    array = array.where(array > 0.2)
    clock = [time.process_time()]
    function = fg.from_grid(V, array, fill="nearest")
    clock.append(time.process_time())
    fg.observations_from_grid(V, array, 1.0)
    clock.append(time.process_time())
    fg.to_xarray(function, array)
    clock.append(time.process_time())
    return np.diff(clock).tolist()


rows = []
for name, mesh in meshes.items():
    V = fd.FunctionSpace(mesh, "CG", 1)
    if not options.quick:
        seconds(V, 10)  # for the kernels
    rows += [[name, V.dim(), side**2, *seconds(V, side)] for side in sides]
common.table(["mesh", "dofs", "cells", "from_grid", "observations_from_grid", "to_xarray"], rows)
