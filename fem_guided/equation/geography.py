"""From longitudes and latitudes to points of a mesh."""

from typing import Any

import numpy as np

from ..fem.geometry import Geometry


def points_on_sphere(mesh: Any, longitudes: Any, latitudes: Any) -> np.ndarray:
    """Points (..., 3) of the sphere that a mesh approximates, of any radius and centre. It is collective.

    The angles are in degrees and broadcast together. The north pole is on the z axis, and longitude 0 on the
    x axis. `point_values` reads each point at the nearest place in the cells.
    """
    sphere = Geometry(mesh).sphere if mesh.geometric_dimension == 3 else None
    if sphere is None:
        raise ValueError("longitudes and latitudes need a mesh of a sphere, or a planar mesh in degrees")
    east, north = np.broadcast_arrays(np.asarray(longitudes, float), np.asarray(latitudes, float))
    if np.any(abs(north) > 90):
        raise ValueError(f"a latitude must lie between -90 and 90, but one is {north[abs(north) > 90][0]:g}")
    east, north = np.radians(east), np.radians(north)
    directions = np.stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1
    )
    return sphere.centre + sphere.radius * directions


def longitudes_within(longitudes: np.ndarray, west: float, east: float) -> np.ndarray:
    """For a planar mesh in degrees: a longitude beyond its edges is turned by 360° if that brings it in."""
    slack = 1e-9 * (east - west)
    result = np.array(longitudes, dtype=float)
    for turn in (360, -360):
        is_beyond = (result < west - slack) | (result > east + slack)
        comes_in = (result + turn >= west - slack) & (result + turn <= east + slack)
        result[is_beyond & comes_in] += turn
    return result
